"""Fitting the model on the runs so far, and testing it on runs that it has not seen."""

import dataclasses
import warnings
from collections.abc import Container, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.measures import RunningError, rms_from
from foamrom.errors import FoamromError, TooManyModesError
from foamrom.model.model_file import ModelFamily
from foamrom.model.rom import run_freely
from foamrom.model.tuning import DEFAULT_MODEL
from foamrom.progress import Advance, Listener, listener, listening
from foamrom.workflow import runner
from foamrom.workflow.excitation.start import open_whole_case
from foamrom.workflow.postprocessing.stored_basis import StoredBasis
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.waveforms import recorded_signals
from foamrom.workflow.settings.layers import dictionary_layer

# Within the folder of runs. Its stages are found up to date by a call that carries on.
_OUTPUT = ".model"


@dataclass(frozen=True, eq=False)
class TestedRun:
    """Judged by the worst of the velocity and the scalars."""

    #: The RMS error of that field over its fluctuation, as a check gives it. Infinite after a blow-up.
    error: float
    #: The part of it that the modes miss.
    missed: float
    times: Floats
    #: The squared error at each time, whose mean is the square of `error`.
    squares: Floats
    field: str
    #: That of each field.
    errors: dict[str, float] = dataclasses.field(default_factory=dict)


class _ProgressOnly(Listener):
    def __init__(self) -> None:
        self._outer = listener()

    def task(self, label: str, total: float) -> AbstractContextManager[Advance]:
        return self._outer.task(label, total)


def fit_and_test(
    case: Path, folder: Path, tests: Sequence[Path], fields: Container[str]
) -> tuple[int, list[TestedRun]]:
    """How many modes `run -with folder` would take, and how that model predicts these fields of the `tests`."""
    options: dict[str, Any] = {"with_cases": [folder], "output": folder / _OUTPUT}
    try:
        basis, family = _fitted(case, options)
    except TooManyModesError as error:
        listener().warn(f"The runs so far hold fewer modes than foamromDict asks for. {error.available} are used.")
        basis, family = _fitted(case, options | {"modes": error.available})
    name = dictionary_layer(case).get("model", DEFAULT_MODEL)
    name = DEFAULT_MODEL if name == "apg" else name  # The same model, at a greater cost.
    return family.runs[0].states.shape[1], [
        _tested(basis, family, name, open_whole_case(path, case), fields) for path in tests
    ]


def _fitted(case: Path, options: dict[str, Any]) -> tuple[StoredBasis, ModelFamily]:
    """Whatever a fit has to say, the user's own will."""
    with listening(_ProgressOnly()), warnings.catch_warnings(action="ignore", category=UserWarning):
        return runner.fit_dynamics(case, **options)


def _tested(
    basis: StoredBasis, family: ModelFamily, name: str, item: TrainingCase, fields: Container[str]
) -> TestedRun:
    other = basis.other_case(item.case)
    times = np.array([time.value for time in item.times])
    model = family.unchecked_model(name, item.nu)
    inputs = np.array([basis.inputs_of(other, time) for time in item.times])
    signals = recorded_signals(item.case, model.inputs, inputs)
    first = basis.state_of(other, item.times[0], inputs[0])
    free = run_freely(model, times, first, inputs=signals, start_time=float(times[0]))
    roots = np.sqrt(basis.mesh.volumes)[:, None]
    # A field that the training runs leave steady has no fluctuation to measure an error by.
    nearest = {block: RunningError() for block in basis.blocks if block in fields and basis.state_fields.weights[block]}
    squares = {block: np.empty(len(times)) for block in nearest}
    with listener().task("Testing", len(times)) as advance:
        for number, (time, state) in enumerate(zip(item.times, np.asarray(free.states), strict=True)):
            states = state, basis.state_of(other, time, inputs[number])
            for block, error in nearest.items():
                predicted, projected = (roots * basis.field(block, inputs[number], one)[: len(roots)] for one in states)
                true = roots * other.read(time, block)[: len(roots)]
                squares[block][number] = np.sum((predicted - true) ** 2)
                error.add(projected, true)
            advance(1)
    of_fields = []
    for block, error in nearest.items():
        if (missed := rms_from(error.sums())) is not None:
            shares = np.nan_to_num(squares[block] * len(times) / error.sums()[1], nan=np.inf, posinf=np.inf)
            of_fields.append(TestedRun(float(np.sqrt(shares.mean())), missed, times, shares, block))
    if not of_fields:
        raise FoamromError(
            f"{item.case.path}: its fields do not change, so no error can be measured. Give a wider range."
        )
    return replace(max(of_fields, key=lambda run: run.error), errors={run.field: run.error for run in of_fields})
