"""Everything beside U that follows from the reduced state: other fields, forces and probes. It writes model.npz."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.training import Training
from foamrom.calibration.interpolated_forces import interpolate_forces
from foamrom.discretisation.finite_volume.loads import pressure_loads, viscous_loads
from foamrom.errors import FoamromError
from foamrom.model.family import ModelFamily
from foamrom.model.model_file import save_family
from foamrom.model.monomials import monomial_indices
from foamrom.model.outputs import Outputs
from foamrom.model.polynomial import Polynomial
from foamrom.model.variables import Coefficient, Variables
from foamrom.openfoam.case.directory import Case
from foamrom.parallel.failure import on_root
from foamrom.progress import listener
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.postprocessing.forces import FORCE_NAMES, force_entries, force_frame
from foamrom.workflow.postprocessing.probes import locate_probes, probe_rows
from foamrom.workflow.preparation.cases import fingerprint
from foamrom.workflow.preparation.other_fields import OtherFields
from foamrom.workflow.results import ASSEMBLE, FIT, OUTPUTS, POD, Outcome, OutputMaps
from foamrom.workflow.settings.layers import Settings
from foamrom.workflow.settings.options import DEFAULT_MODEL
from foamrom.workflow.workspace import Workspace


def depends_on(work: Workspace) -> Any:
    cases, names = work.open_cases(), sorted({"p", "nut", *(work.settings.fields or ())})
    return fingerprint(cases, names, work.comm), force_entries(cases[0].case, work.settings.forces, work.comm)


def run(work: Workspace) -> Outcome[OutputMaps]:
    cases, training, fit, operators = work.open_cases(), work.result(POD), work.result(FIT), work.result(ASSEMBLE)
    others = OtherFields(work.snapshot_reader(), cases, training, work.fields(OUTPUTS), work.fields(ASSEMBLE))
    maps, outputs = _map_outputs(cases[0].case, others, work.fields(POD), training, operators.variables, work.settings)

    def save() -> None:
        verdicts: dict[str, str] = {name: found.stability.verdict for name, found in fit.evaluations.items()}
        family = ModelFamily(
            operators, fit.memory, fit.runs, interpolate_forces(outputs, fit.runs), DEFAULT_MODEL, verdicts
        )
        save_family(family, work.products(OUTPUTS) / "model.npz")

    on_root(work.comm, save)
    fields = {name: {"dimensions": list(mapped.dimensions)} for name, mapped in maps.fields.items()}
    return Outcome(maps, {"fields": fields, "forces": maps.forces and maps.forces.entries()})


def _map_outputs(
    case: Case, others: OtherFields, pod: FieldFolder, training: Training, variables: Variables, settings: Settings
) -> tuple[OutputMaps, Outputs]:
    mesh, names = others.reader.mesh, _field_names(case, others, settings.fields or ())
    probes, basis = locate_probes(case, mesh, settings.probes or ()), pod.load(mesh, "U")
    linear, quadratic = variables.of_basis[:, None], monomial_indices(variables.count, 2)
    frame = None
    if "p" in names:
        frame = force_frame(case, mesh, force_entries(case, settings.forces, mesh.comm), basis[:, :, 0], training.speed)
    else:
        listener().say("The snapshots have no p, so neither pressure nor forces are predicted.")

    # Each piece has a coefficient, the factors of its monomials, and rows by output name.
    pieces: list[tuple[Coefficient, Ints, dict[str, Floats]]] = [((), linear, probe_rows(mesh, probes, "U", basis))]
    mapped = {}
    for name in names:
        mapped[name], fields = others.regression(name)
        rows = probe_rows(mesh, probes, name, fields)
        if frame and name == "p":
            rows |= frame.named(pressure_loads(mesh, mesh.ghosts_on(frame.patches), np.array(frame.centre), fields))
        pieces.append(((), quadratic, {label: row @ mapped[name].features.T for label, row in rows.items()}))
    if frame:
        ghosts = mesh.ghosts_on(frame.patches)
        eddy = others.mean("nut")[mesh.size + ghosts, 0] if others.has("nut") else np.zeros(len(ghosts))
        for coefficient, on_faces in (((), eddy), (("nu",), np.ones(len(ghosts)))):
            loads = viscous_loads(mesh, ghosts, np.array(frame.centre), basis, on_faces)
            pieces.append((coefficient, linear, frame.named(loads)))
    return OutputMaps(mapped, frame), _joined(variables, pieces)


def _field_names(case: Case, others: OtherFields, asked: Sequence[str]) -> list[str]:
    """p where the case has it, and those asked for."""
    asked = [name for name in asked if name != "U"]
    for name in asked:
        if not others.has(name):
            stored = ", ".join(sorted(case.field_names(case.times[-1])))
            raise FoamromError(f"{case.path}: the snapshots have no field '{name}'. They have {stored}.")
    return list(dict.fromkeys(["p"] * others.has("p") + asked))


def _joined(variables: Variables, pieces: list[tuple[Coefficient, Ints, dict[str, Floats]]]) -> Outputs:
    """The forces, and then the probes by their numbers."""
    found = dict.fromkeys(label for _, _, rows in pieces for label in rows)
    names = sorted(
        found, key=lambda label: -1 if label in FORCE_NAMES else int(label.split("_")[0].removeprefix("probe"))
    )
    parts = [
        (
            coefficient,
            factors,
            np.array([rows.get(name, np.zeros(len(factors))) for name in names]).reshape(-1, len(factors)),
        )
        for coefficient, factors, rows in pieces
    ]
    return Outputs(tuple(names), Polynomial.collect(variables, 2, len(names), parts))
