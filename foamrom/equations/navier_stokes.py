"""The incompressible Navier-Stokes equations, the paper's (1): R(u) = -(u·∇)u + νΔu - ∇p."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.poisson.helmholtz import Helmholtz
from foamrom.discretisation.space import Space
from foamrom.equations.equation import Equation
from foamrom.equations.terms import Bilinear, Constant, Linear, Term


def navier_stokes(space: Space, further: Sequence[Term] = (), pressure: Helmholtz | None = None) -> Equation:
    """Without `pressure`, ∇p is dropped as in the paper: modes that are free of divergence do not see it.

    The memory term does, since Π̄R holds the gradient that pressure would cancel.
    """
    return Equation(
        space, [Convection(space), Viscosity(space), *further], pressure.gradient_part if pressure else None
    )


@dataclass(frozen=True, eq=False)
class Convection(Bilinear):
    """-(first·∇) second. `projection/kernels.py` has these two methods fused and compiled."""

    space: Space

    def apply(self, first: Floats, second: Floats) -> Floats:
        slopes, own = self.space.gradient.apply(-second), first[: self.space.size]
        return slopes[..., 0].mT @ own if second.shape[2] == 1 else np.einsum("nkm,nkcm->ncm", own, slopes)

    def transposed(self, about: Floats, fields: Floats) -> Floats:
        gradient, own = self.space.gradient, slice(self.space.size)
        result = -gradient.transposed.contract(about[own, :, None] * fields[:, None])
        result[own] -= np.einsum("nkc,ncm->nkm", gradient.apply(about)[..., 0], fields)
        return result


@dataclass(frozen=True, eq=False)
class Viscosity(Linear):
    """νΔu."""

    space: Space
    coefficient = ("nu",)

    def apply(self, extended: Floats) -> Floats:
        return self.space.apply(self.space.laplacian, extended)

    def transposed(self, fields: Floats) -> Floats:
        return self.space.apply_transposed(self.space.laplacian, fields)


def driving_pressure(pressure: Helmholtz, values: Floats) -> Constant:
    """-∇p with Δp = 0: how the boundary drives the flow where it fixes different `values` of p."""
    return Constant(-pressure.harmonic_gradient(values), solenoidal=True)
