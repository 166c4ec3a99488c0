"""Flows that were solved from rest and cut off early: does a bare run find the cycle, and how good is its model?"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from foamlib import FoamCase
from harness.bench import Bench
from harness.tables import Cell, Table, at_most, equal, percent

import foamrom

FLOWS = ("square", "polyhedral", "porousBlockage", "rest100", "rest200", "channel")
# A flow is developed from the time on at which it differs from itself a period later by less than this, in RMS.
_DEVELOPED = 0.02
_CUTS = (3, 3.4, 4, 5, 7, 10)
# The windows that -time is tried with, in periods before the cut.
_WINDOWS = (1.5, 2, 3, 5)


def tables(bench: Bench) -> Iterator[Table]:
    yield Table(
        "Cut off after 3 to 10 developed periods",
        ["Flow", "Cuts", "Called periodic", "RMS error, %: least", "Greatest", "Worst over that of the best -time"],
        [row(name, bench.solved(name), bench.scratch("from-rest")) for name in FLOWS],
        "Each error is on that run's own held-out snapshots.",
    )


def row(name: str, case: Path, output: Path) -> list[Cell]:
    period = foamrom.run(case, "pod", output=output)["period"]
    developed, end = _developed_from(case, period)
    found, ratios, regimes = [], [], []
    for cut in (developed + periods * period for periods in _CUTS if developed + periods * period <= end):
        errors: dict[str, float] = {}
        for start in ("", *(cut - periods * period for periods in _WINDOWS)):
            summary = foamrom.run(case, "pod", output=output, time=f"{start}:{cut}")
            regimes += [summary["regime"]] * isinstance(start, str)
            if summary["times"]["heldOut"] and (window := str(summary["times"])) not in errors:
                errors[window] = (
                    foamrom.run(case, "fit", output=output)["models"]["eapg-matrix"]["heldOutRmsError"] or np.inf
                )
        found.append(next(iter(errors.values())))
        ratios.append(found[-1] / min(errors.values()))
    periodic = equal(str(regimes.count("periodic")), str(len(regimes)))
    return [name, len(found), periodic, percent(min(found)), percent(max(found)), at_most(max(ratios), 1.5)]


def _developed_from(case: Path, period: float) -> tuple[float, float]:
    """From the cell values alone, as foamlib reads them. Also the last time."""
    from scipy.interpolate import CubicSpline

    solved = [time for time in FoamCase(case) if time.time > 0]
    times, values = np.array([t.time for t in solved]), np.array([np.ravel(t["U"].internal_field) for t in solved])
    early = times <= times[-1] - period
    changes = np.linalg.norm(CubicSpline(times, values)(times[early] + period) - values[early], axis=1)
    size = np.sqrt(values[~early].var(axis=0).sum())
    return times[np.flatnonzero(changes > _DEVELOPED * size)[-1] + 1], times[-1]
