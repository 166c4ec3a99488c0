"""One pass over a block's points for all inner products that the operators need there, named by their terms.

                 as test fields, if it reads the block   as fields F_q, if it feeds the block
    MODES        Vφ_i                                    φ_i
    Constant                                             its field
    Linear       Lᵀ Vφ_i                                 L B_j
    Bilinear     N(B_j, ·)ᵀ Vφ_i, N(·, B_j)ᵀ Vφ_i        N(B_j, B_k)

Those of a block's own convection are many, so compiled loops make them a few points at a time, and take (j, k) and
(k, j) as one. Any other term's are made whole, by its own methods. All is collective.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Final, Literal, cast

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.space import Space
from foamrom.equations.equation import BlockBasis, State
from foamrom.equations.face_convection import FaceConvection, FaceLinear
from foamrom.equations.friction import QuadraticResponse
from foamrom.equations.navier_stokes import Convection
from foamrom.equations.terms import Bilinear, Constant, Linear, LinearSum, Term
from foamrom.limits import LARGE_MESH
from foamrom.model.polynomial import monomial_indices
from foamrom.parallel.threads import over_rows, return_freed_memory, single_threaded_blas
from foamrom.progress import listener
from foamrom.projection.blocked_sums import BlockedSums, batches
from foamrom.projection.face_sums import tested_convection, tested_face_term, tested_transport

MODES: Final = "modes"
Label = Term | Literal["modes"]

# How many whole fields are made at a time, where they need not be kept.
_BATCH = 8
# So many fields' gradient parts are kept for one pass, which has to make all test fields anew.
_GRADIENTS = 4 * _BATCH
_POINTS = 512


@dataclass(frozen=True, eq=False)
class InnerProducts:
    matrix: Floats
    rows: dict[Label, slice]
    columns: dict[Label, slice]
    #: ΦᵀV F_q by term, before the pressure takes its part.
    plain: dict[Term, Floats]

    def between(self, tests: Label, fields: Label) -> Floats:
        """Shape (test fields, fields). A bilinear term's test fields run over the modes i, and within each over j."""
        return self.matrix[self.rows[tests], self.columns[fields]]


def is_fused(term: Term) -> bool:
    return isinstance(term, Convection) and term.reads == (term.feeds, term.feeds) and not term.coefficient


def has_pairs(term: Term, state: State) -> bool:
    """Whether its fields are those of the pairs j ≤ k."""
    return is_fused(term) or (isinstance(term, FaceConvection) and not _is_passive(term, state))


def _is_passive(term: Convection | FaceConvection, state: State) -> bool:
    """Whether what is carried has other states than its carrier."""
    carrier, carried = map(state.variables.of_block, term.reads)
    return not np.array_equal(carrier, carried)


def field_pairs(count: int) -> Ints:
    """The (j, k) with j ≤ k."""
    return monomial_indices(count - 1, 2).copy()


def inner_products(
    terms: Sequence[Term], state: State, block: str, pressure_part: Callable[[Floats], Floats] | None
) -> InnerProducts:
    basis = state.bases[block]
    space = basis.space
    modes = basis.count
    count = basis.fields.shape[2]
    fused = next((term for term in terms if is_fused(term) and term.feeds == block), None)
    pairs = field_pairs(count)[: None if fused else 0]
    with single_threaded_blas(), listener().task("Assembling", len(terms) + 1) as advance:
        tests: dict[Term, Floats] = {}
        fields: dict[Term, Floats] = {}
        # The last terms need the most room while they are made, so they go first.
        for term in (term for term in reversed(terms) if term is not fused and block in (term.feeds, *term.reads)):
            return_freed_memory()
            held = term.for_many_uses() if isinstance(term, Linear) else term
            if not isinstance(held, Constant) and block in held.reads:
                tests[term] = _kept(_test_fields(held, state, block), space)
            if term.feeds == block:
                fields[term] = _kept(_side_by_side(list(_term_fields(held, state, None))), space)
            del held
            advance(1)
        # The order is that of `BlockedSums`.
        rows = _slices([(fused, modes * count if fused else 0), (MODES, modes), *_widths(tests)])
        columns = _slices([(fused, len(pairs)), (None, count - modes), (MODES, modes), *_widths(fields)])
        sums = BlockedSums(space, np.ascontiguousarray(basis.fields), basis.modes, bool(fused), list(tests.values()))
        matrix = space.comm.sum(sums.products(pairs, [basis.fields, *fields.values()], advance))
    plain = {term: matrix[rows[MODES], columns[term]].copy() for term in terms if term.feeds == block}
    if pressure_part is not None:
        pressed = {term: part for term, part in fields.items() if not term.solenoidal}
        places = np.r_[: len(pairs), *(columns[term] for term in pressed)]
        with single_threaded_blas():
            matrix[:, places] -= space.comm.sum(_pressure_products(sums, pressure_part, pairs, list(pressed.values())))
    return InnerProducts(matrix, rows, columns, plain)


def _kept(fields: Floats, space: Space) -> Floats:
    """Rounding each value is the same on any ranks, and over a large mesh it averages out. Sums stay in double."""
    if space.comm.sum(space.size) <= LARGE_MESH:
        return fields
    single = np.empty(fields.shape, np.float32)
    over_rows(lambda start, stop: np.copyto(single[start:stop], fields[start:stop]), len(fields))
    return cast(Floats, single)


def tested_term(term: Term, state: State, tests: BlockBasis) -> Floats:
    """The integrals of `tests.modes` with the term's F_q. Those may be so many that they never exist all at once."""
    if isinstance(term, QuadraticResponse):
        return term.tested(state.bases[term.feeds].fields, tests.modes)
    basis = state.bases[term.feeds]
    if isinstance(term, Convection | FaceConvection) and basis.fields.shape[1] == 1 and _is_passive(term, state):
        return tested_transport(term, state.bases[term.reads[0]], basis, tests.modes)
    if isinstance(term, LinearSum) and any(isinstance(part, FaceLinear) for part in term.parts):
        return reduce(np.add, (tested_term(part, state, tests) for part in term.parts))
    if isinstance(term, FaceLinear):
        return tested_face_term(term, state.bases[term.reads[0]].fields, tests)
    if not has_pairs(term, state):
        batch = None if isinstance(term, Bilinear) and term.cells is not None else _batch_size(state, basis)
        with single_threaded_blas():
            return np.hstack([tested(tests, part, term.cells) for part in _term_fields(term, state, batch)])
    if isinstance(term, FaceConvection):
        return tested_convection(term, state.bases[term.reads[0]], basis, tests.modes)
    sums = BlockedSums(basis.space, np.ascontiguousarray(basis.fields), tests.modes, False)
    with single_threaded_blas(), listener().task("Assembling", 1) as advance:
        return basis.space.comm.sum(sums.products(field_pairs(basis.fields.shape[2]), (), advance))


def _batch_size(state: State, basis: BlockBasis) -> int:
    """Each batch costs a pass over the whole basis, and room for a few copies of itself. A scalar's are smaller."""
    return _BATCH * max(state.variables.modes // (8 * _BATCH), 1) * (3 // basis.fields.shape[1])


def tested(tests: BlockBasis, fields: Floats, cells: Ints | None = None) -> Floats:
    """ΦᵀV fields, or the same for integrals over the faces of some `cells`."""
    space = tests.space
    if cells is not None:
        total = np.zeros((tests.count, fields.shape[2]))
        for at in (slice(first, first + _POINTS) for first in range(0, len(cells), _POINTS)):
            total += np.tensordot(tests.modes[cells[at]], fields[at], ([0, 1], [0, 1]))
        return space.comm.sum(total)

    def share(start: int, stop: int) -> Floats:
        total = np.zeros((fields.shape[2], tests.fields.shape[2]))
        for at in (slice(first, min(first + _POINTS, stop)) for first in range(start, stop, _POINTS)):
            weighted = (space.volumes[at, None] * fields[at].reshape(at.stop - at.start, -1)).reshape(-1, len(total))
            total += weighted.T @ tests.fields[at].reshape(len(weighted), -1)
        return total

    return space.comm.sum(np.ascontiguousarray(np.sum(over_rows(share, space.size), axis=0).T[-tests.count :]))


def batches_of(fields: Floats, size: int = _BATCH) -> list[Floats]:
    return [fields[..., first : first + size] for first in range(0, fields.shape[2], size)]


def _pressure_products(
    sums: BlockedSums, pressure_part: Callable[[Floats], Floats], pairs: Ints, fields: list[Floats]
) -> Floats:
    """With the gradient parts of convection's F_q, and then of the `fields`."""
    firsts = np.cumsum([len(pairs), *(whole.shape[2] for whole in fields)]).tolist()

    def gradients(batch: Ints) -> Floats:
        parts = [sums.convection(pairs[batch[batch < len(pairs)]])] if batch[0] < len(pairs) else []
        for first, whole in zip(firsts, fields, strict=False):
            if batch[-1] >= first and batch[0] < first + whole.shape[2]:
                parts.append(whole[..., max(batch[0] - first, 0) : batch[-1] + 1 - first])
        found = pressure_part(np.concatenate(parts, axis=2, dtype=float))
        advance(len(batch))
        return found

    with listener().task("Projecting out the pressure", firsts[-1]) as advance:
        passes = batches(np.arange(firsts[-1]), _GRADIENTS)
        return np.hstack([sums.products(pairs[:0], list(map(gradients, batches(one, _BATCH)))) for one in passes])


def _test_fields(term: Linear | Bilinear, state: State, block: str) -> Floats:
    fed = state.bases[term.feeds]
    ghosts = state.bases[block].space.ghosts
    volumes = fed.space.volumes[:, None, None]
    weighted = np.empty(fed.modes[: len(volumes)].shape)
    over_rows(lambda a, b: np.multiply(volumes[a:b], fed.modes[a:b], out=weighted[a:b]), len(volumes))
    if isinstance(term, Linear):
        return ghosts.fold(term.transposed(weighted))
    places = [place for place, name in enumerate(term.reads) if name == block]
    others = batches_of(state.bases[term.reads[1 - places[0]]].fields, 1)
    about_each = [
        ghosts.fold(reduce(np.add, (term.transposed(place, other, weighted) for place in places))) for other in others
    ]
    return np.stack(about_each, axis=3).reshape(*about_each[0].shape[:2], -1)


def _term_fields(term: Term, state: State, batch: int | None) -> Iterator[Floats]:
    """The F_q in their order, at most `batch` at a time."""
    if isinstance(term, Constant):
        yield term.field
        return
    last = state.bases[term.reads[-1]].fields
    parts = batches_of(last, batch) if batch else [last]
    if isinstance(term, Linear):
        yield from (term.apply(np.ascontiguousarray(part)) for part in parts)
    else:
        yield from (term.apply(one, part) for one in batches_of(state.bases[term.reads[0]].fields, 1) for part in parts)


def _side_by_side(parts: list[Floats]) -> Floats:
    return np.concatenate(parts, axis=2) if parts[1:] else parts[0]


def _widths(fields: dict[Term, Floats]) -> list[tuple[Label | None, int]]:
    return [(term, part.shape[2]) for term, part in fields.items()]


def _slices(widths: list[tuple[Label | None, int]]) -> dict[Label, slice]:
    ends = np.cumsum([width for _, width in widths]).tolist()
    return {label: slice(end - width, end) for (label, width), end in zip(widths, ends, strict=True) if label}
