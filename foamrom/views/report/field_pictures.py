"""Pictures of fields on planes. They are bare rasters: the page adds titles and colour bars as text."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from PIL import Image

from foamrom.arrays import Floats
from foamrom.views.report.advice import coordinate, number, percent
from foamrom.views.report.content import LEADING_MODES, Content, Film, View
from foamrom.views.report.drawing import SCALAR_COLOURS, embedded_image, range_labels, value_range

_LEVELS = 127
_SCALAR_MODES = 5
_SOLID = (150, 150, 150)


@dataclass(frozen=True)
class Picture:
    title: str
    image: str | None = None  # None where there is no field to show
    #: The colour bar: its colours from left to right, and the labels of its ends.
    colours: tuple[str, ...] = ()
    ends: tuple[str, str] = ("", "")


@dataclass(frozen=True)
class Gallery:
    """The pictures of one view."""

    caption: str
    shape: float  # width over height
    pictures: list[Picture]


def basis_gallery(view: View, is_steady: bool = False) -> Gallery:
    """A steady flow has no modes to show."""
    pictures = [_speed(view, "Mean flow, |U|", view.basis[:, :, 0], view.basis[:, :, 0])]
    # The first states may hold an angle, and have no field.
    numbers = [k for k in range(1, view.basis.shape[2]) if view.basis[..., k].any() and not is_steady]
    for k in numbers[:LEADING_MODES]:
        mode = view.basis[..., k]
        component = int(np.argmax(np.sum(mode[view.pixels[view.pixels >= 0]] ** 2, axis=0)))
        pictures.append(_signed(view, f"Mode {k}, {'xyz'[component]} component", mode[:, component]))
    shown = LEADING_MODES if is_steady else _SCALAR_MODES
    for name, fields in view.scalars.items():
        mean, *modes = fields.T
        pictures.append(_scalar(view, f"Mean {name}", mean, mean))
        pictures += [_signed(view, f"Mode {k} of {name}", mode) for k, mode in enumerate(modes[:shown], 1)]
    return _gallery(view, pictures)


def scalar_gallery(film: Film, name: str) -> Gallery:
    """The solver's scalar, the model's and their difference, at the end of the film."""
    solver, model, error = film.scalars[name][-1]
    pictures = [
        _scalar(film, f"Solver, {name}", solver, solver),
        _scalar(film, f"Model, {name}", model, solver),
        _signed(film, "Model less solver", error),
    ]
    return _gallery(film, pictures, f". At t = {number(film.times[-1], 6)}")


def error_gallery(view: View, content: Content) -> Gallery:
    """The solver's and the chosen model's speed, and the errors of Galerkin and of that model."""
    modes = view.basis.shape[2] - 1
    velocities = {
        name: view.basis @ np.append(1.0, content.runs[name].states[content.pictured, :modes])
        + (0.0 if view.lifted is None else view.lifted)
        for name in ("galerkin", content.chosen)
    }
    pictures = [
        _speed(view, "Solver, |U|", view.velocity, view.velocity),
        _speed(view, f"{content.chosen}, |U|", velocities[content.chosen], view.velocity),
    ]
    for name, velocity in velocities.items():
        errors = np.linalg.norm(velocity - view.velocity, axis=1) / content.summary["referenceSpeed"]
        limit = float(errors.max(initial=0.0)) or 1.0
        pictures.append(_picture(view, f"Error of {name}", errors / limit, "magma_r", ("0", percent(limit))))
    return _gallery(view, pictures)


def _speed(view: View, title: str, velocity: Floats, scale: Floats) -> Picture:
    limit = float(np.linalg.norm(scale, axis=1).max(initial=0.0)) or 1.0
    shares = np.linalg.norm(velocity, axis=1) / limit
    return _picture(view, title, shares, "viridis", ("0", f"{number(limit, 3)} m/s"))


def _scalar(view: View | Film, title: str, values: Floats, scale: Floats) -> Picture:
    low, high = value_range(scale)
    return _picture(view, title, (values - low) / (high - low), SCALAR_COLOURS, range_labels(low, high))


def _signed(view: View | Film, title: str, values: Floats) -> Picture:
    limit = float(np.abs(values).max(initial=0.0)) or 1.0
    return _picture(view, title, (values / limit + 1) / 2, "RdBu_r", (number(-limit, 2), number(limit, 2)))


def _picture(view: View | Film, title: str, shares: Floats, colour_map: str, ends: tuple[str, str]) -> Picture:
    """`shares` holds each cell's place on the colour bar, from 0 to 1."""
    if not np.isfinite(shares).all():
        return Picture(title)
    colours = colormaps[colour_map]
    # A solid's pixel is -1, and so takes the level that is appended.
    levels = np.append(np.rint(np.clip(shares, 0, 1) * (_LEVELS - 1)), _LEVELS).astype(np.uint8)
    last = view.pixels.reshape(-1, *view.pixels.shape[-2:])[-1]
    image = Image.fromarray(levels[last[::-1]])
    image.putpalette(colours(np.linspace(0, 1, _LEVELS), bytes=True)[:, :3].tobytes() + bytes(_SOLID))
    return Picture(title, embedded_image(image), colour_bar(colour_map), ends)


def colour_bar(colour_map: str) -> tuple[str, ...]:
    return tuple(to_hex(colour) for colour in colormaps[colour_map](np.linspace(0, 1, 11)))


def _gallery(view: View | Film, pictures: list[Picture], remark: str = "") -> Gallery:
    across, up, normal = ("xyz"[axis] for axis in view.axes)
    left, right, bottom, top, place = (coordinate(value, np.ptp(view.extent[:2]), 4) for value in view.extent)
    plane = f"Plane {normal} = {place}: {across} from {left} to {right} across, {up} from {bottom} to {top} up"
    return Gallery(
        plane + remark, float((view.extent[1] - view.extent[0]) / (view.extent[3] - view.extent[2])), pictures
    )
