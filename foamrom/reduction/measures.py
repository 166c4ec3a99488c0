"""The error measures of the paper's section 5, from reduced quantities alone."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats


@dataclass(frozen=True, eq=False)
class Reference:
    """What M snapshots u_m look like from the basis.

    "Plain" products carry no volumes, and are NaN outside the basis window.
    """

    states: Floats  # ΦᵀV (u_m - mean), (M, r)
    squares: Floats  # |u_m - mean|², (M,)
    plain_states: Floats
    plain_squares: Floats
    plain_overlaps: Floats  # ΦᵀΦ

    def __getitem__(self, window: slice) -> "Reference":
        parts = (self.states, self.squares, self.plain_states, self.plain_squares)
        states, squares, plain_states, plain_squares = (part[window] for part in parts)
        return Reference(states, squares, plain_states, plain_squares, self.plain_overlaps)

    def rom_squares(self, predicted: Floats) -> Floats:
        return np.sum((predicted - self.states) ** 2, axis=1)

    def total_squares(self, predicted: Floats) -> Floats:
        return np.maximum(self.squares - np.sum(self.states**2, axis=1), 0.0) + self.rom_squares(predicted)

    def squares_about(self, state: Floats) -> Floats:
        """Squared distances from a state. With several cases, one case's mean is not the basis's."""
        return self.total_squares(np.broadcast_to(state, self.states.shape))


def reconstruction_error(reference: Reference, predicted: Floats, values: int, speed: float) -> float:
    """E_REC, for fields of `values` = d N_grid numbers."""
    squares = reference.plain_squares + np.sum(
        predicted * (predicted @ reference.plain_overlaps - 2 * reference.plain_states), axis=1
    )
    return float(np.mean(np.sqrt(np.maximum(squares, 0.0))) / (values * speed))


def rms_error(reference: Reference, predicted: Floats, volume: float, speed: float) -> float:
    """The root mean square of |u - ũ| / u_ref over volume and time."""
    return float(np.sqrt(np.mean(reference.total_squares(predicted)) / volume) / speed)
