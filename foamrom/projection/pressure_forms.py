"""The quadratic functions of the state that the pressure depends on.

The momentum equation, tested with the gradient of a pressure field ψ, reads (∇ψ, ∇p) = -(∇ψ, (u·∇)u) plus what is
linear in the variables. Of the thousands of products of many modes, p thus needs one combination for each ψ.
"""

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.space import Space
from foamrom.model.monomials import monomial_count, monomial_places
from foamrom.model.variables import Variables
from foamrom.projection.inner_products import convection_products, field_pairs


def pressure_forms(space: Space, basis: Floats, variables: Variables, pressures: Floats, count: int) -> Floats:
    """For the `count` leading POD modes of the extended `pressures` (points, m): (monomials, count). Collective."""
    own = pressures[: space.size]
    directions = np.linalg.eigh(space.comm.sum(own.T @ (space.volumes[:, None] * own)))[1][:, ::-1]
    tests = space.gradient.apply(pressures @ directions[:, :count])
    places = monomial_places(variables.count, 2, variables.of_basis[field_pairs(basis.shape[2])])
    forms = np.zeros((monomial_count(variables.count, 2), tests.shape[2]))
    forms[places] = convection_products(space, basis, tests).T
    return forms
