"""The Galerkin and memory operators: the paper's Algorithms 1 and 3, for any list of terms.

The velocity is u = Σ z_j B_j (9), with the mean, a field for each input and the modes Φ as the B_j. Inner
products carry the volumes V. Each term of R(u) is then a sum of fields F_q, each times a monomial of z (10, 11).

Algorithm 3 applies the Jacobian to every fine-scale field Π̄F_q, which makes an N × r³ array (31). Here the
Jacobian moves onto the modes instead, as test fields A = JᵀVΦ, and the resolved part is removed after the sum:

    ΦᵀV J Π̄F = AᵀF - (AᵀΦ)(ΦᵀV F).

So all that is needed of the grid is inner products of test fields with the F_q and with Φ.
"""

from collections.abc import Iterator

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.equations.equation import Equation
from foamrom.equations.terms import Bilinear, Constant, Linear, Term
from foamrom.model.monomials import products_of
from foamrom.model.operators import Operators
from foamrom.model.polynomial import Part, Polynomial
from foamrom.model.variables import Coefficient, Variables
from foamrom.projection.inner_products import (
    BATCH,
    MODES,
    InnerProducts,
    field_pairs,
    galerkin_products,
    inner_products,
    on_modes,
)


def assemble(equation: Equation, basis: Floats, variables: Variables) -> Operators:
    """`basis` holds the extended B_j, shape (points, d, fields), of which the modes are orthonormal. Collective."""
    products = inner_products(equation, basis, variables.modes)
    memory = Polynomial.collect(variables, 3, variables.modes, _memory(products, variables))
    return Operators(galerkin_operator(equation, basis, variables, products), memory)


def galerkin_operator(
    equation: Equation, basis: Floats, variables: Variables, products: InnerProducts | None = None
) -> Polynomial:
    """Algorithm 1 alone, which needs no Jacobian and so is within reach for many modes."""
    products = products or galerkin_products(equation, basis, variables.modes)
    parts = list(_galerkin(products, variables))
    errors = _time_step_error(equation, basis, variables.modes, products)
    parts += [
        (outer + inner, factors, matrix @ columns) for outer, matrix in errors for inner, factors, columns in parts
    ]
    return Polynomial.collect(variables, 2, variables.modes, parts)


def _galerkin(products: InnerProducts, variables: Variables) -> Iterator[Part]:
    """ΦᵀV R(u), the paper's (12) and (13)."""
    for term in products.terms:
        yield term.coefficient, _field_factors(term, variables), products.between(MODES, term)


def _memory(products: InnerProducts, variables: Variables) -> Iterator[Part]:
    """ΦᵀV J(u)[Π̄ R(u)], the paper's (30) to (33): the Jacobian of each term on the fine scales of each."""
    for outer in products.terms:
        for inner in products.terms if not isinstance(outer, Constant) else ():
            resolved = products.between(outer, MODES) @ products.between(MODES, inner)
            fine = products.between(outer, inner) - resolved  # (29)
            factors = products_of(_jacobian_factors(outer, variables), _field_factors(inner, variables))
            yield outer.coefficient + inner.coefficient, factors, fine.reshape(variables.modes, -1)


def _time_step_error(
    equation: Equation, basis: Floats, r: int, products: InnerProducts
) -> Iterator[tuple[Coefficient, Floats]]:
    """It is linear in du/dt, so each term's part of it is a matrix in front of the Galerkin part.

    Its Jacobian about the mean is among the products already: the pairs (0, k) come first.
    """
    if (stepping := equation.stepping) is None:
        return
    count = basis.shape[2]
    for term in (term for term in products.terms if not isinstance(term, Constant)):
        matrix = stepping.lead * products.plain[term][:, count - r : count]
        if isinstance(term, Bilinear) and stepping.lag:
            mean = np.ascontiguousarray(basis[..., :1])
            carrying = (term.apply(basis[..., k : k + BATCH], mean) for k in range(count - r, count, BATCH))
            matrix -= stepping.lag * np.hstack([on_modes(equation.space, basis, r, part) for part in carrying])
        yield term.coefficient, matrix


def _field_factors(term: Term, variables: Variables) -> Ints:
    """For each of the term's fields F_q, the places in z whose product multiplies it."""
    if isinstance(term, Constant):
        return np.array([[variables.names.index(term.variable)]])
    if isinstance(term, Linear):
        return variables.of_basis[:, None]
    return variables.of_basis[field_pairs(len(variables.of_basis))]


def _jacobian_factors(term: Term, variables: Variables) -> Ints:
    """The same for its Jacobian (28): a linear term's is constant, and a bilinear one's has a part for each z_j."""
    return np.zeros((1, 0), int) if isinstance(term, Linear) else variables.of_basis[:, None]
