"""Reading plus POD, beside fluidfoam and flowTorch."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from harness.bench import Bench
from harness.comparing import require_agreement
from harness.large_runs import INPUT, MODES, large_run
from harness.processes import measure
from harness.tables import Cell, Table, at_least

from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.running.programs import run_program

_PEERS = {
    "fluidfoam + NumPy, thin SVD": ("peers.fluidfoam_pod:by_svd", 64),
    "fluidfoam + NumPy, method of snapshots": ("peers.fluidfoam_pod:by_snapshots", 64),
    "flowTorch": ("peers.flowtorch_pod:decompose", 32),
}


def tables(bench: Bench) -> Iterator[Table]:
    case = bench.extruded(bench.size)
    times = [snapshot.name for snapshot in open_case(case).times]
    run = large_run(bench, case, bench.size, "mesh", "pod")
    stage, ours = run.measurement, measure("harness.pipeline_jobs:decomposition", case, bench.scratch("pod"), MODES)
    volumes = volume_seconds(case, bench.scratch("volumes"))
    rows: list[list[Cell]] = [["foamrom", "64 bits", ours.seconds, ours.gib, None, None, None]]
    for name, (job, bits) in _PEERS.items():
        peer = measure(job, case, times, MODES)
        difference = require_agreement(name, peer.value, ours.value, 1e-6 if bits == 64 else 1e-3)
        ratios = at_least((peer.seconds + volumes) / ours.seconds, 3), peer.seconds / stage.seconds
        rows.append([name, f"{bits} bits", peer.seconds + volumes, peer.gib, difference, *ratios])
    yield Table(
        f"Reading plus POD: {run.summary['cells']:,} cells, {len(times)} snapshots, {MODES} modes",
        ["Package", "Precision", "Time, s", "Peak, GiB", "Singular values differ", "Speed-up", "Least favourable"],
        rows,
        f"{INPUT} All go from the case to volume-weighted modes about the mean, in memory; imports are not timed. "
        f"The peers get their volumes from OpenFOAM's `writeCellVolumes`, as flowTorch advises, in {volumes:.1f} s. "
        f"The last column leaves that out, and takes foamrom's whole `pod` stage of {stage.seconds:.1f} s, which "
        "also writes the modes as an OpenFOAM case.",
    )


def volume_seconds(case: Path, copy: Path) -> float:
    for name in ("system", "constant/polyMesh"):
        shutil.copytree(case / name, copy / name)
    started = time.perf_counter()
    run_program(copy, "postProcess", "-constant", "-time", "none", "-func", "writeCellVolumes")
    seconds = time.perf_counter() - started
    assert (copy / "constant/V").is_file()
    shutil.rmtree(copy)
    return seconds
