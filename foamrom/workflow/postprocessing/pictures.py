"""Slices and rasters of the modes and of some snapshots. All is collective, and only the root gets the values."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.training import Series
from foamrom.discretisation.cartesian.sampling import GridSampling, Stretches
from foamrom.discretisation.cartesian.slices import Region, Slice, is_three_dimensional, slices
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import read_cells, read_extended
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.names import VELOCITY
from foamrom.parallel.threads import over_rows
from foamrom.views.report.content import Film, View, Volume
from foamrom.workflow.results import Pictures

_FRAMES = 20
_RASTER_POINTS = 120_000


def take_pictures(
    mesh: LocalMesh, case: Case, series: Series, basis: Floats, snapshot: int, factors: Floats
) -> Pictures:
    """`snapshot` is an index among the series' times. `factors` are the model's, at those that are used."""
    velocity = read_extended(mesh, case, series.times[snapshot], VELOCITY)
    used = series.used
    shown = factors[snapshot - used.start]
    lifting = slice(1, basis.shape[2] - series.reference.states.shape[1])
    region = active_region(mesh, basis, series.reference.states[series.windows.basis])
    planes = slices(mesh, region)
    views = []
    for plane in planes:
        on_plane = plane.gather(basis)
        parts = np.delete(on_plane, lifting, axis=2), plane.gather(velocity), on_plane[..., lifting] @ shown[lifting]
        values: list[Any] = [part.astype(np.float32) for part in parts]
        views.append(View(np.array(plane.axes), plane.extent, plane.pixels, *values))
    cycle = max((waveform.period or 0.0 for waveform in series.waveforms), default=0.0)
    frames = film_frames(series.seconds[used], series.windows.period or cycle)
    solver = (read_cells(mesh, case, series.times[used][k], VELOCITY, planes[0].cells) for k in frames)
    film = take_film(planes[0], basis, series.seconds[used][frames], factors[frames], solver)
    volume = _volume(mesh, region, velocity, basis @ shown) if is_three_dimensional(mesh) else None
    return Pictures(snapshot, views, film, volume)


def active_region(mesh: LocalMesh, basis: Floats, states: Floats) -> Region:
    """Where the modes swing, with which the basis ends."""
    energies = np.pad(np.mean(states**2, axis=0), (basis.shape[2] - states.shape[1], 0))
    shares = over_rows(lambda a, b: np.einsum("nck,nck,k->n", basis[a:b], basis[a:b], energies), mesh.size)
    return Region.around(mesh, np.concatenate(shares))


def film_frames(times: Floats, period: float | None, count: int = _FRAMES) -> Ints:
    """The last period, which can be shown in a loop; or else all the times, evenly."""
    first = max(times[-1] - period * (1 - 1 / count), times[0]) if period else times[0]
    return np.unique(np.abs(times[:, None] - np.linspace(first, times[-1], count)).argmin(axis=0))


def take_film(plane: Slice, basis: Floats, times: Floats, factors: Floats, solver: Iterable[Floats]) -> Film:
    """`solver` gives U in the plane's cells at each time."""
    on_plane = basis[plane.cells]
    frames = []
    for true, row in zip(solver, factors, strict=True):
        frames.append(np.linalg.norm([true, on_plane @ row, on_plane @ row - true], axis=2).astype(np.float32))
    speeds = np.concatenate([np.array(frames)[..., :0], *plane.mesh.comm.gather(np.array(frames))], axis=2)
    return Film(np.array(plane.axes), plane.extent, plane.pixels, times, speeds)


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
