"""A model's one free run over a case's snapshots, with the errors and the verdict that follow."""

import time
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.long_run import Stability, assess
from foamrom.assessment.measures import Errors, errors
from foamrom.basis.training import Series, Training
from foamrom.model.inputs import Signals
from foamrom.model.model_file import ModelFamily
from foamrom.model.rom import Model, run_freely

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


def evaluate(family: ModelFamily, training: Training, long_run: Stability | None = None) -> list[dict[str, Evaluation]]:
    """For each training case, by model.

    Where runs are pooled, the default model's `long_run` holds for all of them, and the others' is not followed.
    """
    unfollowed = Stability("drifting", "It stays bounded over the snapshots. Its long run was not followed.")
    evaluations: list[dict[str, Evaluation]] = [{} for _ in family.runs]
    for run, series, by_model in zip(family.runs, training.series, evaluations, strict=True):
        for name in family.memory:
            model = family.model_of(run, name)
            stability = assess(model, run) if long_run is None else long_run if name == family.default else unfollowed
            by_model[name] = _evaluate(model, stability, training, series)
    return evaluations


def _evaluate(model: Model, stability: Stability, training: Training, series: Series) -> Evaluation:
    """By the same integration as a prediction."""
    data = series.run(model.parameters, series.used)
    stride = max(_CURVE_POINTS // len(data.times), 1)
    places = np.arange(stride * (len(data.times) - 1) + 1) / stride
    times = np.interp(places, np.arange(len(data.times)), data.times)
    started = time.thread_time()
    run = run_freely(model, times, inputs=Signals.through(data.times, data.inputs))
    seconds = time.thread_time() - started
    if run.blow_up_time is not None and stability.verdict != "blowing up":
        stability = replace(stability, verdict="blowing up", detail=f"It blows up at t = {run.blow_up_time:.6g}.")
    misses = errors(training, series, run.states[::stride])
    return Evaluation(times, run.states, stride, seconds, run.blow_up_time, misses, stability)
