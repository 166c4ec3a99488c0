"""The best that models from data alone can do on driven runs. They get the solver's snapshots, and their own basis."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from harness.comparing import rms_error

from foamrom.arrays import Floats
from peers import driven_models

#: Of the training runs and the mode counts to try: a mode count and a forecast for each of its settings.
Peer = Callable[[Sequence[driven_models.Run], Sequence[int]], Iterator[tuple[int, driven_models.Forecast]]]
#: By peer, test and quantity.
Errors = dict[str, list[dict[str, float]]]
PEERS: dict[str, Peer] = {"opinf": driven_models.inferred, "DMDc": driven_models.with_control}
_MODES = (16, 32, 64, 96, 128)
_OUTPUT_RIDGES = (1e-8, 1e-4, 1e-2)


@dataclass(frozen=True, eq=False)
class Record:
    times: Floats  # In periods.
    inputs: Floats  # From -1 to 1.
    #: A row for each time. The fields are weighted by the roots of the volumes.
    values: Mapping[str, Floats]


def least_errors(
    training: Sequence[Record],
    tests: Sequence[Record],
    bases: Mapping[tuple[str, ...], Sequence[str]],
    peers: Mapping[str, Peer],
) -> Errors:
    """The least RMS error of all bases and settings, over the fluctuation.

    `bases` gives the fields that each basis holds, and the quantities that are read from its states.
    """
    least = {peer: [dict.fromkeys(test.values, np.inf) for test in tests] for peer in peers}
    for fields, names in bases.items():
        project = _projection(training, fields)
        runs = [project(record) for record in training]
        readings = {r: _Readings(training, runs, names, r) for r in (8, 24, *_MODES)}
        for peer, models in peers.items():
            for r, forecast in models(runs, _MODES):
                for test, errors in zip(tests, least[peer], strict=True):
                    times, _, inputs = run = project(test)
                    for name, error in readings[r].errors(test, (times, forecast(run), inputs)):
                        errors[name] = float(np.fmin(errors[name], error))
    return least


def _projection(training: Sequence[Record], fields: Sequence[str]) -> Callable[[Record], driven_models.Run]:
    """Onto the POD of what the inputs do not explain at once. The fields are weighted so that they swing alike."""
    swings = {name: np.linalg.norm(joined(training, name).std(axis=0)) for name in fields}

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


def joined(records: Sequence[Record], name: str) -> Floats:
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
            values = joined(training, name)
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
            yield name, rms_error(mean + features @ factors, test.values[name])
