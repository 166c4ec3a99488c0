"""Windows, mean, modes and singular values."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.basis.training import Training
from foamrom.basis.tuning import DEFAULT_MODES, LARGE_TRUNCATION
from foamrom.discretisation.cartesian.sampling import GridSampling, Sampling
from foamrom.discretisation.mesh.local_mesh import LocalMesh, cell_count
from foamrom.discretisation.mesh.mesh_fields import Snapshot, subdomain_rows
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.openfoam.setup.rotation import RotatingZone
from foamrom.parallel.communicator import on_root
from foamrom.parallel.threads import thread_map
from foamrom.progress import listener
from foamrom.views.files import write_image
from foamrom.views.terminal import input_text
from foamrom.workflow.budget import require_disk
from foamrom.workflow.cache.archives import FieldFolder
from foamrom.workflow.postprocessing.field_writer import start_result_case
from foamrom.workflow.postprocessing.stored_basis import further_label
from foamrom.workflow.preparation.boundaries import (
    boundary_flow,
    reference_speed,
    refuse_unsupported_patches,
    save_conditions,
    unsteady_pressure_patches,
    velocity_conditions,
)
from foamrom.workflow.preparation.case_pod import CasePod, pod_of_cases
from foamrom.workflow.preparation.cases import TrainingCase, about_case, check_matching, fingerprint, read_viscosities
from foamrom.workflow.preparation.other_fields import field_warnings
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.results import POD, Outcome
from foamrom.workflow.settings.layers import Settings
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    cases = work.open_cases()
    viscosities = read_viscosities(cases, work.comm) if cases[1:] else []
    is_alike = len(set(viscosities)) < len(viscosities), work.settings.hold_out_is_given and bool(cases[1:])
    transport = cases[0].transport
    names = [VELOCITY, *(scalar.field for scalar in transport.scalars)]
    buoyant = transport.buoyancy and transport.buoyancy.field
    motions = on_root(work.comm, lambda: [_motion(item, zone) for item in cases for zone in item.rotating_zones])
    return fingerprint(cases, names, work.comm), [item.warnings for item in cases], is_alike, buoyant, motions


def _motion(item: TrainingCase, zone: RotatingZone) -> Any:
    times = [time.value for time in item.times]
    about = zone.name, zone.cell_zones, zone.origin, zone.axis, zone.still_patches, zone.stated.file
    return about, zone.speeds(times).tolist(), zone.angles(times).tolist() if zone.moves_mesh else None


def run(work: Workspace) -> Outcome[Training]:
    cases = work.open_cases()
    reader = work.snapshot_reader()
    settings = work.settings
    case = cases[0].case
    mesh = reader.mesh
    if settings.space == "mesh":
        refuse_unsupported_patches(reader, case)
    check_matching(cases, mesh)
    sampling = work.build_sampling()
    _require_disk(mesh, sampling, settings)
    pod = pod_of_cases(cases, reader, sampling, settings)
    snapshots = [(case, time) for time in case.times[pod.series[0].windows.fit]]
    flow = boundary_flow(mesh, pod, pod.parts[0])
    conditions = velocity_conditions(reader, snapshots, flow)
    training = Training(
        pod.series,
        pod.combination.singular_values,
        points=mesh.comm.sum(len(sampling.volumes)),
        dimensions=len(mesh.axes),
        volume=mesh.comm.sum(sampling.volumes.sum()),
        speed=reference_speed(mesh, pod.parts[0].basis[:, :, 0], flow, conditions),
        time_scale=pod.time_scale,
        inputs=pod.inputs,
        pressure_patches=pod.findings.pressure_patches,
        planned=pod.decisions,
        planned_blocks=tuple(part.block for part in pod.parts if part not in pod.passive),
        weights={part.block.name: part.weight for part in pod.parts},
        passive=tuple(part.block for part in pod.passive),
        shafts=pod.shafts,
    )
    _write_modes(reader, snapshots[-1], sampling, pod, work.fields(POD), work.products(POD) / "modes")
    notes = pod.findings.notes if pod.inputs or pod.findings.outcomes else []
    for text in (*notes, *map(input_text, map(asdict, pod.inputs))):
        listener().say(text)
    modes = "modes to choose from" if pod.decisions.has_spare_modes else "modes"
    listener().say(f"{training.modes} {modes}, with a truncation error of {pod.combination.truncation_error:.3%}.")
    save_conditions(work.fields(POD), mesh, VELOCITY, conditions)
    for note in conditions.notes if settings.space == "mesh" else ():
        listener().say(note)
    unsteady = {VELOCITY: conditions.unsteady, PRESSURE: unsteady_pressure_patches(reader, snapshots)}
    warnings = _warnings(cases, pod, unsteady)
    warnings += [text for part in pod.parts for text in field_warnings(reader, part.block.field, snapshots)]
    about = {"case": str(case.path), "space": settings.space, "cells": cell_count(mesh)}
    return Outcome(training, about | _summary(training, pod, sampling) | {"warnings": warnings})


def _require_disk(mesh: LocalMesh, sampling: Sampling, settings: Settings) -> None:
    """For the basis: as this stage stores it, in modes/, and on a grid."""
    rows = 2 * len(mesh.centres) + (sampling.grid.size // mesh.comm.size if isinstance(sampling, GridSampling) else 0)
    needed = 24 * rows * (1 + (settings.modes or DEFAULT_MODES[0]))
    require_disk(mesh.comm, Path(settings.output), needed, "Give fewer -modes")


def _write_modes(
    reader: SnapshotReader, snapshot: Snapshot, sampling: Sampling, pod: CasePod, stored: FieldFolder, folder: Path
) -> None:
    mesh = reader.mesh
    targets = start_result_case(snapshot[0], mesh, folder)
    on_grid: dict[str, np.ndarray] = {}
    for part in pod.parts:
        block = part.block
        kinds = ["Mean", *(f"Lift_{item.name}" for item in pod.inputs), *(f"Mode{k + 1}" for k in range(block.modes))]
        names = [block.name + kind for kind in kinds]
        angles = 1 + len(pod.inputs) + np.arange(0 if part in pod.passive else 2 * len(pod.shafts))
        written = np.delete(np.arange(len(names)), angles)
        dimensions = tuple(map(float, reader.sample(block.field, snapshot).dimensions))
        for subdomain, rows in subdomain_rows(mesh, part.basis):
            # ParaView skips time 0 by default.
            time = targets[subdomain.index] / "1"
            jobs = [partial(np.save, stored.file(block.name, subdomain.index), rows)]
            jobs += [partial(subdomain.write, time / names[k], dimensions, rows[:, :, k]) for k in written]
            thread_map(lambda job: job(), jobs)
        for subdomain, rows in subdomain_rows(mesh, part.further) if part.further_views else ():
            # They are a small part of a field, and are read for every few times that are written.
            np.save(stored.file(further_label(block.name), subdomain.index), rows.astype(np.float32))
        if isinstance(sampling, GridSampling):
            on_grid |= dict(zip(names, np.moveaxis(sampling.sample(part.basis), 2, 0), strict=True))
    if isinstance(sampling, GridSampling):
        on_grid["fluid"] = np.ones(len(sampling.indices))
        write_image(folder / "modes.vti", mesh.comm, sampling.grid, sampling.indices, on_grid)


def _warnings(cases: Sequence[TrainingCase], pod: CasePod, unsteady: Mapping[str, Sequence[str]]) -> list[str]:
    warnings = [
        about_case(cases, number, warning)
        for number, (item, series) in enumerate(zip(cases, pod.series, strict=True))
        for warning in (*item.warnings, *series.windows.warnings)
    ]
    warnings += pod.findings.warnings if pod.decisions.takes_inputs or pod.inputs else []
    taken = {
        *pod.findings.outcomes,
        *pod.findings.turning,
        *(item.patch for item in pod.inputs if not item.quantity),
        *(pod.findings.explained if pod.decisions.takes_inputs and pod.inputs else ()),
    }
    at_rest = {signal.patch for signal in pod.findings.signals if not signal.quantity}
    for name, varying in unsteady.items():
        if patches := [patch for patch in varying if patch not in taken | at_rest]:
            warnings.append(
                f"The boundary values of {name} vary in time on patch {', '.join(patches)}. They vary in too many "
                "ways to be inputs, so the model has no input for them: at best it repeats the variation that it saw."
            )
    if (missed := pod.combination.truncation_error) > LARGE_TRUNCATION:
        warnings.append(
            f"The {pod.combination.modes} modes miss {missed:.1%} of the fluctuation energy. Give more -modes."
        )
    return warnings


def _summary(training: Training, pod: CasePod, sampling: Sampling) -> dict[str, Any]:
    seconds = training.own.seconds
    windows = training.own.windows
    spans = {"basis": windows.basis, "fit": windows.fit, "heldOut": windows.held_out}
    grid = sampling.grid if isinstance(sampling, GridSampling) else None
    return {
        "points": training.points,
        "dimensions": training.dimensions,
        "grid": grid and {name: getattr(grid, name).tolist() for name in ("origin", "spacing", "counts")},
        "modes": training.modes,
        "scalars": [part.block.field for part in pod.parts[1:]],
        "inputs": [asdict(item) for item in training.inputs],
        "regime": windows.regime,
        "period": windows.period,
        "times": {name: seconds[at][[0, -1]].tolist() if len(seconds[at]) else None for name, at in spans.items()},
        "truncationError": pod.combination.truncation_error,
        "referenceSpeed": training.speed,
    }
