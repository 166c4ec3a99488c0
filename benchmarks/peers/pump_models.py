"""The peers on the pump. Beside its inputs, they are given the harmonics of the shaft's angle."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import opinf
from harness.comparing import rms_error
from harness.pumps import DESIGN, SWING, TURN, shaft_motion, solver_flow_rates, solver_outputs

from foamrom.arrays import Floats
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.running.pump_geometry import DIFFUSER, IMPELLER
from peers import contest, driven_models
from peers.contest import Record, joined
from peers.driven_models import Forecast, Run

#: In cycles a turn: what the vanes see of the blades, and the blades of the vanes. Snapshots resolve no more.
_HARMONICS = sorted({order for row in (IMPELLER, DIFFUSER) for order in range(row.blades, 41, row.blades)})
#: The columns of a record's inputs: the speed and the flow rate, the cosine and sine of each harmonic, then products.
_OWN = len(DESIGN)
_WAVES = 2 * len(_HARMONICS)
#: The fields are held as so many coordinates.
_COORDINATES = 500


def read_record(path: Path, times: slice) -> Record:
    """U is in the frame of each zone."""
    case = open_case(path)
    mesh = case.read_mesh(0)
    geometry = mesh_geometry(mesh)
    roots = np.sqrt(geometry.cell_volumes)
    turns = np.hypot(*geometry.cell_centres[:, :2].T) < IMPELLER.radii[-1] / 1000
    chosen = case.times[times]
    seconds = np.array([time.value for time in chosen])
    speeds, angles = shaft_motion(path, seconds)

    def read(field: str) -> Floats:
        return np.array([case.read_field(0, time, field, mesh.layout).internal for time in chosen])

    in_plane = read("U") @ (1, 1j, 0)
    in_plane[:, turns] *= np.exp(-1j * angles)[:, None]
    values = {"U": (roots * in_plane).view(float), "p": roots * read("p")[..., 0]}
    values |= {name: curve[:, None] for name, curve in solver_outputs(path, seconds).items()}
    inputs = (np.column_stack([speeds, solver_flow_rates(path, seconds)]) / list(DESIGN.values()) - 1) / SWING
    waves = np.exp(1j * np.outer(angles, _HARMONICS)).view(float)
    squares = _products(inputs, inputs)[:, [0, 1, 3]]
    return Record(seconds / TURN, np.hstack([inputs, waves, squares, _products(inputs, waves)]), values)


def _products(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def least_errors(training: Sequence[Record], tests: Sequence[Record]) -> contest.Errors:
    for field in ("U", "p"):
        training, tests = _compressed(training, tests, field)
    peers = {"opinf": _inferred, "DMDc": driven_models.with_control}
    least = contest.least_errors(training, tests, {("U",): list(tests[0].values)}, peers)
    return least | {"Regression": _regression_errors(training, tests)}


def _compressed(training: Sequence[Record], tests: Sequence[Record], field: str) -> tuple[list[Record], list[Record]]:
    """Onto the training's leading modes. What those miss is not held against the peers."""
    snapshots = joined(training, field)
    mean = snapshots.mean(axis=0)
    snapshots -= mean
    energies, histories = np.linalg.eigh(snapshots @ snapshots.T)
    modes = snapshots.T @ histories[:, -_COORDINATES:] / np.sqrt(energies[-_COORDINATES:])

    def compressed(record: Record) -> Record:
        return replace(record, values={**record.values, field: (record.values[field] - mean) @ modes})

    return list(map(compressed, training)), list(map(compressed, tests))


def _inferred(runs: Sequence[Run], modes: Sequence[int]) -> Iterator[tuple[int, Forecast]]:
    """opinf's models in continuous time, with the lowest harmonics, and its maps from one snapshot to the next."""

    def with_few_inputs(run: Run) -> Run:
        return run[0], run[1], run[2][:, : _OWN + 8]

    for r, forecast in driven_models.inferred(list(map(with_few_inputs, runs)), modes):
        yield r, lambda run, forecast=forecast: forecast(with_few_inputs(run))
    # In the bilinear maps, the inputs multiply the states.
    grid = [(r, "cAB", None) for r in modes]
    grid += [(r, "cABN", columns) for r, columns in product(modes[:3], (_OWN, _OWN + 4, _OWN + 8))]
    grid += [(r, "cABN", _OWN) for r in modes[3:]]
    for (r, form, columns), ridge in product(grid, (0.01, 0.1, 1.0)):
        yield r, _map(runs, r, form, columns, ridge)


def _map(runs: Sequence[Run], r: int, form: str, columns: int | None, ridge: float) -> Forecast:
    def given(run: Run) -> Floats:
        """At the start of each step, and the change of the speed and the flow rate over it."""
        times, _, inputs = run
        return np.hstack([inputs[:-1, :columns], np.diff(inputs[:, :_OWN], axis=0) / np.diff(times)[:, None] / 2]).T

    model = opinf.models.DiscreteModel(form, solver=opinf.lstsq.L2Solver(ridge))
    before, after = (np.vstack([run[1][part, :r] for run in runs]).T for part in (slice(-1), slice(1, None)))
    model.fit(before, after, np.hstack(list(map(given, runs))))
    return lambda run: model.predict(run[1][0, :r], len(run[0]), given(run)).T


def _regression_errors(training: Sequence[Record], tests: Sequence[Record]) -> list[dict[str, float]]:
    """Of ridge regressions on the angle's harmonics times the inputs at earlier times, with no state."""
    least = [dict.fromkeys(test.values, np.inf) for test in tests]
    for harmonics, lags, spacing in product((0, 4, 8, len(_HARMONICS)), (1, 4, 8, 16), (0.1, 0.25)):
        features, *tested = (
            np.vstack([_lagged(record, harmonics, spacing * np.arange(lags)) for record in records])
            for records in (training, *([test] for test in tests))
        )
        energies, directions = np.linalg.eigh(features.T @ features)
        for name in tests[0].values:
            loads = directions.T @ (features.T @ joined(training, name))
            for ridge, (test, given, errors) in product((1e-4, 1e-2, 1, 10), zip(tests, tested, least, strict=True)):
                found = given @ directions / (energies + ridge) @ loads
                errors[name] = min(errors[name], rms_error(found, test.values[name]))
    return least


def _lagged(record: Record, harmonics: int, lags: Floats) -> Floats:
    """Before a run, its inputs were as at its start."""
    times = record.times
    own = record.inputs[:, :_OWN]
    earlier = [np.interp(times - lag, times, column) for lag in lags for column in own.T]
    rates = np.gradient(own, times, axis=0) / (2 * np.pi)
    squares = record.inputs[:, _OWN + _WAVES :][:, :3]
    ones = np.ones(len(times))
    waves = np.column_stack([ones, record.inputs[:, _OWN:][:, : 2 * harmonics]])
    return _products(np.column_stack([ones, *earlier, rates, squares]), waves)
