"""A law that holds an output at a set value, from samples of it and of any further sensors.

It says how far to move the inputs, and not where to. So any lasting error keeps them moving, which is integral action.
And it counts from where they are, so nothing winds up while one rests on its limit.
"""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Thermostat:
    """A *sample* is the sensors' values, the held output first, and then the values of the inputs that it drives."""

    set_value: float
    #: Between samples. From one to the next, the inputs move along straight lines.
    interval: float
    #: Their numbers among the model's inputs.
    driven: Ints
    centres: Floats
    limits: Floats
    #: The move of each input for a unit of error, (m,), and of each past change of the samples, (m, lags, sample).
    #: Both may have a further axis in front, for the runs of a batch.
    error_gain: Floats
    change_gain: Floats

    def remember(self, memory: Floats | None, sample: Floats) -> Floats:
        """The latest samples, (..., lags + 1, sample), oldest first. Before the first, all is taken to have rested."""
        latest = sample[..., None, :]
        if memory is None:
            return np.repeat(latest, self.change_gain.shape[-2] + 1, axis=-2)
        return np.concatenate([memory[..., 1:, :], latest], axis=-2)

    def next_inputs(self, memory: Floats) -> Floats:
        """Where they should be at the next sample."""
        moves = self.error_gain * (memory[..., -1, :1] - self.set_value)
        moves += np.einsum("...mls,...ls->...m", self.change_gain, np.diff(memory, axis=-2))
        present = memory[..., -1, -len(self.driven) :]
        return np.clip(present + moves, self.centres - self.limits, self.centres + self.limits)
