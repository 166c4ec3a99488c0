"""What the boundary of a case does, going by its conditions and the values that they stored."""

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.training import Series
from foamrom.discretisation.finite_volume.conditions import VelocityConditions, classify, unsupported_patches
from foamrom.discretisation.finite_volume.gauss import unit_normals
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import Snapshot, read_extended
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.preparation.snapshots import SnapshotReader

# The name under which the POD stage keeps each boundary face's kind of condition.
_KINDS = "U.conditions"


def refuse_unsupported_patches(reader: SnapshotReader, snapshot: Snapshot) -> None:
    if found := unsupported_patches(reader.mesh, *(reader.condition_types(name, snapshot) for name in ("U", "p"))):
        raise FoamromError(
            f"{snapshot[0].path}: finite volumes cannot handle patch {', '.join(found)}. Use -space cartesian."
        )


def velocity_conditions(reader: SnapshotReader, case: Case, series: Series, basis: Floats) -> VelocityConditions:
    """`basis` is the mean and the modes on the mesh."""
    mesh, window = reader.mesh, series.windows.basis
    amplitudes = np.concatenate([[1.0], np.sqrt(np.mean(series.reference.states[window] ** 2, axis=0))])
    flow = np.stack([basis[mesh.size :], basis.take(mesh.owners[mesh.boundary_faces], axis=0)])
    flow *= amplitudes
    return classify(mesh, reader.condition_types("U", (case, series.times[window][-1])), flow)


def save_conditions(folder: FieldFolder, mesh: LocalMesh, conditions: VelocityConditions) -> None:
    folder.save(mesh, _KINDS, np.concatenate([np.full(mesh.size, -1.0), conditions.kinds])[:, None, None])


def load_conditions(folder: FieldFolder, mesh: LocalMesh) -> VelocityConditions:
    return VelocityConditions(folder.load(mesh, _KINDS)[mesh.size :, 0, 0].astype(int))


def unsteady_pressure_patches(reader: SnapshotReader, case: Case, series: Series) -> list[str]:
    """Those whose condition is a function of time, and whose values differ between a few training snapshots."""
    times, mesh = series.times[series.windows.fit], reader.mesh
    types = reader.condition_types("p", (case, times[-1]))
    names = [name for name, kind in types.items() if kind.startswith(("uniform", "coded", "timeVarying", "expr"))]
    if not names:
        return []
    chosen = (times[0], times[len(times) // 3], times[-1])
    spread = np.ptp([read_extended(mesh, case, time, "p")[mesh.size :] for time in chosen], axis=0)
    return [name for name in names if mesh.comm.sum(float(spread[mesh.ghosts_on([name])].sum())) > 0]


def reference_speed(mesh: LocalMesh, mean: Floats) -> float:
    """The largest mean speed on an inlet or a moving wall; without either, the largest anywhere."""
    on_boundary = mean[mesh.size :]
    speeds = np.linalg.norm(on_boundary, axis=1)
    driving = (mesh.boundary.patches >= 0) & (np.sum(on_boundary * unit_normals(mesh), axis=1) < -0.1 * speeds)
    driving[mesh.ghosts_on([patch.name for patch in mesh.patches if patch.type == "wall"])] = True
    if driven := max(mesh.comm.all_gather(float(speeds[driving].max(initial=0.0)))):
        return driven
    return max(mesh.comm.all_gather(float(np.linalg.norm(mean, axis=1).max(initial=0.0)))) or 1.0
