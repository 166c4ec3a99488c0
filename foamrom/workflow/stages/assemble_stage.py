"""Galerkin and memory operators."""

from dataclasses import asdict
from typing import Any

from foamrom.arrays import Floats
from foamrom.equations.equation import Equation
from foamrom.progress import listener
from foamrom.projection.assembly import assemble, galerkin_operator
from foamrom.projection.flops import flop_counts
from foamrom.workflow.preparation.case_equation import (
    case_equation,
    convection_scheme,
    projects_pressure,
    time_stepping,
)
from foamrom.workflow.preparation.cases import fingerprint
from foamrom.workflow.preparation.other_fields import OtherFields
from foamrom.workflow.results import ASSEMBLE, POD, Assembled, Outcome
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    """The conditions of p decide those of the projection."""
    cases, settings = work.open_cases(), work.settings
    may_project = settings.space == "mesh" and settings.pressure_projection is not False
    names = ["p"] * may_project + ["nut"] * settings.eddy_viscosity
    zones = [[asdict(zone) for zone in item.porous_zones] for item in cases]
    schemes = repr(
        (
            convection_scheme(cases[0].case, settings, work.comm),
            time_stepping(cases[0], work.result(POD).is_factored, settings, work.comm),
        )
    )
    return fingerprint(cases, names, work.comm), schemes, zones


def run(work: Workspace) -> Outcome[Assembled]:
    training, item = work.result(POD), work.open_cases()[0]
    scheme = convection_scheme(item.case, work.settings, work.comm)
    if scheme.note:
        listener().say(scheme.note)
    projects = projects_pressure(training, work.settings)
    if (
        work.settings.pressure_projection is None
        and work.settings.space == "mesh"
        and not (projects or training.is_factored)
    ):
        listener().say(
            "On a mesh this large the pressure projection is left out: the fitted model does as well without it. "
            "-pressureProjection on improves the unfitted ones."
        )
    summary: dict[str, Any] = {
        "settings": {"pressureProjection": projects},
        "flops": flop_counts(training.points, training.dimensions, training.modes),
        "convectionScheme": scheme.name,
        "warnings": [scheme.warning] if scheme.warning else [],
        "porousZones": [name for zone in item.porous_zones for name in zone.cell_zones],
    }
    if item.porous_zones:
        listener().say(f"The model has the Darcy resistance of the cell zone {', '.join(summary['porousZones'])}.")
    if training.is_factored:
        return Outcome(Assembled(galerkin_operator(*equation_of(work), training.variables), None), summary)
    operators = assemble(*equation_of(work), training.variables)
    return Outcome(Assembled(operators.galerkin_term, operators.memory_term), summary)


def equation_of(work: Workspace) -> tuple[Equation, Floats]:
    """With the basis on its space. The general APG starts from here too."""
    cases = work.open_cases()
    others = OtherFields(work.snapshot_reader(), cases, work.result(POD), work.fields(ASSEMBLE))
    return case_equation(cases[0], work.result(POD), work.build_sampling(), work.fields(POD), others, work.settings)
