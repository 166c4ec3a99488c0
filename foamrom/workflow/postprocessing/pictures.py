"""Slices and rasters of the modes and of some snapshots. All is collective, and only the root gets the values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.predicted import StateFields
from foamrom.basis.training import Series
from foamrom.discretisation.cartesian.sampling import GridSampling, Stretches
from foamrom.discretisation.cartesian.slices import Region, Slice, is_three_dimensional, slices
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import read_cells, read_extended
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.names import VELOCITY
from foamrom.views.report.content import LEADING_MODES, Film, View, Volume
from foamrom.workflow.results import Pictures

_FRAMES = 20
_RASTER_POINTS = 120_000


def take_pictures(
    mesh: LocalMesh, case: Case, series: Series, fields: StateFields, snapshot: int, inputs: Floats, states: Floats
) -> Pictures:
    """`snapshot` is an index among the series' times. `inputs` and `states` are the model's, at those that are used."""
    basis = fields.bases[VELOCITY]
    velocity = read_extended(mesh, case, series.times[snapshot], VELOCITY)
    used = series.used
    shown = fields.factors(VELOCITY, inputs, states)[snapshot - used.start]
    lifting = slice(1, 1 + inputs.shape[1])
    region = Region.around(mesh, fields.activity(series.reference.states[series.windows.basis]))
    planes = slices(mesh, region)
    views = []
    for plane in planes:
        on_plane = plane.gather(basis)
        parts = np.delete(on_plane, lifting, axis=2), plane.gather(velocity), on_plane[..., lifting] @ shown[lifting]
        values: list[Any] = [part.astype(np.float32) for part in parts]
        values.append({name: _leading_modes(plane, fields, name) for name in fields.bases if name != VELOCITY})
        views.append(View(np.array(plane.axes), plane.extent, plane.pixels, *values))
    cycle = max((waveform.period or 0.0 for waveform in series.waveforms), default=0.0)
    frames = film_frames(series.seconds[used], series.windows.period or cycle)
    solver = {
        block.name: [read_cells(mesh, case, series.times[used][k], block.field, planes[0].cells) for k in frames]
        for block in fields.variables.blocks
    }
    film = take_film(planes[0], fields, series.seconds[used][frames], inputs[frames], states[frames], solver)
    volume = _volume(mesh, region, velocity, basis @ shown) if is_three_dimensional(mesh) else None
    return Pictures(snapshot, views, film, volume)


def _leading_modes(plane: Slice, fields: StateFields, scalar: str) -> Any:
    """After the mean."""
    on_plane = np.delete(plane.gather(fields.bases[scalar])[:, 0], slice(1, 1 + len(fields.variables.inputs)), axis=1)
    return on_plane[:, : 1 + LEADING_MODES].astype(np.float32)


def film_frames(times: Floats, period: float | None, count: int = _FRAMES) -> Ints:
    """The last period, which can be shown in a loop; or else all the times, evenly."""
    first = max(times[-1] - period * (1 - 1 / count), times[0]) if period else times[0]
    return np.unique(np.abs(times[:, None] - np.linspace(first, times[-1], count)).argmin(axis=0))


def take_film(
    plane: Slice, fields: StateFields, times: Floats, inputs: Floats, states: Floats, solver: Mapping[str, list[Floats]]
) -> Film:
    """`solver` gives each block's field in the plane's cells at each time."""
    films: dict[str, Any] = {}
    for block, basis in fields.bases.items():
        true = np.array(solver[block])
        ours = np.tensordot(fields.factors(block, inputs, states), basis[plane.cells], (1, 2))
        frames = np.stack([true, ours, ours - true], axis=1)
        shown = (np.linalg.norm(frames, axis=3) if block == VELOCITY else frames[..., 0]).astype(np.float32)
        films[block] = np.concatenate([shown[..., :0], *plane.mesh.comm.gather(shown)], axis=2)
    return Film(np.array(plane.axes), plane.extent, plane.pixels, times, films.pop(VELOCITY), films)


def _volume(mesh: LocalMesh, region: Region, *velocities: Floats) -> Volume | None:
    sampling = GridSampling.build(mesh, grid := region.raster(_RASTER_POINTS))
    to_root = Stretches(mesh.comm, sampling.indices, grid.size, 1)
    ones, *wholes = map(to_root.collect, [np.ones(len(sampling.indices)), *map(sampling.sample, velocities)])
    if not mesh.comm.is_root:
        return None
    shape = grid.counts[::-1]
    sampled = np.array([whole.reshape(*shape, 3) for whole in wholes])
    fluid = ones.reshape(shape) > 0
    slopes = np.stack(np.gradient(sampled, *grid.spacing, axis=(3, 2, 1)), axis=-1)
    # The differences across a solid's staircase would look like vortices.
    is_clear = np.all([np.roll(fluid, side, axis) for side in (-1, 1) for axis in range(3)], axis=0) & fluid
    swirl = -np.einsum("...ij,...ji->...", slopes, slopes) / 2 * is_clear
    parts: list[Any] = [part.astype(np.float32) for part in (swirl, np.linalg.norm(sampled, axis=-1))]
    return Volume(grid.origin, grid.spacing, fluid, *parts)
