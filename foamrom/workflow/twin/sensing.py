"""Sensors as outputs of a model, and where on a mesh they should go. Whatever takes a basis is collective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from foamrom.arrays import Bools, Floats, Ints
from foamrom.discretisation.cartesian.slices import probe_cells
from foamrom.discretisation.mesh.cell_point import cell_point_weights
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.equations.functionals import Functional, Integral, probe
from foamrom.errors import FoamromError
from foamrom.model.feedback.sensor_places import choose_places
from foamrom.model.polynomial import Outputs
from foamrom.model.rom import Model
from foamrom.openfoam.case.folders import Time
from foamrom.openfoam.case.poly_mesh import PolyMesh
from foamrom.openfoam.names import VELOCITY
from foamrom.projection.output_forms import project
from foamrom.views.files import table_text
from foamrom.workflow.postprocessing.rotors import moving_places
from foamrom.workflow.postprocessing.stored_basis import OtherCase, PredictedFields, StoredBasis
from foamrom.workflow.results import OutputMaps

# A place lies on a face if it is this much nearer to it than the cell's centre is.
_ON_A_FACE = 0.05
#: By name: a field, a component, and a cell on the rank that has it.
Probes = dict[str, tuple[str, int, Ints]]


@dataclass(frozen=True, eq=False)
class Observable:
    """A model with its fields, of which any functional can be a sensor."""

    model: Model
    basis: StoredBasis
    maps: OutputMaps
    fields: PredictedFields

    def solver_outputs(self, other: OtherCase, times: Sequence[Time], needed: str = "") -> dict[str, Floats]:
        """Those that the snapshots of a case tell, and its inputs, by name."""
        rows = []
        for time in times:
            inputs = dict(zip(self.model.variables.inputs, self.basis.inputs_of(other, time), strict=True))
            rows.append(other.outputs(self.maps, time, self.model.parameters) | inputs)
        if needed and needed not in rows[-1]:
            raise FoamromError(
                f"{other.case.path}: its snapshots lack a field that {needed} needs. Take another output."
            )
        return {name: np.array([row.get(name, np.nan) for row in rows]) for name in rows[-1]}

    def with_sensors(self, sensors: Probes) -> Model:
        """The model with those as further outputs."""
        probes = [probe([label], field, cells, [component]) for label, (field, component, cells) in sensors.items()]
        return replace(self.model, output_map=self.with_outputs(probes))

    def with_outputs(self, further: Sequence[Functional]) -> Outputs:
        return self.model.output_map.joined(project(further, self.fields, self.model.variables, self.basis.mesh.comm))

    @cached_property
    def is_moving(self) -> Bools:
        """For each cell and ghost. A sensor stands still, and those pass it by."""
        return moving_places(self.maps.plan.rotors, self.basis.mesh, self.basis.case)

    def interpolated_probe(self, field: str, component: int, cells: Ints, place: Floats) -> Functional:
        rows, weights = cell_point_weights(self.basis.mesh, self._outlines, cells, place)
        return Functional([field], [Integral(lambda values: weights[None] @ values[rows, component], (field,))])

    @cached_property
    def _outlines(self) -> list[PolyMesh]:
        return [self.basis.case.read_mesh(piece.subdomain.index) for piece in self.basis.mesh.pieces]


def nearest_face(mesh: LocalMesh, place: Floats, patches: list[str]) -> tuple[Ints, bool, bool]:
    """Its row in an extended field, on the rank that has it.

    Then whether the place lies within the face's cell's reach of it, and whether also in its plane.
    """
    ghosts = mesh.ghosts_on(patches)
    owners = mesh.owners[mesh.boundary_faces][ghosts]
    axes = list(mesh.axes)
    centres = mesh.centres[mesh.size + ghosts]
    distances = np.linalg.norm((centres - place)[:, axes], axis=1)
    best = np.argsort(distances)[:1]
    reach = np.linalg.norm(np.ptp(mesh.bounds[owners[best]], axis=1)[:, axes], axis=1) / 2
    normal = mesh.areas[mesh.boundary_faces][ghosts[best]][:, axes]
    height = np.abs(np.vecdot((place - centres[best])[:, axes], normal))
    depth = np.abs(np.vecdot((mesh.centres[owners[best]] - centres[best])[:, axes], normal))
    is_near = bool(np.any(distances[best] <= reach))
    is_on_it = is_near and bool(np.any(height <= _ON_A_FACE * depth))
    rank = int(np.argmin(mesh.comm.all_gather(float(distances.min(initial=np.inf)))))
    is_near, is_on_it = mesh.comm.all_gather((is_near, is_on_it))[rank]
    return mesh.size + ghosts[best][: int(rank == mesh.comm.rank)], is_near, is_on_it


def lies_on_a_face(mesh: LocalMesh, place: Floats) -> bool:
    nudge = 1e-7 * np.ptp(mesh.box, axis=0) * (1.0, 0.7, 0.4)
    first, second = (probe_cells(mesh, place + side * nudge) for side in (1, -1))
    return mesh.comm.sum(len({*first.tolist(), *second.tolist()})) > 1


def best_places(
    observable: Observable, count: int, field: str, patches: list[str], within: list[list[float]] | None = None
) -> list[list[float]]:
    """Among all cells, or those along the patches, whose centres lie between the corners `within`. Collective."""
    mesh = observable.basis.mesh
    measured = observable.fields[field]
    cells = np.unique(mesh.owners[mesh.boundary_faces][mesh.ghosts_on(patches)]) if patches else np.arange(mesh.size)
    if mesh.comm.sum(len(cells)) and not mesh.comm.sum(np.sum(~observable.is_moving[cells])):
        raise FoamromError("All of these cells turn with the mesh, and a sensor stands still. Give a -patch at rest.")
    cells = cells[~observable.is_moving[cells]]
    if within:
        is_inside = (mesh.centres[cells] >= within[0]) & (mesh.centres[cells] <= within[1])
        cells = cells[is_inside[:, list(mesh.axes)].all(axis=1)]
    if (most := mesh.comm.sum(len(cells))) < count:
        way_out = (
            f"Enlarge -within: the mesh spans {table_text(mesh.box.tolist(), 6)}" if within else "Give a smaller -count"
        )
        raise FoamromError(f"There are only {most} cells to choose from. {way_out}.")
    centres = mesh.centres[cells]
    return choose_places(
        observable.model, measured.stored[cells], measured.features, centres, mesh.box, count, mesh.comm
    )


def prescribed_patches(observable: Observable, field: str, patches: list[str]) -> Iterator[str]:
    """A warning for each that prescribes the scalar. Its modes are 0 there, so the wall says nothing of the state."""
    model = observable.model
    mesh = observable.basis.mesh
    measured = observable.fields[field]
    for patch in patches if measured.is_linear and field != VELOCITY else ():
        ghosts = mesh.ghosts_on([patch])
        modes = (
            measured.stored[rows, :, 1 + len(model.inputs) :]
            for rows in (mesh.size + ghosts, mesh.owners[mesh.boundary_faces][ghosts])
        )
        on_faces, in_cells = (mesh.comm.sum(np.sum(part**2)) for part in modes)
        if on_faces < 1e-3 * in_cells:
            flows = [name for name in (f"{patch}_heatFlow", f"{patch}_{field}Flow") if name in model.output_map.names]
            way_out = f" On the wall itself, measure {flows[0]}, which estimate takes too." if flows else ""
            yield (
                f"Patch {patch} prescribes {field}, so a sensor on it reads only that. "
                f"The places along it are in the fluid, half a cell away.{way_out}"
            )


def probes_dictionary(places: list[list[float]], field: str) -> str:
    """For `functions` in controlDict, in a form that both forks read."""
    listed = "".join(f"        {table_text([round(value, 12) + 0.0 for value in place], 8)}\n" for place in places)
    return (
        'probes\n{\n    type            probes;\n    libs            ("libsampling.so");\n'
        "    writeControl    timeStep;\n    writeInterval   1;\n"
        f"    fields          ({field});\n    probeLocations\n    (\n{listed}    );\n}}"
    )
