"""Slices through the modes and through one snapshot, kept so that the report needs no mesh."""

import numpy as np

from foamrom.parallel.failure import on_root
from foamrom.pipeline.stored import write_arrays
from foamrom.pipeline.workspace import Workspace
from foamrom.space.mesh_fields import read_extended
from foamrom.space.slices import slices


def save_pictures(work: Workspace, snapshot: int) -> None:
    """`snapshot` is an index among the main case's times."""
    mesh, main = work.mesh, work.training.main
    basis = work.extended("pod", "U")
    velocity = read_extended(mesh, work.case, main.times[snapshot], "U")
    energies = np.concatenate([[0.0], np.mean(main.reference.states[main.windows.basis] ** 2, axis=0)])
    activity = np.einsum("nck,nck,k->n", basis[: mesh.size], basis[: mesh.size], energies)
    views = slices(mesh, activity)
    arrays = {"snapshot": np.array(snapshot), "count": np.array(len(views))}
    for number, view in enumerate(views):
        arrays |= {
            f"axes{number}": np.array(view.axes),
            f"extent{number}": view.extent,
            f"pixels{number}": view.pixels,
            f"basis{number}": view.gather(basis).astype(np.float32),
            f"velocity{number}": view.gather(velocity).astype(np.float32),
        }
    on_root(work.comm, lambda: write_arrays(work.work("reconstruct") / "pictures.npz", **arrays))
