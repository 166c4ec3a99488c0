"""Large 3D OpenFOAM cases from the solved 2D cylinder: real meshes, with the 2D fields copied along z."""

import os
import re
import shutil
from collections.abc import Callable, Sequence
from math import prod
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from foamrom.arrays import Floats
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.case.field import Field, PatchField
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.case.writing import write_field
from foamrom.openfoam.running.programs import run_program
from harness.forces import shedding
from harness.variations import edit

#: How many parts along x, y and z.
Split = tuple[int, int, int]
#: By ranks. Two halves of the channel hold equally many cells, and equally many grid points.
SPLITS: dict[int, Split] = {1: (1, 1, 1), 2: (1, 2, 1), 8: (2, 2, 2)}
SNAPSHOTS = 84
FIELDS = ("U", "p")


def extrude(
    flat: Path, target: Path, layers: int, split: Split, fields: Sequence[str] = FIELDS, after: float = 0.0
) -> None:
    """The first period `after` a time, in `SNAPSHOTS` even steps. Undecomposed, it also has constant/V and C."""
    _make_mesh(flat, target, layers, split)
    source, case = open_case(flat), open_case(target)
    times = _times(flat, 1, after)
    histories = [_history(source, name, times) for name in fields]
    centres = KDTree(mesh_geometry(source.read_mesh(0)).cell_centres[:, :2])
    for number in range(case.subdomains):
        folder = target / f"processor{number}" if case.decomposed else target
        write = _writer(case, number, centres)
        for step, time in enumerate(times):
            for field, values in histories:
                write(folder / _name(time), field, values[step])
        shutil.rmtree(folder / "0")
    if case.decomposed:
        shutil.rmtree(target / "0")
    else:
        run_program(target, "postProcess", "-constant", "-time", "none", "-func", "writeCellVolumes")
        run_program(target, "postProcess", "-constant", "-time", "none", "-func", "writeCellCentres")


def repeat(flat: Path, extruded: Path, target: Path, periods: int) -> None:
    """An undecomposed extruded case over several periods, whose files are hard links to the first period's."""
    times = _times(flat, periods)
    for name in ("constant", "system"):
        shutil.copytree(extruded / name, target / name, copy_function=os.link)
    for step, time in enumerate(times):
        first = extruded / _name(times[step % SNAPSHOTS])
        shutil.copytree(first, target / _name(time), copy_function=os.link)


def without_scalar(extruded: Path, target: Path, name: str) -> None:
    """Hard links to all files but the scalar's, and no function object that transports it."""
    shutil.copytree(extruded, target, copy_function=os.link, ignore=shutil.ignore_patterns(name, "controlDict"))
    shutil.copyfile(extruded / "system/controlDict", target / "system/controlDict")
    edit(target / "system/controlDict", r"^.*type scalarTransport;.*\n", "")


def _times(flat: Path, periods: int, after: float = 0.0) -> Floats:
    start = next(time.value for time in open_case(flat).times if time.value > after)
    return start + shedding(flat).period * np.arange(periods * SNAPSHOTS) / SNAPSHOTS


def _name(time: float) -> str:
    return f"{time:.8g}"


def _make_mesh(flat: Path, target: Path, layers: int, split: Split) -> None:
    for name in ("system", "constant"):
        shutil.copytree(flat / name, target / name, ignore=shutil.ignore_patterns("polyMesh", "foamromDict"))
    (target / "0").mkdir()
    for name in ("system/blockMeshDict", "0/U"):
        text = (flat / name).read_text().replace("type empty", "type symmetryPlane")
        (target / name).write_text(text.replace(" 1) simpleGrading", f" {layers}) simpleGrading"))
    run_program(target, "blockMesh")
    if (subdomains := prod(split)) > 1:
        path = target / "system/decomposeParDict"
        text = re.sub(r"numberOfSubdomains +\d+", f"numberOfSubdomains {subdomains}", path.read_text())
        path.write_text(re.sub(r"\(\d+ \d+ \d+\)", "({} {} {})".format(*split), text))
        run_program(target, "decomposePar")


def _history(source: Case, name: str, times: Floats) -> tuple[Field, Floats]:
    """One snapshot for its conditions, and the cell values at `times`, by a spline through the solver's."""
    layout, span = source.read_mesh(0).layout, times[-1] - times[0]
    near = [time for time in source.times if times[0] <= time.value < times[-1] + span / 4]
    fields = [source.read_field(0, time, name, layout) for time in near]
    return fields[0], CubicSpline([time.value for time in near], [field.internal for field in fields])(times)


def _writer(case: Case, subdomain: int, centres: KDTree) -> Callable[[Path, Field, Floats], None]:
    mesh = case.read_mesh(subdomain)
    geometry = mesh_geometry(mesh)
    distances, cells = centres.query(geometry.cell_centres[:, :2])
    if distances.max() > 1e-8:
        raise RuntimeError(f"{case.path}: the cells do not lie over those of the 2D mesh")
    beyond = {}
    for patch in mesh.patches:
        if patch.type == "processor":
            faces = slice(patch.start, patch.start + patch.size)
            mirrored = 2 * geometry.face_centres[faces] - geometry.cell_centres[mesh.owner[faces]]
            beyond[patch.name] = centres.query(mirrored[:, :2])[1]

    def write(folder: Path, field: Field, values: Floats) -> None:
        patches = {}
        for patch in mesh.patches:
            if patch.name in beyond:
                patches[patch.name] = PatchField(patch.type, values[beyond[patch.name]])
            elif patch.is_constraint:
                patches[patch.name] = PatchField(patch.type)
            else:  # The cylinder's prescribed values are uniform and steady.
                own = field.patches[patch.name]
                uniform = None if own.values is None else np.repeat(own.values[:1], patch.size, axis=0)
                patches[patch.name] = PatchField(own.type, uniform)
        write_field(folder / field.name, field.name, field.dimensions, values[cells], patches)

    return write
