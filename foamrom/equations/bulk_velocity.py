"""A force that holds the mean velocity of a zone, as OpenFOAM's meanVelocityForce does.

It is λ f, where f is the flow's direction in the zone's cells. Like the pressure it has no equation of its own: λ is
whatever keeps ∫ f·du/dt = 0. So it is no term, but widens the part that the pressure takes out of the terms. All is
collective.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.space import Space
from foamrom.equations.equation import Equation
from foamrom.openfoam.names import VELOCITY

# Of a force's square. If the pressure leaves less of it, the boundary sets that mean already.
_WITHOUT_EFFECT = 1e-4


@dataclass(frozen=True, eq=False)
class HeldMeans:
    space: Space
    forces: Floats  # The f, (n, d, k).
    #: From fields to the gradients that the pressure takes out of them, if it is to act.
    gradient_part: Callable[[Floats], Floats] | None

    def part(self, fields: Floats) -> Floats:
        """What the pressure and the forces together take out of fields (n, d, m), or of extended ones."""
        own = fields[: self.space.size]
        if not self.gradient_part:
            return self.of_forces(own)
        gradients = self.gradient_part(fields)
        return gradients + self.of_forces(own - gradients)

    def of_forces(self, fields: Floats) -> Floats:
        """The flow that the forces drive, in such amounts that without it the fields have no mean along any of them."""
        return np.tensordot(self._driven, self._means(fields), 1)

    def _means(self, fields: Floats) -> Floats:
        return self.space.comm.sum(np.tensordot(self.space.volumes[:, None, None] * self.forces, fields, ([0, 1],) * 2))

    @cached_property
    def _driven(self) -> Floats:
        """For each force, the flow whose mean is 1 along that force and 0 along the others."""
        flows = self.forces - self.gradient_part(self.forces) if self.gradient_part else self.forces
        left, strengths, right = np.linalg.svd(self._means(flows))
        acts = strengths > _WITHOUT_EFFECT * np.diag(self._means(self.forces)).min()
        return flows @ (right[acts].T / strengths[acts]) @ left[:, acts].T


def holding_means(equation: Equation, space: Space, forces: Floats) -> Equation:
    """With the `forces` (n, d, k) on the velocity, whose space this is."""
    held = HeldMeans(space, forces, equation.pressure_parts.get(VELOCITY))
    return replace(equation, pressure_parts={**equation.pressure_parts, VELOCITY: held.part}, holding_forces=forces)
