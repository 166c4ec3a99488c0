"""Fitting the model on the runs so far, and testing it on runs that it has not seen."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.measures import RunningError, rms_from
from foamrom.errors import FoamromError, TooManyModesError
from foamrom.model.model_file import ModelFamily
from foamrom.model.rom import run_freely
from foamrom.model.tuning import DEFAULT_MODEL
from foamrom.openfoam.names import VELOCITY
from foamrom.progress import Advance, Listener, listener, listening
from foamrom.workflow import runner
from foamrom.workflow.postprocessing.stored_basis import StoredBasis
from foamrom.workflow.preparation.cases import open_training_case
from foamrom.workflow.preparation.waveforms import recorded_signals
from foamrom.workflow.settings.layers import dictionary_layer

# Within the folder of runs. Its stages are found up to date by a call that carries on.
_OUTPUT = ".model"


@dataclass(frozen=True, eq=False)
class TestedRun:
    #: The RMS error of the velocity over its fluctuation, as a check gives it. Infinite after a blow-up.
    error: float
    #: The part of it that the modes miss.
    missed: float
    times: Floats
    #: The squared error at each time, whose mean is the square of `error`.
    squares: Floats


class _ProgressOnly(Listener):
    def __init__(self) -> None:
        self._outer = listener()

    def task(self, label: str, total: float) -> AbstractContextManager[Advance]:
        return self._outer.task(label, total)


def fit_and_test(case: Path, folder: Path, tests: Sequence[Path]) -> tuple[int, list[TestedRun]]:
    """The number of modes that `run -with folder` would take, and how that model predicts each of the `tests`."""
    options: dict[str, Any] = {"with_cases": [folder], "output": folder / _OUTPUT}
    try:
        basis, family = _fitted(case, options)
    except TooManyModesError as error:
        listener().warn(f"The runs so far hold fewer modes than foamromDict asks for. {error.available} are used.")
        basis, family = _fitted(case, options | {"modes": error.available})
    name = dictionary_layer(case).get("model", DEFAULT_MODEL)
    name = DEFAULT_MODEL if name == "apg" else name  # The same model, at a greater cost.
    return family.runs[0].states.shape[1], [_tested(basis, family, name, path) for path in tests]


def _fitted(case: Path, options: dict[str, Any]) -> tuple[StoredBasis, ModelFamily]:
    """Whatever a fit has to say, the user's own will."""
    with listening(_ProgressOnly()), warnings.catch_warnings(action="ignore", category=UserWarning):
        return runner.fit_dynamics(case, **options)


def _tested(basis: StoredBasis, family: ModelFamily, name: str, path: Path) -> TestedRun:
    mesh = basis.mesh
    item = open_training_case(path, {"case_nu": dictionary_layer(path).get("case_nu")}, mesh.comm)
    other = basis.other_case(item.case)
    times = np.array([time.value for time in item.times])
    model = family.unchecked_model(name, item.nu)
    inputs = np.array([basis.inputs_of(other, time, other.read(time, VELOCITY)) for time in item.times])
    signals = recorded_signals(item.case, model.inputs, inputs)
    first = basis.project(other.read(item.times[0], VELOCITY))
    free = run_freely(model, times, first, inputs=signals, start_time=float(times[0]))
    lifted = np.column_stack([np.ones(len(times)), inputs - [one.reference for one in basis.inputs]])
    roots = np.sqrt(mesh.volumes)[:, None]
    nearest = RunningError()
    squares = np.empty(len(times))
    with listener().task("Testing", len(times)) as advance:
        for number, (time, state) in enumerate(zip(item.times, np.asarray(free.states), strict=True)):
            velocity = other.read(time, VELOCITY)
            factors = np.column_stack([np.append(lifted[number], one) for one in (state, basis.project(velocity))])
            predicted, projected = roots * np.moveaxis(basis.fields[: mesh.size] @ factors, 2, 0)
            true = roots * velocity[: mesh.size]
            squares[number] = np.sum((predicted - true) ** 2)
            nearest.add(projected, true)
            advance(1)
    if (missed := rms_from(nearest.sums())) is None:
        raise FoamromError(f"{path}: its flow does not change, so no error can be measured. Give a wider range.")
    squares = np.nan_to_num(squares * len(times) / nearest.sums()[1], nan=np.inf, posinf=np.inf)
    return TestedRun(float(np.sqrt(squares.mean())), missed, times, squares)
