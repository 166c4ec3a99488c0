"""Meshes and spaces of test cases, on one rank."""

import numpy as np
from support.flows import box_mesh, new_case
from support.processes import execute

from foamrom.discretisation.finite_volume.gauss import finite_volume_space
from foamrom.discretisation.mesh.local_mesh import load_local_mesh
from foamrom.openfoam.case.directory import open_case
from foamrom.parallel.communicator import Communicator


def local_mesh(case):
    return load_local_mesh(open_case(case), Communicator())


def box_case(case, counts, **options):
    return new_case(case, box_mesh(counts, **options))


def make_polyhedral(case):
    """Replace the mesh by its dual, whose cells have up to 14 faces and are concave at the edges."""
    execute("polyDualMesh", "60", "-overwrite", "-splitAllFaces", cwd=case)
    return case


def mesh_space(mesh, fixed=None, slipping=()):
    """With all patches fixed, unless they are named."""
    fixed = [patch.name for patch in mesh.patches] if fixed is None else fixed
    return finite_volume_space(mesh, mesh.ghosts_on(list(fixed)), mesh.ghosts_on(list(slipping)))


def cyclic_pair(first, second, **entries):
    return {a: ("cyclic", {"neighbourPatch": b} | entries) for a, b in ((first, second), (second, first))}


def orders(errors):
    """Of convergence, for errors on meshes that are each twice as fine."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def rms(mesh, values):
    return np.sqrt(mesh.volumes @ (values**2).reshape(mesh.size, -1).sum(axis=1) / mesh.volumes.sum())
