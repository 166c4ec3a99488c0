"""The output folder: claiming it, which stage results in it are up to date, and changing its contents all at once.

A stage writes into a pending folder. The results of all stages of one command take the place of the earlier
ones together, at its end; after a failure the finished ones wait there for the next command.
"""

import os
import shutil
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import IO, Any

from foamrom.errors import FoamromError
from foamrom.locks import try_to_lock
from foamrom.workflow.cache.archives import FORMAT, code_version, read_json, write_json

_MARKER = ".foamrom"
PENDING = ".pending"
_JOURNAL = "journal.json"
# What each stage may put into the output folder, beside work/<stage>. Later stages depend on earlier ones.
_PRODUCTS = {
    "spectra": ("spectra",),
    "pod": ("modes",),
    "assemble": (),
    "fit": (),
    "outputs": ("model.npz",),
    "sweep": ("sweep.dat", "sweep.png"),
    "statistics": ("statistics",),
    "check": (),
    "estimate": ("estimate", "estimate.dat"),
    "control": (),
    "misses": (),
    "predict": ("coefficients.dat", "forceCoeffs.dat", "probes.dat", "outputs.dat"),
    "reconstruct": ("fields",),
    "report": ("report.html",),
}
_COMMAND = "work/command.json"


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


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _follow_journal(folder: Path) -> None:
    """Remove its stale paths, and move each source to its target. All are relative to the folder."""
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


@dataclass(frozen=True)
class Record:
    #: A digest of everything that the result depends on.
    key: str
    #: The keys of the results that it was built from.
    needs: dict[str, str]
    #: Its files and the folders that hold its many files.
    files: list[str]
    #: Its part of summary.json.
    summary: dict[str, Any]
    pending: bool
    #: The version of the code that made it, and of its files.
    code: str = ""
    format: int = FORMAT


class Store:
    """Only the root rank touches the records; the runner shares them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def base(self, stage: str, pending: bool) -> Path:
        """The folder that a result's paths are relative to."""
        return self.folder / PENDING / stage if pending else self.folder

    def find(self, stage: str, key: str) -> Record | None:
        """A result with this key, of which no file is missing."""
        for pending in (False, True):
            record = self.read(stage, pending)
            base = self.base(stage, pending)
            if record and record.key == key and all((base / name).exists() for name in record.files):
                return record
        return None

    def read(self, stage: str, pending: bool = False) -> Record | None:
        file = self.base(stage, pending) / "work" / stage / "stage.json"
        if not file.is_file():
            return self._outputs_of_format_1() if stage == "outputs" and not pending else None
        content = read_json(file)
        return Record(**{name: content[name] for name in content.keys() & Record.__annotations__}, pending=pending)

    def _outputs_of_format_1(self) -> Record | None:
        """There the fit made the outputs too."""
        fit = self.read("fit")
        if not fit or fit.format > 1:
            return None
        return replace(fit, needs={"fit": fit.key}, summary={key: fit.summary[key] for key in ("fields", "forces")})

    def begin(self, stage: str) -> None:
        (self.base(stage, True) / "work" / stage / "stage.json").unlink(missing_ok=True)
        self.abandon(stage)
        (self.base(stage, True) / "work" / stage).mkdir(parents=True)

    def abandon(self, stage: str) -> None:
        remove(self.base(stage, True))

    def finish(self, stage: str, key: str, needs: dict[str, str], summary: dict[str, Any]) -> Record:
        base = self.base(stage, True)
        paths = [*base.glob("*"), *base.glob("*/*"), *base.glob("work/*/*"), *base.glob("*/processor0/*")]
        record = Record(
            key, needs, sorted(str(path.relative_to(base)) for path in paths), summary, True, code_version()
        )
        content = {key: value for key, value in asdict(record).items() if key != "pending"}
        write_json(base / "work" / stage / "stage.json", content, is_synced=False)
        return record

    def last_command(self) -> dict[str, Any] | None:
        return read_json(self.folder / _COMMAND) if (self.folder / _COMMAND).is_file() else None

    def current(self, chosen: dict[str, Record]) -> dict[str, Record]:
        """The `chosen` results, and the published ones that rest on nothing else."""
        records: dict[str, Record] = {}
        for stage in _PRODUCTS:
            record = chosen.get(stage) or self.read(stage)
            if record and all(need in records and records[need].key == key for need, key in record.needs.items()):
                records[stage] = record
        return records

    def publish(self, records: dict[str, Record], summary: dict[str, Any], command: dict[str, Any]) -> None:
        """The plan is written first and consists of renames alone, so the next run can finish it after a kill."""
        moves = {}
        stale = []
        for stage, products in _PRODUCTS.items():
            record = records.get(stage)
            for name in (*products, f"work/{stage}") if record is None or record.pending else ():
                if record and name in record.files:
                    moves[f"{PENDING}/{stage}/{name}"] = name
                else:
                    stale.append(name)
        pending = self.folder / PENDING
        remove(pending / "trash")
        (pending / "trash").mkdir(parents=True)
        (self.folder / "work").mkdir(exist_ok=True)
        for name, content in ((_COMMAND, command), ("summary.json", summary)):
            write_json(pending / Path(name).name, content, is_synced=False)
            moves[f"{PENDING}/{Path(name).name}"] = name
        write_json(pending / _JOURNAL, {"moves": moves, "stale": stale}, is_synced=False)
        _follow_journal(self.folder)
        remove(pending)
