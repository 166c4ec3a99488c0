"""Models of the solved 2D cases, and how they do against the snapshots in the long run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

import foamrom
from foamrom.arrays import Floats
from foamrom.basis.training import Training
from foamrom.model.model_file import ModelFamily, load_family
from foamrom.model.trajectory import fluctuation_energy
from foamrom.workflow.cache.archives import digest, load_result
from harness.bench import Bench

PAPER_FORM = {"space": "cartesian", "spacing": 0.005}
STARTS = (0.5, 1.0, 1.5)
PERIODS = 1000
ENERGY = f"Energy is that of the fluctuation after {PERIODS:,} periods, over that of the whole snapshots"
_AVERAGED_PERIODS = 20

#: The states at some times, from a multiple of the initial state.
FreeRun = Callable[[Floats, float], Floats]


@dataclass(frozen=True, eq=False)
class Trained:
    output: Path
    summary: dict[str, Any]

    @cached_property
    def family(self) -> ModelFamily:
        return load_family(self.output / "model.npz")

    @cached_property
    def training(self) -> Training:
        return load_result(self.output / "work/pod", Training)

    @property
    def true_energy(self) -> float:
        """The mean of |u − ū|²/2 over the basis window, with what the modes miss."""
        series = self.training.own
        snapshots, weights = series.reference[series.windows.basis], series.windows.weights
        mean = np.average(snapshots.states, axis=0, weights=weights)
        return float(np.average(snapshots.squares_about(mean), weights=weights) / 2)

    def late_energy(self, run: FreeRun, start: float = 1.0) -> float | None:
        """Over the true energy, or None after a blow-up. The taper makes the run's own period immaterial."""
        phases = PERIODS + np.linspace(0, _AVERAGED_PERIODS, 37 * _AVERAGED_PERIODS)
        try:
            states = run(self.summary["times"]["basis"][0] + self.summary["period"] * phases, start)
        except foamrom.BlowUpError:
            return None
        energy = fluctuation_energy(states, np.hanning(len(states))) / self.true_energy
        return energy if np.isfinite(energy) else None

    def free_run(self, name: str | None = None) -> FreeRun:
        return free_run(self.family.model(name))


def free_run(model: foamrom.Model) -> FreeRun:
    return lambda times, start: model.predict(times, initial_state=start * model.initial_state)


def trained(bench: Bench, name: str, last: str = "fit", **options: Any) -> Trained:
    """With foamrom's defaults, but for `options`. Within one run of the suite, no stage is computed twice."""
    output = _output(bench, f"{name}-{digest(repr(sorted(options.items())))[:8]}")
    return Trained(output, foamrom.run(bench.bare(name), last, output=output, **options))


_output = cache(Bench.scratch)
