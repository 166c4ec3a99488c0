"""What the POD stage learns about the training cases, in reduced form."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.model.training import TrainingRun
from foamrom.openfoam.case import Time
from foamrom.pipeline.stored import read_arrays, read_json, write_arrays, write_json
from foamrom.reduction.measures import Reference
from foamrom.reduction.windows import Windows

_SLICES = ("basis", "fit", "held_out")


@dataclass(frozen=True, eq=False)
class Series:
    """One case's snapshots."""

    times: tuple[Time, ...]
    windows: Windows
    reference: Reference

    @property
    def seconds(self) -> Floats:
        return np.array([time.value for time in self.times])

    @property
    def used(self) -> slice:
        """From the first basis snapshot to the last one held out: the span of a free run."""
        return slice(self.windows.basis.start, len(self.times))

    def run(self, nu: float) -> TrainingRun:
        fit, windows = self.windows.fit, self.windows
        return TrainingRun(nu, self.seconds[fit], self.reference.states[fit], windows.period, windows.regime)


@dataclass(frozen=True, eq=False)
class Training:
    series: tuple[Series, ...]  # The main case comes first.
    singular_values: Floats
    points: int
    dimensions: int
    volume: float
    #: u_ref: the largest speed that the boundary brings in.
    speed: float

    @property
    def main(self) -> Series:
        return self.series[0]

    @property
    def modes(self) -> int:
        return self.main.reference.states.shape[1]


def save_training(folder: Path, training: Training) -> None:
    arrays, cases = {"singular_values": training.singular_values}, []
    for number, series in enumerate(training.series):
        windows = asdict(series.windows)
        arrays[f"weights{number}"] = windows.pop("weights")
        arrays |= {f"{name}{number}": value for name, value in asdict(series.reference).items()}
        windows |= {name: [int(windows[name].start), int(windows[name].stop)] for name in _SLICES}
        cases.append({"times": [time.name for time in series.times], "windows": windows})
    sizes = {name: getattr(training, name) for name in ("points", "dimensions", "volume", "speed")}
    write_arrays(folder / "training.npz", **arrays)
    write_json(folder / "training.json", {"cases": cases, "sizes": sizes})


def load_training(folder: Path) -> Training:
    arrays, content = read_arrays(folder / "training.npz"), read_json(folder / "training.json")
    series = []
    for number, case in enumerate(content["cases"]):
        windows = case["windows"] | {name: slice(*case["windows"][name]) for name in _SLICES}
        series.append(
            Series(
                tuple(Time(name=name, value=float(name)) for name in case["times"]),
                Windows(weights=arrays[f"weights{number}"], **windows),
                Reference(*(arrays[f"{item.name}{number}"] for item in fields(Reference))),
            )
        )
    return Training(tuple(series), arrays["singular_values"], **content["sizes"])
