"""A whole run at the paper's size, beside just reading the snapshots and taking their SVD."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.comparing import require_agreement
from harness.large_runs import INPUT, MODES, SPACES, large_run
from harness.processes import measure, warm
from harness.tables import Cell, Table, at_most, percent

from foamrom.openfoam.case.directory import open_case

_LIMITS = {"cartesian": (5, 3), "mesh": (15, 5)}  # Times the yardstick, and GiB.


_STAGES = ("pod", "assemble", "fit", "outputs", "predict", "reconstruct", "report")


def tables(bench: Bench) -> Iterator[Table]:
    case = bench.extruded(bench.size)
    times = [time.name for time in open_case(case).times]
    runs = {space: large_run(bench, case, bench.size, space) for space in SPACES}
    warm(case)
    peer = measure("peers.foamlib_svd:read_and_decompose", case, times, MODES)
    difference = require_agreement("Singular values", runs["mesh"].singular_values, peer.value, 1e-6)
    require_agreement("Singular values on the grid", runs["cartesian"].singular_values, peer.value, 0.05)
    rows: list[list[Cell]] = [["foamlib + thin SVD of `U`", peer.wall, None, peer.gib]]
    stage_rows: list[list[Cell]] = []
    for space, run in runs.items():
        (ratio, gib), wall, summary = _LIMITS[space], run.measurement.wall, run.summary
        rows.append([SPACES[space], wall, at_most(wall / peer.wall, ratio), at_most(run.measurement.gib, gib, "")])
        error = percent(summary["models"]["eapg-matrix"]["romError"])
        stage_rows.append([SPACES[space], summary["points"], *map(summary["seconds"].get, _STAGES), error])
    yield Table(
        f"A whole run: {runs['mesh'].summary['cells']:,} cells, {len(times)} snapshots, r = {MODES}",
        ["Job", "Time, s", "Over the yardstick", "Peak, GiB"],
        rows,
        f"{INPUT} Times run from launch to exit. foamrom also reads `p`, and writes `U`, `p` and `UError` at "
        f"every time. On the mesh, the singular values agree to {difference:.0e}.",
    )
    yield Table("Its stages, in seconds", ["Space", "Points", *_STAGES, "ROM error, %"], stage_rows)
