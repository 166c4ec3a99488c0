"""A bounded, smooth feedback law: lag · du/dt = centre + limit · tanh(K (a - target)) - u."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.factored.factored_model import FactoredModel
from foamrom.model.integration.row_steppers import runge_kutta_step
from foamrom.model.rom import blow_up_bound


@dataclass(frozen=True, eq=False)
class Law:
    """It has a row for each input of the model. One that it does not drive has the limit 0."""

    centres: Floats
    limits: Floats
    lag: float
    target: Floats  # (r,)
    gain: Floats  # K, (k, r); or one for each run of a batch.

    def rates(self, states: Floats, inputs: Floats, dither: Floats | float = 0.0) -> Floats:
        """du/dt for rows of states and inputs."""
        demand = (self.gain @ (states - self.target)[..., None])[..., 0] + dither
        return (self.centres + self.limits * np.tanh(demand) - inputs) / self.lag


def close_loop(model: FactoredModel, law: Law, starts: Floats, step: float, dither: Floats) -> Floats:
    """From rows of (inputs, state), by Runge-Kutta steps: z without its 1, (steps + 1, rows, len(z)).

    `dither` (2 steps + 1, k) is added to K (a - target) at every half step. A run that blows up is NaN from there on.
    """
    k, bound = len(law.limits), blow_up_bound(model, law.target)

    def values_of(half_step: int, joined: Floats) -> Floats:
        inputs, states = joined[:, :k], joined[:, k:]
        return np.hstack([inputs - model.references, law.rates(states, inputs, dither[half_step]), states])

    def slope(first: int, half_steps: int, joined: Floats) -> Floats:
        values = values_of(first + half_steps, joined)
        return np.hstack([values[:, k : 2 * k], model.single_factors.slope(model.memory_length, values)])

    found, joined = [values_of(0, starts)], starts
    with np.errstate(all="ignore"):
        for n in range(0, len(dither) - 1, 2):
            joined = runge_kutta_step(partial(slope, n), joined, step)
            joined[~(np.linalg.norm(joined[:, k:], axis=1) < bound)] = np.nan
            found.append(values_of(n + 2, joined))
    return np.array(found)
