"""What a scalar T adds to the terms of `navier_stokes.py`, which carry and diffuse it: sources, and its buoyancy.

    dT/dt = -u·∇T + ∇·(D ∇T) + S_u + S_p T,        du/dt = ... - β (T - T_ref) g

A buoyant scalar's basis counts from T_ref.
"""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.space import Space
from foamrom.equations.terms import Linear


@dataclass(frozen=True, eq=False)
class Growth(Linear):
    """S_p T."""

    space: Space
    rates: Floats  # (n,), in 1/s

    def apply(self, extended: Floats) -> Floats:
        return self.rates[:, None, None] * extended[: self.space.size]

    def transposed(self, fields: Floats) -> Floats:
        return _extended(self.space, self.apply(fields))


@dataclass(frozen=True, eq=False)
class BuoyantForce(Linear):
    """-β T g, on the scalar's `space`."""

    space: Space
    lift: Floats  # -β g, (d,)

    def apply(self, extended: Floats) -> Floats:
        return self.lift[:, None] * extended[: self.space.size]

    def transposed(self, fields: Floats) -> Floats:
        return _extended(self.space, self.lift[None] @ fields)


@dataclass(frozen=True, eq=False)
class HydrostaticPressure(Linear):
    """The pressure beside `BuoyantForce` is p_rgh - β T gh. This is the second's push, where p_rgh is fixed."""

    rows: Ints  # Those of the faces in an extended field.
    pushes: Floats  # β gh times each face's area, (faces, d), pointing outwards

    def apply(self, extended: Floats) -> Floats:
        return self.pushes[:, :, None] * extended[self.rows]


def _extended(space: Space, fields: Floats) -> Floats:
    return np.pad(fields, ((0, space.ghosts.size), (0, 0), (0, 0)))
