"""Galerkin and memory operators."""

from dataclasses import asdict
from typing import Any

from foamrom.arrays import Floats
from foamrom.equations.equation import Equation
from foamrom.progress import listener
from foamrom.projection.assembly import assemble, galerkin_operator
from foamrom.projection.flops import flop_counts
from foamrom.workflow.preparation.case_equation import case_equation, convection_scheme, time_stepping
from foamrom.workflow.preparation.cases import fingerprint
from foamrom.workflow.preparation.other_fields import OtherFields
from foamrom.workflow.results import ASSEMBLE, POD, Assembled, Outcome
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    """The conditions of p decide those of the projection."""
    cases, settings = work.open_cases(), work.settings
    names = ["p"] * settings.pressure_projection + ["nut"] * settings.eddy_viscosity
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
    summary: dict[str, Any] = {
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
