"""The outputs, as quadratic forms in z."""

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.predicted import PredictedField
from foamrom.equations.functionals import Functional, Integral
from foamrom.model.polynomial import Outputs, Part, Polynomial, monomial_count, monomial_indices, products_of
from foamrom.model.variables import Variables
from foamrom.openfoam.case.zones import FLUX
from foamrom.openfoam.names import VELOCITY
from foamrom.parallel.communicator import Communicator
from foamrom.projection import assembly


def project(
    functionals: Sequence[Functional],
    fields: Mapping[str, PredictedField],
    variables: Variables,
    comm: Communicator,
    means: Mapping[str, Floats] | None = None,
    typical: Floats | None = None,
) -> Outputs:
    """Each form is taken of the stored fields, and then times their features. Collective.

    `means` has the integrals' weights. Unless a functional `is_quadratic`, the result is only a first guess.
    That of a ratio is far better with `typical` rows of z without its 1.
    """
    outputs = []
    for functional in functionals:
        rows = len(functional.names)
        parts = [
            _projected(integral, fields, variables, comm, means or {})
            for integral in _summed_integrals(functional)
            if not integral.weight or integral.weight in (means or {})
        ]
        if functional.is_ratio and typical is not None and is_smooth(functional, fields, variables, comm, typical):
            parts = _expanded_ratio(functional, fields, variables, comm)
        outputs.append(Outputs(tuple(functional.names), assembly.polynomial_of(variables, rows, parts)))
    return Outputs.none(variables).joined(*outputs)


def in_order(functionals: Sequence[Functional], variables: Variables, *parts: Outputs) -> Outputs:
    """The outputs of all `parts` as functions of these variables, in the order of their functionals."""
    names = tuple(name for functional in functionals for name in functional.names)
    nothing = Polynomial(variables, 2, ((),), np.zeros((1, len(names), monomial_count(variables.count, 2))))
    return Outputs(names, nothing).joined(*(Outputs(part.names, part.polynomial.over(variables)) for part in parts))


def _projected(
    integral: Integral,
    fields: Mapping[str, PredictedField],
    variables: Variables,
    comm: Communicator,
    means: Mapping[str, Floats],
) -> Part:
    read = [fields[VELOCITY if name == FLUX else name] for name in integral.reads]
    weights = [means[integral.weight]] if integral.weight else []
    columns = comm.sum(integral.form(*weights, *(field.stored for field in read)))
    factors = np.zeros((1, 0), int)
    for field in read:
        # A product keeps only the linear part of each field.
        of_field = monomial_indices(variables.count, 1 if field.is_linear or len(read) > 1 else 2)
        columns = np.tensordot(columns, field.features[: len(of_field)], (1, 1))
        factors = products_of(factors, of_field)
    return integral.coefficient, factors, columns.reshape(len(columns), -1)


def _expanded_ratio(
    ratio: Functional, fields: Mapping[str, PredictedField], variables: Variables, comm: Communicator
) -> list[Part]:
    """Its Taylor series about z = 0, to the second order."""
    rows = len(ratio.names)
    above, below = (_projected(cast(Integral, part), fields, variables, comm, {}) for part in ratio.parts[1:])
    weights = below[2][0]
    (rest,) = assembly.polynomial_of(variables, rows, [above]).tables
    level = rest[:, :1] / weights[0]
    rest[:, : len(weights)] -= level * weights
    rest /= weights[0]
    linear = monomial_indices(variables.count, 1)[1:]
    products = -rest[:, 1 : len(weights), None] * weights[1:] / weights[0]
    rest[:, :1] = level
    return [
        ((), monomial_indices(variables.count, 2), rest),
        ((), products_of(linear, linear), products.reshape(rows, -1)),
    ]


def _summed_integrals(part: Functional | Integral) -> Iterator[Integral]:
    if isinstance(part, Integral):
        yield part
        return
    for inner in part.parts[:1] if part.formula else part.parts:
        yield from _summed_integrals(inner)


def is_quadratic(part: Functional | Integral, fields: Mapping[str, PredictedField]) -> bool:
    """Whether its projection is exact. It is not for a formula, the flux, or a product with a regressed field."""
    if isinstance(part, Functional):
        return not part.formula and all(is_quadratic(inner, fields) for inner in part.parts)
    return FLUX not in part.reads and (len(part.reads) < 2 or all(fields[name].is_linear for name in part.reads))


def is_smooth(
    functional: Functional,
    fields: Mapping[str, PredictedField],
    variables: Variables,
    comm: Communicator,
    typical: Floats,
) -> bool:
    """Whether its projection is nearly right: it reads only the state, and no divisor turns. Collective."""
    if not all(fields[VELOCITY if name == FLUX else name].is_linear for name in functional.reads):
        return False
    if not functional.is_ratio:
        return not functional.formula
    weights = _projected(cast(Integral, functional.parts[2]), fields, variables, comm, {})[2][0]
    return bool(np.all((weights[0] + typical @ weights[1:]) * weights[0] > 0))
