"""A model's one free run over a case's snapshots, with the errors and the verdict that follow."""

import time
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.measures import Errors, errors
from foamrom.assessment.stability import Stability, assess
from foamrom.basis.training import Series, Training
from foamrom.model.factored.batches import follow_runs
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.factored.factors import Factors
from foamrom.model.family import ModelFamily
from foamrom.model.rom import Model, blow_up_bound, run_freely
from foamrom.model.trajectory import Trajectory

# Times are added between few snapshots, up to about this many, so that the run can be drawn as a smooth curve.
_CURVE_POINTS = 800


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The run starts on the first basis snapshot, and holds NaN after a blow-up."""

    times: Floats
    curve: Floats  # The states at `times`, of which every `stride`-th is a snapshot's.
    stride: int
    seconds: float  # of CPU time, for the integration
    blow_up_time: float | None
    errors: Errors
    stability: Stability

    @property
    def states(self) -> Floats:
        """At the snapshots' times."""
        return self.curve[:: self.stride]


def evaluate(family: ModelFamily, training: Training) -> list[dict[str, Evaluation]]:
    """For each training case, by model."""
    return [
        {name: _evaluate(family.model_of(run, name), run, training, series) for name in family.memory}
        for run, series in zip(family.runs, training.series, strict=True)
    ]


def _evaluate(model: Model, data: Trajectory, training: Training, series: Series) -> Evaluation:
    times, stride = _curve_times(series)
    stability = assess(model, data)  # It comes first, so that loading the integrator is no part of the measured time.
    started = time.thread_time()
    run = run_freely(model, times)
    seconds = time.thread_time() - started
    if run.blow_up_time is not None and stability.verdict != "blowing up":
        stability = replace(stability, verdict="blowing up", detail=f"It blows up at t = {run.blow_up_time:.6g}.")
    found = errors(training, series, run.states[::stride])
    return Evaluation(times, run.states, stride, seconds, run.blow_up_time, found, stability)


def evaluate_factored(family: ModelFamily, training: Training, long_run: Stability) -> list[dict[str, Evaluation]]:
    """The same for models of many modes. `long_run` is the default model's; the others' is not followed."""
    results = []
    for run, series in zip(family.runs, training.series, strict=True):
        models = [cast(FactoredModel, family.model_of(run, name)) for name in family.memory]
        (times, stride), first, started = _curve_times(series), models[0], time.thread_time()
        (curves,) = follow_runs(
            Factors(first.operators, run.parameters, np.float32),
            [model.closure for model in models],
            [series.run(run.parameters, series.used)],
            first.references,
            first.flow_period,
            blow_up_bound(first, first.initial_state),
            [times],
        )
        seconds, found = (time.thread_time() - started) / len(models), {}
        for model, curve in zip(models, curves.swapaxes(0, 1), strict=True):
            lost = next(iter(times[np.isnan(curve[:, 0])].tolist()), None)
            stability = Stability("drifting", "It stays bounded over the snapshots. Its long run was not followed.")
            if lost is not None:
                stability = Stability("blowing up", f"It blows up at t = {lost:.6g}.")
            elif model.name == family.default:
                stability = long_run
            found[model.name] = Evaluation(
                times, curve, stride, seconds, lost, errors(training, series, curve[::stride]), stability
            )
        results.append(found)
    return results


def _curve_times(series: Series) -> tuple[Floats, int]:
    known = series.seconds[series.used]
    stride = max(_CURVE_POINTS // len(known), 1)
    return np.interp(np.arange(stride * (len(known) - 1) + 1) / stride, np.arange(len(known)), known), stride
