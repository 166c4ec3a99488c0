"""Sensors as outputs of a model. Everything that takes a basis is collective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.cartesian.slices import probe_cells
from foamrom.discretisation.mesh.cell_point import cell_point_weights
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.errors import FoamromError
from foamrom.model.monomials import monomial_indices, monomial_places
from foamrom.model.outputs import Outputs
from foamrom.model.polynomial import Polynomial
from foamrom.model.rom import Model
from foamrom.openfoam.case.poly_mesh import PolyMesh
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.postprocessing.stored_basis import StoredBasis
from foamrom.workflow.results import OutputMaps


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
        variables = self.model.variables
        features = np.zeros((len(monomial_indices(variables.count, 2)), len(variables.of_basis)))
        features[monomial_places(variables.count, 2, variables.of_basis[:, None]), np.arange(features.shape[1])] = 1.0
        return self.basis.fields, features

    def sensor_row(self, name: str, component: int, rows: Ints, weights: Floats) -> Floats:
        """A weighted sum over a field's rows on all ranks, as factors of the quadratic monomials of z."""
        stored, features = self.field(name)
        return features @ self.basis.mesh.comm.sum(weights @ stored[rows, component])

    def interpolation(self, cells: Ints, place: Floats) -> tuple[Ints, Floats]:
        return cell_point_weights(self.basis.mesh, self._outlines, cells, place)

    @cached_property
    def _outlines(self) -> list[PolyMesh]:
        return [self.basis.case.read_mesh(piece.subdomain.index) for piece in self.basis.mesh.pieces]

    def with_outputs(self, rows: dict[str, Floats]) -> Model:
        polynomial = Polynomial(self.model.output_map.polynomial.variables, 2, ((),), np.array([list(rows.values())]))
        return replace(self.model, output_map=Outputs(tuple(rows), polynomial))

    @property
    def output_rows(self) -> dict[str, Floats]:
        outputs = self.model.output_map
        return dict(zip(outputs.names, outputs.polynomial.at(self.model.parameters), strict=True))

    def with_sensors(self, sensors: dict[str, tuple[str, int, Ints]]) -> Model:
        """The model with further outputs, by name: each a field, a component, and a cell on the rank that has it."""
        rows = {
            label: self.sensor_row(name, component, cells, np.ones(len(cells)))
            for label, (name, component, cells) in sensors.items()
        }
        return self.with_outputs(self.output_rows | rows)


def sensor_cells(mesh: LocalMesh, place: Floats, on_walls: bool) -> Ints | None:
    """None outside the fluid. With `on_walls`, a place on the boundary stands for the cell behind it."""
    cells = probe_cells(mesh, place)
    if mesh.comm.sum(len(cells)):
        return cells
    ghosts = mesh.ghosts_on([patch.name for patch in mesh.patches])
    owners = mesh.owners[mesh.boundary_faces][ghosts]
    axes = list(mesh.axes)
    reach = np.linalg.norm(np.ptp(mesh.bounds[owners], axis=1)[:, axes], axis=1) / 2
    distances = np.linalg.norm((mesh.centres[mesh.size + ghosts] - place)[:, axes], axis=1) / reach
    nearest = mesh.comm.all_gather(float(distances.min(initial=np.inf)))
    if not on_walls or min(nearest) > 1:
        return None
    return owners[np.argsort(distances)[: int(np.argmin(nearest) == mesh.comm.rank)]]


def lies_on_a_face(mesh: LocalMesh, place: Floats) -> bool:
    nudge = 1e-7 * np.ptp(mesh.box, axis=0) * (1.0, 0.7, 0.4)
    first, second = (probe_cells(mesh, place + side * nudge) for side in (1, -1))
    return mesh.comm.sum(len({*first.tolist(), *second.tolist()})) > 1
