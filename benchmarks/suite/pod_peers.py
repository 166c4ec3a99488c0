"""Reading plus POD, beside fluidfoam and flowTorch."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.comparing import require_agreement
from harness.large_runs import INPUT, MODES, large_run
from harness.processes import measure
from harness.tables import Cell, Table, at_least

from foamrom.openfoam.case import open_case

_PEERS = {
    "fluidfoam + NumPy, thin SVD": ("peers.fluidfoam_pod:by_svd", 64),
    "fluidfoam + NumPy, method of snapshots": ("peers.fluidfoam_pod:by_snapshots", 64),
    "flowTorch": ("peers.flowtorch_pod:decompose", 32),
}


def tables(bench: Bench) -> Iterator[Table]:
    case = bench.extruded(bench.size)
    times = [time.name for time in open_case(case).times]
    run = large_run(bench, case, bench.size, "mesh", "pod")
    ours = run.measurement
    rows: list[list[Cell]] = [["foamrom", "64 bits", "yes", ours.seconds, ours.gib, None, None]]
    for name, (job, bits) in _PEERS.items():
        peer = measure(job, case, times, MODES)
        difference = require_agreement(name, peer.value, run.singular_values, 1e-6 if bits == 64 else 1e-3)
        ratio = at_least(peer.seconds / ours.seconds, 3)
        rows.append([name, f"{bits} bits", "no", peer.seconds, peer.gib, difference, ratio])
    yield Table(
        f"Reading plus POD: {run.summary['cells']:,} cells, {len(times)} snapshots, {MODES} modes",
        ["Package", "Precision", "Reads the mesh", "Time, s", "Peak, GiB", "Singular values differ", "Speed-up"],
        rows,
        f"{INPUT} All remove the mean and weigh by volume; imports are not timed. The peers get the volumes free, "
        "from OpenFOAM's `writeCellVolumes`, as flowTorch advises: both would take minutes to compute them. "
        "foamrom's whole stage is timed, which also finds the period and writes the modes as an OpenFOAM case.",
    )
