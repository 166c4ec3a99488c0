"""Which stage results exist, which are up to date, and where their files are.

A stage writes into a pending folder. The results of all stages of one command take the place of the earlier
ones together, at its end; after a failure the finished ones wait there for the next command.
"""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from foamrom.workflow.cache.archives import FORMAT, read_json, write_json
from foamrom.workflow.cache.keys import code_version
from foamrom.workflow.cache.output_folder import PENDING, publish, remove

#: What each stage may put into the output folder, beside work/<stage>. Later stages depend on earlier ones.
PRODUCTS = {
    "pod": ("modes",),
    "assemble": (),
    "fit": (),
    "outputs": ("model.npz",),
    "sweep": ("sweep.dat", "sweep.png"),
    "check": (),
    "estimate": ("estimate", "estimate.dat"),
    "control": (),
    "predict": ("coefficients.dat", "forceCoeffs.dat", "probes.dat", "outputs.dat"),
    "reconstruct": ("fields",),
    "report": ("report.html",),
}
_COMMAND = "work/command.json"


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
            record, base = self.read(stage, pending), self.base(stage, pending)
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
        write_json(base / "work" / stage / "stage.json", {k: v for k, v in asdict(record).items() if k != "pending"})
        return record

    def last_command(self) -> dict[str, Any] | None:
        return read_json(self.folder / _COMMAND) if (self.folder / _COMMAND).is_file() else None

    def current(self, chosen: dict[str, Record]) -> dict[str, Record]:
        """The `chosen` results, and the published ones that rest on nothing else."""
        records: dict[str, Record] = {}
        for stage in PRODUCTS:
            record = chosen.get(stage) or self.read(stage)
            if record and all(need in records and records[need].key == key for need, key in record.needs.items()):
                records[stage] = record
        return records

    def publish(self, records: dict[str, Record], summary: dict[str, Any], command: dict[str, Any]) -> None:
        moves, stale = {}, []
        for stage, products in PRODUCTS.items():
            record = records.get(stage)
            for name in (*products, f"work/{stage}") if record is None or record.pending else ():
                if record and name in record.files:
                    moves[f"{PENDING}/{stage}/{name}"] = name
                else:
                    stale.append(name)
        (self.folder / PENDING).mkdir(exist_ok=True)
        remove(self.folder / PENDING / "trash")
        for name, content in ((_COMMAND, command), ("summary.json", summary)):
            write_json(self.folder / PENDING / Path(name).name, content)
            moves[f"{PENDING}/{Path(name).name}"] = name
        publish(self.folder, moves, stale)
        remove(self.folder / PENDING)
