"""Forces and probes as polynomials of the model's variables."""

from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.finite_volume.loads import pressure_loads, viscous_loads
from foamrom.model.monomials import monomial_indices
from foamrom.model.outputs import Outputs
from foamrom.model.polynomial import Polynomial
from foamrom.model.variables import Coefficient, Variables
from foamrom.workflow.postprocessing.forces import FORCE_NAMES, ForceFrame
from foamrom.workflow.postprocessing.probes import probe_rows
from foamrom.workflow.preparation.other_fields import OtherFields
from foamrom.workflow.results import MappedField

#: A coefficient, the factors of some monomials, and their row for each output, by its name.
_Piece = tuple[Coefficient, Ints, dict[str, Floats]]


def map_outputs(
    others: OtherFields,
    names: Sequence[str],
    basis: Floats,
    variables: Variables,
    frame: ForceFrame | None,
    probes: list[Ints],
) -> tuple[dict[str, MappedField], Outputs]:
    """The maps to the named fields, and the outputs that follow from them and from U. Collective."""
    mesh, linear, quadratic = others.reader.mesh, variables.of_basis[:, None], monomial_indices(variables.count, 2)
    pieces: list[_Piece] = [((), linear, probe_rows(mesh, probes, "U", basis))]
    mapped = {}
    for name in names:
        mapped[name], fields = others.regression(name, basis)
        rows = probe_rows(mesh, probes, name, fields)
        if frame and name == "p":
            fields[:, :, 0] -= frame.reference_pressure
            rows |= frame.named(pressure_loads(mesh, mesh.ghosts_on(frame.patches), np.array(frame.centre), fields))
        pieces.append(((), quadratic, {label: row @ mapped[name].features.T for label, row in rows.items()}))
    if frame:
        ghosts = mesh.ghosts_on(frame.patches)
        eddy = others.mean("nut")[mesh.size + ghosts, 0] if others.has("nut") else np.zeros(len(ghosts))
        loads = viscous_loads(mesh, ghosts, np.array(frame.centre), basis, np.array([eddy, np.ones(len(ghosts))]))
        pieces += [((), linear, frame.named(loads[0])), (("nu",), linear, frame.named(loads[1]))]
    return mapped, _joined(variables, pieces)


def _joined(variables: Variables, pieces: list[_Piece]) -> Outputs:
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
