"""Reading the snapshots of a field, with the scratch file that they need."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.streaming import Extent, combine
from foamrom.discretisation.cartesian.sampling import GridSampling, flow_components
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.mesh_fields import Snapshot, fill_coupled, index_snapshots
from foamrom.discretisation.mesh.snapshot_files import Scratch, SnapshotFiles
from foamrom.openfoam.case.field import Field
from foamrom.parallel.failure import on_root
from foamrom.progress import listener
from foamrom.workflow.budget import require_disk


@dataclass(frozen=True, eq=False)
class SnapshotReader:
    """All methods are collective."""

    mesh: LocalMesh
    #: For scratch files. It is the results' folder, since /tmp is often small.
    folder: Path

    def has(self, name: str, snapshots: Sequence[Snapshot]) -> bool:
        """Going by the first and the last snapshot: a gap between them is damage, which reading reports."""
        ends = (snapshots[0], snapshots[-1])
        return on_root(self.mesh.comm, lambda: all(name in case.field_names(time) for case, time in ends))

    def sample(self, name: str, snapshot: Snapshot) -> Field:
        """On this rank's first subdomain, for the types of its conditions and its dimensions."""
        return self.mesh.pieces[0].subdomain.read(*snapshot, name, in_place=True)

    def condition_types(self, name: str, snapshot: Snapshot) -> dict[str, str]:
        """By patch. Empty where the case does not keep the field."""
        if not self.has(name, [snapshot]):
            return {}
        patches = self.sample(name, snapshot).patches
        return {patch.name: patches[patch.name].type for patch in self.mesh.patches}

    @contextmanager
    def on_mesh(self, name: str, snapshots: Sequence[Snapshot]) -> Iterator[SnapshotFiles]:
        with self._scratch() as scratch:
            index_snapshots(self.mesh, snapshots[-1:], name, scratch, lambda amount: None)
            self._require_room(scratch.size * len(snapshots))
            with listener().task(f"Reading {name}", len(snapshots)) as advance:
                files = index_snapshots(self.mesh, snapshots, name, scratch, advance)
            yield files

    @contextmanager
    def on_grid(self, sampling: GridSampling, velocities: SnapshotFiles) -> Iterator[SnapshotFiles]:
        mesh, shape = self.mesh, (len(sampling.volumes), len(self.mesh.axes))
        self._require_room(8 * shape[0] * shape[1] * len(velocities))
        with self._scratch() as scratch:
            segments, extended, sampled = [], np.empty(velocities.shape), np.empty((shape[0], 1, 3))
            with listener().task("Resampling", len(velocities)) as advance:
                for number in range(len(velocities)):
                    velocities.read(number, 0, extended.reshape(-1))
                    sampling.weights.apply(fill_coupled(mesh, extended), out=sampled)
                    segments.append([scratch.add(flow_components(mesh, sampled[:, 0]))])
                    advance(1)
            yield replace(velocities, segments=segments, shape=shape)

    def combined(self, name: str, snapshots: Sequence[Snapshot], weights: Floats) -> Floats:
        """Combinations of the snapshots, extended: shape (n + ghosts, components, k)."""
        with self.on_mesh(name, snapshots) as files:
            nothing = Extent(np.empty(0), np.ones(files.shape[1]), self.mesh.comm)
            return fill_coupled(self.mesh, combine(files, weights, f"Combining {name}", nothing)[0])

    @contextmanager
    def _scratch(self) -> Iterator[Scratch]:
        # It has no name, so a kill leaves nothing behind.
        with tempfile.TemporaryFile(dir=self.folder) as file:
            yield Scratch(file)

    def _require_room(self, size: int) -> None:
        require_disk(self.mesh.comm, self.folder, size, "Give a shorter -time")
