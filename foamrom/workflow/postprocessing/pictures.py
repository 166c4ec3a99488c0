"""Slices through the modes and through one snapshot."""

from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.training import Series
from foamrom.discretisation.cartesian.slices import slices
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import read_extended
from foamrom.openfoam.case.directory import Case
from foamrom.views.report.content import View
from foamrom.workflow.results import Pictures


def take_pictures(
    mesh: LocalMesh, case: Case, series: Series, basis: Floats, snapshot: int, inputs: Floats
) -> Pictures:
    """`snapshot` is an index among the series' times, and `inputs` are its own. Collective; the root gets values."""
    velocity = read_extended(mesh, case, series.times[snapshot], "U")
    lifted = basis[:, :, 1 : 1 + len(inputs)] @ inputs
    basis = np.delete(basis, np.s_[1 : 1 + len(inputs)], axis=2) if len(inputs) else basis
    energies = np.concatenate([[0.0], np.mean(series.reference.states[series.windows.basis] ** 2, axis=0)])
    activity = np.einsum("nck,nck,k->n", basis[: mesh.size], basis[: mesh.size], energies)
    views = []
    for plane in slices(mesh, activity):
        values: list[Any] = [plane.gather(fields).astype(np.float32) for fields in (basis, velocity, lifted)]
        views.append(View(np.array(plane.axes), plane.extent, plane.pixels, *values))
    return Pictures(snapshot, views)
