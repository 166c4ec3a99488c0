"""The ParaView script that comes with the predicted fields."""

from importlib.resources import files
from pathlib import Path


def write_paraview_script(fields_folder: Path) -> None:
    """The script learns all it needs from the folder that it lies in, so that the result can be moved."""
    (fields_folder / "compare.py").write_bytes((files("foamrom.views") / "compare.py.in").read_bytes())
