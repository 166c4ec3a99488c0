"""One pass over the grid for all inner products that the operators need, in blocks named by their terms.

                 as test fields                 as fields F_q
    MODES        Vφ_i                           φ_i
    Constant                                    its field
    Linear       Lᵀ Vφ_i                        L B_j
    Bilinear     (N(B_j, ·) + N(·, B_j))ᵀ Vφ_i  N(B_j, B_k) + N(B_k, B_j) for j < k, and N(B_j, B_j)

Those of convection are many, so compiled loops make them a block of points at a time. Any other term's are
made whole, by its own methods.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final, Literal

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.space import Space
from foamrom.equations.equation import Equation
from foamrom.equations.navier_stokes import Convection
from foamrom.equations.terms import Bilinear, Constant, Linear, Term
from foamrom.model.monomials import monomial_indices
from foamrom.parallel.machine import return_freed_memory
from foamrom.parallel.threads import over_rows, single_threaded_blas
from foamrom.progress import listener
from foamrom.projection.blocked_sums import BlockedSums, batches

MODES: Final = "modes"
Block = Term | Literal["modes"]

#: How many whole fields are made at a time, where they need not be kept.
BATCH = 8
_POINTS = 512


@dataclass(frozen=True, eq=False)
class InnerProducts:
    terms: list[Term]
    matrix: Floats
    rows: dict[Block, slice]
    columns: dict[Block, slice]
    #: ΦᵀV F_q by term, before the pressure takes its part.
    plain: dict[Term, Floats]

    def between(self, tests: Block, fields: Block) -> Floats:
        """Shape (test fields, fields). A bilinear term's test fields run over the modes i, and within each over j."""
        return self.matrix[self.rows[tests], self.columns[fields]]


def field_pairs(count: int) -> Ints:
    """The (j, k) with j ≤ k."""
    return monomial_indices(count - 1, 2).copy()


def inner_products(equation: Equation, basis: Floats, modes: int) -> InnerProducts:
    """The extended `basis` ends with the `modes` modes. Collective."""
    space, basis, terms = equation.space, np.ascontiguousarray(basis, float), equation.merged_terms()
    fused = next((term for term in terms if isinstance(term, Convection)), None)
    count, pairs = basis.shape[2], field_pairs(basis.shape[2])[: None if fused else 0]
    with single_threaded_blas(), listener().task("Assembling", 3) as advance:
        tests, fields = dict[Term, Floats](), dict[Term, Floats]()
        # The last terms need the most room while they are made, so they go first.
        for term in (term for term in reversed(terms) if term is not fused):
            return_freed_memory()
            tests[term], fields[term] = _tests_and_fields(term, space, basis, modes)
            advance(2 / (len(terms) - bool(fused)))
        # The order is that of `BlockedSums`.
        rows = _slices([(fused, modes * count), (MODES, modes), *_widths(tests)])
        columns = _slices([(fused, len(pairs)), (None, count - modes), (MODES, modes), *_widths(fields)])
        sums = BlockedSums(space, basis, modes, True, list(tests.values()))
        matrix = sums.products(pairs, [basis, *fields.values()], advance)
    whole = space.comm.sum(matrix)
    plain = {term: whole[rows[MODES], columns[term]].copy() for term in terms}
    if equation.pressure_part is not None:
        pressed = {term: part for term, part in fields.items() if not (isinstance(term, Constant) and term.solenoidal)}
        places = np.r_[: len(pairs), *(columns[term] for term in pressed)]
        with single_threaded_blas():
            taken = _pressure_products(sums, equation.pressure_part, pairs, list(pressed.values()))
        whole[:, places] -= space.comm.sum(taken)
    return InnerProducts(terms, whole, rows, columns, plain)


def galerkin_products(equation: Equation, basis: Floats, modes: int) -> InnerProducts:
    """Those that the modes alone test. They may be so many that no second set of fields fits in memory."""
    space, basis, terms = equation.space, np.ascontiguousarray(basis, float), equation.for_many_uses().merged_terms()
    found, pairs = dict[Term, Floats](), field_pairs(basis.shape[2])
    with single_threaded_blas(), listener().task("Assembling", 1) as advance:
        for term in terms:
            if isinstance(term, Convection):
                found[term] = space.comm.sum(BlockedSums(space, basis, modes, False).products(pairs, (), advance))
            elif isinstance(term, Constant):
                found[term] = on_modes(space, basis, modes, term.field)
            else:
                parts = (_term_fields(term, basis, batch) for batch in field_batches(term, basis))
                found[term] = np.hstack([on_modes(space, basis, modes, part) for part in parts])
    columns = _slices([(term, part.shape[1]) for term, part in found.items()])
    return InnerProducts(terms, np.hstack(list(found.values())), {MODES: slice(None)}, columns, found)


def on_modes(space: Space, basis: Floats, modes: int, fields: Floats) -> Floats:
    """ΦᵀV fields. Collective."""

    def share(start: int, stop: int) -> Floats:
        total = np.zeros((fields.shape[2], basis.shape[2]))
        for at in (slice(first, min(first + _POINTS, stop)) for first in range(start, stop, _POINTS)):
            weighted = (space.volumes[at, None] * fields[at].reshape(at.stop - at.start, -1)).reshape(-1, len(total))
            total += weighted.T @ basis[at].reshape(len(weighted), -1)
        return total

    return space.comm.sum(np.ascontiguousarray(np.sum(over_rows(share, space.size), axis=0).T[-modes:]))


def field_batches(term: Linear | Bilinear, basis: Floats) -> list[slice]:
    """Of a term's fields F_q."""
    count = basis.shape[2] if isinstance(term, Linear) else len(field_pairs(basis.shape[2]))
    return [slice(first, first + BATCH) for first in range(0, count, BATCH)]


def convection_products(space: Space, basis: Floats, tests: Floats) -> Floats:
    """Of any test fields (n, d, m) with convection's F_q alone: shape (m, pairs). Collective."""
    sums = BlockedSums(space, np.ascontiguousarray(basis, float), 1, False, [space.volumes[:, None, None] * tests])
    with single_threaded_blas(), listener().task("Assembling", 1) as advance:
        return space.comm.sum(sums.products(field_pairs(basis.shape[2]), (), advance)[1:])


def _pressure_products(
    sums: BlockedSums, pressure_part: Callable[[Floats], Floats], pairs: Ints, fields: list[Floats]
) -> Floats:
    """With the gradient parts of convection's F_q, and then of the `fields`."""
    others, parts = [whole[:, :, k : k + 1] for whole in fields for k in range(whole.shape[2])], []
    with listener().task("Projecting out the pressure", len(pairs) + len(others)) as advance:
        for batch in batches(np.arange(len(pairs) + len(others)), BATCH):
            whole = [sums.convection(pairs[batch[batch < len(pairs)]])]
            whole += [others[k - len(pairs)] for k in batch[batch >= len(pairs)]]
            parts.append(sums.products(pairs[:0], [pressure_part(np.concatenate(whole, axis=2))]))
            advance(len(batch))
    return np.hstack(parts)


def _tests_and_fields(term: Term, space: Space, basis: Floats, modes: int) -> tuple[Floats, Floats]:
    if isinstance(term, Constant):
        return np.empty((space.size, basis.shape[1], 0)), term.field
    held = term.for_many_uses() if isinstance(term, Linear) else term
    return _test_fields(held, space, basis, modes), _term_fields(held, basis)


def _test_fields(term: Linear | Bilinear, space: Space, basis: Floats, modes: int) -> Floats:
    weighted, volumes = np.empty((space.size, basis.shape[1], modes)), space.volumes[:, None, None]
    over_rows(lambda a, b: np.multiply(volumes[a:b], basis[a:b, :, -modes:], out=weighted[a:b]), space.size)
    if isinstance(term, Linear):
        return space.ghosts.fold(term.transposed(weighted))
    about_each = [space.ghosts.fold(term.transposed(about, weighted)) for about in np.dsplit(basis, basis.shape[2])]
    return np.stack(about_each, axis=3).reshape(*weighted.shape[:2], -1)


def _term_fields(term: Linear | Bilinear, basis: Floats, batch: slice = slice(None)) -> Floats:
    if isinstance(term, Linear):
        return term.apply(np.ascontiguousarray(basis[..., batch]))
    j, k = field_pairs(basis.shape[2])[batch].T
    return (term.apply(basis[..., j], basis[..., k]) + term.apply(basis[..., k], basis[..., j])) / (1 + (j == k))


def _widths(fields: dict[Term, Floats]) -> list[tuple[Block | None, int]]:
    return [(term, part.shape[2]) for term, part in fields.items()]


def _slices(widths: list[tuple[Block | None, int]]) -> dict[Block, slice]:
    ends = np.cumsum([width for _, width in widths]).tolist()
    return {block: slice(end - width, end) for (block, width), end in zip(widths, ends, strict=True) if block}
