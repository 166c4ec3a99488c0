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
from foamrom.equations.terms import Constant, Linear, Term
from foamrom.model.monomials import monomial_indices
from foamrom.parallel.threads import over_rows, single_threaded_blas
from foamrom.progress import Advance, listener
from foamrom.projection.kernels import convection_fields, ghost_products, owned_products

MODES: Final = "modes"
Block = Term | Literal["modes"]

# How many fields of convection are held at a time: whole, and on the ghosts alone.
_WHOLE_BATCH, _GHOST_BATCH = 8, 48
# About how many multiplications lie between two reports of progress.
_WORK_PER_REPORT = 2e10


@dataclass(frozen=True, eq=False)
class InnerProducts:
    terms: list[Term]
    matrix: Floats
    rows: dict[Block, slice]
    columns: dict[Block, slice]

    def between(self, tests: Block, fields: Block) -> Floats:
        """Shape (test fields, fields). A bilinear term's test fields run over the modes i, and within each over j."""
        return self.matrix[self.rows[tests], self.columns[fields]]


def field_pairs(count: int) -> Ints:
    """The (j, k) with j ≤ k."""
    return monomial_indices(count - 1, 2).copy()


def inner_products(equation: Equation, basis: Floats, modes: int, jacobians: bool = True) -> InnerProducts:
    """The extended `basis` ends with the `modes` modes. Without `jacobians`, only they test. Collective."""
    space, basis, terms = equation.space, np.ascontiguousarray(basis, float), equation.merged_terms()
    fused = next((term for term in terms if isinstance(term, Convection)), None)
    others, count = [term for term in terms if term is not fused], basis.shape[2]
    pairs = field_pairs(count)[: None if fused else 0]
    with single_threaded_blas():
        weighted = space.volumes[:, None, None] * basis[: space.size, :, -modes:]
        tested = {
            term: _test_fields(term, space, basis, weighted) if jacobians else weighted[..., :0].copy()
            for term in others
        }
        tests, test_widths = _side_by_side(tested)
        del tested
        del weighted
        fields, widths = _side_by_side({term: _term_fields(term, basis) for term in others})
        # The order is that of `kernels.owned_products`.
        rows = _slices([(fused, modes * count * jacobians), (MODES, modes), *test_widths.items()])
        columns = _slices([(fused, len(pairs)), (None, count - modes), (MODES, modes), *widths.items()])
        sums = _Sums(space, basis, modes, jacobians, tests)
        with listener().task("Assembling", 1) as advance:
            matrix = sums.products(fields, pairs, advance)
        if equation.pressure_part is not None:
            pressed = [term for term in terms if not (isinstance(term, Constant) and term.solenoidal)]
            places = np.r_[*(columns[term] for term in pressed)]
            matrix[:, places] -= sums.pressure_products(equation.pressure_part, fields, pairs, places)
    return InnerProducts(terms, space.comm.sum(matrix), rows, columns)


def convection_products(space: Space, basis: Floats, tests: Floats) -> Floats:
    """Of any test fields (n, d, m) with convection's F_q alone: shape (m, pairs). Collective."""
    basis, pairs = np.ascontiguousarray(basis, float), field_pairs(basis.shape[2])
    sums = _Sums(space, basis, 1, False, np.ascontiguousarray(space.volumes[:, None, None] * tests))
    with single_threaded_blas(), listener().task("Assembling", 1) as advance:
        return space.comm.sum(sums.products(np.empty((*tests.shape[:2], 0)), pairs, advance)[1:, : len(pairs)])


def _test_fields(term: Term, space: Space, basis: Floats, weighted: Floats) -> Floats:
    if isinstance(term, Constant):
        return np.empty((*weighted.shape[:2], 0))
    if isinstance(term, Linear):
        return space.ghosts.fold(term.transposed(weighted))
    about_each = [space.ghosts.fold(term.transposed(about, weighted)) for about in np.dsplit(basis, basis.shape[2])]
    return np.stack(about_each, axis=3).reshape(*weighted.shape[:2], -1)


def _term_fields(term: Term, basis: Floats) -> Floats:
    if isinstance(term, Constant):
        return term.field
    if isinstance(term, Linear):
        return term.apply(basis)
    j, k = field_pairs(basis.shape[2]).T
    return (term.apply(basis[..., j], basis[..., k]) + term.apply(basis[..., k], basis[..., j])) / (1 + (j == k))


def _side_by_side(fields: dict[Term, Floats]) -> tuple[Floats, dict[Term, int]]:
    return _joined(list(fields.values())), {term: part.shape[2] for term, part in fields.items()}


def _joined(parts: list[Floats]) -> Floats:
    parts = [part for part in parts if part.shape[2]] or parts[:1]
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, axis=2)


def _slices(widths: list[tuple[Block | None, int]]) -> dict[Block, slice]:
    ends = np.cumsum([width for _, width in widths]).tolist()
    return {block: slice(end - width, end) for (block, width), end in zip(widths, ends, strict=True) if block}


@dataclass(frozen=True, eq=False)
class _Sums:
    """This rank's share of the products of all test fields: convection's, Vφ_i, and the `further` ones."""

    space: Space
    basis: Floats
    modes: int
    jacobians: bool
    further: Floats

    def products(self, fields: Floats, pairs: Ints, advance: Advance) -> Floats:
        """With convection's F_q for the pairs, then the B_j, then `fields`."""
        space, basis = self.space, self.basis
        stencils = space.gradient.arrays, space.gradient.transposed.arrays

        def over(points: Ints) -> Floats:
            shares = over_rows(
                lambda start, stop: owned_products(
                    basis,
                    self.modes,
                    self.jacobians,
                    space.volumes,
                    *stencils,
                    self.further,
                    fields,
                    pairs,
                    points[start:stop],
                ),
                len(points),
            )
            advance(len(points) / max(space.size, 1))
            return np.sum(shares, axis=0)

        work = basis.size * (basis.shape[2] if self.jacobians else 1) * (len(pairs) + basis.shape[2] + fields.shape[2])
        chunks = np.array_split(np.arange(space.size), 1 + int(work / _WORK_PER_REPORT))
        products = np.sum([over(points) for points in chunks], axis=0)
        if not self.jacobians:
            return products
        on_ghosts = [self._on_ghosts(self._ghost_convection(batch)) for batch in _batches(pairs, _GHOST_BATCH)]
        on_ghosts += [self._on_ghosts(space.ghosts.values(columns)) for columns in (basis, fields)]
        products[: len(on_ghosts[0])] += np.hstack(on_ghosts)
        return products

    def pressure_products(
        self, pressure_part: Callable[[Floats], Floats], fields: Floats, pairs: Ints, columns: Ints
    ) -> Floats:
        """With the gradient parts of these `columns` of `products`, a batch at a time."""
        count, parts = self.basis.shape[2], []
        with listener().task("Projecting out the pressure", len(columns)) as advance:
            for batch in _batches(columns, _WHOLE_BATCH):
                convective, other = batch[batch < len(pairs)], batch[batch >= len(pairs)] - len(pairs) - count
                gradients = pressure_part(
                    _joined([self._convection(pairs[convective], np.arange(self.space.size)), fields[:, :, other]])
                )
                parts.append(self.products(gradients, pairs[:0], lambda amount: None)[:, count:])
                advance(len(batch))
        return np.hstack(parts)

    def _convection(self, pairs: Ints, points: Ints) -> Floats:
        result, stencil = np.empty((len(points), self.basis.shape[1], len(pairs))), self.space.gradient.arrays
        over_rows(lambda a, b: convection_fields(self.basis, stencil, pairs, points[a:b], result[a:b]), len(points))
        return result

    def _ghost_convection(self, pairs: Ints) -> Floats:
        ghosts = self.space.ghosts
        outgoing = {rank: self._convection(pairs, rows.astype(np.int64)) for rank, rows in ghosts.halo.rows.items()}
        return ghosts.transform(ghosts.halo.fetch_rows(outgoing, np.empty((0, self.basis.shape[1], len(pairs)))))

    def _on_ghosts(self, values: Floats) -> Floats:
        space = self.space
        return ghost_products(self.basis, self.modes, space.volumes, space.gradient.transposed.arrays, values)


def _batches(items: Ints, size: int) -> list[Ints]:
    return [items[start : start + size] for start in range(0, len(items), size)]
