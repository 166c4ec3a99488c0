"""From the projected operators and the training runs to fitted models, with their errors and verdicts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import cast

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.evaluation import Evaluation, evaluate
from foamrom.assessment.forecasts import does_not_repeat, held_to_statistics
from foamrom.assessment.long_run import Stability, assess
from foamrom.basis.training import Training
from foamrom.calibration.climate import true_to_climate
from foamrom.calibration.least_squares import calibrations, most_stable
from foamrom.calibration.memory_length import fit_memory
from foamrom.calibration.passive import PassiveFit, carried_by, fit_passive
from foamrom.calibration.regression import Calibrated, PooledRuns
from foamrom.calibration.rehearsal import rehearsed
from foamrom.model.anchoring import anchored
from foamrom.model.experience import Calibration
from foamrom.model.model_file import ModelFamily
from foamrom.model.operators import Assembled, with_scalars
from foamrom.model.polynomial import Outputs
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import DEFAULT_MODEL
from foamrom.model.variables import VISCOSITY


@dataclass(frozen=True, eq=False)
class Fit:
    runs: tuple[Trajectory, ...]
    memory: dict[str, Floats]
    #: By model, on the case that holds the result.
    evaluations: dict[str, Evaluation]
    calibration: Calibration | None = None
    #: Of a calibration, on the stretches that it left out.
    validation_error: float | None = None
    #: The runs and the calibration's inputs cover these scalars too. The rest is the flow's.
    passive: tuple[PassiveFit, ...] = ()

    @property
    def modes(self) -> int:
        """The flow's."""
        return self.runs[0].states.shape[1] - sum(one.block.modes for one in self.passive)

    def training(self, whole: Training) -> Training:
        """With as many modes as the model has."""
        of_flow = whole.truncated(self.modes) if whole.decisions.has_spare_modes else whole
        return of_flow.with_passive_states([one.block for one in self.passive])

    def family(self, assembled: Assembled, outputs: Outputs | None = None) -> ModelFamily:
        of_flow = [replace(run, states=run.states[:, : self.modes]) for run in self.runs]
        closed = [
            (carried_by(equation.galerkin_term, one.advance), one.closure)
            for equation, one in zip(assembled.passive, self.passive, strict=False)
        ]
        operators = with_scalars(anchored(assembled, of_flow).operators(self.modes), closed)
        verdicts: dict[str, str] = {name: one.stability.verdict for name, one in self.evaluations.items()}
        outputs = outputs or Outputs.none(operators.variables)
        return ModelFamily(operators, self.memory, self.runs, outputs, DEFAULT_MODEL, verdicts, self.calibration)


def fit_models(
    training: Training, assembled: Assembled, viscosities: Sequence[float], modes: int | None
) -> tuple[Fit, list[dict[str, Evaluation]]]:
    """With the evaluations on every case. Among spare modes the fit chooses, unless it is told how many `modes`."""
    flow = training.flow
    runs = tuple(series.run({VISCOSITY: nu}) for series, nu in zip(flow.series, viscosities, strict=True))
    long_run = None
    if training.decisions.has_spare_modes:
        fit, long_run = _calibrate(flow, assembled, runs, modes)
    else:
        fit = Fit(runs, fit_memory(anchored(assembled, runs).operators(training.modes), runs), {})
    if assembled.passive:
        fit = _with_passive(fit, training, assembled)
    evaluations = evaluate(fit.family(assembled), fit.training(training), long_run)
    if unstable := [one.block.field for one in fit.passive if one.is_unstable]:
        evaluations = [{name: _with_unstable(one, unstable) for name, one in case.items()} for case in evaluations]
    return replace(fit, evaluations=evaluations[0]), evaluations


def _with_unstable(evaluation: Evaluation, scalars: list[str]) -> Evaluation:
    """The verdict is that of the flow, unless it is too good for these passive scalars."""
    stability = evaluation.stability
    detail = f"{stability.detail} A disturbance of {' and '.join(scalars)} grows without bound."
    verdict = "drifting" if stability.verdict == "attracting" else stability.verdict
    return replace(evaluation, stability=replace(stability, verdict=verdict, detail=detail))


def _with_passive(of_flow: Fit, training: Training, assembled: Assembled) -> Fit:
    passive = tuple(fit_passive(equation, training, of_flow.runs) for equation in assembled.passive)
    whole = training.truncated(of_flow.modes).with_passive_states([one.block for one in passive])
    runs = tuple(series.run(run.parameters) for series, run in zip(whole.series, of_flow.runs, strict=True))
    calibration = of_flow.calibration
    if calibration:
        calibration = _calibration(training, calibration.flow_period, calibration.correction, calibration.fine_map)
    elif training.inputs:
        calibration = _calibration(training, passive[0].period, np.zeros((of_flow.modes, 0)), None)
    return replace(of_flow, runs=runs, calibration=calibration, passive=passive)


def _calibration(training: Training, period: float, correction: Floats, fine_map: Floats | None) -> Calibration:
    record = training.own.run({}, training.own.used)
    recorded = np.empty((len(record.times), 0)) if record.inputs is None else record.inputs
    return Calibration(correction, training.inputs, period, record.times, recorded, fine_map)


def _calibrate(
    training: Training, assembled: Assembled, runs: Sequence[Trajectory], modes: int | None
) -> tuple[Fit, Stability]:
    """The most accurate model that stays bounded, with its long run."""
    period = cast(float, training.time_scale)
    squares = [series.reference.squares[series.windows.fit] for series in training.series]
    data = PooledRuns(runs, squares, training.references, period, assembled.has_viscosity_law)

    def judged(candidate: Calibrated, follows_record: bool = False) -> tuple[tuple[Fit, Stability], int]:
        truncated = tuple(replace(run, states=run.states[:, : len(candidate.correction)]) for run in runs)
        calibration = _calibration(training, period, candidate.correction, candidate.fine_map)
        fit = Fit(truncated, candidate.memory, {}, calibration, candidate.validation_error)
        model = fit.family(assembled).model()
        long_run = assess(model, truncated[0])
        if does_not_repeat(training) and follows_record:
            long_run = held_to_statistics(long_run, fit.training(training))
        elif does_not_repeat(training):
            correction, long_run = true_to_climate(model, long_run, fit.training(training))
            fit = replace(fit, calibration=replace(calibration, correction=correction))
        return (fit, long_run), {"drifting": 1, "blowing up": 2}.get(long_run.verdict, 0)

    about = assembled.galerkin_term, data, modes, assembled.handover
    candidates = calibrations(*about)
    best = next(candidates)
    # Under new inputs or viscosities, following the record more closely does not predict better.
    if not training.inputs and len(runs) == 1 and (following := rehearsed(*about, best)):
        (fit, long_run), _ = judged(following, follows_record=True)
        if long_run.verdict != "blowing up":
            return fit, long_run
    return most_stable(chain([best], candidates), judged)
