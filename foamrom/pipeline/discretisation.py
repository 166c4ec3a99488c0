"""From the stored basis to the space and fields that assembly and the general APG work on."""

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.pipeline.workspace import Snapshot, Workspace
from foamrom.reduction.snapshots import combine
from foamrom.space.conditions import Conditions, classify, unsupported_patches
from foamrom.space.space import Space


def condition_types(work: Workspace, snapshot: Snapshot) -> list[dict[str, str]]:
    """By patch, for U and for p. Those of p are empty where the case keeps no pressure."""
    fields = [work.sample_field(n, snapshot) if work.has_field(n, [snapshot]) else None for n in ("U", "p")]
    return [
        {p.name: field.patches[p.name].type for p in work.mesh.patches} if field else {} for field in fields
    ]


def refuse_unsupported_patches(work: Workspace, snapshot: Snapshot) -> None:
    if work.settings.space == "mesh" and (
        found := unsupported_patches(work.mesh, *condition_types(work, snapshot))
    ):
        raise FoamromError(
            f"{work.case.path}: finite volumes cannot handle patch {', '.join(found)}. Use -space cartesian."
        )


def boundary_conditions(work: Workspace, basis: Floats, states: Floats, snapshot: Snapshot) -> Conditions:
    """`basis` is the mean and the modes on the mesh, and `states` those of the basis snapshots."""
    mesh = work.mesh
    amplitudes = np.concatenate([[1.0], np.sqrt(np.mean(states**2, axis=0))])
    flow = np.stack([basis[mesh.size :], basis[mesh.owners[mesh.rim_faces]]]) * amplitudes
    return classify(mesh, *condition_types(work, snapshot), flow=flow)


def mean_field(work: Workspace, name: str) -> Floats:
    """Over the fit window: shape (n + ghosts, components)."""
    snapshots = work.fit_snapshots()
    weights = np.full((len(snapshots), 1), 1 / len(snapshots))
    return combine(work.stream(name, snapshots, f"Averaging {name}"), weights)[..., 0]


def discretise(work: Workspace) -> tuple[Space, Floats, Floats | None]:
    """The space, the basis extended on it, and the mean eddy viscosity if the settings ask for it."""
    sampling, main = work.sampling, work.training.main
    if work.settings.eddy_viscosity and not work.has_field("nut", work.fit_snapshots()):
        raise FoamromError(
            f"{work.case.path}: eddyViscosity is on, but the snapshots have no nut. Turn it off."
        )
    basis, window = work.extended("pod", "U"), main.windows.basis
    conditions = boundary_conditions(
        work, basis, main.reference.states[window], (work.case, main.times[window][-1])
    )
    space = sampling.space(conditions)
    eddy = (
        sampling.extend_scalar(space, mean_field(work, "nut"))[:, 0] if work.settings.eddy_viscosity else None
    )
    return space, sampling.extend_basis(space, basis), eddy
