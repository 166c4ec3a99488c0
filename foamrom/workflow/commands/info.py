"""What a case holds, and what would stop a model of it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from foamrom.discretisation.finite_volume.conditions import unsupported_patches
from foamrom.discretisation.mesh.local_mesh import NO_AXES, LocalMesh, cell_count, load_local_mesh
from foamrom.errors import FoamromError, explained
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.setup.physics import inspect_physics
from foamrom.openfoam.setup.viscosity import read_viscosity
from foamrom.parallel.communicator import world
from foamrom.parallel.failure import failing_together, on_each, on_root
from foamrom.signals.tuning import MIN_SNAPSHOTS
from foamrom.workflow.settings.layers import dictionary_layer


def info(case: str | os.PathLike[str] = ".") -> dict[str, Any]:
    """Reads the mesh and the last U. `problems` lists what would stop a model."""
    comm = world()
    with failing_together(comm), explained():
        opened = open_case(case, comm)
        mesh = load_local_mesh(opened, comm)
        about = on_root(comm, lambda: _about(opened))
        about["problems"] += [] if mesh.axes else [NO_AXES]
        conditions: dict[str, str] = {}
        with _noting(about["problems"]):
            conditions = on_each(comm, lambda: _conditions(opened, mesh))[0]
        if found := unsupported_patches(mesh, conditions):
            about["problems"].append(f"Finite volumes cannot handle patch {', '.join(found)}. Use -space cartesian.")
        sizes = {
            "cells": cell_count(mesh),
            "volume": float(comm.sum(mesh.volumes.sum())),
            "dimensions": len(mesh.axes),
            "box": mesh.box.tolist(),
            "patches": {patch.name: {"type": patch.type, "U": conditions.get(patch.name)} for patch in mesh.patches},
        }
        return {"case": str(opened.path)} | sizes | about


def _about(case: Case) -> dict[str, Any]:
    physics = inspect_physics(case)
    problems, nu = list(physics.refusals), None
    with _noting(problems):
        nu = dictionary_layer(case.path).get("case_nu")
    with _noting(problems):
        nu = nu or read_viscosity(case)
    if len(case.times) < MIN_SNAPSHOTS:
        problems.append(
            f"Too few snapshots: {len(case.times)} with U, where a model needs {MIN_SNAPSHOTS} or more. "
            "Run the solver for longer, or write more often."
        )
    return {
        "nu": nu,
        "times": [time.value for time in case.times],
        "fields": sorted(case.field_names(case.times[-1])) if case.times else [],
        "layout": case.layout,
        "subdomains": case.subdomains,
        "notes": list(case.notes),
        "warnings": [*case.warnings, *physics.warnings],
        "problems": problems,
    }


def _conditions(case: Case, mesh: LocalMesh) -> dict[str, str]:
    conditions = {}
    for piece in mesh.pieces if case.times else ():
        field = piece.subdomain.read(case, case.times[-1], "U")
        conditions = {patch.name: field.patches[patch.name].type for patch in mesh.patches}
    return conditions


@contextmanager
def _noting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except FoamromError as error:
        problems.append(str(error))
