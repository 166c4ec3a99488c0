"""`check`, `sensors` and `estimate` with ten times the cells or snapshots, and training with ten times the runs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness.bench import HUNDREDTH, TENTH, Bench
from harness.processes import Measurement, measure
from harness.tables import Cell, Table, at_most

import foamrom
from foamrom.openfoam.case.directory import open_case

_RUN_SNAPSHOTS = 120


def tables(bench: Bench) -> Iterator[Table]:
    small, large = (bench.extruded(size) for size in (HUNDREDTH, TENTH))
    cases = {"": (small, small), "cells": (large, large), "snapshots": (small, bench.repeated(HUNDREDTH, 10))}
    found = {label: _commands(bench, *pair) for label, pair in cases.items()}
    rows = [
        _row(command, label, found[""][command], run)
        for label in ("cells", "snapshots")
        for command, run in found[label].items()
    ]
    few, many = (_training(bench, count) for count in (2, 20))
    yield Table(
        "Ten times the size",
        ["Command", "Ten times the", "From, s", "Time ratio", "Memory ratio"],
        [*rows, _row("fit -with", "runs", few, many)],
        f"From {HUNDREDTH.layers} layers of the extruded cylinder, with 84 snapshots; and from two runs of the turning "
        f"cylinder with {_RUN_SNAPSHOTS} snapshots each, at 32 modes.",
    )


def _row(command: str, label: str, base: Measurement, run: Measurement) -> list[Cell]:
    return [
        f"`{command}`",
        label,
        base.seconds,
        at_most(run.seconds / base.seconds, 12),
        at_most(run.gib / base.gib, 12),
    ]


def _commands(bench: Bench, case: Path, other: Path) -> dict[str, Measurement]:
    """The model of `case` on the snapshots of `other`."""
    output = bench.scratch("commands")
    foamrom.run(case, "fit", output=output, modes=8, pressure_projection=False)
    model, times = foamrom.load(output), [time.value for time in open_case(other).times]
    table = np.column_stack([times, model.outputs(model.predict(times))["Cl"]])
    np.savetxt(output / "signals", table, header="time Cl", comments="")
    calls = {"check": other, "sensors": 3, "estimate": output / "signals"}
    return {name: measure("suite.scaling_commands:call", name, case, given, output) for name, given in calls.items()}


def call(name: str, case: Path, given: object, output: Path) -> None:
    getattr(foamrom, name)(case, given, output=output)


def _training(bench: Bench, count: int) -> Measurement:
    """Overlapping stretches of the training runs stand for separate ones."""
    folder, sources = bench.scratch("runs"), sorted(bench.solved("turning-training").glob("run*"))
    for number in range(count):
        source, first = sources[number % len(sources)], 60 * (number // len(sources))
        (run := folder / f"run{number}").mkdir(parents=True)
        for name in ("constant", "system", *(time.name for time in open_case(source).times[first:][:_RUN_SNAPSHOTS])):
            (run / name).symlink_to(source / name)
    options = {"output": bench.scratch("commands"), "modes": 32, "with_cases": sorted(folder.iterdir())[1:]}
    return measure("harness.pipeline_jobs:stages", folder / "run0", "fit", options)
