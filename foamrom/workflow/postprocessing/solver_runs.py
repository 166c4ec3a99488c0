"""What is kept of the training snapshots' own outputs, to be drawn beside the model's. All is collective."""

from collections.abc import Sequence

import numpy as np

from foamrom.assessment.input_sweep import SolverRun, held_ends
from foamrom.basis.training import Series, Training
from foamrom.calibration.fitting import Fit
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.model.variables import VISCOSITY, Parameters
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.names import PRESSURE
from foamrom.workflow.postprocessing.forces import ForceFrame
from foamrom.workflow.postprocessing.output_maps import OutputMeter
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.results import OutputPlan

# Each snapshot is read once more, so there are no more than a spectrum needs.
_MOST_SNAPSHOTS = 600
_MOST_TAPS, _MOST_PATCHES = 6, 2


def held_runs(
    mesh: LocalMesh,
    cases: Sequence[TrainingCase],
    training: Training,
    fit: Fit,
    forces: ForceFrame | None,
    plan: OutputPlan,
) -> list[SolverRun]:
    """The end of each stretch over which a run held all inputs."""
    runs = []
    for item, series, fitted in zip(cases, training.series, fit.runs, strict=True):
        if series.inputs is None or not training.inputs or not fit.calibration:
            continue
        seconds = series.seconds[series.used]
        inputs = series.inputs[series.used]
        for end in held_ends(seconds, inputs, training.inputs, fit.calibration.flow_period):
            curves = OutputMeter(mesh, item.case, forces, plan).curves(
                series.times[series.used][end], fitted.parameters
            )
            curves |= dict(zip(training.variables.inputs, inputs[end].T, strict=True))
            runs.append(SolverRun(str(item.case.path), fitted.parameters[VISCOSITY], seconds[end], curves))
    return runs


def pulsing_pressures(
    mesh: LocalMesh, case: Case, series: Series, parameters: Parameters, forces: ForceFrame | None, plan: OutputPlan
) -> SolverRun | None:
    """At the probes, or else on the patches at rest where they swing most. With the speeds of the shafts."""
    if not plan.shafts or PRESSURE not in plan.components:
        return None
    taps = [f"probe{number}_{PRESSURE}" for number in range(len(plan.probes)) if number not in plan.moving_probes]
    turning = {name for rotor in plan.rotors for name in rotor.walls}
    means = [value for value in plan.field_values if value.field == PRESSURE and not value.function_object]
    names = taps[:_MOST_TAPS] or [value.names[0] for value in means if turning.isdisjoint(value.parts)]
    times = series.times[series.used][-_MOST_SNAPSHOTS:]
    curves = OutputMeter(mesh, case, forces, plan).curves(times, parameters, names)
    swings = {name: np.nanstd(curves[name]) for name in names if name in curves}
    swinging = [name for name, swing in swings.items() if swing > 1e-6 * max(swings.values())]
    kept = swinging if taps else sorted(swinging, key=lambda name: -swings[name])[:_MOST_PATCHES]
    curves = {name: curves[name] for name in (*kept, *(rotor.speed for rotor in plan.shafts))}
    seconds = np.array([time.value for time in times])
    return SolverRun(str(case.path), parameters[VISCOSITY], seconds, curves) if kept else None
