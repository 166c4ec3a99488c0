"""A model as an FMI 2.0 co-simulation unit."""

import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path

import numpy as np

from foamrom.errors import FoamromError
from foamrom.model.export.c_source import c_source, render
from foamrom.model.rom import Model

# Of the model's shortest time scale. Runge-Kutta steps this short are exact to about ten digits.
_STEP = 0.0125


def export_fmu(model: Model, path: str | Path) -> bool:
    """It holds C sources. Returns whether it holds a library for this machine too, which needs a compiler."""
    source, start = c_source(model), model.signals(None, np.empty(0)).at(np.array([model.start_time]))[0][0]
    about = {
        "model": model,
        "guid": uuid.uuid5(uuid.NAMESPACE_OID, source),
        "step": _STEP * model.time_scale,
        "start": start,
        "outputs": [*model.output_map.names, *model.operators.variables.names[-model.modes :]],
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "sources").mkdir()
        (folder / "sources/model.h").write_text(source)
        (folder / "sources/unit.c").write_text(render("unit.c.in", **about))
        (folder / "modelDescription.xml").write_text(render("description.xml.in", **about), "utf-8")
        is_compiled = _compile(folder)
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in sorted(file for file in folder.rglob("*") if file.is_file()):
                archive.write(file, file.relative_to(folder))
    return is_compiled


def _compile(folder: Path) -> bool:
    if sys.platform != "linux" or not (compiler := shutil.which("cc")):
        return False
    (folder / "binaries/linux64").mkdir(parents=True)
    command = [compiler, "-std=c99", "-O2", "-shared", "-fPIC", "sources/unit.c", "-o", "binaries/linux64/foamrom.so"]
    if (done := subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")).returncode:
        raise FoamromError(f"{compiler} could not compile the unit: {done.stderr.strip()[-300:]}")
    return True
