"""A model as an FMI 2.0 co-simulation unit."""

import re
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path

from foamrom.errors import FoamromError
from foamrom.model.export.c_source import c_source, render
from foamrom.model.rom import Model

# Of the model's shortest time scale. Runge-Kutta steps this short are exact to about ten digits.
_STEP = 0.0125


def export_fmu(model: Model, path: str | Path) -> bool:
    """It holds C sources. Returns whether it holds a library for this machine too, which needs a compiler."""
    source = c_source(model)
    # The standard makes it the prefix of C names, and the name of the library.
    identifier = re.sub(r"^(?![A-Za-z])", "m_", re.sub(r"[^A-Za-z0-9_]", "_", Path(path).stem))
    about = {
        "model": model,
        "guid": uuid.uuid5(uuid.NAMESPACE_OID, source),
        "step": _STEP * model.time_scale,
        "identifier": identifier,
        "outputs": [*model.output_map.names, *model.variables.state_names],
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "sources").mkdir()
        (folder / "sources/model.h").write_text(source)
        (folder / "sources/unit.c").write_text(render("unit.c.in", **about))
        (folder / "modelDescription.xml").write_text(render("description.xml.in", **about), "utf-8")
        is_compiled = _compile(folder, identifier)
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in sorted(file for file in folder.rglob("*") if file.is_file()):
                archive.write(file, file.relative_to(folder))
    return is_compiled


def _compile(folder: Path, identifier: str) -> bool:
    if sys.platform != "linux" or not (compiler := shutil.which("cc")):
        return False
    (folder / "binaries/linux64").mkdir(parents=True)
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"]
    command = [compiler, *flags, "sources/unit.c", "-o", f"binaries/linux64/{identifier}.so"]
    if (done := subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")).returncode:
        raise FoamromError(f"{compiler} could not compile the unit: {done.stderr.strip()[-300:]}")
    return True
