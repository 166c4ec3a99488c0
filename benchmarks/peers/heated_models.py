"""The peers on a flow that carries heat. They get the solver's snapshots, and nothing of foamrom's basis."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from harness.heated_flows import Driven, Flow

from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.field import Field
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from peers import contest
from peers.contest import Record

#: One basis holds the fields of each.
_BASES = (("U", "T"), ("U",), ("T",))


def read_record(path: Path, flow: Flow, times: slice = slice(None)) -> Record:
    """The output is the flux-weighted mean of T on a patch, or the heat flow through it but for a constant factor."""
    case = open_case(path)
    mesh = case.read_mesh(0)
    geometry = mesh_geometry(mesh)
    name, _, quantity = flow.output.partition("_")
    patch = next(patch for patch in mesh.patches if patch.name == name)
    faces = slice(patch.start, patch.start + patch.size)
    areas = geometry.face_areas[faces]
    cells = mesh.owner[faces]
    depths = np.sum(areas * (geometry.face_centres[faces] - geometry.cell_centres[cells]), axis=1)
    conductances = np.sum(areas**2, axis=1) / depths

    def output(fields: Mapping[str, Field]) -> float:
        on_patch = fields["T"].patches[name].values[:, 0]
        if quantity == "heatFlow":
            return conductances @ (on_patch - fields["T"].internal[cells, 0])
        return np.average(on_patch, weights=np.sum(areas * fields["U"].patches[name].values, axis=1))

    chosen = case.times[times]
    snapshots = [{field: case.read_field(0, time, field, mesh.layout) for field in ("U", "T")} for time in chosen]
    roots = np.sqrt(geometry.cell_volumes)[:, None]
    values = {field: np.array([(roots * one[field].internal).ravel() for one in snapshots]) for field in ("U", "T")}
    values[flow.output] = np.array([[output(one)] for one in snapshots])
    inputs = np.array([[_signal(driven, one) for driven in flow.inputs.values()] for one in snapshots])
    return Record(np.array([time.value for time in chosen]) / flow.period, inputs, values)


def _signal(driven: Driven, fields: Mapping[str, Field]) -> float:
    value = fields[driven.field].patches[driven.patch].values[0] @ (driven.direction or (1,))
    return (value - driven.centre) / driven.amplitude


def least_errors(training: Sequence[Record], tests: Sequence[Record], output: str) -> contest.Errors:
    # The output is one of T.
    bases = {fields: [*fields, output] if "T" in fields else fields for fields in _BASES}
    return contest.least_errors(training, tests, bases, contest.PEERS)
