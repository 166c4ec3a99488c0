"""The outputs over a held input, such as a pump's curves or a cooler's; and the spectrum of a pump's pulsation."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from foamrom.arrays import Floats
from foamrom.views.report.content import Pulsation
from foamrom.views.report.drawing import GREY, INK, MODEL_COLOURS, frame, house_style, logarithmic, panels

_MOST_PANELS = 12
# A spectrum has so many points to the shaft's frequency, and shows so many harmonics of the blades, or of the shaft.
_POINTS_PER_ORDER, _BLADE_HARMONICS, _SHAFT_HARMONICS = 16, 4, 24
# Below the highest peak.
_DECADES = 4


def curves_figure(sweep: dict[str, Any]) -> Figure:
    """`sweep` is the entry inputSweep of summary.json."""
    points = sorted(sweep["points"], key=lambda point: point["value"])
    places = np.array([point["value"] for point in points])
    is_settled = np.array([point["verdict"] == "settled" for point in points])
    names = sweep["varying"][:_MOST_PANELS] or ["No output varies"]
    colour = MODEL_COLOURS[sweep["model"]]
    solved = [point for point in sweep.get("solver", ()) if point["onCurve"]]
    solved_places = [point["inputs"][sweep["input"]] for point in solved]
    figure, made = panels(len(names), min(len(names), 3), 1.7)
    for axes, name in zip(made, names, strict=True):
        means, swings = (np.array([point[key].get(name) for point in points], float) for key in ("means", "swings"))
        axes.plot(places, means, "o-", color=colour, markersize=3, label="mean")
        axes.fill_between(places, means - swings, means + swings, color=colour, alpha=0.2, linewidth=0, label="swing")
        if solved:
            theirs = np.array([point["means"].get(name) for point in solved], float)
            axes.plot(solved_places, theirs, "s", color=INK, markerfacecolor="none", markersize=6, label="solver")
        edge = axes.get_xaxis_transform()
        axes.vlines(sweep["trained"], 0, 1, GREY, "dashed", label="trained range", transform=edge, linewidth=0.8)
        if not is_settled.all():
            heights = np.full(np.count_nonzero(~is_settled), 0.04)
            axes.plot(places[~is_settled], heights, "x", color=INK, transform=edge, label="not settled")
        axes.set(title=name, xlabel=f"{sweep['input']} in {sweep['unit']}")
        axes.set_xlim(frame(np.concatenate([places, sweep["trained"], solved_places]), 0.04))
    made[-1].legend()  # The first panels matter most.
    return figure


def save_curves_picture(sweep: dict[str, Any], path: Path) -> None:
    with house_style():
        curves_figure(sweep).savefig(path, format="png", dpi=120)


def order_spectrum(angles: Floats, values: Floats, orders: Floats) -> Floats:
    """The amplitudes at these multiples of a shaft's frequency, from values at rising angles that need not be even.

    Over the angle a peak stays sharp while the speed changes.
    """
    is_known = np.isfinite(values)
    if np.count_nonzero(is_known) < 3:
        return np.full(len(orders), np.nan)
    angles = angles[is_known]
    weights = np.sin(np.pi * (angles - angles[0]) / np.ptp(angles)) ** 2 * np.gradient(angles)
    weights /= weights.sum()
    changes = values[is_known] - weights @ values[is_known]
    return 2 * np.abs(np.exp(-1j * np.outer(orders, angles)) @ (weights * changes))


def shaft_frequencies(pulsation: Pulsation) -> dict[str, float]:
    """In Hz, at the mean speeds."""
    times = pulsation.curves.times
    means = {name: np.trapezoid(np.abs(speeds), times) / np.ptp(times) for name, speeds in pulsation.speeds.items()}
    return {name: float(mean / (2 * np.pi)) for name, mean in means.items()}


def pulsation_figure(pulsation: Pulsation, model: str) -> Figure | None:
    """It goes by the angle of the fastest shaft, and ends where the snapshots can tell no more."""
    curves = pulsation.curves
    frequencies = shaft_frequencies(pulsation)
    fastest = max(frequencies, key=frequencies.__getitem__)
    speeds = np.abs(pulsation.speeds[fastest])
    steps = np.diff(curves.times) * (speeds[1:] + speeds[:-1]) / 2
    if not np.median(steps):
        return None
    angles = np.append(0.0, np.cumsum(steps))
    highest = min(_BLADE_HARMONICS * max(pulsation.blades.values()) or _SHAFT_HARMONICS, np.pi / np.median(steps))
    orders = np.linspace(0, highest + 0.5, round(_POINTS_PER_ORDER * (highest + 0.5)))
    orders = orders[orders <= np.pi / np.median(steps)]
    figure, made = panels(len(curves.theirs), min(len(curves.theirs), 2), 1.7)
    for axes, name in zip(made, curves.theirs, strict=True):
        ours, theirs = (order_spectrum(angles, part[name], orders) for part in (curves.ours, curves.theirs))
        logarithmic(axes, "y")
        axes.plot(orders * frequencies[fastest], ours, color=MODEL_COLOURS[model], label=model)
        axes.plot(orders * frequencies[fastest], theirs, "--", color=INK, linewidth=0.8, label="snapshots")
        edge = axes.get_xaxis_transform()
        passing = [frequencies[shaft] * count for shaft, count in pulsation.blades.items() if count]
        axes.vlines(list(frequencies.values()), 0, 1, GREY, "dotted", label="shaft", transform=edge)
        if passing:
            axes.vlines(passing, 0, 1, GREY, label="blade passing", transform=edge, zorder=1)
        axes.set(title=name, xlabel="f in Hz", xlim=(0, 1.03 * max([orders[-1] * frequencies[fastest], *passing])))
        axes.set_ylim(theirs.max() * 10.0**-_DECADES, 3 * theirs.max())
    made[-1].legend(loc="lower left", ncols=2)
    return figure
