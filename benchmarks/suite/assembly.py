"""Cartesian assembly, beside a plain Algorithm 3 and the one matrix product that it cannot do without."""

from collections.abc import Iterator
from math import prod

import numpy as np
from harness.bench import Bench, Size
from harness.comparing import fastest, require_agreement
from harness.machine import memory_bytes
from harness.processes import measure
from harness.tables import Cell, Table, at_least, at_most
from plain_algorithm3 import algorithm3, bytes_per_point, evaluate, trapezoid_volumes

import foamrom
from foamrom.arrays import Floats
from foamrom.model.operators import Operators
from foamrom.model.polynomial import monomial_count, monomials

_MODES, _NU = 8, 1e-3
# Of the machine's memory, for the plain algorithm.
_SHARE = 0.7


def tables(bench: Bench) -> Iterator[Table]:
    size = bench.size
    nx, ny, nz = size.grid
    fitting = int(_SHARE * memory_bytes() / (nx * ny * bytes_per_point(_MODES, 3)))
    reduced = Size(size.layers, (nx, ny, min(nz, fitting)))

    def row(label: str, job: str, at: Size, modes: int, repeats: int) -> tuple[list[Cell], float, object]:
        run = measure(f"suite.assembly:{job}", at, modes, repeats)
        seconds, result = run.value
        return [label, " × ".join(map(str, at.grid)), modes, seconds, run.gib], seconds, result

    plain_row, plain_seconds, tensors = row("Plain NumPy Algorithm 3", "plain", reduced, _MODES, 1)
    equal_row, equal_seconds, operators = row("foamrom", "ours", reduced, _MODES, 3)
    difference = _difference(operators, tensors)
    bare_row, bare_seconds, _ = row("Bare product (3N × 72)ᵀ(3N × 45)", "bare_product", size, _MODES, 3)
    full_row, full_seconds, _ = row("foamrom", "ours", size, _MODES, 3)
    yield Table(
        "Cartesian assembly",
        ["Method", "Grid", "r", "Time, s", "Peak, GiB", "Speed-up over plain", "Time over the bare product"],
        [
            [*plain_row, None, None],
            [*equal_row, at_least(plain_seconds / equal_seconds, 20), None],
            [*bare_row, None, None],
            [*full_row, None, at_most(full_seconds / bare_seconds, 2)],
            *([*row("foamrom", "ours", size, modes, 1)[0], None, None] for modes in (16, 24)),
        ],
        f"Random orthonormal modes on a grid with no solid. The plain algorithm runs on as many planes as fit in "
        f"{_SHARE:.0%} of the memory, at one viscosity; its right-hand sides agree with foamrom's to "
        f"{difference:.0e}. foamrom's time leaves out `grid_space`, which builds the stencils once.",
    )


def ours(size: Size, modes: int, repeats: int) -> tuple[float, Operators]:
    tiny = Size(1, (32, 32, 32))
    foamrom.assemble(foamrom.grid_space(np.ones(tiny.grid), tiny.spacing), _basis(tiny, modes))  # Compiles.
    space, basis = foamrom.grid_space(np.ones(size.grid[::-1]), size.spacing), _basis(size, modes)
    return fastest(lambda: foamrom.assemble(space, basis), repeats)


def plain(size: Size, modes: int, repeats: int) -> tuple[float, tuple[list[Floats], list[Floats]]]:
    basis = _basis(size, modes)
    return fastest(lambda: algorithm3(basis, size.grid[::-1], size.spacing, _NU), repeats)


def bare_product(size: Size, modes: int, repeats: int) -> tuple[float, Floats]:
    """In whichever order of the factors is faster."""
    random, rows = np.random.default_rng(0), 3 * prod(size.grid)
    tests, fields = (random.random((rows, n)) for n in (modes * (modes + 1), monomial_count(modes, 2)))
    return min(
        fastest(lambda: tests.T @ fields, repeats), fastest(lambda: fields.T @ tests, repeats), key=lambda x: x[0]
    )


def _basis(size: Size, modes: int) -> Floats:
    volumes = trapezoid_volumes(size.grid[::-1], size.spacing)
    weighted = np.random.default_rng(0).standard_normal((3 * len(volumes), modes + 1))
    weighted = weighted @ np.linalg.inv(np.linalg.cholesky(weighted.T @ weighted)).T
    basis = weighted.reshape(len(volumes), 3, -1)
    basis /= np.sqrt(volumes)[:, None, None]
    return basis


def _difference(operators: Operators, tensors: tuple[list[Floats], list[Floats]]) -> float:
    states = np.random.default_rng(1).standard_normal((20, operators.modes))
    found = monomials(states, 2) @ operators.galerkin_at(_NU).T, monomials(states, 3) @ operators.memory_at(_NU).T
    return max(
        require_agreement("Assembly", values, [evaluate(part, state) for state in states], 1e-10)
        for values, part in zip(found, tensors, strict=True)
    )
