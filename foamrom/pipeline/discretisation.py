"""From the stored basis to the space and fields that assembly and the general APG work on."""

from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.schemes import read_convection_scheme
from foamrom.parallel.failure import on_root
from foamrom.pipeline.snapshots import mean_field
from foamrom.pipeline.training import Series
from foamrom.pipeline.workspace import Workspace
from foamrom.space.cartesian import cartesian_space
from foamrom.space.conditions import Conditions, classify, unsupported_patches
from foamrom.space.finite_volume import finite_volume_space
from foamrom.space.mesh_fields import Snapshot, read_extended
from foamrom.space.sampling import GridSampling, flow_components
from foamrom.space.space import Space
from foamrom.space.upwinding import upwinding


def condition_types(work: Workspace, snapshot: Snapshot) -> list[dict[str, str]]:
    """By patch, for U and for p. Those of p are empty where the case keeps no pressure."""
    fields = [work.sample_field(n, snapshot) if work.has_field(n, [snapshot]) else None for n in ("U", "p")]
    return [{p.name: field.patches[p.name].type for p in work.mesh.patches} if field else {} for field in fields]


def refuse_unsupported_patches(work: Workspace, snapshot: Snapshot) -> None:
    if work.settings.space == "mesh" and (found := unsupported_patches(work.mesh, *condition_types(work, snapshot))):
        raise FoamromError(
            f"{work.case.path}: finite volumes cannot handle patch {', '.join(found)}. Use -space cartesian."
        )


def boundary_conditions(work: Workspace, basis: Floats, main: Series) -> Conditions:
    """`basis` is the mean and the modes on the mesh."""
    mesh, window = work.mesh, main.windows.basis
    states, snapshot = main.reference.states[window], (work.case, main.times[window][-1])
    amplitudes = np.concatenate([[1.0], np.sqrt(np.mean(states**2, axis=0))])
    flow = np.stack([basis[mesh.size :], basis.take(mesh.owners[mesh.rim_faces], axis=0)])
    flow *= amplitudes
    velocity_types, pressure_types = condition_types(work, snapshot)
    return classify(mesh, velocity_types, pressure_types, flow)


def convection_scheme(work: Workspace) -> str:
    """The paper's Cartesian form has central differences."""
    if work.settings.space == "cartesian":
        return "linear"
    case = work.case
    return work.settings.convection_scheme or on_root(work.comm, lambda: read_convection_scheme(case))


def discretise(work: Workspace) -> tuple[Space, Floats, Floats | None]:
    """The space, the basis extended on it, and the mean eddy viscosity if the settings ask for it."""
    eddy = None
    if work.settings.eddy_viscosity:
        if not work.has_field("nut", work.fit_snapshots()):
            raise FoamromError(f"{work.case.path}: eddyViscosity is on, but there is no nut. Turn it off.")
        eddy = mean_field(work, "nut")[:, 0]
    if not isinstance(sampling := work.sampling, GridSampling):
        return *_finite_volumes(work), eddy
    space = cartesian_space(work.comm, sampling.grid, sampling.indices)
    basis = space.ghosts.extend(flow_components(work.mesh, sampling.sample(work.extended("pod", "U"))))
    return space, basis, None if eddy is None else space.ghosts.extend(sampling.sample(eddy))


def _finite_volumes(work: Workspace) -> tuple[Space, Floats]:
    mesh, basis = work.mesh, work.extended("pod", "U")
    conditions = boundary_conditions(work, basis, work.training.main)
    space = finite_volume_space(mesh, conditions.fixed, conditions.slipping)
    # The basis keeps its own values where they are prescribed, and follows the conditions elsewhere.
    basis, prescribed = flow_components(mesh, basis), space.size + conditions.fixed
    values = basis[prescribed]
    space.ghosts.fill(basis)[prescribed] = values
    space = replace(space, upwinding=upwinding(mesh, space.gradient, basis[:, :, 0], convection_scheme(work)))
    if work.settings.pressure_projection:
        from foamrom.space.projection import with_projection  # pyamg takes a while to import.

        space = with_projection(space, mesh, conditions.fixed_pressure, _driving_pressures(work, conditions))
    return space, basis


def _driving_pressures(work: Workspace, conditions: Conditions) -> Floats | None:
    """The mean of p where the boundary fixes it, unless that is the same everywhere."""
    snapshots, rows = work.fit_snapshots(), work.mesh.size + conditions.fixed_pressure
    if not work.has_field("p", snapshots):
        return None
    lowest, highest = work.comm.extremes(read_extended(work.mesh, *snapshots[-1], "p")[rows, 0])
    return mean_field(work, "p")[rows, 0] if highest > lowest else None


def unsteady_pressure_patches(work: Workspace, main: Series) -> list[str]:
    """Those whose condition is a function of time, and whose values differ between a few training snapshots."""
    times, mesh = main.times[main.windows.fit], work.mesh
    types = condition_types(work, (work.case, times[-1]))[1]
    names = [name for name, kind in types.items() if kind.startswith(("uniform", "coded", "timeVarying", "expr"))]
    if not names:
        return []
    chosen = (times[0], times[len(times) // 3], times[-1])
    spread = np.ptp([read_extended(mesh, work.case, time, "p")[mesh.size :] for time in chosen], axis=0)
    return [name for name in names if work.comm.sum(float(spread[mesh.ghosts_on([name])].sum())) > 0]
