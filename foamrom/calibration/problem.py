"""The operators and data of one memory fit, and how a weight matrix W = T/τ fares on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.long_run import free_run
from foamrom.calibration.misfit import RunGoals, ShootingMisfit, targets, tracks
from foamrom.calibration.recovery import recoveries
from foamrom.calibration.tuning import INTERPOLATED_SHARE, LOST
from foamrom.model.integration.steppers import fastest_rate
from foamrom.model.model_file import ModelFamily
from foamrom.model.operators import Operators
from foamrom.model.outputs import Outputs
from foamrom.model.rom import Model
from foamrom.model.trajectory import Trajectory
from foamrom.model.viscosities import memory_weights, runs_between, trained_viscosities, viscosity


@dataclass(frozen=True, eq=False)
class FitProblem:
    operators: Operators
    runs: tuple[Trajectory, ...]

    @cached_property
    def tau(self) -> float:
        """1/ρ, with ρ the spectral radius of the Galerkin Jacobian at the first snapshot: the paper's (34)."""
        first = self.runs[0]
        rate = self.operators.galerkin_rate(first.parameters, first.states[0])
        return 1 / rate if rate else first.duration

    @cached_property
    def balanced_weight(self) -> float:
        """The w at which the memory term acts as fast as the Galerkin part."""
        rate = max(self.operators.memory_rate(run.parameters, _few(run)) for run in self.runs)
        return 1 / max(self.tau**2 * rate, 1 / 30)

    @cached_property
    def interpolated(self) -> tuple[Trajectory, ...]:
        """An interpolated cycle halfway between each two neighbouring viscosities."""
        return tuple(runs_between(self.runs, [0.5]))

    def uniform(self, weight: float) -> Floats:
        """w I in the shape of the fitted matrix: once, or at both ends of a range of viscosities."""
        count = min(len(trained_viscosities(self.runs)), 2)
        return np.tile(weight * np.eye(self.operators.modes), (count, 1, 1))

    def model(self, weights: Floats, run: Trajectory) -> Model:
        outputs = Outputs.none(self.operators.variables)
        return ModelFamily(self.operators, {"": self.tau * weights}, self.runs, outputs, "").model_of(run)

    def error(self, weights: Floats, skipped: float = 0.0) -> float:
        """The squared error of free runs relative to the fluctuation, without the `skipped` first share."""
        errors = []
        for run in self.runs:
            times, states = targets(run)
            misses = free_run(self.model(weights, run), replace(run, times=times, states=states), 1e-6) - states
            squares = (misses[int(skipped * len(times)) :] ** 2).sum(axis=1)
            errors.append(np.fmin(squares / run.amplitude**2, LOST).mean())
        return float(np.mean(errors))

    def misfit(self, weights: Floats, pieces: int, periods: int = 0, cost: float = 0.0) -> ShootingMisfit:
        """Track each run in `pieces` and, at a `cost`, recover within `periods`, with steps that suit W."""
        parts = []
        for run in (*self.runs, *self.interpolated):
            share = (1.0 if run in self.runs else INTERPOLATED_SHARE) / len(self.runs)
            step = self._step(weights, run)
            part = RunGoals(
                self.operators.shooting(run.parameters, self.tau),
                memory_weights(len(weights), self.runs, viscosity(run)),
                tracks(run, pieces, step, share),
            )
            if cost:
                # Recovery ignores the phase, so its steps may be longer.
                added = recoveries(run, part.dynamics(weights), 1.5 * step, periods, cost / len(self.runs))
                part = replace(part, goals=[*part.goals, *added])
            parts.append(part)
        return ShootingMisfit(parts)

    def _step(self, weights: Floats, run: Trajectory) -> float:
        """Short enough to follow the waves, and well inside Runge-Kutta's stability limit of 2.8/ρ."""
        rate = fastest_rate(self.model(weights, run).jacobian(_few(run)))
        accurate = min(0.4 * self.tau, (run.period or run.duration) / 48)
        return accurate / float(np.clip(accurate * rate, 1, 30))


def _few(run: Trajectory) -> Floats:
    return run.states[:: 1 + len(run.states) // 13]
