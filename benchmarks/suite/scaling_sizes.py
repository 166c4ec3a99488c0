"""Whole runs with ten times the cells, and with ten times the snapshots."""

from collections.abc import Iterator

import numpy as np
from harness.bench import Bench
from harness.comparing import require_agreement
from harness.extrusion import SNAPSHOTS
from harness.large_runs import INPUT, SPACES, LargeRun, bare_gib, large_run
from harness.tables import Cell, Table, at_most


def tables(bench: Bench) -> Iterator[Table]:
    size, tenth, rows = bench.size, bench.tenth, []
    for space in ("cartesian", "mesh"):
        label = SPACES[space]
        base = large_run(bench, bench.extruded(tenth), tenth, space)
        cells = large_run(bench, bench.extruded(size), size, space)
        snapshots = large_run(bench, bench.repeated(tenth, 10), tenth, space)
        # The flow is the same, so the modes share its energy in the same way.
        for run, tolerance in ((cells, 0.05), (snapshots, 1e-3)):
            require_agreement("Singular values", _spectrum(run), _spectrum(base), tolerance)
        time, memory, above = np.array(_ratios(cells, base)) * 10 * tenth.layers / size.layers
        longer = _ratios(snapshots, base)
        rows += [
            [label, *_figures(base, SNAPSHOTS), None, None, None],
            [label, *_figures(cells, SNAPSHOTS), at_most(time, 12), at_most(memory, 12), above],
            [label, *_figures(snapshots, 10 * SNAPSHOTS), longer[0], at_most(longer[1], 1.5), longer[2]],
        ]
    yield Table(
        "Ten times the cells, and ten times the snapshots",
        ["Space", "Cells", "Snapshots", "Time, s", "Peak, GiB", "Time ratio", "Memory ratio", "Above imports"],
        rows,
        f"{INPUT} The cell ratios are scaled to exactly ten times the cells. The further periods are hard links "
        "to the first, so they come from the page cache.",
    )


def _spectrum(run: LargeRun) -> np.ndarray:
    return run.singular_values / run.singular_values[0]


def _figures(run: LargeRun, snapshots: int) -> list[Cell]:
    return [run.summary["cells"], snapshots, run.measurement.wall, run.measurement.gib]


def _ratios(run: LargeRun, base: LargeRun) -> tuple[float, float, float]:
    large, small = run.measurement, base.measurement
    return large.wall / small.wall, large.gib / small.gib, (large.gib - bare_gib()) / (small.gib - bare_gib())
