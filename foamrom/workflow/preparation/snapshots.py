"""The mesh of a case, the points at which the model sees it, and reading its snapshots onto either."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.streaming import Extent, combine
from foamrom.basis.tuning import DEFAULT_MODES
from foamrom.discretisation.cartesian.grid import choose_grid
from foamrom.discretisation.cartesian.sampling import GridSampling, MeshSampling, Sampling, flow_components
from foamrom.discretisation.mesh.local_mesh import NO_AXES, LocalMesh, load_local_mesh
from foamrom.discretisation.mesh.mesh_fields import Scratch, Snapshot, SnapshotFiles, fill_coupled, index_snapshots
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import Field
from foamrom.openfoam.names import HYDROSTATIC_FREE_PRESSURE, PRESSURE
from foamrom.parallel.communicator import Communicator, on_root
from foamrom.progress import listener
from foamrom.workflow.budget import offline_memory, require_disk, require_memory
from foamrom.workflow.settings.layers import Settings

# Ranks wait for each other at every exchange. Over so many snapshots, their delays even out.
_TOGETHER = 6


def load_flow_mesh(case: Case, comm: Communicator) -> LocalMesh:
    mesh = load_local_mesh(case, comm)
    if not mesh.axes:
        raise FoamromError(f"{case.path}: {NO_AXES}")
    return mesh


def choose_sampling(mesh: LocalMesh, settings: Settings, snapshots: int) -> Sampling:
    """Refuses one whose model would not fit in memory."""
    grid = None
    points = float(mesh.size)
    if settings.space == "cartesian":
        spacing, box = (None if value is None else np.array(value) for value in (settings.spacing, settings.box))
        grid = choose_grid(mesh, spacing, box)
        points = grid.size / mesh.comm.size
    projects = grid is None and (settings.pressure_projection or bool(settings.with_cases))
    require_memory(
        mesh.comm,
        offline_memory(mesh.size, points, len(mesh.axes), settings.modes or DEFAULT_MODES[-1], snapshots, projects),
        f"Give {'a larger -spacing, ' if grid else ''}fewer -modes or a shorter -time, or use more nodes.",
    )
    return GridSampling.build(mesh, grid) if grid else MeshSampling(mesh)


@dataclass(frozen=True, eq=False)
class SnapshotReader:
    """All methods are collective."""

    mesh: LocalMesh
    #: For scratch files. It is the results' folder, since /tmp is often small.
    folder: Path
    _held: dict[tuple[object, ...], list[int]] = field(default_factory=dict, repr=False)

    def holding(self, name: str, snapshots: Sequence[Snapshot]) -> list[int]:
        """Which of the snapshots have the field."""
        if (key := (name, *((case.path, time.name) for case, time in snapshots))) not in self._held:
            self._held[key] = on_root(
                self.mesh.comm, lambda: [k for k, (case, time) in enumerate(snapshots) if case.has_field(time, name)]
            )
        return self._held[key]

    def sample(self, name: str, snapshot: Snapshot) -> Field:
        """On this rank's first subdomain, for the types of its conditions and its dimensions."""
        return self.mesh.pieces[0].subdomain.read(*snapshot, name, in_place=True)

    def solved_pressure(self, snapshots: Sequence[Snapshot]) -> str:
        """p_rgh where a solver wrote it, and otherwise p. That of time 0 may be left over from another case."""
        written = (snapshots[number][1].value != 0 for number in self.holding(HYDROSTATIC_FREE_PRESSURE, snapshots))
        return HYDROSTATIC_FREE_PRESSURE if any(written) else PRESSURE

    def condition_types(self, name: str, snapshots: Sequence[Snapshot]) -> dict[str, str]:
        """By patch, in the last snapshot that has the field. Empty if none has.

        The conditions of p are those of the pressure that the solver solves for.
        """
        if name == PRESSURE:
            name = self.solved_pressure(snapshots)
        if not (holding := self.holding(name, snapshots)):
            return {}
        patches = self.sample(name, snapshots[holding[-1]]).patches
        return {patch.name: patches[patch.name].type for patch in self.mesh.patches}

    def unknown_values(self, name: str, snapshot: Snapshot) -> dict[str, str]:
        """The conditions, by patch, that store no values and cannot be evaluated. Their cells stand in for them."""
        on_rank: dict[str, str] = {}
        for piece in self.mesh.pieces:
            on_rank |= piece.subdomain.unknown_values(piece.subdomain.read(*snapshot, name, in_place=True))
        return {patch: kind for kinds in self.mesh.comm.all_gather(on_rank) for patch, kind in kinds.items()}

    @contextmanager
    def on_mesh(self, name: str, snapshots: Sequence[Snapshot]) -> Iterator[SnapshotFiles]:
        with self.scratch() as scratch:
            index_snapshots(self.mesh, snapshots[-1:], name, scratch, lambda amount: None)
            self._require_room(scratch.size * len(snapshots))
            with listener().task(f"Reading {name}", len(snapshots)) as advance:
                files = index_snapshots(self.mesh, snapshots, name, scratch, advance)
            yield files

    @contextmanager
    def on_grid(self, sampling: GridSampling, files: SnapshotFiles) -> Iterator[SnapshotFiles]:
        mesh = self.mesh
        width = files.shape[1]
        sampled = np.empty((len(sampling.volumes), 1, width))
        shape = len(sampled), len(mesh.axes) if width == 3 else width
        self._require_room(8 * shape[0] * shape[1] * len(files))
        with self.scratch() as scratch:
            segments = []
            rooms = np.empty((_TOGETHER if mesh.comm.size > 1 else 1, sampling.weights.width, width))
            with listener().task("Resampling", len(files)) as advance:
                for first in range(0, len(files), len(rooms)):
                    used = rooms[: len(files) - first]
                    extended, fetched = np.split(used, [files.shape[0]], axis=1)
                    for number, values in enumerate(extended, first):
                        files.read(number, 0, values.reshape(-1))
                    for values, target in zip(extended, fetched, strict=True):
                        sampling.halo.fetch_into(fill_coupled(mesh, values), target)
                    for room in used:
                        sampling.weights.apply(room, out=sampled)
                        segments.append([scratch.add(flow_components(mesh, sampled[:, 0]))])
                    advance(len(used))
            yield replace(files, segments=segments, shape=shape)

    def combined(self, name: str, snapshots: Sequence[Snapshot], weights: Floats) -> Floats:
        """Combinations of the snapshots, extended: shape (n + ghosts, components, k)."""
        with self.on_mesh(name, snapshots) as files:
            nothing = Extent(np.empty(0), np.ones(files.shape[1]), self.mesh.comm)
            return fill_coupled(self.mesh, combine(files, weights, f"Combining {name}", nothing)[0])

    @contextmanager
    def scratch(self) -> Iterator[Scratch]:
        # It has no name, so a kill leaves nothing behind.
        with tempfile.TemporaryFile(dir=self.folder) as file:
            yield Scratch(file)

    def _require_room(self, size: int) -> None:
        require_disk(self.mesh.comm, self.folder, size, "Give a shorter -time")
