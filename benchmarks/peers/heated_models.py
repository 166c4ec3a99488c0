"""The peers on a flow that carries heat. They get the solver's snapshots, and nothing of foamrom's basis."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from harness.heated_flows import Driven, Flow

from foamrom.arrays import Floats
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.field import Field
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from peers import driven_models

PEERS = {"opinf": driven_models.inferred, "DMDc": driven_models.with_control}
_MODES = (16, 32, 64, 96, 128)
#: One basis holds the fields of each.
_BASES = (("U", "T"), ("U",), ("T",))
_OUTPUT_RIDGES = (1e-8, 1e-4, 1e-2)


@dataclass(frozen=True, eq=False)
class Record:
    times: Floats  # In periods.
    inputs: Floats  # From -1 to 1.
    #: A row for each time. The fields are weighted by the roots of the volumes.
    values: Mapping[str, Floats]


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


def least_errors(training: Sequence[Record], tests: Sequence[Record], output: str) -> dict[str, list[dict[str, float]]]:
    """By peer, test and quantity: the least RMS error of all bases and settings, over the fluctuation."""
    least = {peer: [dict.fromkeys(test.values, np.inf) for test in tests] for peer in PEERS}
    for fields in _BASES:
        project = _projection(training, fields)
        runs = [project(record) for record in training]
        # The output is one of T.
        names = [*fields, output] if "T" in fields else fields
        readings = {r: _Readings(training, runs, names, r) for r in (8, 24, *_MODES)}
        for peer, models in PEERS.items():
            for r, forecast in models(runs, _MODES):
                for test, errors in zip(tests, least[peer], strict=True):
                    times, _, inputs = run = project(test)
                    for name, error in readings[r].errors(test, (times, forecast(run), inputs)):
                        errors[name] = float(np.fmin(errors[name], error))
    return least


def _projection(training: Sequence[Record], fields: Sequence[str]) -> Callable[[Record], driven_models.Run]:
    """Onto the POD of what the inputs do not explain at once. The fields are weighted so that they swing alike."""
    swings = {name: np.linalg.norm(_joined(training, name).std(axis=0)) for name in fields}

    def snapshots(record: Record) -> Floats:
        return np.hstack([record.values[name] / swing for name, swing in swings.items()])

    def given(record: Record) -> Floats:
        return np.column_stack([np.ones(len(record.times)), record.inputs])

    known = np.vstack([given(record) for record in training])
    rest = np.vstack([snapshots(record) for record in training])
    lifting = np.linalg.lstsq(known, rest, rcond=None)[0]
    rest -= known @ lifting
    energies, histories = np.linalg.eigh(rest @ rest.T)
    leading = slice(None, -1 - max(_MODES), -1)
    modes = rest.T @ histories[:, leading] / np.sqrt(energies[leading])
    size = np.sqrt(energies[-1] / len(rest))
    return lambda record: (record.times, (snapshots(record) - given(record) @ lifting) @ modes / size, record.inputs)


def _joined(records: Sequence[Record], name: str) -> Floats:
    return np.vstack([record.values[name] for record in records])


class _Readings:
    """Fields and outputs, as least-squares fits to the first `modes` states, the inputs and their rates."""

    def __init__(
        self, training: Sequence[Record], runs: Sequence[driven_models.Run], names: Sequence[str], modes: int
    ) -> None:
        self.modes = modes
        features = np.vstack([self._features(run) for run in runs])
        products = features.T @ features
        self.fits = []
        for name in names:
            values = _joined(training, name)
            mean = values.mean(axis=0)
            for ridge in _OUTPUT_RIDGES if values.shape[1] == 1 else _OUTPUT_RIDGES[:1]:
                damped = products + ridge * np.diag(np.diag(products))
                self.fits.append((name, mean, np.linalg.solve(damped, features.T @ (values - mean))))

    def _features(self, run: driven_models.Run) -> Floats:
        times, states, inputs = run
        given = driven_models.with_rates(times, inputs)(times)
        return np.column_stack([np.ones(len(times)), states[:, : self.modes], given])

    def errors(self, test: Record, forecast: driven_models.Run) -> Iterator[tuple[str, float]]:
        features = self._features(forecast)
        for name, mean, factors in self.fits if np.isfinite(features).all() else ():
            true = test.values[name]
            yield name, np.linalg.norm(mean + features @ factors - true) / np.linalg.norm(true - true.mean(axis=0))
