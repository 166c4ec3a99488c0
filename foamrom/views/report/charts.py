"""Plots of the numbers that sum a model up: singular values, errors, multipliers and costs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from foamrom.arrays import Floats
from foamrom.views.report.drawing import GREY, INK, MODEL_COLOURS, log_bars, logarithmic, panels
from foamrom.views.report.notation import count, number, percent

_LEAST_SHOWN = 30
_ROOM_FOR_NAMES = 1.15
# Multipliers further out than this would shrink the unit circle to a dot.
_LARGEST_RADIUS = 2.0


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
    if summary["times"]["heldOut"]:
        key = "heldOutRmsError" if "heldOutRmsError" in models["galerkin"] else "heldOutError"
        titles = {key: "Held-out error, " + ("RMS" if "Rms" in key else "squared")} | titles
    figure, made = panels(len(titles), len(titles), 1.4, left=_ROOM_FOR_NAMES)
    for axes, (key, title) in zip(made, titles.items(), strict=True):
        errors = {name: model[key] for name, model in models.items()}
        if key == "romError":
            errors["truncation"] = summary["truncationError"]
        texts = ["blew up" if error is None else percent(error) for error in errors.values()]
        log_bars(axes, list(errors), list(errors.values()), texts, _colours(list(errors)))
        axes.set_title(title)
    return figure


def floquet_figure(models: dict[str, Any]) -> Figure | None:
    found = {name: np.array(m["floquetMultipliers"]) for name, m in models.items() if m["floquetMultipliers"]}
    if not found:
        return None
    figure, made = panels(len(found), max(len(found), 4), 2.0, left=0.45)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 121))
    for axes, (name, points) in zip(made, found.items(), strict=True):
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
