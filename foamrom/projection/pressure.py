"""The Poisson equation of the pressure, projected onto the pressure's own modes. All is collective.

The momentum equation says ∇p = R(u) - du/dt. Tested with the gradient of a field ψ, it is the weak form of

    Δp = ∇·R(u),

with the solver's own gradient, and with the conditions that R and the inputs' rates set on every wall and inlet.
With p = Σ c_j P_j and the ψ as many as the P_j, it is a small linear system for the c_j. So nothing is solved on the
mesh, and each c_j is the integral of R(u) - du/dt with one test function: a quadratic form in z.

Where p is prescribed, the ψ vanish, and the push of the prescribed values is a term of R. What a condition adds that
R lacks, such as an outlet's answer to the flow, is left to the correction.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.equations.equation import BlockBasis, State
from foamrom.equations.terms import Term
from foamrom.model.polynomial import monomial_count
from foamrom.model.variables import Parameters
from foamrom.openfoam.names import VELOCITY
from foamrom.projection.assembly import project
from foamrom.projection.inner_products import tested

# A mix of modes whose gradient is weaker than this share of the strongest, in the square, is a mere level.
_LEVEL = 1e-10
_CELLS = 4096


def pressure_tests(state: State, modes: Floats, fixed: Ints) -> Floats:
    """The test function of each c_j, (n, d, k), for extended `modes` (points, k) of p, prescribed on `fixed` ghosts."""
    velocity = state.bases[VELOCITY]
    space = velocity.space
    vanishing = modes.copy()
    vanishing[space.size + fixed] = 0.0
    tests = space.gradient.apply(vanishing)
    stiffness = tested(as_tests(state, tests), tests)
    # Without their part along the velocity's modes, the tests do not see da/dt. That part is small but not zero: the
    # solver's flux is free of divergence, and its cell values only nearly so.
    with_modes = tested(velocity, tests)
    overlaps = tested(velocity, velocity.modes[: space.size])
    along_modes = np.linalg.solve(overlaps, with_modes)
    inverse = np.linalg.pinv(stiffness - with_modes.T @ along_modes, _LEVEL, hermitian=True)
    for first in range(0, space.size, _CELLS):
        cells = slice(first, min(first + _CELLS, space.size))
        tests[cells] = (tests[cells] - velocity.modes[cells] @ along_modes) @ inverse
    return tests


def as_tests(state: State, tests: Floats) -> BlockBasis:
    return replace(state.bases[VELOCITY], fields=tests, count=tests.shape[2])


def forms(terms: Sequence[Term], state: State, tests: Floats, parameters: Parameters) -> Floats:
    """The integrals of the `tests` with the sum of the terms, (monomials, k)."""
    if not terms:
        return np.zeros((monomial_count(state.variables.count, 2), tests.shape[2]))
    return project(terms, state, as_tests(state, tests)).at(parameters).T


def acceleration_forms(state: State, tests: Floats) -> Floats:
    """The same with -du/dt, of which they see only the lifting fields times the inputs' rates."""
    variables = state.variables
    velocity = state.bases[VELOCITY]
    table = np.zeros((monomial_count(variables.count, 2), tests.shape[2]))
    if variables.inputs:
        lifting = velocity.fields[: velocity.space.size, :, 1 : 1 + len(variables.inputs)]
        table[1:][variables.rate_places] = -tested(as_tests(state, tests), lifting).T
    return table
