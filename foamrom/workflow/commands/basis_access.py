"""A stored result's fields for Python: as arrays in the order of the case's cells, and as pyvista meshes."""

import os
import warnings
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from foamrom.arrays import Floats, Ints
from foamrom.errors import FoamromError, explained
from foamrom.model.inputs import GivenInputs
from foamrom.openfoam.case.poly_mesh import read_label_file
from foamrom.parallel.communicator import Communicator
from foamrom.views.files import polyhedral_grid
from foamrom.workflow.cache.records import Store
from foamrom.workflow.commands.loading import model_file
from foamrom.workflow.postprocessing.stored_basis import open_time
from foamrom.workflow.runner import stored_observable
from foamrom.workflow.twin.sensing import Observable


class Basis:
    """From `foamrom.load_basis`. It needs none of the training snapshots."""

    def __init__(self, stored: Observable, case: Path) -> None:
        self._model = stored.model
        self._basis = stored.basis
        self._case = case
        self._fields = stored.fields
        self._in_order: dict[str, Floats] = {}

    @cached_property
    def modes(self) -> dict[str, Floats]:
        """By the field that they belong to: (r, cells, 3) for a vector."""
        return {
            block.field: _plain(np.moveaxis(self._stored(block.field)[..., -block.modes :], 2, 0).copy())
            for block in self._model.variables.blocks
        }

    @property
    def singular_values(self) -> Floats:
        """Those of the modes, and then of the ones that were cut off."""
        return self._basis.singular_values.copy()

    def project(self, time_directory: str | float | os.PathLike[str]) -> Floats:
        """The state nearest to a time of the model's case, or to a time directory of any case with the same mesh."""
        if isinstance(time_directory, Real):
            path = self._case / repr(float(time_directory))
        elif not isinstance(time_directory, str | os.PathLike):
            raise FoamromError(f"project takes one time, or the path of its directory, not {time_directory!r}")
        elif os.sep not in os.fspath(time_directory) and not any(map(os.path.isdir, (time_directory, "system"))):
            path = self._case / time_directory
        else:
            path = Path(os.path.abspath(time_directory))
        with explained():
            case, time = open_time(path, Communicator())
            return self._basis.project(self._basis.other_case(case).read(time, self._model.variables.blocks[0].field))

    def fields(
        self, states: ArrayLike, inputs: GivenInputs | None = None, times: ArrayLike | None = None
    ) -> dict[str, Floats]:
        """By name, for states (..., r): (..., cells, 3) for a vector, and (..., cells) for a scalar.

        `inputs` and `times` are as for `Model.outputs`. A prediction, or any part of one, brings its own.
        """
        model = self._model
        if model.inputs and inputs is None and times is None and getattr(states, "times", None) is None:
            inputs = dict(zip(model.variables.inputs, model.initial_inputs.tolist(), strict=True))
            warnings.warn(
                f"These states do not carry their inputs, so those of the start are taken: give inputs={inputs}, "
                "or the values that belong to the states.",
                stacklevel=2,
            )
        values = model.variable_values(states, inputs, times)
        fields = {}
        for name, field in self._fields.items():
            factors = field.factors(values.reshape(-1, values.shape[-1]))
            rows = _plain(np.tensordot(factors, self._stored(name), (1, 2)))
            fields[name] = rows.reshape(*values.shape[:-1], *rows.shape[1:])
        return fields

    def to_pyvista(self, state: ArrayLike, inputs: GivenInputs | None = None) -> Any:
        """The mesh as a `pyvista.UnstructuredGrid`, with the fields of one state as cell data."""
        if np.ndim(state) != 1:
            raise FoamromError(f"to_pyvista takes one state, not an array of the shape {np.shape(state)}")
        grid = self._grid.copy(deep=False)
        grid.cell_data.update(self.fields(state, inputs))
        return grid

    def _stored(self, name: str) -> Floats:
        if name not in self._in_order:
            self._in_order[name] = self._fields[name].load()[self._order]
        return self._in_order[name]

    @cached_property
    def _order(self) -> Ints:
        """Each cell's row. Without cellProcAddressing, the subdomains follow each other."""
        case = self._basis.case
        sources = [case.copy.find(k, *case.mesh_places("cellProcAddressing")) for k in range(case.subdomains)]
        if not case.decomposed or not all(sources):
            return np.arange(self._basis.mesh.size)
        return np.argsort(np.concatenate([read_label_file(source) for source in sources if source]))

    @cached_property
    def _grid(self) -> Any:
        case = self._basis.case
        return polyhedral_grid([case.read_mesh(number) for number in range(case.subdomains)], self._order)


def _plain(fields: Floats) -> Floats:
    """A scalar has no axis for its components."""
    return fields[..., 0] if fields.shape[-1] == 1 else fields


def load_basis(path: str | os.PathLike[str]) -> Basis:
    """`path` is an output folder, or a case with the default one."""
    output = model_file(path).parent.absolute()
    with explained():
        return Basis(stored_observable(output), _case_of(output))


def _case_of(output: Path) -> Path:
    """The one that it was made from, unless that was moved or copied together with it."""
    record = Store(output).read("pod")
    made_from = Path(record.summary["case"]) if record else output.parent
    was_carried = not made_from.is_dir() or (made_from / output.name / "model.npz").exists()
    return output.parent if was_carried and (output.parent / "system").is_dir() else made_from
