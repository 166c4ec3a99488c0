"""A field's snapshots on disk, with the scratch file that they need."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.pipeline.budget import require_disk
from foamrom.pipeline.workspace import Workspace
from foamrom.progress import listener
from foamrom.reduction.snapshots import Extent, combine
from foamrom.space.mesh_fields import Snapshot, fill_coupled, index_snapshots
from foamrom.space.sampling import GridSampling, flow_components
from foamrom.space.snapshot_files import Scratch, SnapshotFiles


@contextmanager
def on_mesh(work: Workspace, name: str, snapshots: Sequence[Snapshot]) -> Iterator[SnapshotFiles]:
    with _scratch(work) as scratch:
        index_snapshots(work.mesh, snapshots[-1:], name, scratch, lambda amount: None)
        _require_room(work, scratch.size * len(snapshots))
        with listener().task(f"Reading {name}", len(snapshots)) as advance:
            files = index_snapshots(work.mesh, snapshots, name, scratch, advance)
        yield files


@contextmanager
def on_grid(work: Workspace, sampling: GridSampling, velocities: SnapshotFiles) -> Iterator[SnapshotFiles]:
    mesh, shape = work.mesh, (len(sampling.volumes), len(work.mesh.axes))
    _require_room(work, 8 * shape[0] * shape[1] * len(velocities))
    with _scratch(work) as scratch:
        runs, extended, sampled = [], np.empty(velocities.shape), np.empty((shape[0], 1, 3))
        with listener().task("Resampling", len(velocities)) as advance:
            for number in range(len(velocities)):
                velocities.read(number, 0, extended.reshape(-1))
                sampling.weights.apply(fill_coupled(mesh, extended), out=sampled)
                runs.append([scratch.add(flow_components(mesh, sampled[:, 0]))])
                advance(1)
        yield replace(velocities, runs=runs, shape=shape)


def combined(work: Workspace, name: str, weights: Floats) -> Floats:
    """Combinations of the fit window's snapshots, extended: shape (n + ghosts, components, k)."""
    with on_mesh(work, name, work.fit_snapshots()) as files:
        nothing = Extent(np.empty(0), np.ones(files.shape[1]), work.comm)
        return fill_coupled(work.mesh, combine(files, weights, f"Combining {name}", nothing)[0])


def mean_field(work: Workspace, name: str) -> Floats:
    count = len(work.fit_snapshots())
    return combined(work, name, np.full((count, 1), 1 / count))[..., 0]


@contextmanager
def _scratch(work: Workspace) -> Iterator[Scratch]:
    # It lies with the results, since /tmp is often small. It has no name, so a kill leaves nothing behind.
    with tempfile.TemporaryFile(dir=work.store.folder) as file:
        yield Scratch(file)


def _require_room(work: Workspace, size: int) -> None:
    require_disk(work.comm, work.store.folder, size, "Give a shorter -time")
