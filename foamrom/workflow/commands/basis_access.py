"""A stored result's fields for Python: as arrays in the order of the case's cells, and as pyvista meshes."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError, explained
from foamrom.model.factored.input_signals import GivenInputs
from foamrom.model.monomials import quadratic_values
from foamrom.openfoam.case.poly_mesh import read_label_file
from foamrom.parallel.communicator import Communicator
from foamrom.views.meshes import polyhedral_grid
from foamrom.workflow.postprocessing.stored_basis import open_time
from foamrom.workflow.runner import stored_observable
from foamrom.workflow.twin.sensing import Observable


class Basis:
    """From `foamrom.load_basis`. It needs none of the training snapshots."""

    def __init__(self, seen: Observable) -> None:
        self._seen, self._fields = seen, dict[str, tuple[Floats, Floats]]()

    def project(self, time_directory: str | os.PathLike[str]) -> Floats:
        """The state nearest to the U of a time directory, of any case with the same mesh."""
        with explained():
            case, time = open_time(Path(os.path.abspath(time_directory)), Communicator())
            return self._seen.basis.project(self._seen.basis.other_case(case).read(time, "U"))

    def fields(
        self, states: ArrayLike, inputs: GivenInputs | None = None, times: ArrayLike | None = None
    ) -> dict[str, Floats]:
        """By name, for states (..., r): (..., cells, 3) for a vector, and (..., cells) for a scalar.

        `inputs` and `times` are as for `Model.outputs`. With neither, the inputs rest at their values at the start.
        """
        model = self._seen.model
        if model.inputs and inputs is None and times is None and getattr(states, "times", None) is None:
            start = model.signals(None, np.empty(0)).at(np.array([model.start_time]))[0][0]
            inputs = dict(zip(model.operators.variables.inputs, start.tolist(), strict=True))
        values, found = model.variable_values(states, inputs, times), {}
        for name in self._seen.names:
            if name not in self._fields:
                stored, features = self._seen.field(name)
                self._fields[name] = stored[self._order], features
            stored, features = self._fields[name]
            rows = np.tensordot(quadratic_values(values.reshape(-1, values.shape[-1]), features), stored, (1, 2))
            found[name] = rows.reshape(*values.shape[:-1], *stored.shape[: 1 + (stored.shape[1] > 1)])
        return found

    def to_pyvista(self, state: ArrayLike, inputs: GivenInputs | None = None) -> Any:
        """The mesh as a `pyvista.UnstructuredGrid`, with the fields of one state as cell data."""
        if np.ndim(state) != 1:
            raise FoamromError(f"to_pyvista takes one state, not an array of the shape {np.shape(state)}")
        grid = self._grid.copy(deep=False)
        grid.cell_data.update(self.fields(state, inputs))
        return grid

    @cached_property
    def _order(self) -> Ints:
        """Each cell's row. Without cellProcAddressing, the subdomains follow each other."""
        case = self._seen.basis.case
        found = [case.copy.find(k, *case.mesh_places("cellProcAddressing")) for k in range(case.subdomains)]
        if not case.decomposed or not all(found):
            return np.arange(self._seen.basis.mesh.size)
        return np.argsort(np.concatenate([read_label_file(source) for source in found if source]))

    @cached_property
    def _grid(self) -> Any:
        case = self._seen.basis.case
        return polyhedral_grid([case.read_mesh(number) for number in range(case.subdomains)], self._order)


def load_basis(path: str | os.PathLike[str]) -> Basis:
    """`path` is an output folder, or a case with the default one."""
    folders = [folder for folder in (Path(path), Path(path, "rom")) if (folder / "model.npz").is_file()]
    if not folders:
        raise FoamromError(
            f"{os.fspath(path)}: holds no model. Make one with 'foamrom run', or give its output folder."
        )
    with explained():
        return Basis(stored_observable(folders[0].absolute()))
