"""The times to predict: those of the snapshots, then evenly on to the end time."""

from collections.abc import Sequence

import numpy as np

from foamrom.errors import FoamromError
from foamrom.openfoam.case.times import Time
from foamrom.workflow.settings.layers import Settings


def count_times(snapshots: Sequence[Time], settings: Settings, limit: int) -> int:
    """Refuses more than `limit`, without making them."""
    end = snapshots[-1].value if settings.end_time is None else settings.end_time
    if end < snapshots[0].value:
        raise FoamromError(f"endTime is {end:g}, before the first snapshot used, at {snapshots[0].name}. Raise it.")
    count = float(sum(time.value <= end + 1e-9 * abs(end) for time in snapshots))
    if end > snapshots[-1].value and (len(snapshots) > 1 or settings.write_interval):
        count += np.ceil((end - snapshots[-1].value) / write_step(snapshots, settings) - 1e-3)
    if count > limit:
        raise too_many_times(end, count, limit)
    return int(count)


def too_many_times(end: float, count: float, limit: int) -> FoamromError:
    return FoamromError(
        f"endTime {end:g} makes {count:,.0f} output times, and the limit is {limit:,}. "
        "Give an earlier -endTime or a longer -writeInterval."
    )


def time_names(snapshots: Sequence[Time], settings: Settings, limit: int) -> list[str]:
    count = count_times(snapshots, settings, limit)
    names = [time.name for time in snapshots[:count]]
    if count > len(snapshots) and settings.end_time is not None:
        interval = write_step(snapshots, settings)
        later = snapshots[-1].value + interval * np.arange(1, count - len(snapshots) + 1)
        later[-1] = settings.end_time
        # Enough digits to place each time within 1e-4 of an interval, and none of the rounding noise.
        digits = int(np.clip(np.ceil(np.log10(np.abs(later).max() / interval + 1)) + 5, 6, 15))
        names += [f"{value:.{digits}g}" for value in later[:-1]] + [f"{later[-1]:.15g}"]
    return names


def write_step(snapshots: Sequence[Time], settings: Settings) -> float:
    return settings.write_interval or float(np.median(np.diff([time.value for time in snapshots])))
