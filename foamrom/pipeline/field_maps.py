"""Everything beside U that follows from the reduced state: other fields, forces and probes."""

from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.outputs import Outputs
from foamrom.parallel.failure import on_root
from foamrom.pipeline.outputs import FORCE_NAMES, ForceFrame, force_frame, locate_probes, probe_rows
from foamrom.pipeline.snapshots import combined, mean_field
from foamrom.pipeline.stored import write_arrays
from foamrom.pipeline.workspace import Workspace
from foamrom.progress import listener
from foamrom.reduction.field_map import fit_field_map
from foamrom.space.forces import pressure_loads, viscous_loads
from foamrom.space.mesh_fields import subdomain_rows


def field_names(work: Workspace) -> list[str]:
    """p where the case has it, and those asked for."""
    snapshots, asked = work.fit_snapshots(), [name for name in work.settings.fields or () if name != "U"]
    for name in asked:
        if not work.has_field(name, snapshots):
            stored = ", ".join(sorted(work.case.field_names(work.training.main.times[-1])))
            raise FoamromError(f"{work.case.path}: the snapshots have no field '{name}'. They have {stored}.")
    return list(dict.fromkeys(["p"] * work.has_field("p", snapshots) + asked))


def fit_maps(work: Workspace) -> tuple[Outputs, dict[str, Any]]:
    """Store each field's map. Returns the outputs, and this part of the summary."""
    mesh, snapshots, names = work.mesh, work.fit_snapshots(), field_names(work)
    states = np.vstack([series.reference.states[series.windows.fit] for series in work.training.series])
    field_map = on_root(work.comm, lambda: fit_field_map(states))
    on_root(work.comm, lambda: write_arrays(work.work("fit") / "features.npz", features=field_map.features))
    features, probes = field_map.features.T, locate_probes(work)

    basis = work.extended("pod", "U")
    linear = np.eye(basis.shape[2], features.shape[1])
    frame = force_frame(work, basis[:, :, 0]) if "p" in names else None
    loads = _viscous_loads(work, frame, basis) @ linear if frame else np.zeros((2, 6, 0))
    rows = {name: row @ linear for name, row in probe_rows(mesh, probes, "U", basis).items()}
    del basis
    if "p" not in names:
        listener().say("The snapshots have no p, so neither pressure nor forces are predicted.")

    dimensions = {}
    for name in names:
        fields = combined(work, name, field_map.weights)
        dimensions[name] = [float(power) for power in work.sample_field(name, snapshots[-1]).dimensions]
        for subdomain, values in subdomain_rows(mesh, fields):
            np.save(work.rows_file("fit", name, subdomain.index), values)
        rows |= {label: row @ features for label, row in probe_rows(mesh, probes, name, fields).items()}
        if frame and name == "p":
            loads[0] += pressure_loads(mesh, frame.ghosts, frame.centre, fields) @ features

    labels = sorted(rows, key=lambda label: int(label.split("_")[0].removeprefix("probe")))
    coefficients = np.zeros((2, len(rows), features.shape[1]))
    for place, label in enumerate(labels):
        coefficients[0, place] = rows[label]
    if frame:
        labels = [*FORCE_NAMES, *labels]
        coefficients = np.hstack([[frame.with_coefficients(part) for part in loads], coefficients])
    summary = {
        "fields": {name: {"dimensions": dimensions[name]} for name in names},
        "forces": frame and frame.entries,
    }
    return Outputs(tuple(labels), coefficients), summary


def _viscous_loads(work: Workspace, frame: ForceFrame, basis: Floats) -> Floats:
    """Shape (2, 6, r + 1): those of the walls' mean eddy viscosity, then those of a unit viscosity."""
    mesh, eddy = work.mesh, np.zeros(len(frame.ghosts))
    if work.has_field("nut", work.fit_snapshots()):
        eddy = mean_field(work, "nut")[mesh.size + frame.ghosts, 0]
    return np.array([viscous_loads(mesh, frame.ghosts, frame.centre, basis, nu) for nu in (eddy, np.ones_like(eddy))])
