"""A film as one animated image, with a panel each for solver, model and error."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps, get_data_path
from PIL import Image, ImageDraw, ImageFont

from foamrom.arrays import Floats
from foamrom.openfoam.names import VELOCITY
from foamrom.views.report.advice import number
from foamrom.views.report.content import Film
from foamrom.views.report.drawing import SCALAR_COLOURS, embedded_image, range_labels, value_range

_LEVELS = 48
# After the two colour maps in the palette.
_SOLID, _PAPER, _INK = range(2 * _LEVELS, 2 * _LEVELS + 3)
_LABEL_HEIGHT, _GAP, _STEP_MS = 22, 8, 110
# Panels wider than this many times their height lie above each other.
_WIDE = 2.4
_MOST_PANEL_PIXELS = 70_000


@dataclass(frozen=True)
class Animation:
    image: str
    width: int


@dataclass(frozen=True, eq=False)
class _Frames:
    """One field, ready to be drawn."""

    #: Each cell's place on the colour scale, for solver, model and error: (times, 3, cells).
    shares: Floats
    colour_map: str
    quantity: str
    scale: str
    error_scale: str


def _largest(values: Floats) -> float:
    return float(np.nan_to_num(values, posinf=0.0).max(initial=0.0)) or 1.0


def _speed_frames(speeds: Floats) -> _Frames:
    fastest = _largest(speeds[:, 0])
    worst = _largest(speeds[:, 2])
    shares = speeds / np.array([fastest, fastest, worst])[:, None]
    return _Frames(shares, "viridis", "|U|", f"0 to {number(fastest, 3)} m/s", f"0 to {number(worst, 2)} m/s")


def _scalar_frames(name: str, values: Floats) -> _Frames:
    low, high = value_range(values[:, 0])
    errors = np.abs(values[:, 2:])
    worst = _largest(errors)
    shares = np.hstack([(values[:, :2] - low) / (high - low), errors / worst])
    return _Frames(shares, SCALAR_COLOURS, name, " to ".join(range_labels(low, high)), f"0 to {number(worst, 2)}")


def _film_images(film: Film, frames: _Frames) -> list[Image.Image]:
    """A blow-up shows as the top of the scale."""
    shares = np.nan_to_num(frames.shares, nan=1.0)
    levels = (np.rint(np.clip(shares, 0, 1) * (_LEVELS - 1)) + np.array([0, 0, _LEVELS])[:, None]).astype(np.uint8)
    palette = b"".join(
        colormaps[name](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3].tobytes()
        for name in (frames.colour_map, "magma_r")
    )
    # They differ from frame to frame where the mesh turns.
    rasters = np.broadcast_to(film.pixels, (len(film.times), *film.pixels.shape[-2:]))[:, ::-1]
    shrink = max(np.sqrt(rasters[0].size / _MOST_PANEL_PIXELS), 1.0)
    kept = np.ix_(*(np.arange(0, count - 0.5, shrink).astype(int) for count in rasters.shape[1:]))
    height, width = rasters[0][kept].shape
    font = ImageFont.truetype(f"{get_data_path()}/fonts/ttf/DejaVuSans.ttf", 13)
    step = np.array((0, height + _LABEL_HEIGHT) if width > _WIDE * height else (max(width, 260) + _GAP, 0))
    size = 2 * step + (max(width, 260), height + _LABEL_HEIGHT)
    images = []
    for time, frame, raster in zip(film.times, levels, rasters, strict=True):
        pixels = raster[kept]
        image = Image.new("P", tuple(size.tolist()), _PAPER)
        image.putpalette(palette + bytes((150, 150, 150, 255, 255, 255, 28, 28, 28)))
        labels = (
            f"Solver, {frames.quantity}, t = {number(time, 5)}",
            f"Model, {frames.quantity} from {frames.scale}",
            f"Error, from {frames.error_scale}",
        )
        for k, (label, values) in enumerate(zip(labels, frame, strict=True)):
            left, top = (k * step).tolist()
            # A solid's pixel is -1, and so takes the level that is appended.
            panel = np.append(values, np.uint8(_SOLID))[pixels]
            image.paste(Image.frombytes("P", (width, height), panel.tobytes()), (left, top + _LABEL_HEIGHT))
            ImageDraw.Draw(image).text((left, top + 3), label, _INK, font)
        images.append(image)
    return images


def animation(film: Film, field: str = VELOCITY) -> Animation:
    frames = _speed_frames(film.speeds) if field == VELOCITY else _scalar_frames(field, film.scalars[field])
    first, *rest = _film_images(film, frames)
    gif = embedded_image(first, "gif", save_all=True, append_images=rest, duration=_STEP_MS, loop=0, optimize=False)
    return Animation(gif, first.width)
