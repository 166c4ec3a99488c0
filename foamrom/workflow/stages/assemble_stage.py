"""Galerkin and memory operators."""

from dataclasses import replace
from typing import Any

from foamrom.equations.equation import Equation, State
from foamrom.model.operators import PassiveEquation
from foamrom.openfoam.names import EDDY_VISCOSITY, PRESSURE, VELOCITY
from foamrom.progress import listener
from foamrom.projection.assembly import flop_counts, galerkin_operator, reduced_terms
from foamrom.workflow.preparation.case_equation import (
    case_equation,
    convection_scheme,
    passive_equation,
    projects_pressure,
    time_stepping,
    wants_eddy_viscosity,
)
from foamrom.workflow.preparation.case_sliding import case_sliding
from foamrom.workflow.preparation.cases import TrainingCase, fingerprint
from foamrom.workflow.preparation.other_fields import OtherFields
from foamrom.workflow.results import ASSEMBLE, POD, Assembled, Outcome
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    """The conditions of p decide those of the projection."""
    cases = work.open_cases()
    settings = work.settings
    training = work.result(POD)
    may_project = settings.space == "mesh" and settings.pressure_projection is not False
    has_total_pressure = any(patch.is_total for patch in training.pressure_patches)
    is_read = {
        PRESSURE: may_project or has_total_pressure,
        EDDY_VISCOSITY: wants_eddy_viscosity(training.decisions, settings),
    }
    is_read[EDDY_VISCOSITY] |= any(scalar.of_eddy_viscosity for scalar in cases[0].transport.scalars)
    if (law := cases[0].viscosity_law) and law.field:
        is_read[law.field] = True
    scheme = convection_scheme(cases[0].case, training, settings, work.comm)
    stepping = time_stepping(cases[0], training.decisions.time_step_error, settings, work.comm)
    return (
        fingerprint(cases, [name for name in is_read if is_read[name]], work.comm),
        repr((scheme, stepping, cases[0].transport, cases[0].porous_zones, cases[0].held_velocities, law)),
    )


def run(work: Workspace) -> Outcome[Assembled]:
    training = work.result(POD)
    item = work.open_cases()[0]
    scheme = convection_scheme(item.case, training, work.settings, work.comm)
    scalars = item.transport.scalars
    for note in filter(None, (scheme.note, *(scalar.scheme.note for scalar in scalars))):
        listener().say(note)
    projects = projects_pressure(training, work.settings)
    may_project = work.settings.space == "mesh" and training.decisions.solves_pressure and training.weights[VELOCITY]
    if may_project and work.settings.pressure_projection is None and not projects:
        listener().say(
            "On a mesh this large the pressure projection is left out: the fitted model does as well without it. "
            "-pressureProjection on improves the unfitted ones."
        )
    summary: dict[str, Any] = {
        "settings": {"pressureProjection": projects},
        "flops": flop_counts(training.points, training.dimensions, training.modes),
        "convectionScheme": scheme.name,
        "warnings": list(filter(None, (scheme.warning, *(scalar.scheme.warning for scalar in scalars)))),
        "porousZones": [name for zone in item.porous_zones for name in zone.cell_zones],
    }
    if item.porous_zones:
        listener().say(f"The model has the resistance of the cell zone {', '.join(summary['porousZones'])}.")
    if item.viscosity_law:
        summary["viscosityLaw"] = item.viscosity_law.description
        listener().say(f"The model has the viscosity law {item.viscosity_law.description}.")
    equation, state = equation_of(work)
    if item.held_velocities and training.weights[VELOCITY]:
        summary["warnings"] += _tell_of_held_velocities(item, equation)
    others = OtherFields(work.snapshot_reader(), work.open_cases(), training.flow, work.fields(ASSEMBLE))
    of_flow = reduced_terms(
        equation, state, training.decisions, case_sliding(item, training.flow, others, work.settings)
    )
    del equation
    about = training, state.bases[VELOCITY], work.build_sampling(), work.fields(POD), others, work.settings
    equations = (passive_equation(item, block, *about) for block in training.passive)
    passive = tuple(PassiveEquation(galerkin_operator(equation, state), lead) for equation, state, lead in equations)
    return Outcome(replace(of_flow, passive=passive, has_viscosity_law=item.viscosity_law is not None), summary)


def _tell_of_held_velocities(item: TrainingCase, equation: Equation) -> list[str]:
    """Returns the warnings."""
    names = [held.name for held in item.held_velocities]
    if equation.holding_forces is not None and equation.holding_forces.shape[2] == len(names):
        listener().say(f"The model holds the mean velocity, as {' and '.join(names)} does.")
        return []
    return [
        f"The mean velocity that {' or '.join(names)} is to hold varies in the snapshots, so the model lacks that "
        "force. If Ubar was changed, give a -time in which it was not. If the entry is left over, remove it."
    ]


def equation_of(work: Workspace) -> tuple[Equation, State]:
    """The flow's. The general APG starts from here too."""
    cases = work.open_cases()
    training = work.result(POD)
    others = OtherFields(work.snapshot_reader(), cases, training.flow, work.fields(ASSEMBLE))
    return case_equation(cases[0], training, work.build_sampling(), work.fields(POD), others, work.settings)
