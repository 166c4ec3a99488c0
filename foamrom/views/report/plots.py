"""The report's plots: the numbers that sum a model up, its trajectories, and its cycle over the viscosity."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from foamrom.arrays import Floats
from foamrom.openfoam.names import VELOCITY
from foamrom.views.report.advice import count, leading_field, number, percent
from foamrom.views.report.content import LEADING_MODES, Content
from foamrom.views.report.drawing import (
    GREY,
    HELD_OUT,
    INK,
    MODEL_COLOURS,
    frame,
    house_style,
    log_bars,
    logarithmic,
    panels,
)

_LEAST_SHOWN = 30
_ROOM_FOR_NAMES = 1.15
# Multipliers further out than this would shrink the unit circle to a dot.
_LARGEST_RADIUS = 2.0
# Beyond this many points a curve is a blur, and is drawn as the band that it fills.
_MOST_POINTS, _BANDS = 4000, 200
_MOST_DOTS = 250
_LONGEST_LABEL = 12
# Shedding modes come in pairs, so these are the first mode's partner and its harmonics.
_ORBIT_PARTNERS = (1, 2, 4, 6)
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_TITLES = {
    "St": "Strouhal number",
    "frequency": "Frequency in Hz",
    "energy": "Fluctuation energy",
    "meanDrag": "Mean drag coefficient",
    "liftAmplitude": "Amplitude of the lift coefficient",
}


def truncation_errors(singular_values: Floats) -> Floats:
    """E_TRU(r) for r = 1, 2, ..."""
    tails = np.cumsum(singular_values[::-1] ** 2)[::-1]
    return np.append(tails[1:], 0.0) / tails[0]


def singular_value_figure(singular_values: Floats, modes: int) -> Figure:
    figure, made = panels(2, 2, 2.2)
    shown = max(_LEAST_SHOWN, modes + 4)
    curves = {
        "Singular value over the first": (singular_values / singular_values[0], ""),
        "Truncation error": (100 * truncation_errors(singular_values), "%"),
    }
    for axes, (title, (values, unit)) in zip(made, curves.items(), strict=True):
        values = values[values > 0][:shown]
        numbers = np.arange(1, len(values) + 1)
        axes.set(title=title, xlabel="r", ylim=(values.min(initial=1.0) / 3, values.max(initial=1.0) * 3))
        logarithmic(axes, "y", unit)
        axes.plot(numbers, values, "o", color=GREY, markerfacecolor="white", markersize=4.5)
        axes.plot(numbers[:modes], values[:modes], "o", color=INK, markersize=4.5)
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    return figure


def error_figure(summary: dict[str, Any]) -> Figure:
    models = summary["models"]
    titles = {"romError": "ROM error, squared", "reconstructionError": "Reconstruction error"}
    if leading_field(summary) != VELOCITY:
        del titles["reconstructionError"]
    if summary["times"]["heldOut"]:
        key = "heldOutRmsError" if "heldOutRmsError" in models["galerkin"] else "heldOutError"
        titles = {key: "Held-out error, " + ("RMS" if "Rms" in key else "squared")} | titles
    if any(model.get("recordRmsError") for model in models.values()):
        titles = {"recordRmsError": "Whole record, RMS"} | dict(list(titles.items())[:2])
    figure, made = panels(len(titles), len(titles), 1.4, left=_ROOM_FOR_NAMES)
    for axes, (key, title) in zip(made, titles.items(), strict=True):
        errors = {name: model.get(key) for name, model in models.items()}
        if key == "romError":
            errors["truncation"] = summary["truncationError"]
        texts = ["blew up" if error is None else percent(error) for error in errors.values()]
        log_bars(axes, list(errors), list(errors.values()), texts, _colours(list(errors)))
        axes.set_title(title)
    return figure


def floquet_figure(models: dict[str, Any]) -> Figure | None:
    spectra = {name: np.array(m["floquetMultipliers"]) for name, m in models.items() if m["floquetMultipliers"]}
    if not spectra:
        return None
    figure, made = panels(len(spectra), max(len(spectra), 4), 2.0, left=0.45)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 121))
    for axes, (name, points) in zip(made, spectra.items(), strict=True):
        largest = np.hypot(*points.T).max()
        radius = 1.15 * np.clip(largest, 1.0, _LARGEST_RADIUS)
        axes.plot(circle.real, circle.imag, color=GREY, linewidth=0.8)
        axes.plot(*points.T, "o", color=MODEL_COLOURS[name], markersize=5)
        axes.set(xlim=(-radius, radius), ylim=(-radius, radius), xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        axes.set(aspect=1, title=f"{name}: {number(largest, 3)}")
    return figure


def cost_figure(summary: dict[str, Any]) -> Figure:
    figure, (offline, online, measured) = panels(3, 3, 1.4, left=_ROOM_FOR_NAMES)
    for axes, phase, title in ((offline, "Offline", "Flops, offline"), (online, "Online", "Flops, one step")):
        flops = {key.removesuffix(phase): n for key, n in summary["flops"].items() if key.endswith(phase)}
        texts = [count(n) if n < 1e6 else f"{n:.2e}" for n in flops.values()]
        log_bars(axes, list(flops), list(flops.values()), texts, _colours(list(flops)))
        axes.set_title(title)
    seconds = summary["seconds"]
    log_bars(measured, list(seconds), list(seconds.values()), [f"{number(s, 2)} s" for s in seconds.values()], GREY)
    measured.set_title("Measured time by stage")
    return figure


def _colours(names: list[str]) -> list[str]:
    return [MODEL_COLOURS.get(name, GREY) for name in names]


def coefficient_label(mode: int) -> str:
    return f"a{mode + 1}".translate(_SUBSCRIPTS)


def coefficient_figure(content: Content) -> Figure:
    figure, made = panels(min(content.reference.shape[1], LEADING_MODES), 1, 0.85, stacked=True)
    for mode, axes in enumerate(made):
        limits = frame(content.reference[:, mode], 0.3)
        for name, run in content.runs.items():
            values = run.curve[:, mode]
            shown = len(values) if name == content.chosen else _count_inside(values, limits)
            axes.plot(run.times[:shown], values[:shown], **_line(content, name))
        _dots(axes, content.times, content.reference[:, mode])
        axes.set(ylim=limits, ylabel=coefficient_label(mode))
    _mark_windows(made, content)
    return figure


def error_growth_figure(content: Content) -> Figure:
    figure, (axes,) = panels(1, 1, 2.2)
    energy = np.var(content.reference, axis=0).sum()
    logarithmic(axes, "y", "%")
    for name, run in content.runs.items():
        errors = 100 * np.sum((run.states - content.reference) ** 2, axis=1) / energy
        # The run starts on the first snapshot, with no error to put on this axis.
        axes.plot(content.times[1:], np.clip(errors[1:], 1e-12, 1e12), **_line(content, name))
    low, high = axes.get_ylim()
    axes.set_ylim(min(max(low, 1e-8), high / 100, 1.0), min(high, 1e4))
    _mark_windows([axes], content)
    return figure


def orbit_figure(content: Content) -> Figure | None:
    """One row over the snapshots' times, and one of the cycles that the runs end on."""
    partners = [mode for mode in _ORBIT_PARTNERS if mode < content.reference.shape[1]]
    # These show the shape of a flow's own oscillation, which not every flow has.
    if not partners or content.summary["regime"] in ("settling", "driven"):
        return None
    runs = content.runs.items()
    rows = {"Over the snapshots' times": {name: run.curve for name, run in runs}}
    ends = {name: run.stability.orbit for name, run in runs}
    if cycles := {name: np.vstack([orbit, orbit[:1]]) for name, orbit in ends.items() if orbit is not None}:
        rows["At the 1,000th period"] = cycles
    figure, made = panels(len(rows) * len(partners), len(partners), 1.7 if partners[2:] else 3.0)
    for row, (title, orbits) in enumerate(rows.items()):
        made[row * len(partners)].set_title(title)
        for axes, mode in zip(made[row * len(partners) :], partners, strict=False):
            across, up = (frame(content.reference[:, k], 0.3) for k in (0, mode))
            for name, states in orbits.items():
                shown = min(_count_inside(states[:, 0], across), _count_inside(states[:, mode], up))
                part = states if row or name == content.chosen else states[:shown]
                axes.plot(part[:, 0], part[:, mode], **_line(content, name))
            _dots(axes, content.reference[:, 0], content.reference[:, mode])
            axes.xaxis.set_major_formatter("{x:.3g}")
            axes.set(xlim=across, ylim=up, xlabel=coefficient_label(0), ylabel=coefficient_label(mode))
    return figure


def prediction_figure(content: Content, columns: dict[str, Floats]) -> Figure | None:
    """A panel for each column of the prediction."""
    if not columns:
        return None
    times = content.prediction_times
    prediction = content.summary["prediction"]
    colour = MODEL_COLOURS[prediction["model"]]
    figure, made = panels(len(columns), 1, 0.95, stacked=True)
    for axes, (name, values) in zip(made, columns.items(), strict=True):
        if len(times) > _MOST_POINTS:
            starts = np.linspace(0, len(times), _BANDS, endpoint=False).astype(int)
            low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
            axes.fill_between(np.append(times[starts[:-1]], times[-1]), low, high, color=colour)
        else:
            axes.plot(times, values, color=colour, marker="." if len(times) == 1 else "")
        if name in content.solver_forces:
            axes.plot(content.solver_forces["Time"], content.solver_forces[name], "--", color=INK, linewidth=0.8)
        # The last values before a blow-up would flatten all the others.
        calm = values if prediction["blowUpTime"] is None else values[: 1 + len(values) * 3 // 4]
        if name in content.solver_forces:
            calm = np.append(calm, content.solver_forces[name][content.solver_forces["Time"] <= times[-1]])
        axes.set(xlim=frame(times, 0.002), ylim=frame(calm, 0.1))
        _name_panel(axes, name)
    made[-1].set_xlabel("t in s")
    return figure


def comparison_figure(times: Floats, ours: dict[str, Floats], theirs: dict[str, Floats], model: str) -> Figure:
    """A panel for each name. `theirs` are dashed where there is one of ours beside them, and may have gaps."""
    names = list(theirs | ours)
    figure, made = panels(len(names), 1, 0.95, stacked=True)
    for axes, name in zip(made, names, strict=True):
        if name in ours:
            axes.plot(times, ours[name], color=MODEL_COLOURS[model])
        if name in theirs:
            has = np.isfinite(theirs[name])
            axes.plot(times[has], theirs[name][has], "--" if name in ours else "-", color=INK, linewidth=0.8)
        axes.set_xlim(frame(times, 0.002))
        _name_panel(axes, name)
    made[-1].set_xlabel("t in s")
    return figure


def _name_panel(axes: Axes, name: str) -> None:
    """A name that is longer than the panel is high has its place, a point or a patch, written inside."""
    quantity, bracket, place = name.partition("(")
    if not place and len(name) > _LONGEST_LABEL:
        place, _, quantity = name.rpartition("_")
    axes.set_ylabel(quantity)
    if place:
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        axes.text(0.005, 0.97, f"at {bracket}{place}", transform=axes.transAxes, va="top", size=8, bbox=backing)


def _line(content: Content, name: str) -> dict[str, Any]:
    chosen = name == content.chosen
    return {"color": MODEL_COLOURS[name], "linewidth": 1.6 if chosen else 0.8, "zorder": 2 + chosen}


def _dots(axes: Axes, across: Floats, up: Floats) -> None:
    step = 1 + len(across) // _MOST_DOTS
    axes.plot(across[::step], up[::step], ".", color=INK, markersize=4, markeredgewidth=0, zorder=4)


def _count_inside(values: Floats, limits: tuple[float, float]) -> int:
    """How many values to draw, so that a curve ends where it first leaves the frame and does not fill it."""
    return int(np.cumprod((limits[0] <= values) & (values <= limits[1])).sum()) + 1


def _mark_windows(made: list[Axes], content: Content) -> None:
    """Shade the held-out snapshots, and name the windows above the first panel."""
    windows = content.summary["times"]
    start, end = content.times[[0, -1]]
    for axes in made:
        axes.set_xlim(start, end)
        if windows["heldOut"]:
            axes.axvspan(windows["heldOut"][0], end, color=HELD_OUT, linewidth=0, zorder=0)
        for name in ("basis", "fit"):
            axes.axvline(windows[name][1], color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    made[-1].set_xlabel("t in s")
    labels = [("basis and fit", start, windows["basis"][1])]
    if windows["fit"][1] - windows["basis"][1] > 0.06 * (end - start):
        labels.append(("fit only", windows["basis"][1], windows["fit"][1]))
    if windows["heldOut"]:
        labels.append(("held out", windows["heldOut"][0], end))
    for text, first, last in labels:
        made[0].text((first + last) / 2, 1.04, text, transform=made[0].get_xaxis_transform(), ha="center")


def sweep_figure(sweep: dict[str, Any]) -> Figure:
    """`sweep` is that entry of summary.json. With forces it is drawn against Re, and otherwise against ν."""
    points = sorted(sweep["points"], key=lambda point: point["nu"])
    reynolds = points[0]["Re"] is not None
    keys = ["St", "energy", "meanDrag", "liftAmplitude"] if reynolds else ["frequency", "energy"]
    places, trained = np.array([point["nu"] for point in points]), np.array(sweep["trained"])
    if reynolds:
        places, trained = (points[0]["Re"] * points[0]["nu"] / nu for nu in (places, trained))
    good = np.array([point["verdict"] == "attracting" for point in points])

    figure, made = panels(len(keys), 2, 2.1)
    for axes, key in zip(made, keys, strict=True):
        values = np.array([point[key] for point in points], float)
        colour = MODEL_COLOURS[sweep["model"]]
        axes.plot(places, np.where(good, values, np.nan), "o-", color=colour, markersize=3, label=sweep["model"])
        # These marks lie along the axis, since most such points have no value.
        edge = axes.get_xaxis_transform()
        axes.vlines(trained, 0, 1, GREY, "dashed", label="trained here", transform=edge, linewidth=0.8)
        if not good.all():
            heights = np.full(np.count_nonzero(~good), 0.04)
            axes.plot(places[~good], heights, "x", color=INK, transform=edge, label="not attracting")
        if not np.isfinite(values[good]).any():
            axes.text(0.5, 0.5, "no limit cycle", transform=axes.transAxes, ha="center")
            axes.set_yticks([])
        axes.set(title=_TITLES[key], xlabel="Re" if reynolds else "ν in m²/s")
        axes.set_xlim(frame(np.append(places, trained), 0.04))
    made[0].legend()
    return figure


def save_sweep_picture(sweep: dict[str, Any], path: Path) -> None:
    with house_style():
        sweep_figure(sweep).savefig(path, format="png", dpi=120)
