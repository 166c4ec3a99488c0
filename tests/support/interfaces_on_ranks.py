"""Under mpirun: on 1, 2, ... ranks, each of the cases must give what the first does on one."""

import sys
from pathlib import Path

import numpy as np

from foamrom.discretisation.finite_volume.gauss import finite_volume_space
from foamrom.discretisation.mesh.local_mesh import load_local_mesh
from foamrom.discretisation.mesh.mesh_fields import extend_rows, read_extended, subdomain_rows
from foamrom.discretisation.mesh.regions import matching_rows
from foamrom.openfoam.case.directory import open_case
from foamrom.parallel.communicator import Communicator, world


def derivatives(case, comm):
    mesh = load_local_mesh(case, comm)
    space = finite_volume_space(mesh, np.empty(0, int), np.empty(0, int))
    velocity = read_extended(mesh, case, case.times[-1], "U")[..., None]
    stored = mesh.group.broadcast([rows for _, rows in subdomain_rows(mesh, velocity)])
    np.testing.assert_array_equal(extend_rows(mesh, stored), velocity)
    velocity = np.ascontiguousarray(velocity[:, list(mesh.axes)])
    parts = [
        space.gradient.apply(velocity),
        space.apply(space.laplacian, velocity),
        space.ghosts.fold(space.apply_transposed(space.laplacian, velocity[: mesh.size])),
    ]
    return mesh, np.hstack([part.reshape(mesh.size, -1) for part in parts])


cases = [open_case(Path(name)) for name in sys.argv[1:]]
whole, expected = derivatives(cases[0], Communicator())
for ranks in range(1, world().size + 1):
    takes_part = world().rank < ranks
    comm = world().split(int(takes_part))
    for case in cases if takes_part else ():
        mesh, found = derivatives(case, comm)
        np.testing.assert_allclose(found, expected[matching_rows(mesh, whole)[: mesh.size]], atol=1e-8)
        assert comm.sum(mesh.overlap_count) == whole.overlap_count > 0
