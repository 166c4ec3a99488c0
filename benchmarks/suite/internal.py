"""Calm flows that are driven through their inlets, on runs that training never saw. All with default settings."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from foamlib import FoamCase
from harness.bench import Bench
from harness.internal_flows import BEAT, BEND_BEAT, CROSSING, PULSES, SEEDS
from harness.tables import Cell, Table, at_most, equal, percent
from harness.trained import PERIODS, Trained, trained

import foamrom
from foamrom.arrays import Floats
from foamrom.discretisation.mesh.local_mesh import load_local_mesh
from foamrom.openfoam.case.directory import open_case
from foamrom.parallel.communicator import Communicator

_SHEAR = "wallShearStress"
_ERRORS = "RMS errors in % of the solver's fluctuation"


def _rms_error(found: Floats, true: Floats) -> float:
    return float(100 * np.linalg.norm(found - true) / np.linalg.norm(true - true.mean(axis=0)))


def _verdict(result: Trained) -> Cell:
    return equal(result.summary["models"]["eapg-matrix"]["verdict"], "attracting")


def _further_beats(bench: Bench, flow: str) -> list[Cell]:
    """The model runs from the case's start, and is given no input: it must find the cycle itself."""
    result = trained(bench, flow, "predict")
    further = bench.solved(f"{flow}-further")
    later = list(FoamCase(further))[1:]
    fields = foamrom.load_basis(result.output).fields(foamrom.load(result.output).predict([t.time for t in later]))
    roots = np.sqrt(load_local_mesh(open_case(further), Communicator()).volumes)
    errors = []
    for name, weights in (("U", roots[:, None]), ("p", roots)):
        true = np.array([time[name].internal_field for time in later])
        errors.append(at_most(_rms_error(weights * fields[name], weights * true), 1, "%"))
    return [flow, result.summary["modes"], *errors, _verdict(result)]


def _further_table(bench: Bench, flow: str) -> Table:
    header = ["Flow", "Modes", "U", "p", "Verdict"]
    return Table(f"Further beats after a bare run: {_ERRORS}", header, [_further_beats(bench, flow)])


def _excited(bench: Bench, flow: str, training: str) -> Trained:
    return trained(bench, flow, "predict", with_cases=[bench.solved(training)], fields=[_SHEAR])


def _checked(bench: Bench, result: Trained, run: str, bounds: dict[str, float]) -> list[Cell]:
    errors = foamrom.check(result.summary["case"], bench.solved(run), output=result.output)["rmsErrors"]
    return [at_most(percent(errors.get(name)), bound, "%") for name, bound in bounds.items()]


def _beats_solved(training: Path, beat: float) -> Cell:
    runs = (FoamCase(run) for run in training.glob("run*"))
    return at_most(sum(run[-1].time - run[0].time for run in runs) / beat, 15, "")


def _flow_split(result: Trained, run: Path) -> list[Cell]:
    """Against the solver's own fluxes: the worse outlet's flow rate, and the wide outlet's share of the flow."""
    snapshots = list(FoamCase(run))
    fluxes = (time["phi"].boundary_field for time in snapshots)
    true = np.array([[np.sum(flux[patch].value) for patch in ("wide", "narrow")] for flux in fluxes])
    times = np.array([time.time for time in snapshots])
    model = foamrom.load(result.output)
    start = foamrom.load_basis(result.output).project(snapshots[0].path)
    outputs = model.outputs(model.predict(times, start, inputs={"inlet": true.sum(axis=1)}, start_time=times[0]))
    found = np.column_stack([outputs["wide_flowRate"], outputs["narrow_flowRate"]])
    found_share, true_share = (rates[:, 0] / rates.sum(axis=1) for rates in (found, true))
    return [
        at_most(max(map(_rms_error, found.T, true.T)), 1, "%"),
        at_most(float(100 * np.abs(found_share / true_share - 1).max()), 1, "%"),
        _rms_error(found_share, true_share),
    ]


def vessel(bench: Bench) -> Iterator[Table]:
    yield _further_table(bench, "vessel")
    rows = []
    for option, training, names in (("", "vessel-training", ["table"]), (" -range", "vessel-range-training", PULSES)):
        result = _excited(bench, "vessel", training)
        about = [f"excite{option}", _beats_solved(bench.solved(training), BEAT), result.summary["modes"]]
        for run in (f"vessel-{name}" for name in names):
            errors = _checked(bench, result, run, {"U": 1.5, "p": 1.5, _SHEAR: 3})
            rows.append([*about, run, *errors, *_flow_split(result, bench.solved(run))])
    header = ["Training", "Beats", "Modes", "Run", "U", "p", "Wall shear", "Outlets' flow rates"]
    yield Table(
        f"A new rate and strength of the heartbeat: {_ERRORS}",
        [*header, "Split, most off", "Split"],
        rows,
        "The split is the wide outlet's share of the flow. Its largest error is in % of that share at the time.",
    )


def junction(bench: Bench) -> Iterator[Table]:
    result = _excited(bench, "wye", "wye-training")
    runs = (f"wye-{signal}" for signal in ("random", "sine", "step"))
    rows = [[run, result.summary["modes"], *_checked(bench, result, run, {"U": 1.5, "p": 3})] for run in runs]
    yield Table(f"New signals on both inlets of a junction: {_ERRORS}", ["Run", "Modes", "U", "p"], rows)


def _long_run(result: Trained, period: float) -> list[Cell]:
    """Under two waves that never repeat and span each input's range, from the two training states farthest apart."""
    with warnings.catch_warnings(action="ignore"):
        model = foamrom.load(result.output)
        times = period * np.arange(32 * PERIODS) / 32
        inputs = {}
        for number, item in enumerate(model.inputs):
            phases = 2 * np.pi * times / period + number
            swing = (np.sin((1 - 0.3 * number) * phases) + np.sin(phases / np.pi)) / 2
            inputs[item.name] = (item.high + item.low + (item.high - item.low) * swing) / 2
        states = np.vstack([run.states for run in model.training])
        first = states[np.linalg.norm(states, axis=1).argmax()]
        second = states[np.linalg.norm(states - first, axis=1).argmax()]
        try:
            runs = np.asarray(model.predict(times, [first, second], inputs=inputs, start_time=0.0)) / model.state_size
        except foamrom.BlowUpError:
            return [at_most(None, 2), at_most(None, 1, "%")]
    apart = np.linalg.norm(runs[0] - runs[1], axis=1)[-len(times) // 10 :]
    return [at_most(float(np.linalg.norm(runs, axis=2).max()), 2), at_most(float(100 * apart.max()), 1, "%")]


def _stability_table(rows: list[list[Cell]]) -> Table:
    return Table(
        f"The verdict, and {PERIODS:,} periods of `model.predict` under a new signal",
        ["Flow", "Seed", "Modes", "Verdict", "Largest state", "Two starts end apart"],
        rows,
        "Both figures are over the largest state of the training data. The second is the most in the last tenth.",
    )


def _stability(bench: Bench, flow: str, seed: int, period: float) -> list[Cell]:
    result = _excited(bench, flow, f"{flow}-training{seed or ''}")
    return [flow, str(seed), result.summary["modes"], _verdict(result), *_long_run(result, period)]


def seeds(bench: Bench) -> Iterator[Table]:
    flows = {"vessel": BEAT, "wye": CROSSING}
    yield _stability_table([_stability(bench, flow, seed, period) for flow, period in flows.items() for seed in SEEDS])


def bend(bench: Bench) -> Iterator[Table]:
    """A 3D flow on which no default was chosen, held to the vessel's targets."""
    yield _further_table(bench, "bend")
    result = _excited(bench, "bend", "bend-training")
    about = [_beats_solved(bench.solved("bend-training"), BEND_BEAT), result.summary["modes"]]
    errors = _checked(bench, result, "bend-new", {"U": 1.5, "p": 1.5, _SHEAR: 3})
    header = ["Beats", "Modes", "U", "p", "Wall shear"]
    yield Table(f"A new signal after a bare excite: {_ERRORS}", header, [[*about, *errors]])
    yield _stability_table([_stability(bench, "bend", 0, BEND_BEAT)])
