"""What all plots share: colours, a grid of panels, and the way into the page."""

import base64
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from PIL.Image import Image

from foamrom.arrays import Floats
from foamrom.views.report.advice import coordinate, number

#: From Okabe and Ito's palette, which stays distinct under colour blindness.
MODEL_COLOURS = {
    "galerkin": "#D55E00",
    "eapg": "#E69F00",
    "eapg-scalar": "#CC79A7",
    "eapg-matrix": "#0072B2",
    "apg": "#009E73",
}
SCALAR_COLOURS = "plasma"
INK, GREY, HELD_OUT = "#1c1c1c", "#8c8c8c", "#e3eee6"
#: In inches: a figure's width, and the room that each panel leaves for its labels.
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM, _GAP = 10.0, 0.85, 0.28, 0.3, 0.5, 0.12
_STYLE = {
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans"],
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "foamrom",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    # A title that is placed by hand saves measuring every tick label.
    "axes.titley": 1.0,
    "legend.edgecolor": "white",
    "legend.framealpha": 0.9,
    "lines.linewidth": 1.2,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Figures are made and saved inside this, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]):
        yield


def panels(
    count: int, columns: int, height: float, stacked: bool = False, left: float = _LEFT
) -> tuple[Figure, list[Axes]]:
    """Panels of a height in inches, row by row. `stacked` ones share the labels of the lowest x axis.

    They are placed by hand, since a layout engine would double the time that the report takes.
    """
    rows = -(-count // columns)
    between = _GAP if stacked else _TOP + _BOTTOM
    total = _TOP + _BOTTOM + rows * height + (rows - 1) * between
    figure = Figure(figsize=(_WIDTH, total))
    width = _WIDTH / columns
    made = []
    for place in range(count):
        row, column = divmod(place, columns)
        bottom = _BOTTOM + (rows - 1 - row) * (height + between)
        box = np.array([column * width + left, bottom, width - left - _RIGHT, height])
        axes = figure.add_axes(tuple(box / [_WIDTH, total, _WIDTH, total]))
        axes.xaxis.set_major_locator(MaxNLocator(max(8 // columns + 1, 3), steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(3 if height < 1.5 else 5, steps=[1, 2, 5, 10]))
        _label_in_full(axes)
        axes.xaxis.set_label_coords(0.5, -0.3 / height)
        axes.yaxis.set_label_coords(-(left - 0.2) / box[2], 0.5)
        if stacked and row < rows - 1:
            axes.set_xticks([])
        made.append(axes)
    return figure, made


def _label_in_full(axes: Axes) -> None:
    """The default puts a common power of ten above the panel, where the next panel is."""
    axes.yaxis.set_major_formatter(lambda value, _: coordinate(value, np.ptp(axes.get_ylim()), 6))


def logarithmic(axes: Axes, name: str, unit: str = "") -> None:
    """Make the "x" or "y" axis logarithmic, with plain labels."""
    axes.set(**{f"{name}scale": "log"})
    axis: Axis = getattr(axes, f"{name}axis")
    axis.set_major_locator(LogLocator(numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}{unit}"))


def log_bars(
    axes: Axes, labels: Sequence[str], values: Sequence[float | None], texts: Sequence[str], colours: Any
) -> None:
    """Bars from the top down on a logarithmic axis, each with its text. None has a text and no bar."""
    known = [value for value in values if value] or [1.0]
    low, high = min(known) / 5, max(known)
    axes.set_xscale("log")
    axes.set(xlim=(low, high * (high / low) ** 0.5), ylim=(len(labels) - 0.4, -0.6), xticks=[])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.spines["bottom"].set_visible(False)
    axes.barh(range(len(values)), [(value or low) - low for value in values], 0.7, low, color=colours)
    axes.set_yticks(range(len(labels)), labels)
    axes.tick_params(length=0)
    for place, (value, text) in enumerate(zip(values, texts, strict=True)):
        axes.annotate(text, (value or low, place), (4, 0), textcoords="offset points", va="center")


def frame(values: Floats, margin: float) -> tuple[float, float]:
    """Axis limits around the values, with a margin in units of their range."""
    low, high = float(values.min()), float(values.max())
    span = max(high - low, 1e-6 * abs(high)) or 1.0
    return low - margin * span, high + margin * span


def value_range(values: Floats) -> tuple[float, float]:
    """The ends of a scalar's colour scale, which never coincide."""
    low = float(values.min())
    high = float(values.max())
    return low, high if high > low else low + 1.0


def range_labels(low: float, high: float) -> tuple[str, str]:
    """With three digits of their difference, since a temperature varies by little of its size."""
    decimals = 2 - math.floor(math.log10(high - low))
    # Adding zero takes the sign off a rounded -0.
    return number(round(low, decimals) + 0.0, 10), number(round(high, decimals) + 0.0, 10)


def _data_address(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def embedded_image(image: Image, kind: str = "png", **options: Any) -> str:
    image.save(buffer := BytesIO(), kind, **options)
    return _data_address(kind, buffer.getvalue())


def embedded(figure: Figure) -> str:
    buffer = BytesIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    # Hundredths of a point are enough for a curve, and make the page a third smaller.
    drawing = re.sub(rb' d="[^"]*"', lambda path: re.sub(rb"(?<=\.\d\d)\d+", b"", path[0]), buffer.getvalue())
    return _data_address("svg+xml", drawing.replace(b"'DejaVu Sans'", b"Helvetica, Arial"))
