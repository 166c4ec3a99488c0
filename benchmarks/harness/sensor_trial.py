"""Noisy sensors on a run that training never saw, and what the filter and its peers make of them."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

import foamrom
from foamrom.arrays import Floats
from foamrom.model.inputs import Signals
from foamrom.openfoam.case.directory import Case, open_case
from foamrom.openfoam.case.folders import Time
from foamrom.workflow.runner import stored_observable
from foamrom.workflow.twin.sensing import best_places
from harness.projected import Projected, projected
from harness.trained import Trained

_NOISE = 0.05


class Trial:
    """The sensors are cells. An error counts from its third period on."""

    def __init__(self, result: Trained, case: Path, times: slice) -> None:
        self.result, self.case, self.seen = result, case, stored_observable(result.output)
        self.truth: Projected = projected(result, case, times)
        opened, self.period = open_case(case), self.seen.model.swing_time
        self.fields = {name: self.read(opened, opened.times[times], name) for name in self.seen.fields}
        self.late = slice(int(np.searchsorted(self.truth.times, self.truth.times[0] + 2 * self.period)), None)

    def read(self, case: Case, times: tuple[Time, ...], name: str) -> Floats:
        other, mesh = self.seen.basis.other_case(case), self.seen.basis.mesh
        return np.array([other.read(time, name)[: mesh.size] for time in times])[
            :, :, list(mesh.axes) if name == "U" else [0]
        ]

    def signals(self, cells: list[int], name: str = "U", of: Floats | None = None, draw: int = 0) -> Floats:
        values = (self.fields[name] if of is None else of)[:, cells].reshape(
            -1, len(cells) * self.fields[name].shape[2]
        )
        noise = np.random.default_rng(len(values) + draw).standard_normal(values.shape)
        return values + _NOISE * values.std(axis=0) * noise

    def cells(self, count: int, name: str, patches: list[str]) -> list[int]:
        centres = self.seen.basis.mesh.centres
        return [
            int(np.linalg.norm(centres - place, axis=1).argmin())
            for place in best_places(self.seen, count, name, patches)
        ]

    def filtered(self, cells: list[int], name: str = "U", draw: int = 0) -> float:
        axes = self.seen.basis.mesh.axes if name == "U" else (0,)
        sensors = {f"{cell}.{axis}": (name, axis, np.array([cell])) for cell in cells for axis in axes}
        estimator = self.seen.with_sensors(sensors).estimator(list(sensors), _NOISE)
        inputs = Signals.through(self.truth.times, self.truth.inputs)
        states = [
            estimator.update(t, y, inputs)
            for t, y in zip(self.truth.times, self.signals(cells, name, draw=draw), strict=True)
        ]
        return self.truth.rms_error(np.array(states), self.late)

    def written(self, cells: list[int], folder: Path, name: str = "U") -> dict[str, Any]:
        """By the command, from a table."""
        mesh, model = self.seen.basis.mesh, self.seen.model
        heads = [f"U{'xyz'[axis]}" for axis in mesh.axes] if name == "U" else [name]
        names = [f"{head}({' '.join(map(str, mesh.centres[cell]))})" for cell in cells for head in heads]
        table = np.column_stack([self.truth.times, self.signals(cells, name), self.truth.inputs])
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
