"""The values of the predicted fields at points."""

from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.slices import probe_cells
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case

_COMPONENTS = {
    1: [""],
    3: list("xyz"),
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [a + b for a in "xyz" for b in "xyz"],
}


def locate_probes(case: Case, mesh: LocalMesh, points: Sequence[Sequence[float]]) -> list[Ints]:
    probes = []
    for point in points:
        probes.append(probe_cells(mesh, np.array(point)))
        if not mesh.comm.sum(len(probes[-1])):
            shown = " ".join(f"{value:g}" for value in point)
            raise FoamromError(f"{case.path}: the probe at ({shown}) is not in the fluid. Move it.")
    return probes


def probe_rows(mesh: LocalMesh, probes: list[Ints], name: str, fields: Floats) -> dict[str, Floats]:
    """The values of fields (n + ghosts, components, m) in the probes' cells, by output name."""
    return {
        f"probe{number}_{name}{suffix}": row
        for number, cells in enumerate(probes)
        for suffix, row in zip(_COMPONENTS[fields.shape[1]], mesh.comm.sum(fields[cells].sum(axis=0)), strict=True)
    }
