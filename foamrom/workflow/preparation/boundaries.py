"""What the boundary of a case does, going by its conditions and the values that they stored."""

from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.finite_volume.conditions import VelocityConditions, classify, unsupported_patches
from foamrom.discretisation.finite_volume.gauss import unit_normals
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import Snapshot, read_extended
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.workflow.cache.archives import FieldFolder
from foamrom.workflow.preparation.case_pod import BlockPod, CasePod
from foamrom.workflow.preparation.snapshots import SnapshotReader


def refuse_unsupported_patches(reader: SnapshotReader, case: Case) -> None:
    snapshots = [(case, time) for time in case.times]
    types = (reader.condition_types(name, snapshots) for name in (VELOCITY, PRESSURE))
    if patches := ", ".join(unsupported_patches(reader.mesh, *types)):
        raise FoamromError(f"{case.path}: finite volumes cannot handle patch {patches}. Use -space cartesian.")


def boundary_flow(mesh: LocalMesh, pod: CasePod, part: BlockPod) -> Floats:
    """The basis, each field times its RMS factor, on the ghosts and in their cells: (2, ghosts, components, fields)."""
    runs = [one.states[series.windows.basis] for one, series in zip(part.references, pod.series, strict=True)]
    states = np.vstack(runs) if pod.decisions.pools_runs else runs[0]
    swings = [(item.high - item.low) / np.sqrt(8) for item in pod.inputs]
    amplitudes = np.concatenate([[1.0], swings, np.sqrt(np.mean(states**2, axis=0))])
    return amplitudes * np.stack([part.basis[mesh.size :], part.basis.take(mesh.owners[mesh.boundary_faces], axis=0)])


def velocity_conditions(reader: SnapshotReader, snapshots: Sequence[Snapshot], flow: Floats) -> VelocityConditions:
    """The patches whose values are unknown have their cells'."""
    unknown = reader.unknown_values(VELOCITY, snapshots[-1])
    velocity, pressure = (reader.condition_types(name, snapshots) for name in (VELOCITY, PRESSURE))
    velocity = {patch: "zeroGradient" if patch in unknown else kind for patch, kind in velocity.items()}
    return classify(reader.mesh, velocity, pressure, flow)


def save_conditions(folder: FieldFolder, mesh: LocalMesh, block: str, conditions: VelocityConditions) -> None:
    rows = np.full((len(mesh.centres), 1, 2), -1.0)
    rows[mesh.size :, 0] = np.column_stack([conditions.kinds, conditions.slip_shares])
    folder.save(mesh, f"{block}.conditions", rows)


def load_conditions(folder: FieldFolder, mesh: LocalMesh, block: str = VELOCITY) -> VelocityConditions:
    kinds, shares = folder.load(mesh, f"{block}.conditions")[mesh.size :, 0].T
    return VelocityConditions(kinds.astype(int), shares)


def unsteady_pressure_patches(reader: SnapshotReader, snapshots: Sequence[Snapshot]) -> list[str]:
    """Those whose condition is a function of time, and whose values differ between a few training snapshots."""
    types = reader.condition_types(PRESSURE, snapshots)
    names = [name for name, kind in types.items() if kind.startswith(("uniform", "coded", "timeVarying", "expr"))]
    if not names:
        return []
    mesh = reader.mesh
    field = reader.solved_pressure(snapshots)
    held = reader.holding(field, snapshots)
    chosen = (snapshots[held[k]] for k in (0, len(held) // 3, -1))
    spread = np.ptp([read_extended(mesh, *snapshot, field)[mesh.size :] for snapshot in chosen], axis=0)
    return [name for name in names if mesh.comm.sum(float(spread[mesh.ghosts_on([name])].sum())) > 0]


def reference_speed(mesh: LocalMesh, mean: Floats, flow: Floats, conditions: VelocityConditions) -> float:
    """The largest speed on an inlet or a moving wall; without either, the largest anywhere.

    It is the mean's, or the amplitude of a prescribed swing if that is larger.
    """
    steady = np.linalg.norm(flow[0, :, :, 0], axis=1)
    swing = np.sqrt(2 * np.sum(flow[0, :, :, 1:] ** 2, axis=(1, 2)))
    inflow = (mesh.boundary.patches >= 0) & (np.sum(flow[0, :, :, 0] * unit_normals(mesh), axis=1) < -0.1 * steady)
    speeds = np.concatenate([steady[inflow], steady[conditions.fixed], swing[conditions.fixed]])
    driven, anywhere = (
        max(mesh.comm.all_gather(float(part.max(initial=0.0)))) for part in (speeds, np.linalg.norm(mean, axis=1))
    )
    return driven if driven > 1e-3 * anywhere else anywhere or 1.0


def solid_walls(mesh: LocalMesh, mean: Floats, conditions: VelocityConditions, speed: float) -> list[str]:
    """The patches of type wall that the fluid sticks to and does not pass through."""
    through = np.abs(np.sum(mean[mesh.size :] * unit_normals(mesh), axis=1)) > 0.01 * speed
    holds = np.isin(np.arange(mesh.halo.size), conditions.fixed)
    holds[conditions.slipping] = conditions.slip_shares[conditions.slipping] < 0.999
    walls = [patch.name for patch in mesh.patches if patch.type == "wall"]
    faces = (mesh.ghosts_on([name]) for name in walls)
    counts = [mesh.comm.sum(np.array([np.sum(holds[at] & ~through[at]), len(at)])) for at in faces]
    return [name for name, (solid, total) in zip(walls, counts, strict=True) if 2 * solid > total]
