"""SPOD and DMD from the case to the modes, beside PySPOD and PyDMD."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness.bench import HUNDREDTH, Bench
from harness.comparing import require_agreement
from harness.large_runs import INPUT
from harness.processes import Measurement, measure, warm
from harness.tables import Cell, Table, at_least, at_most

from foamrom.openfoam.case.directory import open_case
from suite.pod_peers import volume_seconds

_BLOCK = 32
_RANK = 16


def tables(bench: Bench) -> Iterator[Table]:
    case = bench.extruded(bench.size)
    times = [snapshot.name for snapshot in open_case(case).times]
    _ours(bench, "command", bench.extruded(HUNDREDTH))  # It compiles the loops.
    ours, command = (_ours(bench, job, case) for job in ("in_memory", "command"))
    volumes = volume_seconds(case, bench.scratch("volumes"))
    peers: dict[str, tuple[str, tuple[Any, ...], Callable[[dict[str, Any], np.ndarray], float]]] = {
        "PySPOD": ("by_pyspod", (_BLOCK, bench.scratch("pyspod")), _energy_difference),
        "PyDMD, centred": ("by_pydmd", (_RANK, True), _eigenvalue_difference),
        "PyDMD, with the mean as a mode": ("by_pydmd", (_RANK + 1, False), _strongest_difference),
    }
    rows: list[list[Cell]] = [["foamrom, both methods", ours.seconds, ours.gib, None, None, None, None]]
    for name, (job, arguments, compare) in peers.items():
        warm(case)
        peer = measure(f"peers.spectral_modes:{job}", case, times, *arguments)
        seconds = peer.seconds + volumes
        ratios = at_least(seconds / ours.seconds, 5), at_most(ours.gib / peer.gib, 1 / 3)
        rows.append([name, seconds, peer.gib, compare(ours.value, peer.value), *ratios, peer.seconds / command.seconds])
    yield Table(
        f"SPOD and DMD: {open_case(case).read_mesh(0).cell_count:,} cells, {len(times)} snapshots",
        ["Package", "Time, s", "Peak, GiB", "Results differ", "Speed-up", "Share of memory", "Least favourable"],
        rows,
        f"{INPUT} All go from the case to volume-weighted modes in memory, with blocks of {_BLOCK} and rank {_RANK}; "
        f"imports are not timed. foamrom forms the {len(ours.value['modes'])} strongest modes of both methods, and "
        "each peer all modes of its one. The peers read with foamlib, and get their volumes from OpenFOAM's "
        f"`writeCellVolumes`, in {volumes:.1f} s. The last column leaves that out, and takes foamrom's whole command "
        f"of {command.seconds:.1f} s and {command.gib:.1f} GiB, which also writes the modes, tables and plots.",
    )


def _ours(bench: Bench, job: str, case: Path) -> Measurement:
    warm(case)
    output = bench.scratch("spectra")
    measurement = measure(f"harness.spectra_jobs:{job}", case, output, _BLOCK, _RANK)
    shutil.rmtree(output)
    return measurement


def _energy_difference(ours: dict[str, Any], energies: np.ndarray) -> float:
    return require_agreement("PySPOD", energies, ours["spod"]["energies"], 1e-6)


def _eigenvalues(ours: dict[str, Any]) -> np.ndarray:
    return np.exp(ours["step"] * (ours["dmd"]["growthRates"] + 2j * np.pi * np.array(ours["dmd"]["frequencies"])))


def _eigenvalue_difference(ours: dict[str, Any], values: np.ndarray) -> float:
    return require_agreement("PyDMD", np.sort(values[values.imag >= 0]), np.sort(_eigenvalues(ours)), 1e-6)


def _strongest_difference(ours: dict[str, Any], values: np.ndarray) -> float:
    """The weak waves depend on what the rank cuts off, which is not the same without centring."""
    strongest = _eigenvalues(ours)[0]
    return require_agreement("PyDMD", values[np.abs(values - strongest).argmin()], strongest, 1e-4)
