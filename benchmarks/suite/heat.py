"""Flows that carry heat or a dye, on runs that training never saw. All with default settings."""

from collections.abc import Iterator, Mapping
from statistics import median

import numpy as np
from harness.bench import HUNDREDTH, Bench
from harness.heated_flows import FLOWS, SIGNALS
from harness.large_runs import MODES, default_run
from harness.tables import Cell, Table, at_most, equal, percent
from harness.trained import Trained, trained

import foamrom

_ERRORS = "RMS errors in % of the solver's fluctuation"
_PEERS = (
    "The peers get the same runs. Each figure of theirs is the best, on that very run, of all their settings and of "
    "a joint basis and one for each field, which favours them."
)
_TURNS = 5


def _excited(bench: Bench, flow: str, **options: object) -> Trained:
    return trained(bench, flow, "predict", with_cases=[bench.solved(f"{flow}-training")], **options)


def _checked(bench: Bench, result: Trained, run: str) -> dict[str, float | None]:
    errors = foamrom.check(result.summary["case"], bench.solved(run), output=result.output)["rmsErrors"]
    return {name: percent(error) for name, error in errors.items()}


def _modes(result: Trained) -> str:
    return " + ".join(map(str, [result.summary["modes"], *result.summary.get("passiveModes", {}).values()]))


def _peer_errors(bench: Bench, name: str) -> dict[str, list[dict[str, float]]]:
    """They learn from the runs of `excite`, whose first times are not the solver's, and the case's later half."""
    from peers.heated_models import least_errors, read_record

    flow = FLOWS[name]
    own = bench.solved(name)
    training = [read_record(own, flow, slice(len(list(own.glob("[0-9]*"))) // 2, None))]
    training += [
        read_record(run, flow, slice(1, None)) for run in sorted(bench.solved(f"{name}-training").glob("run*"))
    ]
    tests = [read_record(bench.solved(f"{name}-{signal}"), flow) for signal in SIGNALS]
    with np.errstate(all="ignore"):
        return least_errors(training, tests, flow.output)


def _beside_peers(bench: Bench, flow: str, title: str, bounds: Mapping[str, float], lead: float | None) -> Table:
    """`lead` is the most that foamrom's error may be over the better peer's."""
    result = _excited(bench, flow)
    peers = _peer_errors(bench, flow)
    rows: list[list[Cell]] = []
    for number, signal in enumerate(SIGNALS):
        errors = _checked(bench, result, f"{flow}-{signal}")
        for name, bound in bounds.items():
            ours = errors.get(name)
            theirs = [100 * by_run[number][name] for by_run in peers.values()]
            ratio = None if ours is None else ours / min(theirs)
            rows.append([signal, name, at_most(ours, bound, "%"), *theirs, at_most(ratio, lead) if lead else ratio])
    header = ["Signal", "Of", "foamrom", *peers, "foamrom over the better"]
    return Table(f"{title}, with {_modes(result)} modes: {_ERRORS}", header, rows, _PEERS)


def body(bench: Bench) -> Iterator[Table]:
    bounds = {"U": 4, "T": 8, "body_heatFlow": 4}
    yield _beside_peers(bench, "heated", "A buoyant wake under new wall temperatures", bounds, 1 / 3)


def tee(bench: Bench) -> Iterator[Table]:
    yield _beside_peers(bench, "tee", "A mixing tee under three new signals", {"U": 8, "T": 8, "outlet_T": 4}, None)
    result = _excited(bench, "frozen")
    checks = {signal: _checked(bench, result, f"frozen-{signal}") for signal in SIGNALS}
    rows = [[signal, _modes(result), errors.get("T"), errors.get("outlet_T")] for signal, errors in checks.items()]
    yield Table(f"Its frozen flow under a new inlet temperature: {_ERRORS}", ["Signal", "Modes", "T", "outlet_T"], rows)


def room(bench: Bench) -> Iterator[Table]:
    """A flow on which no default was chosen, held to the tee's targets."""
    bounds = {"U": 8, "T": 8, "exhaust_T": 4}
    yield _beside_peers(bench, "room", "A turbulent, buoyant room under new supplies", bounds, None)


def convection(bench: Bench) -> Iterator[Table]:
    result = trained(bench, "convection")
    model = result.summary["models"]["eapg-matrix"]
    errors = [at_most(percent(model["byField"][name]), 2, "%") for name in ("U", "T")]
    row = [_modes(result), *errors, equal(model["verdict"], "attracting")]
    yield Table(f"Oscillating convection in a cavity, held out: {_ERRORS}", ["Modes", "U", "T", "Verdict"], [row])


def _predicted_velocity(result: Trained) -> np.ndarray:
    """For as long again as the record, under the case's own inputs."""
    first, last = result.summary["prediction"]["times"]
    states = foamrom.load(result.output).predict(np.linspace(first, 2 * last - first, 50))
    return foamrom.load_basis(result.output).fields(states)["U"]


def passive(bench: Bench) -> Iterator[Table]:
    pairs = {
        "Dyed cylinder, and one solved without the dye": [
            trained(bench, name, "predict") for name in ("dyed", "rest100")
        ],
        "Tee, and with `transport { T off; }`": [
            _excited(bench, "tee"),
            _excited(bench, "tee", transport={"T": False}),
        ],
    }
    rows: list[list[Cell]] = []
    for title, (carrying, plain) in pairs.items():
        found, wanted = map(_predicted_velocity, (carrying, plain))
        difference = float(np.abs(found - wanted).max() / np.abs(wanted).max())
        errors = carrying.summary["headline"]["byField"].values()
        rows.append([title, _modes(carrying), _modes(plain), at_most(difference, 1e-6, ""), *map(percent, errors)])
    header = ["Flow", "Modes", "Without", "U differs by", "Headline error of U, %", "Of the scalar, %"]
    yield Table("A passive scalar leaves U alone", header, rows, "The difference is the largest, over the largest U.")


def size(bench: Bench) -> Iterator[Table]:
    # Compiles what the two need.
    for has_dye in (False, True):
        default_run(bench, bench.dyed(HUNDREDTH, has_dye))
    cases = [bench.dyed(bench.size, has_dye) for has_dye in (False, True)]
    turns = [[default_run(bench, case) for case in cases] for _ in range(_TURNS)]
    figures = []
    for case, runs in zip(cases, zip(*turns, strict=True), strict=True):
        data = sum(path.stat().st_size for path in case.glob("[0-9]*/*")) / 1e9
        figures.append([data, median(run.measurement.wall for run in runs), max(run.measurement.gib for run in runs)])
    share, time, memory = np.divide(figures[1], figures[0]).tolist()
    summaries = [run.summary for run in turns[-1]]
    yield Table(
        f"A whole run with and without a passive scalar: {summaries[0]['cells']:,} cells, r = {MODES}",
        ["", "Snapshots, GB", "Time, s", "Peak, GiB"],
        [
            ["U and p", *figures[0]],
            ["With the dye", *figures[1]],
            ["Ratio", share, at_most(time, round(share, 2)), at_most(memory, round(share, 2))],
        ],
        f"The input is the dyed 2D cylinder, extruded. The two take turns, and a time is the median of {_TURNS}.",
    )
    stages = list(summaries[0]["seconds"])
    rows = [
        [name, *map(one["seconds"].get, stages)]
        for name, one in zip(("U and p", "With the dye"), summaries, strict=True)
    ]
    yield Table("Its stages, in seconds", ["", *stages], rows)
