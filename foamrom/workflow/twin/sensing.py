"""Sensors as outputs of a model, and the best places for them. Everything that takes a basis is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.slices import probe_cells
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.errors import FoamromError
from foamrom.model.factored.input_signals import run_values
from foamrom.model.feedback.noise import trust_in
from foamrom.model.monomials import monomial_indices, monomial_places, quadratic_values
from foamrom.model.outputs import Outputs
from foamrom.model.polynomial import Polynomial
from foamrom.model.rom import Model
from foamrom.views.data_tables import table_text
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.postprocessing.stored_basis import StoredBasis
from foamrom.workflow.results import OutputMaps

# The noise that places are chosen for: a share of the signal there, and of the strongest signal anywhere.
_OWN_NOISE, _COMMON_NOISE = 0.05, 0.05


@dataclass(frozen=True, eq=False)
class Observable:
    """The predicted fields, each as stored fields and their factors over the quadratic monomials of z."""

    model: Model
    basis: StoredBasis
    maps: OutputMaps
    kept: FieldFolder

    @property
    def names(self) -> list[str]:
        return ["U", *self.maps.fields]

    def field(self, name: str) -> tuple[Floats, Floats]:
        """Shapes (n + ghosts, components, m) and (monomials, m)."""
        if name not in self.names:
            raise FoamromError(f"The model has no field {name}: it has {', '.join(self.names)}. -fields adds others.")
        if name != "U":
            return self.kept.load(self.basis.mesh, name), self.maps.fields[name].features
        variables = self.model.operators.variables
        features = np.zeros((len(monomial_indices(variables.count, 2)), len(variables.of_basis)))
        features[monomial_places(variables.count, 2, variables.of_basis[:, None]), np.arange(features.shape[1])] = 1.0
        return self.basis.fields, features

    def with_sensors(self, sensors: dict[str, tuple[str, int, Ints]]) -> Model:
        """The model with further outputs, by name: each a field, a component, and a cell on the rank that has it."""
        own, fields = self.model.output_map, {field: self.field(field) for field, _, _ in sensors.values()}
        rows = [
            fields[field][1] @ self.basis.mesh.comm.sum(fields[field][0][cells, component].sum(axis=0))
            for field, component, cells in sensors.values()
        ]
        table = np.vstack([own.polynomial.at(self.model.parameters), *rows])
        outputs = Outputs((*own.names, *sensors), Polynomial(own.polynomial.variables, 2, ((),), table[None]))
        return replace(self.model, output_map=outputs)


def sensor_cells(mesh: LocalMesh, place: Sequence[float], on_walls: bool) -> Ints | None:
    """None outside the fluid. With `on_walls`, a place on the boundary stands for the cell behind it."""
    cells = probe_cells(mesh, np.array(place))
    if mesh.comm.sum(len(cells)):
        return cells
    ghosts = mesh.ghosts_on([patch.name for patch in mesh.patches])
    owners, axes = mesh.owners[mesh.boundary_faces][ghosts], list(mesh.axes)
    reach = np.linalg.norm(np.ptp(mesh.bounds[owners], axis=1)[:, axes], axis=1) / 2
    distances = np.linalg.norm((mesh.centres[mesh.size + ghosts] - place)[:, axes], axis=1) / reach
    nearest = mesh.comm.all_gather(float(distances.min(initial=np.inf)))
    if not on_walls or min(nearest) > 1:
        return None
    return owners[np.argsort(distances)[: int(np.argmin(nearest) == mesh.comm.rank)]]


def lies_on_a_face(mesh: LocalMesh, place: Sequence[float]) -> bool:
    nudge = 1e-7 * np.ptp(mesh.box, axis=0) * (1.0, 0.7, 0.4)
    first, second = (probe_cells(mesh, np.array(place) + side * nudge) for side in (1, -1))
    return mesh.comm.sum(len({*first.tolist(), *second.tolist()})) > 1


def best_places(seen: Observable, count: int, field: str, patches: list[str]) -> list[list[float]]:
    """One after the other, each where a sample tells most of what is still unknown about the state."""
    mesh, model = seen.basis.mesh, seen.model
    cells = np.unique(mesh.owners[mesh.boundary_faces][mesh.ghosts_on(patches)]) if patches else np.arange(mesh.size)
    if (most := mesh.comm.sum(len(cells))) < count:
        raise FoamromError(f"There are only {most} cells to choose from. Give a smaller -count.")
    fields, features = seen.field(field)
    values = np.vstack([run_values(run, model.references)[:: 1 + len(run.times) // 400] for run in model.training])
    design = np.column_stack([np.ones(len(values)), values])
    scales = np.sqrt(np.mean(design**2, axis=0)) + 1e-300
    slopes = (np.linalg.lstsq(design / scales, quadratic_values(values, features), 1e-4)[0].T / scales)[
        :, -model.modes :
    ]
    strengths, directions = np.linalg.eigh(trust_in(model).covariance)
    # The unknown part of the state is `root` times independent unit errors.
    root = directions * np.sqrt(np.maximum(strengths, 0.0))
    rows = fields[cells] @ (slopes @ root)
    sizes = np.sum(rows**2, axis=2)
    noise = _OWN_NOISE**2 * sizes + _COMMON_NOISE**2 * max(mesh.comm.all_gather(float(sizes.max(initial=1e-300))))
    places, taken = [], np.zeros(len(cells), bool)
    for _ in range(count):
        grams = rows @ rows.mT + noise[:, :, None] * np.eye(rows.shape[1])
        reach = rows @ root.T
        gains = np.where(taken, -1.0, np.trace(np.linalg.solve(grams, reach @ reach.mT), axis1=1, axis2=2))
        best = int(np.argmax(gains)) if len(cells) else None
        offer: Any = (
            (-2.0,) if best is None else (gains[best], mesh.centres[cells[best]].tolist(), rows[best], grams[best])
        )
        offers = mesh.comm.all_gather(offer)
        winner = max(range(len(offers)), key=lambda rank: offers[rank][0])
        _, place, row, gram = offers[winner]
        if winner == mesh.comm.rank:
            taken[best] = True
        left, turn = np.linalg.eigh(np.eye(model.modes) - row.T @ np.linalg.solve(gram, row))
        shrink = turn * np.sqrt(np.maximum(left, 0.0))
        rows, root = rows @ shrink, root @ shrink
        places.append(place)
    return places


def probes_dictionary(places: list[list[float]], field: str) -> str:
    """For `functions` in controlDict, in a form that both forks read."""
    listed = "".join(f"        {table_text([round(value, 12) + 0.0 for value in place], 8)}\n" for place in places)
    return (
        'probes\n{\n    type            probes;\n    libs            ("libsampling.so");\n'
        "    writeControl    timeStep;\n    writeInterval   1;\n"
        f"    fields          ({field});\n    probeLocations\n    (\n{listed}    );\n}}"
    )
