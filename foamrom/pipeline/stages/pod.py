"""Windows, mean, modes and singular values."""

from functools import partial
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.parallel.failure import on_root
from foamrom.parallel.threads import thread_map
from foamrom.pipeline.budget import require_disk
from foamrom.pipeline.decomposition import decompose_cases
from foamrom.pipeline.discretisation import boundary_conditions, refuse_unsupported_patches, unsteady_pressure_patches
from foamrom.pipeline.inputs import about_case, fingerprint
from foamrom.pipeline.matching import check_matching
from foamrom.pipeline.result_case import VELOCITY_DIMENSIONS, start_result_case
from foamrom.pipeline.training import Training, save_training
from foamrom.pipeline.workspace import Workspace
from foamrom.progress import listener
from foamrom.reduction.pod import DEFAULT_MODES, Combination
from foamrom.reduction.windows import training_count
from foamrom.space.finite_volume import unit_normals
from foamrom.space.image_file import write_image
from foamrom.space.local_mesh import LocalMesh, cell_count
from foamrom.space.mesh_fields import subdomain_rows
from foamrom.space.sampling import GridSampling

NEEDS = ()
# Modes that miss more of the energy than this leave out much of the flow.
_LARGE_TRUNCATION = 0.02


def depends_on(work: Workspace) -> Any:
    return fingerprint(work.inputs, ["U"], work.comm), [item.warnings for item in work.inputs]


def compute(work: Workspace) -> dict[str, Any]:
    inputs, comm, settings = work.inputs, work.comm, work.settings
    last_training = max(training_count(len(inputs[0].times), settings.hold_out) - 1, 0)
    refuse_unsupported_patches(work, (work.case, inputs[0].times[last_training]))
    check_matching(inputs, work.mesh)
    _require_disk(work)
    found = decompose_cases(work, last_training)
    basis, combination = found.basis, found.combination
    training = Training(
        found.series,
        combination.singular_values,
        points=comm.sum(len(work.sampling.volumes)),
        dimensions=len(work.mesh.axes),
        volume=comm.sum(work.sampling.volumes.sum()),
        speed=_reference_speed(work.mesh, basis[:, :, 0]),
    )
    on_root(comm, lambda: save_training(work.work("pod"), training))
    _write_basis(work, basis)
    listener().say(f"{combination.modes} modes, with a truncation error of {combination.truncation_error:.3%}.")
    warnings = _warnings(work, training, basis, combination)
    return _summary(work, training, combination) | {"warnings": warnings}


def _require_disk(work: Workspace) -> None:
    """For the basis: as this stage stores it, in modes/, and on a grid."""
    rows = 2 * len(work.mesh.centres) + len(work.sampling.volumes) * isinstance(work.sampling, GridSampling)
    needed = 24 * rows * (1 + (work.settings.modes or DEFAULT_MODES[0]))
    require_disk(work.comm, work.store.folder, needed, "Give fewer -modes")


def _reference_speed(mesh: LocalMesh, mean: Floats) -> float:
    """The largest mean speed on an inlet or a moving wall; without either, the largest anywhere."""
    on_rim = mean[mesh.size :]
    speeds = np.linalg.norm(on_rim, axis=1)
    driving = (mesh.rim.patches >= 0) & (np.sum(on_rim * unit_normals(mesh), axis=1) < -0.1 * speeds)
    driving[mesh.ghosts_on([patch.name for patch in mesh.patches if patch.type == "wall"])] = True
    if driven := max(mesh.comm.all_gather(float(speeds[driving].max(initial=0.0)))):
        return driven
    return max(mesh.comm.all_gather(float(np.linalg.norm(mean, axis=1).max(initial=0.0)))) or 1.0


def _write_basis(work: Workspace, basis: Floats) -> None:
    mesh, sampling, folder = work.mesh, work.sampling, work.path("pod", "modes")
    names = ["UMean", *(f"UMode{k}" for k in range(1, basis.shape[2]))]
    targets = start_result_case(work, folder)
    for subdomain, rows in subdomain_rows(mesh, basis):
        # ParaView skips time 0 by default.
        time = targets[subdomain.index] / "1"
        jobs = [partial(np.save, work.rows_file("pod", "U", subdomain.index), rows)]
        jobs += [partial(subdomain.write, time / n, VELOCITY_DIMENSIONS, rows[:, :, k]) for k, n in enumerate(names)]
        thread_map(lambda job: job(), jobs)
    if isinstance(sampling, GridSampling):
        sampled = sampling.sample(basis)
        fields = {name: sampled[:, :, k] for k, name in enumerate(names)}
        write_image(folder / "modes.vti", work.comm, sampling.grid, sampling.indices, fields)


def _warnings(work: Workspace, training: Training, basis: Floats, combination: Combination) -> list[str]:
    inputs, conditions = work.inputs, boundary_conditions(work, basis, training.main)
    for note in conditions.notes if work.settings.space == "mesh" else ():
        listener().say(note)
    warnings = [
        about_case(inputs, number, warning)
        for number, (item, series) in enumerate(zip(inputs, training.series, strict=True))
        for warning in (*item.warnings, *series.windows.warnings)
    ]
    for name, patches in (("U", conditions.unsteady), ("p", unsteady_pressure_patches(work, training.main))):
        if patches:
            warnings.append(
                f"The boundary values of {name} vary in time on patch {', '.join(patches)}. The model has no "
                "input for them: at best it repeats the variation that it saw."
            )
    if combination.truncation_error > _LARGE_TRUNCATION:
        warnings.append(
            f"The {combination.modes} modes miss {combination.truncation_error:.1%} of the fluctuation energy. "
            "Give more -modes."
        )
    return warnings


def _summary(work: Workspace, training: Training, combination: Combination) -> dict[str, Any]:
    main, sampling = training.main, work.sampling
    spans = {"basis": main.windows.basis, "fit": main.windows.fit, "heldOut": main.windows.held_out}
    grid = sampling.grid if isinstance(sampling, GridSampling) else None
    return {
        "case": str(work.case.path),
        "space": work.settings.space,
        "cells": cell_count(work.mesh),
        "points": training.points,
        "dimensions": training.dimensions,
        "grid": grid and {name: getattr(grid, name).tolist() for name in ("origin", "spacing", "counts")},
        "modes": combination.modes,
        "regime": main.windows.regime,
        "period": main.windows.period,
        "times": {
            name: main.seconds[span][[0, -1]].tolist() if main.times[span] else None for name, span in spans.items()
        },
        "truncationError": combination.truncation_error,
        "referenceSpeed": training.speed,
    }
