"""The vessel, the junction and the bend: their training runs, and runs to test on that owe nothing to `excite`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import foamrom
from foamrom.openfoam.running.programs import run_program
from foamrom.openfoam.running.simulation import simulate
from foamrom.openfoam.running.templates import heartbeat, write_template
from harness.recipes import Recipe, Solved
from harness.variations import Drive, restart, solve_under, table

#: The vessel's own beat and time step, in seconds.
BEAT, _STEP = 0.8, 0.001
#: Beats a minute, and the factor on the flow rate.
PULSES = {"faster": (95, 1.15), "slower": (60, 0.85)}
#: The flow rates that cover them, in m³/s.
FLOW_RATES = (2.5e-6, 13.3e-6)
#: The time that the flow takes through the junction.
CROSSING = 6.0
#: The junction's inlets: the speed, its amplitude, and the direction.
INLETS = {"left": (1.0, 0.4, (0.96, -0.28)), "right": (0.8, 0.4, (0.8, 0.6))}
BEND_BEAT = 8.0
#: Of `excite`. The first is its default.
SEEDS = range(5)


def _vessel(_: Solved, case: Path) -> None:
    write_template("vessel", case)
    simulate(case)


def _further(solved: Solved, case: Path, base: str, duration: float) -> None:
    restart(solved(base), case, duration)
    run_program(case, "pimpleFoam")


def _pulse(solved: Solved, case: Path, rate: float, strength: float, rows: int | None = None) -> None:
    """Four beats, from a table with `rows` for each, or with one for each of the solver's steps."""
    base = solved("vessel")
    period = 60 / rate
    start = restart(base, case, 4 * period)
    times = np.arange(0, 5 * period, period / rows if rows else _STEP)
    onset = np.sin(np.pi / 2 * np.clip(times / (0.2 * period), 0, 1)) ** 2
    flow_rates = (1 + (strength - 1) * onset) * np.vectorize(heartbeat)(times / period)
    beats = table(float(start.name) + times, flow_rates)
    condition = f"type flowRateInletVelocity; volumetricFlowRate {beats}; value uniform (0 0 0);"
    solve_under(base, start, {"U": {"inlet": condition}})


def _two_signals(solved: Solved, case: Path, kind: str) -> None:
    """The second inlet follows later, and at another pace, so that the two are not in step."""
    base = solved("wye")
    start = restart(base, case, 6 * CROSSING)
    periods = np.arange(0, 7, 0.025 / CROSSING)
    signal = Drive("", 0, 1, (0.03, 0.8), "").signals()[kind]
    signals = (signal(periods), -signal(np.maximum(0.7 * (periods - 0.5), 0)))
    conditions = {}
    for (patch, (speed, amplitude, direction)), values in zip(INLETS.items(), signals, strict=True):
        velocities = np.outer(speed + amplitude * values, (*direction, 0))
        rows = table(float(start.name) + CROSSING * periods, velocities)
        conditions[patch] = f"type uniformFixedValue; uniformValue {rows};"
    solve_under(base, start, {"U": conditions})


def _two_waves(solved: Solved, case: Path) -> None:
    """Through the bend: neither has the rate of its beat, and together they stay within its range."""
    base = solved("bend")
    start = restart(base, case, 4 * BEND_BEAT)
    beats = np.arange(0, 4.1, 0.005)
    speeds = 0.6 + 0.9 * np.sin(1.3 * np.pi * beats) ** 4 + 0.5 * np.sin(0.45 * np.pi * beats) ** 2
    rows = table(float(start.name) + BEND_BEAT * beats, np.outer(speeds, (1, 0, 0)))
    solve_under(base, start, {"U": {"inlet": f"type uniformFixedValue; uniformValue {rows};"}})


def _training(solved: Solved, folder: Path, base: str, **options: Any) -> None:
    foamrom.excite(solved(base), folder, **options)


_EXCITED: dict[str, dict[str, Any]] = {
    "vessel": {},
    "wye": {"input": list(INLETS), "amplitude": [amplitude for _, amplitude, _ in INLETS.values()]},
}
RECIPES: dict[str, Recipe] = {
    "vessel": _vessel,
    "vessel-further": partial(_further, base="vessel", duration=3 * BEAT),
    **{f"vessel-{name}": partial(_pulse, rate=rate, strength=strength) for name, (rate, strength) in PULSES.items()},
    "vessel-table": partial(_pulse, rate=90, strength=1, rows=40),
    **{f"wye-{kind}": partial(_two_signals, kind=kind) for kind in ("random", "sine", "step")},
    **{
        f"{base}-training{seed or ''}": partial(_training, base=base, seed=seed or None, **options)
        for base, options in _EXCITED.items()
        for seed in SEEDS
    },
    "vessel-range-training": partial(_training, base="vessel", input="inlet", range=FLOW_RATES),
    "bend-further": partial(_further, base="bend", duration=2 * BEND_BEAT),
    "bend-training": partial(_training, base="bend"),
    "bend-new": _two_waves,
}
