"""Galerkin and memory operators, without the N × r³ array of the paper's Algorithm 3.

With u = Σ b_j B_j, the residual R(u) has one field F_q for each monomial of degree 2. The Jacobian moves
onto the modes, as test fields A_ij = J_jᵀ V φ_i, and the resolved part is removed after the sum:

    Aᵀ Π̄ F = AᵀF - (AᵀΦ)(ΦᵀV F).

So everything follows from one product of test fields and columns, summed over points and ranks.
"""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.model.monomials import monomial_indices
from foamrom.model.operators import Operators
from foamrom.parallel.threads import over_rows, single_threaded_blas
from foamrom.progress import Advance, listener
from foamrom.reduction.assembly_kernels import convection_fields, ghost_products, owned_products
from foamrom.reduction.linear_terms import linear_terms
from foamrom.space.space import Space

# How many residual fields are held at a time: whole, and on the ghosts alone.
_WHOLE_BATCH, _GHOST_BATCH = 8, 48
# About how many multiplications lie between two reports of progress.
_WORK_PER_REPORT = 2e10


def assemble(space: Space, basis: Floats, eddy_viscosity: Floats | None = None) -> Operators:
    """`basis` is the extended mean and r orthonormal modes, shape (points, d, r + 1). Collective."""
    basis = np.ascontiguousarray(basis, float)
    r = basis.shape[2] - 1
    pairs = monomial_indices(r, 2).astype(np.int64)
    terms = linear_terms(space, eddy_viscosity)
    with single_threaded_blas():
        weighted = space.volumes[:, None, None] * basis[: space.size, :, 1:]
        tests = _Tests(space, basis, _side_by_side([space.ghosts.fold(term.transposed(weighted)) for term in terms]))
        del weighted
        diffused = _side_by_side([term.apply(basis) for term in terms])
        with listener().task("Assembling", 1) as advance:
            products = tests.products(diffused, pairs, advance)
        if space.pressure_part is not None:
            _remove_pressure(tests, products, diffused, pairs)
        if space.push is not None:
            products[:, 0] += tests.products(space.push, pairs[:0], lambda amount: None)[:, -1]
    return _operators(space.comm.sum(products), r, [term.power for term in terms])


@dataclass(frozen=True, eq=False)
class _Tests:
    """The test fields: A_ij of convection, Vφ_i, and the transpose of each linear term on Vφ_i."""

    space: Space
    basis: Floats
    diffusive: Floats

    def products(self, fields: Floats, pairs: Ints, advance: Advance) -> Floats:
        """This rank's share of testsᵀ [F_q for the pairs, B_j, fields]."""
        space, basis = self.space, self.basis
        stencils = space.gradient.arrays, space.gradient.transposed.arrays

        def over(points: Ints) -> Floats:
            shares = over_rows(
                lambda start, stop: owned_products(
                    basis, space.volumes, *stencils, self.diffusive, fields, pairs, points[start:stop]
                ),
                len(points),
            )
            advance(len(points) / max(space.size, 1))
            return np.sum(shares, axis=0)

        work = basis.size * basis.shape[2] * (len(pairs) + basis.shape[2] + fields.shape[2])
        chunks = np.array_split(np.arange(space.size), 1 + int(work / _WORK_PER_REPORT))
        products = np.sum([over(points) for points in chunks], axis=0)
        on_ghosts = [self._on_ghosts(self._ghost_convection(batch)) for batch in _batches(pairs, _GHOST_BATCH)]
        on_ghosts += [self._on_ghosts(space.ghosts.values(columns)) for columns in (basis, fields)]
        products[: len(on_ghosts[0])] += np.hstack(on_ghosts)
        return products

    def convection(self, pairs: Ints, points: Ints) -> Floats:
        result, stencil = np.empty((len(points), self.basis.shape[1], len(pairs))), self.space.gradient.arrays
        over_rows(lambda a, b: convection_fields(self.basis, stencil, pairs, points[a:b], result[a:b]), len(points))
        return result

    def _ghost_convection(self, pairs: Ints) -> Floats:
        ghosts = self.space.ghosts
        outgoing = {rank: self.convection(pairs, rows.astype(np.int64)) for rank, rows in ghosts.halo.rows.items()}
        return ghosts.transform(ghosts.halo.fetch_rows(outgoing, np.empty((0, self.basis.shape[1], len(pairs)))))

    def _on_ghosts(self, values: Floats) -> Floats:
        return ghost_products(self.basis, self.space.volumes, self.space.gradient.transposed.arrays, values)


def _remove_pressure(tests: _Tests, products: Floats, diffused: Floats, pairs: Ints) -> None:
    """Replace each residual field by its divergence-free part. Products are linear, so a batch at a time does."""
    space, count = tests.space, tests.basis.shape[2]
    assert space.pressure_part is not None
    columns = np.delete(np.arange(products.shape[1]), np.s_[len(pairs) : len(pairs) + count])
    with listener().task("Projecting out the pressure", len(columns)) as advance:
        for batch in _batches(columns, _WHOLE_BATCH):
            convective, diffusive = batch[batch < len(pairs)], batch[batch >= len(pairs)] - len(pairs) - count
            parts = [tests.convection(pairs[convective], np.arange(space.size)), diffused[:, :, diffusive]]
            gradients = space.pressure_part(_side_by_side([part for part in parts if part.shape[2]]))
            del parts
            products[:, batch] -= tests.products(gradients, pairs[:0], lambda amount: None)[:, count:]
            advance(len(batch))


def _operators(products: Floats, r: int, powers: list[int]) -> Operators:
    count, pairs, triples = r + 1, monomial_indices(r, 2), monomial_indices(r, 3)
    on_modes = products[:, len(pairs) + 1 : len(pairs) + count]
    residual = np.zeros((2, len(products), len(pairs)))
    residual[0] = products[:, : len(pairs)]
    # The monomials (0, j) come first: they are the linear ones.
    for power, columns in zip(powers, np.hsplit(products[:, len(pairs) + count :], len(powers)), strict=True):
        residual[power, :, :count] += columns
    galerkin = residual[:, r * count : r * count + r]
    fine = residual - on_modes @ galerkin
    # jacobian[power, i, j, q] multiplies b_j times monomial q.
    jacobian = np.zeros((3, r, count, len(pairs)))
    jacobian[:2] = fine[:, : r * count].reshape(2, r, count, -1)
    for power, rows in zip(powers, np.hsplit(fine[:, r * count + r :], len(powers)), strict=True):
        jacobian[power : power + 2, :, 0] += rows
    place = {tuple(triple): k for k, triple in enumerate(triples.tolist())}
    memory = np.zeros((3, r, len(triples)))
    for j in range(count):
        memory[:, :, [place[tuple(sorted((j, *pair)))] for pair in pairs.tolist()]] += jacobian[:, :, j]
    return Operators(galerkin.copy(), memory)


def _side_by_side(fields: list[Floats]) -> Floats:
    return np.ascontiguousarray(fields[0]) if len(fields) == 1 else np.concatenate(fields, axis=2)


def _batches(items: Ints, size: int) -> list[Ints]:
    return [items[start : start + size] for start in range(0, len(items), size)]
