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

_TIME_NAME = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class Time:
    """`name` is the directory's."""

    name: str
    value: float


def time_directories(folders: list[Folder]) -> list[Time]:
    """The time directories in any of the folders, in order, whatever they hold."""
    names = {name for folder in folders for name in entry_names(folder.path) if _TIME_NAME.fullmatch(name)}
    times = (Time(name, float(name)) for name in names if math.isfinite(float(name)))
    return sorted(times, key=_order)


def snapshot_times(copy: Copy, comm: Communicator) -> tuple[list[Time], list[str]]:
    """The times that hold U, and a warning if the last one had to be dropped. Each rank lists its own."""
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
    for first, second in pairwise(times):
        if first.value == second.value:
            raise FoamromError(f"{copy.folders[0].path}: {first.name} and {second.name} are the same time. Remove one.")
    return times, warnings


def _order(time: Time) -> tuple[float, str]:
    return time.value, time.name


def _check_last(copy: Copy, subdomain: int, last: Time, earlier: list[Time]) -> None:
    has_pressure = bool(earlier and copy.find(subdomain, f"{earlier[-1].name}/p"))
    for name in ("U", "p") if has_pressure else ("U",):
        copy.require(subdomain, f"{last.name}/{name}").check_complete()
