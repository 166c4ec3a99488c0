"""The plot of the limit cycle over a range of viscosities."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from foamrom.views.report.drawing import GREY, INK, MODEL_COLOURS, frame, house_style, panels

_TITLES = {
    "St": "Strouhal number",
    "frequency": "Frequency in Hz",
    "energy": "Fluctuation energy",
    "meanDrag": "Mean drag coefficient",
    "liftAmplitude": "Amplitude of the lift coefficient",
}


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
