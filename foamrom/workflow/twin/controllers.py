"""The two kinds of law, each with what it sees of the solver and how it sets the solver's inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.steering import ControlSteps, Holding, Steering
from foamrom.calibration.law_design import design_law
from foamrom.calibration.thermostat_design import Plant, Responses, design_thermostat, telling_places
from foamrom.model.feedback.kalman import Estimator, chosen_outputs
from foamrom.model.feedback.law import Law
from foamrom.model.feedback.thermostat import Thermostat
from foamrom.model.inputs import Signals
from foamrom.model.polynomial import Outputs
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.names import COMPONENTS, TEMPERATURE, VELOCITY
from foamrom.views.files import table_text
from foamrom.workflow.cache.archives import load_result
from foamrom.workflow.postprocessing.output_maps import locate_probes
from foamrom.workflow.postprocessing.stored_basis import OtherCase, StoredBasis
from foamrom.workflow.twin.request import Request, input_number
from foamrom.workflow.twin.sensing import Observable, Probes, best_places


@dataclass(frozen=True, eq=False)
class _Observer:
    """The state from the solver's whole fields; or, with a filter, from the probes' cells alone."""

    basis: StoredBasis
    estimator: Estimator | None
    probes: Probes

    def observe(self, other: OtherCase, times: Sequence[Time], inputs: Signals) -> Floats:
        if self.estimator is None:
            return self.basis.state_of(other, times[-1])
        for time in times:
            self.estimator.update(time.value, _probe_values(other, time, self.probes), inputs)
        return self.estimator.state


@dataclass(frozen=True, eq=False)
class _Gauges:
    """The solver's own value of the held output, and those in the probes' cells."""

    observable: Observable
    held: str
    probes: Probes

    def observe(self, other: OtherCase, times: Sequence[Time], inputs: Signals) -> Floats:
        held = self.observable.solver_outputs(other, times[-1:], self.held)[self.held]
        return np.append(held, _probe_values(other, times[-1], self.probes))


@dataclass(frozen=True, eq=False)
class Controller:
    law: Law | Thermostat
    schedule: Steering | Holding
    #: What it gives is what the schedule plans from.
    observer: _Observer | _Gauges
    #: The sensors as outputs of the model, unless the law sees the whole fields.
    sensors: Outputs | None


def minimising(
    observable: Observable, request: Request, steps: ControlSteps, state: Floats, seed: int, kept: Path | None
) -> Controller:
    """From the `state` at the start. A law that is `kept` in a folder is not designed again."""
    model = observable.model
    limits = np.zeros(len(model.inputs))
    limits[[input_number(model, name) for name in request.inputs]] = request.limits
    law = load_result(kept, Law) if kept else design_law(model, request.aim, steps.centres, limits, state[None], seed)
    steering = Steering(model, law, steps)
    if request.sensors is None:
        return Controller(law, steering, _Observer(observable.basis, None, {}), None)
    field = _probed_field(observable, request)
    places = request.sensors
    if isinstance(places, int):
        places = best_places(observable, places, field, [])
    probes = _probes(observable, field, places)
    estimator = observable.with_sensors(probes).estimator(list(probes))
    return Controller(law, steering, _Observer(observable.basis, estimator, probes), estimator.outputs)


def holding(observable: Observable, request: Request, steps: ControlSteps, kept: Path | None) -> Controller:
    assert request.set_value is not None
    model = observable.model
    mesh = observable.basis.mesh
    driven = np.array([input_number(model, name) for name in request.inputs])
    # The disturbances may go anywhere within their trained ranges.
    centres = np.array([(item.low + item.high) / 2 for item in model.inputs])
    centres[driven] = steps.centres[driven]
    responses = Responses.of(Plant(model, steps.length, driven, centres))
    name = _probed_field(observable, request)
    places = request.sensors or []
    if isinstance(places, int):
        field = observable.fields[name]
        cells = telling_places(responses, request.aim, field.stored[: mesh.size], field.features, places)
        places = mesh.centres[cells].tolist()
    probes = _probes(observable, name, places)
    outputs = observable.with_sensors(probes).output_map if probes else model.output_map
    sensed = replace(model, output_map=chosen_outputs(outputs, [request.aim, *probes]))
    if kept:
        law = load_result(kept, Thermostat)
    else:
        law = design_thermostat(responses, sensed, request.set_value, np.array(request.limits))
    return Controller(law, Holding(law, steps), _Gauges(observable, request.aim, probes), sensed.output_map)


def _probed_field(observable: Observable, request: Request) -> str:
    """The scalar that the aim measures, or else one that an input sets; or else the velocity."""
    model = observable.model
    scalars = [block.field for block in model.variables.blocks if block.field != VELOCITY]
    aim = request.aim.replace("_heatFlow", f"_{TEMPERATURE}")
    measured = [name for name in scalars if aim.endswith((f"_{name}", f"_{name}Flow"))]
    driven = [model.inputs[input_number(model, name)].field for name in request.inputs]
    return next((name for name in (*measured, *driven) if name in scalars), VELOCITY)


def _probes(observable: Observable, field: str, places: list[list[float]]) -> Probes:
    basis = observable.basis
    axes = basis.mesh.axes if field == VELOCITY else (0,)
    suffixes = COMPONENTS[3 if field == VELOCITY else 1]
    return {
        f"{field}{suffixes[axis]}{table_text(place, 6)}": (field, axis, cells)
        for place, cells in zip(places, locate_probes(basis.case, basis.mesh, places), strict=True)
        for axis in axes
    }


def _probe_values(other: OtherCase, time: Time, probes: Probes) -> Floats:
    return np.array([other.read(time, field)[cells[0], component] for field, component, cells in probes.values()])
