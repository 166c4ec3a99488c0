"""The whole flow from a few sensors, and feedback on the solver."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from flows.shedding import coefficients
from harness.bench import Bench
from harness.forces import shedding
from harness.projected import Projected, projected
from harness.recipes import BASES, PERIOD
from harness.solver_time import solver_seconds
from harness.tables import Cell, Table, at_least, at_most, percent
from harness.trained import Trained, trained
from harness.variations import DRIVES
from scipy.interpolate import CubicSpline

import foamrom
from foamrom.arrays import Floats
from foamrom.model.factored.input_signals import Signals
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.case.times import Time
from foamrom.workflow.runner import stored_observable
from foamrom.workflow.twin.placement import best_places
from suite.what_if import excited

_NOISE, _RANDOM_TRIES = 0.05, 5


class _Trial:
    """Sensors in cells, on a run that training never saw. An error counts from its third period on."""

    def __init__(self, result: Trained, case: Path, times: slice) -> None:
        self.result, self.case, self.seen = result, case, stored_observable(result.output)
        self.truth: Projected = projected(result, case, times)
        opened, self.period = open_case(case), self.seen.model.swing_time
        self.fields = {name: self.read(opened, opened.times[times], name) for name in ("U", "p")}
        self.late = slice(int(np.searchsorted(self.truth.times, self.truth.times[0] + 2 * self.period)), None)

    def read(self, case: Case, times: tuple[Time, ...], name: str) -> Floats:
        other, mesh = self.seen.basis.other_case(case), self.seen.basis.mesh
        return np.array([other.read(time, name)[: mesh.size] for time in times])[
            :, :, list(mesh.axes) if name == "U" else [0]
        ]

    def signals(self, cells: list[int], name: str = "U", of: Floats | None = None) -> Floats:
        values = (self.fields[name] if of is None else of)[:, cells].reshape(
            -1, len(cells) * self.fields[name].shape[2]
        )
        return values + _NOISE * values.std(axis=0) * np.random.default_rng(len(values)).standard_normal(values.shape)

    def cells(self, count: int, name: str, patches: list[str]) -> list[int]:
        centres = self.seen.basis.mesh.centres
        return [
            int(np.linalg.norm(centres - place, axis=1).argmin())
            for place in best_places(self.seen, count, name, patches)
        ]

    def filtered(self, cells: list[int], name: str = "U") -> float:
        axes = self.seen.basis.mesh.axes if name == "U" else (0,)
        sensors = {f"{cell}.{axis}": (name, axis, np.array([cell])) for cell in cells for axis in axes}
        estimator = self.seen.with_sensors(sensors).estimator(list(sensors), _NOISE)
        inputs = Signals.through(self.truth.times, self.truth.inputs)
        states = [
            estimator.update(t, y, inputs) for t, y in zip(self.truth.times, self.signals(cells, name), strict=True)
        ]
        return self.truth.rms_error(np.array(states), self.late)

    def written(self, cells: list[int], folder: Path) -> dict[str, float]:
        """By the command, from a table."""
        mesh, model = self.seen.basis.mesh, self.seen.model
        names = [f"U{'xyz'[axis]}({' '.join(map(str, mesh.centres[cell]))})" for cell in cells for axis in mesh.axes]
        table = np.column_stack([self.truth.times, self.signals(cells), self.truth.inputs])
        folder.mkdir()
        np.savetxt(
            folder / "signals",
            table,
            delimiter=",",
            header=",".join(["time", *names, *model.operators.variables.inputs]),
        )
        interval = 4 * np.median(np.diff(self.truth.times))
        return foamrom.estimate(
            self.result.summary["case"],
            folder / "signals",
            _NOISE,
            self.case,
            output=self.result.output,
            write_interval=interval,
        )

    def peers(self, cells: list[int]) -> list[float]:
        """PySensors with as many values in its own places, and a ridge regression on two periods of delays."""
        from pysensors import SSPOR
        from pysensors.basis import SVD

        summary, series = self.result.summary, self.result.training.series
        paths = [summary["case"], *(entry["case"] for entry in summary["with"])]
        runs = [
            self.read(open_case(Path(path)), one.times[one.windows.fit], "U")
            for path, one in zip(paths, series, strict=True)
        ]
        roots = np.sqrt(self.seen.basis.mesh.volumes)[:, None]
        mean = np.vstack(runs).mean(axis=0)
        known, unseen = (
            ((values - mean) * roots).reshape(len(values), -1) for values in (np.vstack(runs), self.fields["U"])
        )
        static = []
        for modes in (2, 4, 2 * len(cells)):
            chosen = SSPOR(SVD(modes), n_sensors=2 * len(cells)).fit(known, quiet=True, seed=0)
            values = unseen[:, chosen.get_selected_sensors()]
            values = values + _NOISE * values.std(axis=0) * np.random.default_rng(0).standard_normal(values.shape)
            misses = np.sum((chosen.predict(values, method="unregularized") - unseen) ** 2, axis=1)
            static.append(np.sqrt(misses[self.late].sum() / self.truth.fluctuation[self.late].sum()))

        def delayed(times: Floats, values: Floats, inputs: Floats | None) -> Floats:
            curve = CubicSpline(times, values if inputs is None else np.hstack([values, inputs]))
            return np.hstack([curve(np.maximum(times - lag * self.period, times[0])) for lag in np.linspace(0, 2, 33)])

        fitted = [one.run({}) for one in series]
        kept = np.concatenate([run.times >= run.times[0] + 2 * self.period for run in fitted])
        design = np.vstack(
            [delayed(run.times, self.signals(cells, of=u), run.inputs) for run, u in zip(fitted, runs, strict=True)]
        )[kept]
        states, centre, size = np.vstack([run.states for run in fitted])[kept], design.mean(axis=0), design.std(axis=0)
        test = (delayed(self.truth.times, self.signals(cells), self.truth.inputs) - centre) / size
        design, regressed = (design - centre) / size, []
        for ridge in np.logspace(-4, 0, 5) * len(design):
            weights = np.linalg.solve(
                design.T @ design + ridge * np.eye(len(size)), design.T @ (states - states.mean(axis=0))
            )
            regressed.append(self.truth.rms_error(states.mean(axis=0) + test @ weights, self.late))
        return [100 * min(static), 100 * min(regressed)]


def estimates(bench: Bench) -> Iterator[Table]:
    trials = {
        flow: (excited(bench, base, flow), f"{flow}-random", slice(1, None), "cylinder") for flow, base in BASES.items()
    }
    # A part of the developed flow to learn from, and the rest to test on.
    for source, first, last, patch in (("rest100", 0.27, 0.335, "cylinder"), ("square120", 215, 245, None)):
        result = trained(bench, source, time=f"{first}:{last}")
        unseen = int(np.searchsorted([time.value for time in open_case(bench.solved(source)).times], last)) + 1
        trials[f"{source}, periodic"] = result, source, slice(unseen, None), patch
    rows: list[list[Cell]] = []
    for flow, (result, run, times, patch) in trials.items():
        trial, random = _Trial(result, bench.solved(run), times), np.random.default_rng(0)
        cells = trial.cells(3, "U", [])
        found, own = trial.written(cells, bench.scratch("signals")), trial.filtered(cells)
        others = [
            trial.filtered(random.choice(trial.seen.basis.mesh.size, 3, replace=False).tolist())
            for _ in range(_RANDOM_TRIES)
        ]
        taps = trial.filtered(trial.cells(3, "p", [patch]), "p") if patch else None
        bound = 8 if result.training.is_factored else 150 * found["basisRmsError"]
        rows.append([flow, at_most(percent(found["rmsError"]), bound, "%"), percent(found["basisRmsError"])])
        rows[-1] += [
            at_least(100 * found["withinTwoSigma"], 85, "%"),
            at_least(np.median(others) / own, 1),
            percent(taps),
            *trial.peers(cells),
        ]
    header = [
        "Flow",
        "Three probes",
        "The basis alone",
        "Within two sigma",
        "Random places, over chosen",
        "Three wall taps",
        "PySensors",
        "Delays",
    ]
    yield Table(
        "RMS error of U in %, with 5% noise",
        header,
        rows,
        "Each peer's figure is that of its best setting on the very run.",
    )


def step(bench: Bench) -> Iterator[Table]:
    result = trained(bench, "cylinder", with_cases=[bench.solved("turning-training")], modes=64)
    model = result.family.model()
    estimator, interval = model.estimator(["Cd", "Cl", "Cm"]), PERIOD / 32
    began = time.perf_counter()
    for number in range(320):
        estimator.update(number * interval, [2, np.sin(number / 5), 0], {"cylinder": 100 * np.sin(number / 9)})
    ours, theirs = (time.perf_counter() - began) / 320, solver_seconds(bench, "rest100") / 32
    yield Table(
        "A filter step at 64 modes, 32 a period",
        ["Filter, ms", "pimpleFoam, ms", "Ratio"],
        [[1e3 * ours, 1e3 * theirs, at_least(theirs / ours, 20)]],
    )


def control(bench: Bench, flow: str) -> Iterator[Table]:
    rows: list[list[Cell]] = []
    result, drive = excited(bench, BASES[flow], flow), DRIVES[flow]
    free, steady = shedding(bench.solved("rest100")).mean_drag, coefficients(bench.solved("steady"))[-1, 1]
    for sensors, bound in ((3, 60), (None, 75)):
        folder = bench.scratch(f"control-{flow}-{sensors}")
        foamrom.control(
            result.summary["case"], folder, drive.patch, drive.amplitude, "Cd", sensors, output=result.output
        )
        times, drags, _ = coefficients(folder / "best").T
        drag = drags[times > times[-1] - 10 * PERIOD].mean()
        share = at_least(100 * (free - drag) / (free - steady), bound, "%")
        rows.append([flow, f"{sensors} probes" if sensors else "The whole field", free, steady, drag, share])
    yield Table(
        "Mean drag over the last ten periods, from the solver's own table",
        ["Flow", "Sees", "Free", "Steady", "Controlled", "Of the gap"],
        rows,
    )


control_turning, control_jets = partial(control, flow="turning"), partial(control, flow="jets")
