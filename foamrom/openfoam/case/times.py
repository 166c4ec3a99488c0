"""Which time directories hold a whole snapshot."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

from foamrom.errors import FoamromError
from foamrom.openfoam.case.folders import Copy, Folder
from foamrom.openfoam.syntax.files import entry_names
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.layout import Layout

TIME_NAME = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# Two times this close, as a share of their value and of the steps around them, are one time under two names.
_TWIN_STEP = 0.01


@dataclass(frozen=True)
class Time:
    """`name` is the directory's."""

    name: str
    value: float


def time_directories(folders: list[Folder]) -> list[Time]:
    """The time directories in any of the folders, in order, whatever they hold."""
    names = {name for folder in folders for name in entry_names(folder.path) if TIME_NAME.fullmatch(name)}
    times = (Time(name, float(name)) for name in names if math.isfinite(float(name)))
    return sorted(times, key=_order)


def snapshot_times(copy: Copy, comm: Communicator) -> tuple[list[Time], list[str]]:
    """The times that hold U, and warnings of those that had to be dropped. Each rank lists its own."""
    copy.check_covered()
    # The last subdomain of a folder stands for all of them: a collated file that reaches it is whole.
    ends = sorted({folder.subdomains[-1] for folder in copy.folders})
    layout = Layout(copy.subdomains, comm.size)

    def listing(subdomain: int) -> dict[str, bool]:
        names = (time.name for time in time_directories(copy.folders_of(subdomain)))
        return {name: bool(copy.find(subdomain, f"{name}/U")) for name in names}

    present = layout.survey(comm, ends, listing)
    directories = sorted((Time(name, float(name)) for name in set().union(*present.values())), key=_order)
    times = [time for time in directories if any(held.get(time.name) for held in present.values())]
    warnings = []
    # A last directory without U was cut short too, unless U is written less often than the rest.
    if times and (times[-1] == directories[-1] or times[-2:] == directories[-3:-1]):
        last = directories[-1]
        earlier = [time for time in times if time != last]
        try:
            layout.survey(comm, ends, lambda subdomain: _check_last(copy, subdomain, last, earlier))
        except FoamromError as error:
            times = earlier
            warnings.append(f"The last time, {last.name}, is incomplete and was skipped. {error}")
    for subdomain, held in present.items():
        if missing := [time for time in times if time.name not in held]:
            raise FoamromError(
                f"{copy.folders_of(subdomain)[0].path}: time {missing[0].name} is missing, though other "
                "processors have it. Restore it, or remove that time from every processor."
            )
    times, twins = _without_twins(times)
    if twins:
        warnings.append(
            f"{len(twins)} time(s) are stored twice, such as {twins[0][0].name} and {twins[0][1].name}: was the case "
            "run again with another timePrecision? Of each pair, the one with the longer name is used."
        )
    return times, warnings


def _without_twins(times: list[Time]) -> tuple[list[Time], list[tuple[Time, Time]]]:
    steps = [later.value - earlier.value for earlier, later in pairwise(times)]
    kept, twins = times[:1], []
    for number, (time, step) in enumerate(zip(times[1:], steps, strict=True)):
        # Both neighbouring steps must be far longer, which those around a gap or in a start-up are not.
        beside = [max(part) for part in (steps[max(number - 2, 0) : number], steps[number + 1 : number + 3]) if part]
        if step <= _TWIN_STEP * min([abs(time.value), *beside]) * bool(beside):
            twins.append((kept[-1], time))
            kept[-1] = max(kept[-1], time, key=lambda twin: len(twin.name))
        else:
            kept.append(time)
    return kept, twins


def _order(time: Time) -> tuple[float, str]:
    return time.value, time.name


def _check_last(copy: Copy, subdomain: int, last: Time, earlier: list[Time]) -> None:
    has_pressure = bool(earlier) and all(copy.find(subdomain, f"{time.name}/p") for time in earlier[-8:])
    for name in ("U", "p") if has_pressure else ("U",):
        copy.require(subdomain, f"{last.name}/{name}").check_complete()
