"""The offline stages on 1, 2 and 8 ranks, and what their messages say about 1,000."""

from collections.abc import Iterator
from itertools import product
from math import log2

from harness.bench import Bench
from harness.comparing import require_agreement
from harness.large_runs import INPUT, SPACES, LargeRun, bare_gib, large_run
from harness.tables import Cell, Table, at_least, at_most

_OFFLINE, _RANKS = ("pod", "assemble", "fit"), (1, 2, 8)
_REPEATS = 3
_TOLERANCES = {"cartesian": 1e-10, "mesh": 1e-6}  # On the mesh, the Poisson solves set it.
# The estimate's machine: seconds a hop, and bytes a second for one rank's link and for the whole file system.
_CELLS, _MANY, _LATENCY, _LINK, _FILES = 1e8, 1000, 5e-6, 1e8, 1e10


def tables(bench: Bench) -> Iterator[Table]:
    runs = {
        space: {n: large_run(bench, bench.extruded(bench.size, n), bench.size, space, "fit", n, 1) for n in _RANKS}
        for space in SPACES
    }
    # The Cartesian runs are so short that the machine's swings decide a single ratio, so they take turns.
    for _, n in product(range(_REPEATS - 1), (1, 2)):
        again = large_run.__wrapped__(bench, bench.extruded(bench.size, n), bench.size, "cartesian", "fit", n, 1)
        runs["cartesian"][n] = min(runs["cartesian"][n], again, key=lambda run: sum(run.summary["seconds"].values()))
    times: list[list[Cell]] = []
    memory: list[list[Cell]] = []
    for space, by_ranks in runs.items():
        one, two = (by_ranks[n].summary["seconds"] for n in (1, 2))
        times += [[SPACES[space], stage, one[stage], two[stage], one[stage] / two[stage]] for stage in _OFFLINE]
        totals = sum(one.values()), sum(two.values())
        times.append([SPACES[space], "all three", *totals, at_least(totals[0] / totals[1], 1.7)])
        serial = by_ranks[1].measurement.gib - bare_gib()
        for n, run in by_ranks.items():
            above = run.measurement.gib - bare_gib(n)
            share = at_most(above / serial, 0.25, "") if n == 8 else above / serial
            traffic = _busiest(run, "sentMessages"), _busiest(run, "sentBytes") / 1e6
            difference = _difference(run, by_ranks[1], _TOLERANCES[space])
            memory.append([SPACES[space], n, run.measurement.gib, above, share, *traffic, difference])
    lengthwise = large_run(bench, bench.extruded(bench.size, 2, (2, 1, 1)), bench.size, "cartesian", "fit", 2, 1)
    totals = sum(runs["cartesian"][1].summary["seconds"].values()), sum(lengthwise.summary["seconds"].values())
    times.append(["Cartesian, cut across the flow", "all three", *totals, at_least(totals[0] / totals[1], 1.7)])
    yield Table(
        f"Single-threaded ranks: {runs['mesh'][1].summary['cells']:,} cells",
        ["Space", "Stage", "1 rank, s", "2 ranks, s", "Speed-up"],
        times,
        f"{INPUT} Each run reads a copy with as many subdomains as it has ranks. Two are the halves of the channel. "
        "Cut across the flow instead, they hold equally many cells, but one holds three quarters of the grid points. "
        f"The first Cartesian rows are the fastest of {_REPEATS} runs on each side.",
    )
    yield Table(
        "Memory and messages of the busiest rank",
        ["Space", "Ranks", "Peak, GiB", "Above imports", "Of serial", "Messages", "Sent, MB", "Operators differ"],
        memory,
        "Messages are sums over ranks and exchanges with neighbours; small gathers and broadcasts are not counted.",
    )
    yield Table(
        f"An estimate, not a measurement: the offline stages for {_CELLS:,.0f} cells on {_MANY:,} ranks",
        ["Space", "Computing, s", "Messages, s", "Files, s", "Total, s", "GiB a rank"],
        [[SPACES[space], *_estimate(by_ranks[2], by_ranks[8])] for space, by_ranks in runs.items()],
        "Assumptions: the same snapshots, modes and grid points a cell. `pod` and `assemble` cost per cell what "
        "they do on 2 ranks, and `fit` as much as it does there. A rank has twice the neighbours of one in "
        "2 × 2 × 2, and its bytes go with its surface. Every message costs as much as a sum over all ranks, "
        f"log₂ {_MANY:,} hops of {_LATENCY * 1e6:g} µs; a rank sends {_LINK / 1e6:g} MB/s; the file system moves "
        f"{_FILES / 1e9:g} GB/s in all, with no cache. The Poisson solves take no more iterations than on 8 ranks, "
        "which is optimistic.",
    )


def _busiest(run: LargeRun, count: str) -> int:
    return max(rank.value[count] for rank in run.measurement.ranks)


def _difference(run: LargeRun, serial: LargeRun, tolerance: float) -> float:
    assert run.family and serial.family
    found, reference, nu = run.family.operators, serial.family.operators, run.summary["nu"]
    return max(
        require_agreement("Galerkin operators", found.galerkin_at(nu), reference.galerkin_at(nu), tolerance),
        require_agreement("Memory operators", found.memory_at(nu), reference.memory_at(nu), tolerance),
    )


def _estimate(two: LargeRun, eight: LargeRun) -> list[float]:
    cells, seconds = two.summary["cells"], two.summary["seconds"]
    share = _CELLS / _MANY / cells  # One of the many ranks' cells, over those of the whole measured case.
    computing = 2 * share * (seconds["pod"] + seconds["assemble"]) + seconds["fit"] + seconds["outputs"]
    waiting = 2 * _busiest(eight, "sentMessages") * log2(_MANY) * _LATENCY
    sending = 2 * _busiest(eight, "sentBytes") * (8 * share) ** (2 / 3) / _LINK
    files = sum(rank.value["fileBytes"] for rank in two.measurement.ranks) * _CELLS / cells / _FILES
    gib = bare_gib(8) + 8 * share * (eight.measurement.gib - bare_gib(8))
    return [computing, waiting + sending, files, computing + waiting + sending + files, gib]
