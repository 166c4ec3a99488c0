"""What the snapshots of the training cases look like from the basis."""

from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.inputs import Input
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import Parameters, Variables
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
    #: The lifting fields' part of each snapshot, in orthonormal coordinates. It is in none of the above.
    lifted: Floats | None = None

    def __getitem__(self, window: slice) -> "Reference":
        parts = (self.states, self.squares, self.plain_states, self.plain_squares)
        states, squares, plain_states, plain_squares = (part[window] for part in parts)
        lifted = None if self.lifted is None else self.lifted[window]
        return Reference(states, squares, plain_states, plain_squares, self.plain_overlaps, lifted)

    def truncated(self, modes: int) -> "Reference":
        kept = {"states": self.states[:, :modes], "plain_states": self.plain_states[:, :modes]}
        return replace(self, plain_overlaps=self.plain_overlaps[:modes, :modes], **kept)

    def spread(self) -> float:
        """Σ |u_m - their own mean|². What the modes miss is taken to have no mean."""
        if len(self.states) < 2:
            return 0.0
        lifted = 0.0 if self.lifted is None else len(self.lifted) * self.lifted.var(axis=0).sum()
        return float(self.squares_about(self.states.mean(axis=0)).sum() + lifted)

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
    inputs: Floats | None = None  # (M, k), in the user's units

    @property
    def seconds(self) -> Floats:
        return np.array([time.value for time in self.times])

    @property
    def used(self) -> slice:
        """From the first basis snapshot to the last one held out: the span of a free run."""
        return slice(self.windows.basis.start, self.windows.held_out.stop)

    def run(self, parameters: Parameters, window: slice | None = None) -> Trajectory:
        """Over the fit window, unless another is given."""
        fit, windows = window or self.windows.fit, self.windows
        inputs = None if self.inputs is None else self.inputs[fit]
        return Trajectory(
            parameters, self.seconds[fit], self.reference.states[fit], windows.period, windows.regime, inputs
        )


@dataclass(frozen=True)
class PressurePatch:
    """One that prescribes p, or p + |u|²/2 where the flow enters. `level` is its value, or its input's reference."""

    name: str
    is_total: bool
    level: float


@dataclass(frozen=True, eq=False)
class Training:
    series: tuple[Series, ...]  # That of the case which holds the result comes first.
    singular_values: Floats
    points: int
    dimensions: int
    volume: float
    #: u_ref: the largest speed that the boundary brings in.
    speed: float
    #: For a model of many modes, which the fit chooses among those of the basis: the flow's period, or what stands
    #: in for it. None for the small model of a lone flow.
    time_scale: float | None = None
    inputs: tuple[Input, ...] = ()
    pressure_patches: tuple[PressurePatch, ...] = ()

    @property
    def is_factored(self) -> bool:
        return self.time_scale is not None

    @property
    def variables(self) -> Variables:
        return Variables(self.modes, tuple(item.name for item in self.inputs))

    @property
    def references(self) -> Floats:
        return np.array([item.reference for item in self.inputs])

    def truncated(self, modes: int) -> "Training":
        return replace(
            self, series=tuple(replace(one, reference=one.reference.truncated(modes)) for one in self.series)
        )

    @property
    def own(self) -> Series:
        return self.series[0]

    @property
    def modes(self) -> int:
        return self.own.reference.states.shape[1]
