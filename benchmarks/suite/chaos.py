"""Flows that do not repeat, on snapshots that a bare run never saw: two wakes in 2D, and a turbulent channel."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from foamlib import FoamFieldFile
from harness.bench import Bench
from harness.sensor_trial import Trial
from harness.tables import Cell, Table, Target, at_most, equal, percent
from harness.trained import Trained, trained
from peers.forecast_models import PEERS
from scipy.signal import welch

import foamrom
from foamrom.arrays import Floats
from foamrom.openfoam.case.directory import open_case
from foamrom.openfoam.case.poly_mesh import mesh_geometry
from foamrom.openfoam.case.post_processing import read_force_table
from foamrom.workflow.cache.archives import FieldFolder, load_result
from foamrom.workflow.results import OutputMisses
from foamrom.workflow.runner import stored_observable

_STARTS = 24
_RECORDS = 100
_PROBES = 10
_ENSEMBLES, _MEMBERS = 6, 24
#: In sheddings.
_LEADS = ((0, 1), (1, 3), (3, 6))
#: The channel's model is given the snapshots up to this time, and judged by all later ones.
_CHANNEL_SEEN = 2000
#: Each profile's target, in % of its peak.
_PROFILES = {"U": 2, "uu": 10, "vv": 10, "ww": 10, "uv": 10}


def pinball(bench: Bench) -> Iterator[Table]:
    return _tables(trained(bench, "pinball"))


def prisms(bench: Bench) -> Iterator[Table]:
    return _tables(trained(bench, "prisms"))


def _tables(result: Trained) -> Iterator[Table]:
    return (table(result) for table in (forecasts, band, probes, long_run))


def _shedding(result: Trained) -> float:
    """The period of the highest peak in the spectrum of the solver's lift."""
    series = result.training.own
    times = series.seconds[series.used]
    forces = read_force_table(Path(result.summary["case"]), "forceCoeffs")
    lift = np.interp(times, forces["Time"], forces["Cl"])
    frequencies, powers = welch(lift, 1 / _step(result), nperseg=len(lift) // 8, nfft=4 * len(lift))
    return float(1 / frequencies[powers.argmax()])


def _step(result: Trained) -> float:
    return float(np.median(np.diff(result.training.own.seconds)))


def _firsts(result: Trained, count: int, ahead: int) -> list[int]:
    held_out = result.training.own.windows.held_out
    return np.linspace(held_out.start, held_out.stop - 1 - ahead, count).round().astype(int).tolist()


def forecasts(result: Trained) -> Table:
    series = result.training.own
    reference = series.reference
    step = _step(result)
    period = _shedding(result)
    leads = step * np.arange(1 + np.ceil(period / step))
    firsts = _firsts(result, _STARTS, len(leads) - 1)
    held_out = reference[series.windows.held_out]
    size = np.sqrt(held_out.spread() / len(held_out.squares))

    def error(runs: Floats) -> float:
        own = reference.truncated(runs.shape[2])
        squares = [own[first : first + len(leads)].total_squares(run) for first, run in zip(firsts, runs, strict=True)]
        return float(100 * np.interp(period, leads, np.sqrt(np.mean(squares, axis=0))) / size)

    model = result.family.model()
    ours = error(model.predict(leads, reference.states[firsts, : model.modes], start_time=0.0))
    theirs = dict.fromkeys(PEERS, np.inf)
    for name, peer in PEERS.items():
        for modes, advance in peer(reference.states[series.windows.fit] / size, step / period):
            runs = [reference.states[firsts, :modes] / size]
            for _ in leads[1:]:
                runs.append(advance(runs[-1]))
            theirs[name] = float(np.fmin(theirs[name], error(size * np.stack(runs, axis=1))))
    row = [period, model.modes, at_most(ours, 15, "%"), *theirs.values(), at_most(ours / min(theirs.values()), 0.25)]
    return Table(
        f"RMS error of U after one shedding, from {_STARTS} starts, in % of the fluctuation",
        ["Shedding (s)", "Modes", "foamrom", *theirs, "foamrom over the better"],
        [row],
        "The peers have the same POD, training and starts, and the settings that do best on these very forecasts.",
    )


def band(result: Trained) -> Table:
    """As `-ensemble` writes it, but with one model for all starts."""
    series = result.training.own
    case = result.summary["case"]
    foamrom.run(case, "predict", output=result.output, ensemble=2, end_time=series.seconds[series.used][1])
    misses = FieldFolder(result.output / "work/misses")
    of_outputs = load_result(misses.path, OutputMisses).sizes
    seen = stored_observable(result.output)
    model = seen.model
    mesh = seen.basis.mesh
    other = seen.basis.other_case(open_case(Path(case)))
    components = {"U": list(mesh.axes), "p": [0]}
    missed = {name: np.sum(misses.load(mesh, name) ** 2, axis=2) for name in components}
    per_shedding = _shedding(result) / _step(result)
    ahead = np.arange(1, _LEADS[-1][1] * per_shedding, 4).astype(int)
    inside: dict[str, list[float]] = {name: [] for name in (*components, "Cd", "Cl")}
    for seed, first in enumerate(_firsts(result, _ENSEMBLES, ahead[-1])):
        start = series.reference.states[first, : model.modes]
        members = model.ensemble(series.seconds[first + ahead], _MEMBERS, start, None, series.seconds[first], seed)
        for number, states in zip(first + ahead, members.swapaxes(0, 1), strict=True):
            time = series.times[number]
            for name, own in components.items():
                field = seen.fields[name]
                fields = np.tensordot(field.stored, field.factors(states), (2, 1))
                is_inside = _is_inside(fields, missed[name], other.read(time, name))
                inside[name].append(is_inside[: mesh.size, own].mean())
            true = other.outputs(seen.maps, time, model.parameters)
            outputs = model.outputs(states)
            for name in inside.keys() - components.keys():
                inside[name].append(_is_inside(outputs[name], of_outputs[name] ** 2, true[name]))
    rows: list[list[Cell]] = []
    for name, shares in inside.items():
        by_lead = 100 * np.reshape(shares, (_ENSEMBLES, -1)).mean(axis=0)
        parts = [by_lead[(ahead > low * per_shedding) & (ahead <= high * per_shedding)].mean() for low, high in _LEADS]
        whole = float(by_lead.mean())
        rows.append([name, *parts, Target(whole, "%", "85 to 99", 85 <= whole <= 99)])
    title = f"How often two sigma holds the truth, in {_ENSEMBLES} ensembles of {_MEMBERS} runs, in %"
    return Table(title, ["", *(f"{low} to {high} sheddings" for low, high in _LEADS), "All"], rows)


def _is_inside(members: Floats, missed: Floats | float, true: Floats | float) -> Floats:
    return (members.mean(axis=-1) - true) ** 2 <= 4 * (members.var(axis=-1, ddof=1) + missed)


def probes(result: Trained) -> Table:
    trial = Trial(result, Path(result.summary["case"]), _held_out_times(result))
    missed = trial.truth.rms_error(trial.truth.states[:, : trial.seen.model.modes], trial.late)
    error = trial.filtered(trial.cells(_PROBES, "U", []))
    return Table(
        f"{_PROBES} probes of U with 5% noise, where `foamrom sensors` puts them: RMS errors in % of the fluctuation",
        ["The modes miss", "The estimate", "Over what they miss"],
        [[percent(missed), percent(error), at_most(error / missed, 2)]],
        "Over all held-out snapshots but for the first two periods, in which the filter finds the flow.",
    )


def _held_out_times(result: Trained) -> slice:
    """Among the case's times, which may be more than the snapshots."""
    series = result.training.own
    held_out = series.times[series.windows.held_out]
    first = open_case(Path(result.summary["case"])).times.index(held_out[0])
    return slice(first, first + len(held_out))


def long_run(result: Trained, records: int = _RECORDS) -> Table:
    series = result.training.own
    times = series.seconds[series.used]
    title = f"{records} times the record's length, in the runs of `foamrom statistics`: errors of U in %"
    header = ["Stays", "Energy", "RMS field", "The record's halves", "Over those"]
    end = float(times[0] + records * np.ptp(times))
    try:
        errors = foamrom.statistics(result.summary["case"], end, output=result.output)["errors"]["U"]
    except foamrom.FoamromError as failure:
        return Table(title, header, [[equal("failing", "bounded"), *[None] * 4]], str(failure))
    ours, halves = (errors[name]["rmsField"] for name in ("model", "halves"))
    energy = at_most(percent(abs(errors["model"]["energy"])), 5, "%")
    row = [equal("bounded", "bounded"), energy, percent(ours), percent(halves), at_most(ours / halves, 1.3)]
    return Table(title, header, [row])


def channel(bench: Bench) -> Iterator[Table]:
    return channel_tables(trained(bench, "channel-long", time=f":{_CHANNEL_SEEN}"), bench.solved("channel-long"))


def channel_tables(result: Trained, solved: Path) -> Iterator[Table]:
    entry = result.summary["models"][result.family.default]
    forecast = entry["forecast"]
    statistics = foamrom.statistics(result.summary["case"], output=result.output)
    stays = equal("bounded" if entry["verdict"] != "blowing up" else entry["verdict"], "bounded")
    errors = percent(forecast["errors"][0]), percent(forecast["errorAfterPeriod"])
    yield Table(
        "The turbulent channel's model, and its forecasts of held-out snapshots: errors in % of the fluctuation",
        ["Modes", "Stays", "Verdict", "Swing (s)", "The modes miss", "After a swing", "Horizon (s)"],
        [[result.summary["modes"], stays, entry["verdict"], forecast["period"], *errors, entry["horizon"]]],
    )
    case = open_case(solved)
    heights = mesh_geometry(case.read_mesh(0)).cell_centres[:, 1]
    later = [time for time in case.times if time.value > _CHANNEL_SEEN]
    true = _profiles(heights, *_averages(solved / time.name / "U" for time in later))
    folder = result.output / "statistics" / statistics["time"]

    def differences(mean: str, stresses: str) -> Floats:
        profiles = _profiles(heights, _values(folder / mean), _values(folder / stresses))
        return 100 * np.abs(profiles - true).max(axis=1) / np.abs(true).max(axis=1)

    columns = zip(
        _PROFILES.items(),
        differences("UMean", "UPrime2Mean").tolist(),
        differences("UMean", "UPrime2Mean_model").tolist(),
        differences("UMean_snapshots", "UPrime2Mean_snapshots").tolist(),
        strict=True,
    )
    yield Table(
        f"Its profiles against {len(later):,} later snapshots: the largest difference, in % of the profile's peak",
        ["", "foamrom statistics", "Without what the modes miss", "The earlier snapshots themselves"],
        [[name, at_most(whole, goal, "%"), *others] for (name, goal), whole, *others in columns],
        f"The model has the snapshots up to t = {_CHANNEL_SEEN}, and `statistics` adds what its modes miss of those. "
        "A profile is a mean over x, z and both walls, and the stresses are taken about that mean.",
    )


def _values(file: Path) -> Floats:
    return np.asarray(FoamFieldFile(file).internal_field)


def _products(vectors: Floats) -> Floats:
    """As a symmTensor."""
    first, second = np.triu_indices(3)
    return vectors[:, first] * vectors[:, second]


def _averages(files: Iterator[Path]) -> tuple[Floats, Floats]:
    """`UMean` and `UPrime2Mean`."""
    count = 0
    sums = np.zeros(1)
    for velocity in map(_values, files):
        count += 1
        sums = sums + np.hstack([velocity, _products(velocity)])
    mean, products = np.split(sums / count, [3], axis=1)
    return mean, products - _products(mean)


def _profiles(heights: Floats, mean: Floats, stresses: Floats) -> Floats:
    """The `_PROFILES`, by the distance from the channel's middle. The cells of a layer are alike."""
    layers = np.unique(np.abs(heights).round(6), return_inverse=True)[1]

    def averaged(values: Floats) -> Floats:
        return np.array([values[layers == layer].mean(axis=0) for layer in range(layers.max() + 1)])

    towards_wall = np.column_stack([np.ones(len(heights)), np.sign(heights), np.ones(len(heights))])
    velocity = averaged(mean * towards_wall)
    uu, uv, _, vv, _, ww = (averaged((stresses + _products(mean)) * _products(towards_wall)) - _products(velocity)).T
    return np.array([velocity[:, 0], uu, vv, ww, uv])
