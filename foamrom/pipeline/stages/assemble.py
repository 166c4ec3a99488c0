"""Galerkin and memory operators."""

from typing import Any

from foamrom.parallel.failure import on_root
from foamrom.pipeline.discretisation import convection_scheme, discretise
from foamrom.pipeline.inputs import fingerprint
from foamrom.pipeline.stored import write_arrays
from foamrom.pipeline.workspace import Workspace
from foamrom.reduction.assembly import assemble
from foamrom.reduction.flops import flop_counts

NEEDS = ("pod",)


def depends_on(work: Workspace) -> Any:
    """The conditions of p decide those of the projection."""
    names = ["p"] * work.settings.pressure_projection + ["nut"] * work.settings.eddy_viscosity
    return fingerprint(work.inputs, names, work.comm), convection_scheme(work)


def compute(work: Workspace) -> dict[str, Any]:
    operators, training = assemble(*discretise(work)), work.training
    path = work.work("assemble") / "operators.npz"
    on_root(work.comm, lambda: write_arrays(path, galerkin=operators.galerkin, memory=operators.memory))
    return {
        "flops": flop_counts(training.points, training.dimensions, training.modes),
        "convectionScheme": convection_scheme(work),
    }
