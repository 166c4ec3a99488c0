"""The Poisson equation of the pressure, projected onto the pressure's own modes. All is collective.

The momentum equation says ∇p = R(u) - du/dt. Tested with the gradient of a field ψ, it is the weak form of

    Δp = ∇·R(u),

with the solver's own gradient, and with the conditions that R and the inputs' rates set on every wall and inlet.
With p = Σ c_j P_j and a ψ for each P_j, it is a small linear system for the c_j. So each c_j is the integral of
R(u) - du/dt with one test function: a quadratic form in z.

Any ψ would give a p that the modes hold exactly. With the adjoint solution, -Δψ_j = P_j, the system is nearly the
identity, and what the modes do not hold leaves the c_j alone. With ψ_j = P_j it can double the error.

Where p is prescribed, the ψ vanish, and the push of the prescribed values is a term of R. What a condition adds that
R lacks, such as an outlet's answer to the flow, is left to the correction.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.helmholtz import Helmholtz, potential_gradients
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.equations.bulk_velocity import HeldMeans
from foamrom.equations.equation import BlockBasis, State
from foamrom.equations.terms import Term
from foamrom.lanes import WIDTH
from foamrom.model.polynomial import monomial_count
from foamrom.model.variables import Parameters
from foamrom.openfoam.names import VELOCITY
from foamrom.projection.assembly import project
from foamrom.projection.inner_products import tested

# A mix of modes that the equations see less than this, where 1 is usual, is left to the correction. It is a mere level
# in a closed domain, or a checkerboard.
_UNSEEN = 1e-3
_NO_VELOCITY = 1e-12
_CELLS = 4096


def pressure_tests(mesh: LocalMesh, state: State, modes: Floats, fixed: Ints, forces: Floats | None = None) -> Floats:
    """The test function of each c_j, (n, d, k).

    The `modes` of p are orthonormal and extended, (points, k). p is prescribed on the ghosts `fixed`.
    The `forces` are the equation's `holding_forces`.
    """
    velocity = state.bases[VELOCITY]
    space = velocity.space
    tests = potential_gradients(space, mesh, fixed, modes[: space.size])
    if forces is not None:
        # Their strength is as unknown as p, so the tests must not see them.
        tests -= HeldMeans(space, forces, Helmholtz(space, mesh, fixed).gradient_part).of_forces(tests)
    # Without their part along the velocity's modes, the tests do not see da/dt. That part is small but not zero: the
    # solver's flux is free of divergence, and its cell values only nearly so.
    overlaps = tested(velocity, velocity.modes[: space.size])
    # Where a scalar shares the states, some mixes of the modes may have no velocity.
    along_modes = np.linalg.lstsq(overlaps, tested(velocity, tests), rcond=_NO_VELOCITY)[0]
    chunks = [slice(first, min(first + _CELLS, space.size)) for first in range(0, space.size, _CELLS)]
    for cells in chunks:
        tests[cells] -= velocity.modes[cells] @ along_modes

    vanishing = modes.copy()
    vanishing[space.size + fixed] = 0.0
    gradients = (space.gradient.apply(vanishing[:, first : first + WIDTH]) for first in range(0, modes.shape[1], WIDTH))
    system = np.hstack([tested(as_tests(state, tests), part) for part in gradients])
    left, strengths, right = np.linalg.svd(system)
    is_seen = strengths > _UNSEEN
    inverse = left[:, is_seen] / strengths[is_seen] @ right[is_seen]
    for cells in chunks:
        tests[cells] = tests[cells] @ inverse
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
