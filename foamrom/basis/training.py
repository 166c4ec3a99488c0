"""What the snapshots of the training cases look like from the basis."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import Parameters
from foamrom.openfoam.case.times import Time
from foamrom.signals.windows import Windows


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

    def spread(self) -> float:
        """Σ |u_m - their own mean|². What the modes miss is taken to have no mean."""
        return float(self.squares_about(self.states.mean(axis=0)).sum()) if len(self.states) > 1 else 0.0

    def rom_squares(self, predicted: Floats) -> Floats:
        return np.sum((predicted - self.states) ** 2, axis=1)

    def total_squares(self, predicted: Floats) -> Floats:
        return np.maximum(self.squares - np.sum(self.states**2, axis=1), 0.0) + self.rom_squares(predicted)

    def squares_about(self, state: Floats) -> Floats:
        """Squared distances from a state. With several cases, one case's mean is not the basis's."""
        return self.total_squares(np.broadcast_to(state, self.states.shape))


@dataclass(frozen=True, eq=False)
class Series:
    """One case's snapshots."""

    times: tuple[Time, ...]
    windows: Windows
    reference: Reference

    @property
    def seconds(self) -> Floats:
        return np.array([time.value for time in self.times])

    @property
    def used(self) -> slice:
        """From the first basis snapshot to the last one held out: the span of a free run."""
        return slice(self.windows.basis.start, self.windows.held_out.stop)

    def run(self, parameters: Parameters) -> Trajectory:
        fit, windows = self.windows.fit, self.windows
        return Trajectory(parameters, self.seconds[fit], self.reference.states[fit], windows.period, windows.regime)


@dataclass(frozen=True, eq=False)
class Training:
    series: tuple[Series, ...]  # That of the case which holds the result comes first.
    singular_values: Floats
    points: int
    dimensions: int
    volume: float
    #: u_ref: the largest speed that the boundary brings in.
    speed: float

    @property
    def own(self) -> Series:
        return self.series[0]

    @property
    def modes(self) -> int:
        return self.own.reference.states.shape[1]
