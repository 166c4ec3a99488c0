"""The output folder: claiming it, and changing its contents all at once."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from foamrom.errors import FoamromError
from foamrom.locks import try_to_lock
from foamrom.workflow.cache.archives import read_json, write_json

_MARKER = ".foamrom"
PENDING = ".pending"
_JOURNAL = "journal.json"


def claim(folder: Path) -> IO[str]:
    """Make or check the folder, and lock it until the returned file is closed or the process ends."""
    marker = folder / _MARKER
    if os.path.lexists(folder) and not marker.is_file():
        # A copy made with `cp rom/*` has lost the marker.
        ours = (folder / "work/pod/stage.json").is_file() and (folder / "summary.json").is_file()
        if not folder.is_dir() or (any(entry.name != _MARKER for entry in folder.iterdir()) and not ours):
            raise FoamromError(f"{folder}: exists, and foamrom did not make it. Give another -output.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = open(marker, "a")  # noqa: SIM115
    except OSError as error:
        raise FoamromError(f"{folder}: cannot be written ({error.strerror}). Give another -output.") from error
    if not try_to_lock(lock):
        lock.close()
        raise FoamromError(f"{folder}: another foamrom run is using it. Wait for that run, or give another -output.")
    _follow_journal(folder)
    return lock


def release(folder: Path, lock: IO[str]) -> None:
    """A folder that never got a result is removed."""
    pending = folder / PENDING
    if pending.is_dir() and not any(pending.iterdir()):
        pending.rmdir()
    if [entry.name for entry in folder.iterdir()] == [_MARKER]:
        (folder / _MARKER).unlink()
        shutil.rmtree(folder, ignore_errors=True)
    lock.close()


def publish(folder: Path, moves: dict[str, str], stale: Iterable[str]) -> None:
    """Remove the `stale` paths and move each source to its target. All are relative to the folder.

    The plan is written first and consists of renames alone, so the next run can finish it after a kill.
    """
    for path in ("work", f"{PENDING}/trash"):
        (folder / path).mkdir(parents=True, exist_ok=True)
    write_json(folder / PENDING / _JOURNAL, {"moves": moves, "stale": list(stale)})
    _follow_journal(folder)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _follow_journal(folder: Path) -> None:
    pending = folder / PENDING
    if not (pending / _JOURNAL).is_file():
        return
    journal = read_json(pending / _JOURNAL)

    def discard(name: str) -> None:
        if os.path.lexists(folder / name):
            (folder / name).rename(pending / "trash" / name.replace("/", "-"))

    for name in journal["stale"]:
        discard(name)
    for source, target in journal["moves"].items():
        if (folder / source).is_dir():
            discard(target)
        if (folder / source).exists():
            (folder / source).replace(folder / target)
    (pending / _JOURNAL).unlink()
    remove(pending / "trash")
