"""The stored basis on its mesh, and the snapshots of any case with that mesh as seen from it."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.training import PressurePatch, Training
from foamrom.discretisation.mesh.local_mesh import LocalMesh, cell_count, load_local_mesh
from foamrom.discretisation.mesh.mesh_fields import fill_coupled, read_extended
from foamrom.errors import FoamromError
from foamrom.model.inputs import Input
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.case.times import Time
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.failure import on_each, on_root
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.preparation.inputs import pressure_level
from foamrom.workflow.preparation.matching import mesh_differences


class OtherCase:
    """Reads a case's fields onto a mesh that is the same as its own, however either is decomposed. Collective."""

    def __init__(self, mesh: LocalMesh, own: Case, case: Case) -> None:
        self.mesh, self.case, self._whole = mesh, case, None
        alike = case.subdomains == own.subdomains and not any(
            any(mesh_differences(own.read_mesh(piece.subdomain.index), case.read_mesh(piece.subdomain.index)))
            for piece in mesh.pieces
        )
        if not all(mesh.comm.all_gather(alike)):
            self._whole = load_local_mesh(case, Communicator())
            self._rows = on_each(mesh.comm, lambda: _matching_rows(mesh, cast(LocalMesh, self._whole), case))[
                mesh.comm.rank
            ]

    def read(self, time: Time, name: str) -> Floats:
        """Extended."""
        if self._whole is None:
            return read_extended(self.mesh, self.case, time, name)
        return fill_coupled(self.mesh, read_extended(self._whole, self.case, time, name)[self._rows])


def _matching_rows(mesh: LocalMesh, other: LocalMesh, case: Case) -> Ints:
    from scipy.spatial import KDTree

    def refusal(cause: str) -> FoamromError:
        return FoamromError(f"{case.path}: has another mesh than the model: {cause}.")

    if other.size != cell_count(mesh):
        raise refusal(f"{other.size} cells, not {cell_count(mesh)}")
    if [patch.name for patch in other.patches] != [patch.name for patch in mesh.patches]:
        raise refusal("its patches differ")
    rows, tolerance = np.zeros(len(mesh.centres), int), 1e-4 * np.linalg.norm(np.ptp(mesh.box, axis=0))
    groups: list[tuple[Ints, Ints]] = [(np.arange(mesh.size), np.arange(other.size))]
    groups += [(mesh.size + mesh.ghosts_on([p.name]), other.size + other.ghosts_on([p.name])) for p in mesh.patches]
    for ours, theirs in (group for group in groups if len(group[0])):
        distances, nearest = KDTree(other.centres[theirs]).query(mesh.centres[ours])
        if distances.max() > tolerance:
            raise refusal("its cells lie elsewhere")
        rows[ours] = theirs[nearest]
    return rows


@dataclass(frozen=True, eq=False)
class StoredBasis:
    """All methods are collective."""

    #: modes/, which holds the mesh even when the training case is gone.
    case: Case
    mesh: LocalMesh
    fields: Floats  # Extended: the mean, the lifting fields, and the model's modes.
    inputs: tuple[Input, ...]
    pressure_patches: tuple[PressurePatch, ...]

    def other_case(self, case: Case) -> OtherCase:
        return OtherCase(self.mesh, self.case, case)

    def velocity_inputs(self, velocity: Floats) -> Floats:
        """Those of an extended U, counted from their references. A pressure's is left at 0."""
        rows = self.mesh.size + self.mesh.ghosts_on([item.patch for item in self.inputs if item.field == "U"])
        lifting = self.fields[rows, :, 1 : 1 + len(self.inputs)].reshape(3 * len(rows), len(self.inputs))
        change = (velocity[rows] - self.fields[rows, :, 0]).ravel()
        products = self.mesh.comm.sum(lifting.T @ np.column_stack([lifting, change]))
        sizes = np.sqrt(np.maximum(np.diag(products), 1e-300))
        return np.linalg.lstsq(products[:, :-1] / np.outer(sizes, sizes), products[:, -1] / sizes)[0] / sizes

    def inputs_of(self, other: OtherCase, time: Time, velocity: Floats) -> Floats:
        """In the user's units. A pressure is NaN at a time that lacks p."""
        mesh, values = self.mesh, self.velocity_inputs(velocity) + [item.reference for item in self.inputs]
        totals = {patch.name for patch in self.pressure_patches if patch.is_total}
        for number, item in enumerate(self.inputs):
            if item.field == "p" and not on_root(mesh.comm, lambda: other.case.has_field(time, "p")):
                values[number] = np.nan
            elif item.field == "p":
                values[number] = pressure_level(
                    mesh, item.patch, other.read(time, "p"), velocity if item.patch in totals else None
                )
        return values

    def project(self, velocity: Floats) -> Floats:
        """The state whose field is nearest to an extended U."""
        mesh, given = self.mesh, 1 + len(self.inputs)
        rest = velocity[: mesh.size] - self.fields[: mesh.size, :, :given] @ np.append(
            1.0, self.velocity_inputs(velocity)
        )
        products = np.tensordot(mesh.volumes[:, None] * rest, self.fields[: mesh.size], 2)[given:]
        return np.linalg.solve(self._overlaps, mesh.comm.sum(products))

    @cached_property
    def _overlaps(self) -> Floats:
        """The modes are orthonormal on the mesh only if that is the model's space."""
        modes = self.fields[: self.mesh.size, :, 1 + len(self.inputs) :]
        return self.mesh.comm.sum(np.einsum("n,nci,ncj->ij", self.mesh.volumes, modes, modes, optimize=True))


def open_basis(modes_folder: Path, kept: FieldFolder, training: Training, comm: Communicator) -> StoredBasis:
    """`training` is truncated to the model's modes."""
    case = open_case(modes_folder, comm)
    mesh = load_local_mesh(case, comm)
    # It outlives the lock on the folder, so it must not be a view of a file that a later run replaces.
    fields = np.require(kept.load(mesh, "U", len(training.variables.of_basis)), requirements="O")
    return StoredBasis(case, mesh, fields, training.inputs, training.pressure_patches)


def open_time(path: Path, comm: Communicator) -> tuple[Case, Time]:
    """From the path of a time directory, which for a decomposed case may be in any processor folder or in none."""
    root = path.parents[1] if re.fullmatch(r"processors?[\d_-]*", path.parent.name) else path.parent
    try:
        value = float(path.name)
    except ValueError:
        raise FoamromError(f"{path}: is no time directory. Give one such as {path / '0.5'}.") from None
    case = open_case(root, comm, lambda time: time.value == value)
    if not (times := tuple(time for time in case.times if time.value == value)):
        raise FoamromError(f"{path}: holds no U field.")
    return replace(case, times=times), times[0]
