"""What a turning frame adds to the equations. The velocity stays the absolute one, with its components in that frame.

With the speed Ω about the axis k, the frame moves at Ω w, where w = k × r. Inside it

    du/dt = ... + Ω [(w·∇)u - k × u],        dT/dt = ... + Ω w·∇T.

The first part makes convection relative to the frame. All this holds for MRF, for SRF and for a zone whose mesh turns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Bools, Floats
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.space import Space
from foamrom.equations.navier_stokes import Convection
from foamrom.equations.terms import Linear
from foamrom.model.variables import Coefficient


@dataclass(frozen=True, eq=False)
class Frame:
    origin: Floats
    axis: Floats  # k
    #: For each of the rank's cells and ghosts. A boundary face goes by its cell.
    inside: Bools
    #: In rad/s. If it is an input, this is its reference.
    speed: float
    #: That input's name, and the place of its lifting field in a basis.
    input: str | None = None
    lifting: int = 0

    def velocities(self, positions: Floats) -> Floats:
        """w, (points, 3)."""
        return np.cross(self.axis, positions - self.origin)

    def motion(self, mesh: LocalMesh) -> Floats:
        """w on the cells and ghosts that are inside, and zero on the others."""
        return self.velocities(mesh.centres) * self.inside[:, None]

    def fluxes(self, mesh: LocalMesh) -> Floats:
        """That of w through each face with a cell of the frame on either side, as in OpenFOAM's MRFZone.

        w is linear, so the sum over a cell with flat faces is zero.
        """
        is_in = self.inside[mesh.owners] | self.inside[mesh.neighbours]
        # The solver does not look across patches whose faces do not match.
        overlaps = slice(len(is_in) - mesh.overlap_count, None)
        is_in[overlaps] = self.inside[mesh.owners[overlaps]]
        return np.vecdot(mesh.areas, self.velocities(mesh.face_centres)) * is_in

    def speeds(self, factors: Floats) -> Floats:
        """For rows that hold the factors of a basis's fields."""
        return self.speed * factors[:, 0] + (factors[:, self.lifting] if self.input else 0.0)

    def speed_parts(self) -> Iterator[tuple[Coefficient, float]]:
        """Ω is the sum of these products."""
        yield (), self.speed
        if self.input:
            yield (self.input,), 1.0


@dataclass(frozen=True, eq=False)
class Turning(Linear):
    """-Ω k × u, which is half of the Coriolis force. The other half lies in the relative convection."""

    space: Space
    inside: Bools  # (n,)
    matrix: Floats  # (d, d)

    def apply(self, extended: Floats) -> Floats:
        return self.inside[:, None, None] * (self.matrix @ extended[: self.space.size])

    def transposed(self, fields: Floats) -> Floats:
        turned = replace(self, matrix=self.matrix.T).apply(fields)
        return np.pad(turned, ((0, self.space.ghosts.size), (0, 0), (0, 0)))


def turning_terms(
    frame: Frame, space: Space, inside: Bools, axes: Sequence[int], age: float = 0.0, lead: float = 0.0
) -> Iterator[Turning]:
    """`inside` is for the space's points, and `age` is that of a `Linear`.

    A solver that steps in fixed axes, with this `lead`, also shortens the vectors that turn.
    """
    cross = np.cross(np.eye(3), frame.axis)
    for coefficient, factor in frame.speed_parts():
        matrix = -factor * cross + (0.0 if coefficient else lead * factor**2 * cross @ cross)
        yield Turning(space, inside, matrix[np.ix_(axes, axes)], coefficient=coefficient, age=age)


@dataclass(frozen=True, eq=False)
class FrameConvection(Linear):
    """Ω (w·∇)v in the paper's form. That through faces is `face_convection.FrameFlux`."""

    space: Space
    velocity: Floats  # Ω w on the space's points, (n, d, 1)

    def apply(self, extended: Floats) -> Floats:
        return Convection(self.space).apply(-self.velocity, extended)

    def transposed(self, fields: Floats) -> Floats:
        return Convection(self.space).transposed(1, -self.velocity, fields)


def relative_to(frames: Sequence[Frame], mesh: LocalMesh, mean: Floats) -> Floats:
    """An extended mean velocity less that of the frames. It has three components, or those along the mesh's axes."""
    axes = list(mesh.axes if mean.shape[1] < 3 else range(3))
    for frame in frames:
        mean = mean - frame.speed * frame.motion(mesh)[:, axes]
    return mean
