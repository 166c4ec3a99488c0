"""Runs that training never saw: new inputs, disturbances, a start-up and viscosities. All with default settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from flows.shedding import coefficients
from harness.bench import Bench
from harness.forces import shedding
from harness.projected import Projected, projected
from harness.recipes import BASES, PERIOD
from harness.tables import Cell, Table, at_most, deviation, percent, within
from harness.trained import Trained, trained

import foamrom
from foamrom.assessment.sweep import cycle_point

SIGNALS = ("random", "sine", "step")
_HEADER = ["Flow", "Modes", "Run", "U", "Lift", "p", "Drag"]


def excited(bench: Bench, base: str, name: str) -> Trained:
    return trained(bench, base, with_cases=[bench.solved(f"{name}-training")])


def _row(bench: Bench, flow: str, result: Trained, run: str, bounds: dict[str, float], **options: Any) -> list[Cell]:
    errors = foamrom.check(result.summary["case"], bench.solved(run), output=result.output, **options)["rmsErrors"]
    found = {name: percent(errors.get(name)) for name in ("U", "Cl", "p", "Cd")}
    cells = (at_most(value, bounds[name], "%") if name in bounds else value for name, value in found.items())
    return [flow, result.summary["modes"], run, *cells]


def inputs(bench: Bench) -> Iterator[Table]:
    rows = []
    for flow, base in BASES.items():
        result, runs = excited(bench, base, flow), [f"{flow}-{signal}" for signal in SIGNALS]
        peers = _peers(result, [projected(result, bench.solved(run)) for run in runs])
        for run, errors in zip(runs, peers, strict=True):
            row = _row(bench, flow, result, run, {"U": 10, "Cl": 10})
            rows.append([*row, *errors, at_most(row[3].value / min(errors), 1 / 3)])  # type: ignore[union-attr]
    yield Table(
        "New signals: RMS errors in % over ten periods",
        [*_HEADER, "opinf, U", "DMDc, U", "foamrom over the better"],
        rows,
        "The peers get the same runs, lifting and POD. Each figure of theirs is the best of all their settings on that "
        "very run, which favours them.",
    )


def _peers(result: Trained, tests: list[Projected]) -> list[list[float]]:
    from peers import driven_models

    series, (item,) = result.training.series, result.training.inputs
    size, reach = series[0].reference.states.std(axis=0).max(), (item.high - item.low) / 2

    def scaled(run: Any) -> driven_models.Run:
        return run.times / PERIOD, run.states / size, (run.inputs - item.reference) / reach

    runs = [scaled(one.run({})) for one in series]
    with np.errstate(all="ignore"):
        errors = [
            [[test.rms_error(size * forecast(scaled(test))) for test in tests] for _, forecast in peer(runs)]
            for peer in (driven_models.inferred, driven_models.with_control)
        ]
    return (100 * np.array([np.min(found, axis=0) for found in errors])).T.tolist()


def block(bench: Bench) -> Iterator[Table]:
    rows = []
    for training, bounds in (("block", {}), ("block-accurate", {"U": 4})):
        result = excited(bench, "block", training)
        rows += [_row(bench, training, result, f"block-{signal}", bounds) for signal in SIGNALS]
    yield Table("A sharp-edged body under jets, after excite and after excite -accuracy 0.04", _HEADER, rows)


def starts(bench: Bench) -> Iterator[Table]:
    result = excited(bench, "cylinder", "disturbed")
    rows = [_row(bench, "Cycle and excite", result, f"disturbed{factor}", {"U": 10}) for factor in (0.5, 1.5)]
    result = trained(bench, "disturbed0.25", with_cases=[bench.solved("disturbed0.75")])
    rows.append(_row(bench, "From 0.25 and 0.75", result, "disturbed0.5", {"U": 6}))
    times, _, lift = coefficients(bench.solved("rest-other")).T
    # The impulsive start has a lift of its own, in the first period.
    start = times[(np.abs(lift) > 0.05 * lift[len(lift) // 2 :].max()) & (times > PERIOD)][0]
    window = f"{start}:{start + 10 * PERIOD}"
    rows.append(
        _row(bench, "One start-up", trained(bench, "rest100", start_up="keep"), "rest-other", {"U": 10}, time=window)
    )
    yield Table("Other starts: RMS errors in % over ten periods", _HEADER, rows)


def viscosity(bench: Bench) -> Iterator[Table]:
    rows: list[list[Cell]] = []
    for flow, numbers, scale in (("cylinder", (80, 106, 140), 3), ("square", (120, 150, 190), 1)):
        result = excited(bench, f"{flow}{numbers[0]}-end", f"{flow}{numbers[0]}")
        low, truth, high = (shedding(bench.solved(f"{flow}{number}")).period for number in numbers)
        between = 100 * (np.interp(np.log(numbers[1]), np.log(numbers[::2]), [low, high]) / truth - 1)
        frequency = cycle_point(result.family, "eapg-matrix", scale / numbers[1]).frequency
        found = within(deviation(frequency and 1 / frequency, truth), max(0.2, abs(between) / 2))
        rows.append([flow, f"{numbers[0]} and {numbers[2]}", numbers[1], result.summary["modes"], found, between])
    header = ["Flow", "Trained at Re", "Re", "Modes", "Period, % off", "Interpolation in log ν, % off"]
    yield Table("A viscosity between two", header, rows)


def other_flows(bench: Bench) -> Iterator[Table]:
    junction, turbulent = (excited(bench, name, name) for name in ("junction", "turbulent"))
    rows = [
        _row(bench, "TJunction", junction, "junction-new", {"U": 10}),
        _row(bench, "k-ω SST cylinder, gusts", turbulent, "turbulent-random", {}),
    ]
    yield Table("Turbulent flows: RMS errors in %", _HEADER, rows)
