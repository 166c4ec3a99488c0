"""What a case holds, and what would stop a model of it."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.discretisation.mesh.local_mesh import NO_AXES, LocalMesh, cell_count, load_local_mesh
from foamrom.errors import FoamromError, explained
from foamrom.limits import MAX_PREDICTED_TIMES, MAX_WRITTEN_TIMES
from foamrom.model.variables import VISCOSITY
from foamrom.openfoam.case.directory import Case, case_folder
from foamrom.openfoam.names import EDDY_VISCOSITY, PRESSURE, VELOCITY
from foamrom.openfoam.setup.physics import Physics, inspect_physics, viscosity_of
from foamrom.parallel.communicator import failing_together, on_each, on_root, world
from foamrom.parallel.threads import single_threaded_blas
from foamrom.progress import Listener, listening
from foamrom.signals.tuning import MIN_SNAPSHOTS
from foamrom.workflow.commands.described_equations import describe
from foamrom.workflow.postprocessing.derived_fields import require_fields
from foamrom.workflow.postprocessing.forces import require_patches
from foamrom.workflow.postprocessing.output_maps import locate_probes
from foamrom.workflow.postprocessing.scenario import count_times
from foamrom.workflow.preparation.boundaries import refuse_unsupported_patches
from foamrom.workflow.preparation.case_equation import time_stepping, wants_eddy_viscosity
from foamrom.workflow.preparation.case_pod import pod_of_cases
from foamrom.workflow.preparation.cases import (
    check_matching,
    open_selected,
    open_training_cases,
    read_viscosities,
    with_used_times,
)
from foamrom.workflow.preparation.hydrostatics import weight_warnings
from foamrom.workflow.preparation.other_fields import field_warnings
from foamrom.workflow.preparation.snapshots import SnapshotReader, choose_sampling
from foamrom.workflow.settings.layers import Settings, dictionary_layer, resolve


def info(case: str | os.PathLike[str] = ".") -> dict[str, Any]:
    """Reads the mesh and the snapshots as `run` would. `problems` lists what would stop a model."""
    comm = world()
    with failing_together(comm), explained(), single_threaded_blas(), listening(Listener()):
        problems: list[str] = []
        folder = on_root(comm, lambda: case_folder(case))
        settings = resolve(folder, {}, {})
        with _noting(problems):
            settings = resolve(folder, on_root(comm, lambda: dictionary_layer(folder)), {})
        whole = used = open_selected(folder, settings.time, comm)
        with _noting(problems):
            used = on_root(comm, lambda: with_used_times(whole, settings.time))
        mesh = load_local_mesh(used, comm)
        physics = on_root(comm, lambda: inspect_physics(used, settings.transport))
        about = on_root(comm, lambda: _about(whole, used, physics, settings))
        problems = about["problems"] + problems + ([] if mesh.axes else [NO_AXES])
        conditions: dict[str, str] = {}
        with _noting(problems):
            conditions = on_each(comm, lambda: _conditions(used, mesh))[0]
        if not problems:
            with _noting(problems), tempfile.TemporaryDirectory() as scratch:
                _rehearse(SnapshotReader(mesh, Path(scratch)), folder, physics, settings, about)
        sizes = {
            "cells": cell_count(mesh),
            "volume": float(comm.sum(mesh.volumes.sum())),
            "dimensions": len(mesh.axes),
            "box": mesh.box.tolist(),
            "patches": {
                patch.name: {"type": patch.type, VELOCITY: conditions.get(patch.name)} for patch in mesh.patches
            },
        }
        return {"case": str(used.path)} | sizes | about | {"problems": list(dict.fromkeys(problems))}


def _about(whole: Case, used: Case, physics: Physics, settings: Settings) -> dict[str, Any]:
    problems = list(physics.refusals)
    nu = settings.case_nu
    with _noting([] if physics.refusals else problems):
        nu = nu or viscosity_of(used, physics.transport)
    if len(used.times) < MIN_SNAPSHOTS and not physics.refusals:
        problems.append(
            f"Too few snapshots: {len(used.times)} with U, where a model needs {MIN_SNAPSHOTS} or more. "
            "Run the solver for longer, or write more often."
        )
    return {
        VISCOSITY: nu,
        "times": [time.value for time in whole.times],
        "fields": sorted(used.field_names(used.times[-1])) if used.times else [],
        "layout": used.layout,
        "subdomains": used.subdomains,
        **describe(used, physics, nu, settings),
        "regime": None,
        "period": None,
        "inputs": [],
        "notes": list(used.notes),
        "warnings": [*used.warnings, *physics.warnings],
        "problems": problems,
    }


def _rehearse(
    reader: SnapshotReader, folder: Path, physics: Physics, settings: Settings, about: dict[str, Any]
) -> None:
    """All that `run` does with the files, up to the modes. What it learns goes into `about`."""
    mesh = reader.mesh
    cases = open_training_cases(folder, settings, mesh.comm)
    case = cases[0].case
    transport = cases[0].transport
    # Scalars that the runs do not all store have been left out by now.
    further = [text for text in cases[0].warnings if text not in about["warnings"]]
    physics = replace(physics, transport=transport, warnings=(*physics.warnings, *further))
    about |= on_root(mesh.comm, lambda: describe(case, physics, about[VISCOSITY], settings))
    about["warnings"] += further
    about["notes"] = list(case.notes)
    if settings.space == "mesh":
        refuse_unsupported_patches(reader, case)
    check_matching(cases, mesh)
    read_viscosities(cases, mesh.comm)
    if not settings.start:  # From there, endTime may be a duration.
        count_times(case.times, settings, MAX_WRITTEN_TIMES if settings.writes_all_times else MAX_PREDICTED_TIMES)
    locate_probes(case, mesh, settings.probes or ())
    require_patches(case, mesh, (settings.forces or {}).get("patches", ()))
    sampling = choose_sampling(mesh, settings, sum(len(item.times) for item in cases))
    pod = pod_of_cases(cases, reader, sampling, settings)
    time_stepping(cases[0], pod.decisions.time_step_error, settings, mesh.comm)
    taken = replace(settings, eddy_viscosity=wants_eddy_viscosity(pod.decisions, settings))
    about |= on_root(mesh.comm, lambda: describe(case, physics, about[VISCOSITY], taken))
    windows = pod.series[0].windows
    about |= {"regime": windows.regime, "period": windows.period, "inputs": list(map(asdict, pod.inputs))}
    about["notes"] += [*windows.notes, *(pod.findings.notes if pod.inputs or pod.findings.outcomes else ())]
    about["warnings"] += [*windows.warnings, *(pod.findings.warnings if pod.inputs else ())]
    snapshots = [(case, time) for time in case.times[windows.fit]]
    viscous = [EDDY_VISCOSITY] if settings.eddy_viscosity else []
    require_fields(reader, cases, [*(settings.fields or ()), *settings.face_fields, *viscous])
    about["warnings"] += weight_warnings(reader, snapshots, transport)
    for name in dict.fromkeys([VELOCITY, PRESSURE, transport.solved_pressure, *(settings.fields or ()), *viscous]):
        held = [snapshots[number] for number in reader.holding(name, snapshots)]
        about["warnings"] += field_warnings(reader, name, snapshots)
        if held and name != VELOCITY:
            reader.combined(name, held, np.full((len(held), 1), 1 / len(held)))


def _conditions(case: Case, mesh: LocalMesh) -> dict[str, str]:
    conditions = {}
    for piece in mesh.pieces if case.times else ():
        subdomain = piece.subdomain
        field = subdomain.read(case, case.times[-1], VELOCITY)
        conditions = {patch.name: field.patches[patch.name].type for patch in mesh.patches}
        conditions |= dict.fromkeys(subdomain.sliding, "sliding")
    return conditions


@contextmanager
def _noting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except FoamromError as error:
        problems.append(str(error))
