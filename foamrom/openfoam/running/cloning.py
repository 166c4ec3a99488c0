"""A new case that goes on from a time of another, and edits to it. The other case is only read."""

import re
import shutil
from pathlib import Path

from foamrom.arrays import Floats
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.folders import Folder
from foamrom.openfoam.case.source import Source
from foamrom.openfoam.case.times import Time, time_directories
from foamrom.openfoam.running.drives import PROFILE
from foamrom.openfoam.syntax.files import entry_names, locate, read_content
from foamrom.openfoam.syntax.foam_file import entries_text
from foamrom.openfoam.syntax.values import Quoted

_RESULTS = re.compile(r"processors?[\d_-]*|postProcessing|VTK|dynamicCode|log(\..*|s)?|.*\.foam|All(run|clean).*|\..*")
_INTERNAL_FIELD = re.compile(rb"^internalField\b.*?(?=^boundaryField\b)", re.DOTALL | re.MULTILINE)


def copy_start(case: Case, time: Time, target: Path) -> None:
    """The set-up, the mesh and that one time, with collated files taken apart."""
    target.mkdir(parents=True)
    times = {found.name for found in time_directories([Folder(case.path, range(1))])}
    for entry in case.path.iterdir():
        holds_cases = entry.is_dir() and (any(entry.glob("**/controlDict")) or (entry / ".foamrom").exists())
        if entry.name in ("system", "constant") or not (
            entry.name in times or _RESULTS.fullmatch(entry.name) or holds_cases or target.is_relative_to(entry)
        ):
            _copy(entry, target / entry.name)
    (target / "system/foamromDict").unlink(missing_ok=True)
    for subdomain, folder in enumerate(subdomain_folders(case, target)):
        places = {f"{name}/polyMesh": "constant/polyMesh" for name in case.mesh_directories[::-1]}
        for place, new_place in (places | {time.name: time.name}).items():
            names = {name for own in case.copy.folders_of(subdomain) for name in entry_names(own.path / place)}
            for name in {name.removesuffix(".gz") for name in names}:
                if source := case.copy.find(subdomain, f"{place}/{name}"):
                    _copy_plainly(source, folder / new_place / name)


def subdomain_folders(case: Case, root: Path) -> list[Path]:
    return [root / f"processor{k}" for k in range(case.subdomains)] if case.decomposed else [root]


def append_entries(path: Path, text: str) -> None:
    """Of two entries with one key the later counts, so nothing that the user wrote needs parsing or changing."""
    found = locate(path) or path
    content = bytes(read_content(found))
    found.unlink()
    path.write_bytes(content + f"\n{text}\n".encode())


def set_condition(path: Path, patch: str, entries: str, values: Floats, scale: float) -> None:
    """`values` are the patch's at the start. Over `scale`, they are its profile."""
    head, _, tail = path.read_bytes().rpartition(b"}")
    body = entries.encode().replace(PROFILE.encode(), _field_text(path, values / (scale or 1.0)))
    text = b"#remove %b\n%b\n{\n%b\nvalue %b;\n}\n}" % (*[patch.encode()] * 2, body, _field_text(path, values))
    path.write_bytes(head + text + tail)


def set_internal_field(path: Path, values: Floats) -> None:
    text = b"internalField " + _field_text(path, values) + b";\n\n"
    path.write_bytes(_INTERNAL_FIELD.sub(lambda _: text, path.read_bytes(), count=1))


def _field_text(path: Path, values: Floats) -> bytes:
    """In the form of the file."""
    encoding = Source(path, path.parent).open()[0].encoding
    start = f"nonuniform List<{'vector' if values.shape[1] == 3 else 'scalar'}> {len(values)}".encode()
    if encoding.binary:
        return start + (
            b"(" + values.astype(f"{encoding.byte_order}f{encoding.scalar_bytes or 8}").tobytes() + b")"
        ) * bool(len(values))
    rows = (" ".join(map(repr, row)) for row in values.tolist())
    return start + ("(" + "\n".join(f"({row})" if values.shape[1] == 3 else row for row in rows) + ")").encode()


def _copy(source: Path, target: Path) -> None:
    """Without the permissions: the original may be read-only."""
    if source.is_dir():
        target.mkdir()
        for entry in source.iterdir():
            _copy(entry, target / entry.name)
    elif source.exists():
        shutil.copyfile(source, target)


def _copy_plainly(source: Source, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    target.with_name(f"{target.name}.gz").unlink(missing_ok=True)
    if source.block is None:
        target.write_bytes(read_content(source.path))
        return
    scanner, header = source.open()
    entries = {"version": "2.0"} | {
        key: Quoted(text) if key in ("arch", "note", "location") else text for key, text in header.items()
    }
    target.write_bytes(entries_text({"FoamFile": entries}, "").encode() + bytes(scanner.data[scanner.position :]))
