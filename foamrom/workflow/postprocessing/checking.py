"""Running a model against a solved case. Everything here is collective."""

from functools import partial

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.assessment.checked_run import CheckedRun, RunningError, rms_from
from foamrom.discretisation.cartesian.slices import slices
from foamrom.discretisation.finite_volume.loads import pressure_loads, viscous_loads
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.errors import FoamromError
from foamrom.model.factored.input_signals import Signals
from foamrom.model.family import ModelFamily
from foamrom.model.monomials import monomials, quadratic_values
from foamrom.model.rom import run_freely
from foamrom.model.viscosities import extrapolations
from foamrom.parallel.failure import on_root
from foamrom.progress import listener
from foamrom.views.report.content import Film
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.postprocessing.forces import ForceFrame
from foamrom.workflow.postprocessing.pictures import active_region, film_frames, take_film
from foamrom.workflow.postprocessing.scenario import departures, unlike_the_basis
from foamrom.workflow.postprocessing.stored_basis import OtherCase, StoredBasis
from foamrom.workflow.preparation.cases import TrainingCase, read_viscosities
from foamrom.workflow.results import OutputMaps

# Prescribed values that miss the model's by more than this share of the reference speed are another set-up.
_OTHER_BOUNDARY = 0.01
# The film shows the end of the run, where the model has been on its own for longest.
_FILMED_PERIODS, _FRAMES = 3, 30


def check_run(
    family: ModelFamily,
    name: str,
    basis: StoredBasis,
    maps: OutputMaps,
    kept: FieldFolder,
    item: TrainingCase,
    fixed: Ints,
    speed: float,
) -> tuple[CheckedRun, Film]:
    """`kept` holds the maps' fields, and `fixed` lists the ghosts on which the model prescribes U."""
    comm, other, times = basis.mesh.comm, basis.other_case(item.case), np.array([time.value for time in item.times])
    if len(times) < 3:
        raise FoamromError(f"{item.case.path}: has {len(times)} snapshot(s), and a check needs three or more.")
    model = family.unchecked_model(name, read_viscosities([item], comm)[0])
    first, inputs = other.read(item.times[0], "U"), _inputs(basis, other, times)
    signals, start = Signals.through(times, inputs), basis.project(first)
    free = on_root(comm, lambda: run_freely(model, times, start, inputs=signals, start_time=float(times[0])))
    values = model.variable_values(np.asarray(free.states), signals, times)
    warnings = extrapolations(family.runs, [model.nu]) + unlike_the_basis(basis, first, start, model, item.times[0])
    warnings += departures(family, model, times, np.asarray(free.states), signals)
    if free.blow_up_time is not None:
        warnings.append(f"The model {model.name} blows up at t = {free.blow_up_time:.6g}.")

    mesh, outputs = basis.mesh, family.outputs.evaluate(values, model.parameters)
    fields = {"U": (basis.fields, monomials(values, 1)[:, model.operators.variables.of_basis])}
    fields |= {
        name: (kept.load(mesh, name), quadratic_values(values, mapped.features)) for name, mapped in maps.fields.items()
    }
    running = {name: RunningError() for name in fields}
    solver = {name: np.full(len(times), np.nan) for name in ("Cd", "Cl", "Cm")[: 3 * bool(maps.forces)]}
    leading, roots, off_boundary = np.zeros(len(times)), np.sqrt(mesh.volumes)[:, None], np.zeros(len(fixed))
    region = active_region(mesh, basis.fields, np.vstack([run.states for run in family.runs]))
    plane, on_plane = slices(mesh, region)[0], []
    unfilmed = np.count_nonzero(times < times[-1] - _FILMED_PERIODS * model.swing_time)
    frames = unfilmed + film_frames(times[unfilmed:], None, _FRAMES)
    with listener().task("Comparing", len(times)) as advance:
        for number, time in enumerate(item.times):
            # The first p may be no more than the guess that the solver was started with.
            names = on_root(comm, partial(item.case.field_names, time)) if number else {"U"}
            stored = {name: other.read(time, name) for name in dict.fromkeys([*fields, "nut"]) if name in names}
            for name, (columns, factors) in fields.items():
                if name in stored:
                    predicted = columns @ factors[number]
                    running[name].add(roots * predicted[: mesh.size], roots * stored[name][: mesh.size])
                    if name == "U":
                        off_boundary = np.fmax(
                            off_boundary, np.abs(predicted - stored[name])[mesh.size + fixed].max(axis=1)
                        )
            on_plane += [stored["U"][plane.cells]] * (number in frames)
            leading[number] = basis.project(stored["U"])[0]
            for name, value in snapshot_forces(mesh, maps.forces, stored, model.nu).items():
                if name in solver:
                    solver[name][number] = value
            advance(1)

    errors = {name: rms_from(comm.sum(error.sums())) for name, error in running.items()}
    solver = {name: curve for name, curve in solver.items() if np.isfinite(curve).any()}
    errors |= {name: _curve_error(outputs[name], curve) for name, curve in solver.items()}
    differing = comm.all_gather(set(mesh.boundary.patches[fixed[off_boundary > _OTHER_BOUNDARY * speed]].tolist()))
    if patches := [mesh.patches[number].name for number in sorted(set().union(*differing))]:
        warnings.append(f"The values of U on patch {', '.join(patches)} are not ones that the model's inputs can give.")
    solver.pop("Cm", None)
    curves = {name: outputs[name] for name in solver} | {"a₁": values[:, -model.modes]}
    named = {one.name: column for one, column in zip(model.inputs, inputs.T, strict=True)}
    checked = CheckedRun(
        str(item.case.path),
        model.name,
        model.nu,
        errors,
        free.blow_up_time,
        warnings,
        times,
        named,
        curves,
        solver | {"a₁": leading},
    )
    return checked, take_film(plane, basis.fields, times[frames], fields["U"][1][frames], on_plane)


def _inputs(basis: StoredBasis, other: OtherCase, times: Floats) -> Floats:
    if not basis.inputs:
        return np.empty((len(times), 0))
    values = np.array([basis.inputs_of(other, time, other.read(time, "U")) for time in other.case.times])
    if np.isnan(values).all(axis=0).any():
        raise FoamromError(f"{other.case.path}: has no p, which holds an input of the model.")
    return np.column_stack(
        [np.interp(times, times[np.isfinite(column)], column[np.isfinite(column)]) for column in values.T]
    )


def snapshot_forces(
    mesh: LocalMesh, frame: ForceFrame | None, stored: dict[str, Floats], nu: float
) -> dict[str, float]:
    """From the snapshot itself, in the model's frame."""
    if frame is None or "p" not in stored:
        return {}
    ghosts, centre = mesh.ghosts_on(frame.patches), np.array(frame.centre)
    on_faces = nu + (stored["nut"][mesh.size + ghosts, 0] if "nut" in stored else np.zeros(len(ghosts)))
    loads = pressure_loads(mesh, ghosts, centre, stored["p"][..., None] - frame.reference_pressure)
    found = frame.named(loads + viscous_loads(mesh, ghosts, centre, stored["U"][..., None], on_faces[None])[0])
    return {name: float(values[0]) for name, values in found.items()}


def _curve_error(predicted: Floats, true: Floats) -> float | None:
    error = RunningError()
    for pair in zip(predicted[np.isfinite(true)], true[np.isfinite(true)], strict=True):
        error.add(*pair)
    return rms_from(error.sums())
