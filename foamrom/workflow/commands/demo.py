"""The bundled case: pimpleFoam output of the turbulent cylinder."""

import filecmp
import os
import shutil
from pathlib import Path

from foamrom.errors import FoamromError

_CASE = Path(__file__).parents[2] / "demo" / "cylinder"


def copy_demo(directory: Path) -> None:
    """An earlier copy, whole or not, is completed. No file is ever replaced."""
    files = [path.relative_to(_CASE) for path in sorted(_CASE.rglob("*")) if path.is_file()]
    mark = next(name for name in files if name.stem == "points")
    if os.path.lexists(directory) and (not directory.is_dir() or any(directory.iterdir())):  # noqa: SIM102
        if not ((directory / mark).is_file() and filecmp.cmp(_CASE / mark, directory / mark, shallow=False)):
            raise FoamromError(f"{directory}: exists, and is not a copy of the demo. Give a new folder.")
    for name in (mark, *files):
        if not (target := directory / name).exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            Path(shutil.copyfile(_CASE / name, target.with_name(".copying"))).replace(target)
