"""The mesh of a case, and the points at which the model sees it."""

import numpy as np

from foamrom.basis.tuning import DEFAULT_MODES
from foamrom.discretisation.cartesian.grid import choose_grid
from foamrom.discretisation.cartesian.sampling import GridSampling, MeshSampling, Sampling
from foamrom.discretisation.mesh.local_mesh import NO_AXES, LocalMesh, load_local_mesh
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.parallel.communicator import Communicator
from foamrom.workflow.budget import offline_memory, require_memory
from foamrom.workflow.settings.layers import Settings


def load_flow_mesh(case: Case, comm: Communicator) -> LocalMesh:
    mesh = load_local_mesh(case, comm)
    if not mesh.axes:
        raise FoamromError(f"{case.path}: {NO_AXES}")
    return mesh


def choose_sampling(mesh: LocalMesh, settings: Settings, snapshots: int) -> Sampling:
    """Refuses one whose model would not fit in memory."""
    grid, points = None, float(mesh.size)
    if settings.space == "cartesian":
        spacing, box = (None if value is None else np.array(value) for value in (settings.spacing, settings.box))
        grid = choose_grid(mesh, spacing, box)
        points = grid.size / mesh.comm.size
    projects = grid is None and (settings.pressure_projection or bool(settings.with_cases))
    require_memory(
        mesh.comm,
        offline_memory(mesh.size, points, len(mesh.axes), settings.modes or DEFAULT_MODES[-1], snapshots, projects),
        f"Give {'a larger -spacing, ' if grid else ''}fewer -modes or a shorter -time, or use more nodes.",
    )
    return GridSampling.build(mesh, grid) if grid else MeshSampling(mesh)
