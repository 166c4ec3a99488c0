"""The outputs over a held input: a pump's curves, or a cooler's."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from foamrom.views.report.drawing import GREY, INK, MODEL_COLOURS, frame, house_style, panels

_MOST_PANELS = 12


def curves_figure(sweep: dict[str, Any]) -> Figure:
    """`sweep` is the entry inputSweep of summary.json."""
    points = sorted(sweep["points"], key=lambda point: point["value"])
    places = np.array([point["value"] for point in points])
    is_settled = np.array([point["verdict"] == "settled" for point in points])
    names = sweep["varying"][:_MOST_PANELS] or ["No output varies"]
    colour = MODEL_COLOURS[sweep["model"]]
    figure, made = panels(len(names), min(len(names), 3), 1.7)
    for axes, name in zip(made, names, strict=True):
        means, swings = (np.array([point[key].get(name) for point in points], float) for key in ("means", "swings"))
        axes.plot(places, means, "o-", color=colour, markersize=3, label="mean")
        axes.fill_between(places, means - swings, means + swings, color=colour, alpha=0.2, linewidth=0, label="swing")
        edge = axes.get_xaxis_transform()
        axes.vlines(sweep["trained"], 0, 1, GREY, "dashed", label="trained range", transform=edge, linewidth=0.8)
        if not is_settled.all():
            heights = np.full(np.count_nonzero(~is_settled), 0.04)
            axes.plot(places[~is_settled], heights, "x", color=INK, transform=edge, label="not settled")
        axes.set(title=name, xlabel=f"{sweep['input']} in {sweep['unit']}")
        axes.set_xlim(frame(np.append(places, sweep["trained"]), 0.04))
    made[0].legend()
    return figure


def save_curves_picture(sweep: dict[str, Any], path: Path) -> None:
    with house_style():
        curves_figure(sweep).savefig(path, format="png", dpi=120)
