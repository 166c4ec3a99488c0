"""Holding a model of a flow that does not repeat to the statistics of its training snapshots.

A regression is right about the next step. Where the modes miss much, as in turbulence, what it leaves out adds up, and
a long run drifts to another energy and other stresses. So each mode gets a constant force, a rate of growth, and a
coupling to each other mode. A controller adjusts those while many runs go on, until the runs have the mean, the
variances and the correlations of the snapshots. Their averages then join L.

With the variances alone held, a run leans towards what the mean shear feeds: its streaks are too strong. A single
correlation is measured poorly, but a stress is a sum of thousands, in which that noise cancels.
"""

from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.forecasts import climate, held_to_statistics
from foamrom.assessment.long_run import Stability, assess_long_run
from foamrom.assessment.tuning import LARGEST_EXCESS, MATCHING_RUNS, MATCHING_STAGES, ROUGH_RTOL
from foamrom.basis.training import Training
from foamrom.model.free_runs import adaptive_stepping, wanders
from foamrom.model.rom import Model
from foamrom.model.steppers import BlowUpError, integrate
from foamrom.progress import Advance, listener


def true_to_climate(model: Model, long_run: Stability, training: Training) -> tuple[Floats, Stability]:
    """The model's correction L, and its verdict. L changes only where the `long_run` is off, and if that helps."""

    def misfit(run: Stability) -> float:
        found = climate(run, training)
        return found.misfit if found else np.inf

    assert model.correction is not None
    correction = model.correction
    # A shaft's angle must stay on its circle.
    may_change = wanders(model) and not model.variables.shafts
    if may_change and misfit(long_run) > 1 and (terms := _matching_terms(model)) is not None:
        matched = correction.copy()
        matched[:, : terms.shape[1]] += terms
        other = assess_long_run(replace(model, correction=matched), model.experience.runs)
        if misfit(other) < misfit(long_run):
            correction = matched
            long_run = replace(other, detail=f"{other.detail} It was tuned to their means and covariances.")
    return correction, held_to_statistics(long_run, training)


def _matching_terms(model: Model) -> Floats | None:
    """The factors of 1 and of the states, (r, 1 + r). None if a run blows up all the same."""
    states = np.vstack([run.states for run in model.experience.runs])
    controller = _Controller(model, states)
    swings = sum(stage[0] for stage in MATCHING_STAGES)
    try:
        with listener().task("Matching the statistics of the snapshots", swings) as advance:
            for count, ends, integral_gain, coupling_gain in MATCHING_STAGES:
                gains = np.interp(np.linspace(0, 1, count), (0.5, 1), ends)
                controller.steer(gains, integral_gain, coupling_gain, advance)
    except BlowUpError:
        return None
    force, linear = controller.terms()
    return np.column_stack([force - linear @ controller.mean, linear])


class _Controller:
    """Steers runs of the model towards the mean, the variances and the correlations of some states."""

    def __init__(self, model: Model, states: Floats) -> None:
        self._model = model
        self.mean = states.mean(axis=0)
        self._sizes = states.std(axis=0)
        self._correlations = np.corrcoef(states.T)
        self._starts = states[np.arange(MATCHING_RUNS) * len(states) // MATCHING_RUNS]
        #: Each mode's force, and its rate of growth.
        self._controls = np.zeros((2, model.modes))
        self._couplings = np.zeros((model.modes, model.modes))

    def terms(self) -> tuple[Floats, Floats]:
        """What they add to da/dt: the force, and the matrix of the state less the mean."""
        force, rates = self._controls
        return force, np.diag(rates) + self._couplings * np.outer(self._sizes, 1 / self._sizes)

    def steer(self, gains: Floats, integral_gain: float, coupling_gain: float, advance: Advance) -> None:
        """For a swing with each of the proportional `gains`. It ends with the averages of the later half."""
        summed = self._controls.copy()
        controls, couplings, weights = [], [], []
        for gain in gains:
            offsets = self._swing() - self.mean
            shares = np.mean(offsets**2, axis=0) / self._sizes**2
            controls.append(self._controls)
            couplings.append(self._couplings)
            # A steady rate must drain as much energy as the controller, which damps most when there is most.
            weights.append([np.ones(len(shares)), shares])
            # What would undo them in one swing, if nothing else did.
            errors = np.array([offsets.mean(axis=0), np.minimum(shares - 1, LARGEST_EXCESS) / 2])
            summed -= integral_gain * errors / self._model.swing_time
            self._controls = summed - gain * errors / self._model.swing_time
            leaning = (np.corrcoef(offsets.T) - self._correlations) / 2
            self._couplings = self._couplings - coupling_gain * leaning / self._model.swing_time
            advance(1)
        later = slice(len(gains) // 2, None)
        self._controls = np.average(controls[later], axis=0, weights=weights[later])
        self._couplings = np.mean(couplings[later], axis=0)

    def _swing(self) -> Floats:
        """The runs go on for one. Returns some states of each."""
        model = self._model
        system = model.slope.system(ROUGH_RTOL, MATCHING_RUNS)
        force, linear = self.terms()
        controlled = replace(system, slope=lambda rows: system.slope(rows) + force + (rows - self.mean) @ linear.T)
        bounds = np.full(MATCHING_RUNS, model.experience.blow_up_bound(self.mean))
        times = model.swing_time * np.arange(1, 9) / 8
        runs = integrate(controlled, times, self._starts, 0.0, bounds, adaptive_stepping(model, ROUGH_RTOL))
        self._starts = runs[:, -1]
        return runs.reshape(-1, model.modes)
