"""What the stages of one command share. Each part is loaded when it is first needed."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.family import ModelFamily
from foamrom.model.storage import load_family
from foamrom.openfoam.case import Case
from foamrom.openfoam.field import Field
from foamrom.parallel.communicator import Communicator
from foamrom.parallel.failure import on_root
from foamrom.pipeline.budget import offline_memory, require_memory
from foamrom.pipeline.inputs import Input, about_case, open_inputs
from foamrom.pipeline.settings import Settings
from foamrom.pipeline.store import Record, Store
from foamrom.pipeline.stored import map_array
from foamrom.pipeline.training import Training, load_training
from foamrom.progress import listener
from foamrom.reduction.pod import DEFAULT_MODES
from foamrom.space.grid import choose_grid
from foamrom.space.local_mesh import NO_AXES, LocalMesh, cell_count, load_local_mesh
from foamrom.space.mesh_fields import Snapshot, extend_rows
from foamrom.space.sampling import GridSampling, MeshSampling, Sampling


class Workspace:
    """Everything here is collective, except `path`, `rows`, `training` and `family`."""

    def __init__(self, case_path: Path, settings: Settings, comm: Communicator) -> None:
        self.case_path, self.settings, self.comm = case_path, settings, comm
        self.store = Store(Path(settings.output))
        #: The results that this command has made or found up to date.
        self.records: dict[str, Record] = {}

    def path(self, stage: str, name: str) -> Path:
        """A file of a stage's result, by its place in the output folder. For a running stage, where to write."""
        return self.store.base(stage, stage not in self.records or self.records[stage].pending) / name

    def work(self, stage: str) -> Path:
        return self.path(stage, f"work/{stage}")

    @cached_property
    def inputs(self) -> list[Input]:
        inputs = open_inputs(self.case_path, self.settings, self.comm)
        for number, item in enumerate(inputs):
            for note in item.case.notes:
                listener().say(about_case(inputs, number, note))
        return inputs

    @property
    def case(self) -> Case:
        return self.inputs[0].case

    @cached_property
    def viscosities(self) -> list[float]:
        inputs = self.inputs
        return on_root(self.comm, lambda: [item.nu for item in inputs])

    @cached_property
    def mesh(self) -> LocalMesh:
        mesh = load_local_mesh(self.case, self.comm)
        if not mesh.axes:
            raise FoamromError(f"{self.case.path}: {NO_AXES}")
        return mesh

    @cached_property
    def sampling(self) -> Sampling:
        mesh, settings = self.mesh, self.settings
        grid, points = None, float(mesh.size)
        if settings.space == "cartesian":
            spacing, box = (None if value is None else np.array(value) for value in (settings.spacing, settings.box))
            grid = choose_grid(mesh, spacing, box)
            points = grid.size * mesh.size / cell_count(mesh)
        modes, snapshots = settings.modes or DEFAULT_MODES[-1], sum(len(item.times) for item in self.inputs)
        require_memory(
            self.comm,
            offline_memory(mesh.size, points, len(mesh.axes), modes, snapshots, grid is None),
            f"Give {'a larger -spacing, ' if grid else ''}fewer -modes or a shorter -time, or use more nodes.",
        )
        return GridSampling.build(mesh, grid) if grid else MeshSampling(mesh)

    @cached_property
    def training(self) -> Training:
        return load_training(self.work("pod"))

    @cached_property
    def family(self) -> ModelFamily:
        return load_family(self.path("fit", "model.npz"))

    def has_field(self, name: str, snapshots: Sequence[Snapshot]) -> bool:
        """Going by the first and the last snapshot: a gap between them is damage, which reading reports."""
        ends = (snapshots[0], snapshots[-1])
        return on_root(self.comm, lambda: all(name in case.field_names(time) for case, time in ends))

    def sample_field(self, name: str, snapshot: Snapshot) -> Field:
        """On this rank's first subdomain, for the types of its conditions and its dimensions."""
        return self.mesh.pieces[0].subdomain.read(*snapshot, name, in_place=True)

    def fit_snapshots(self) -> list[Snapshot]:
        cases = zip(self.inputs, self.training.series, strict=True)
        return [(item.case, time) for item, series in cases for time in series.times[series.windows.fit]]

    def rows_file(self, stage: str, name: str, subdomain: int) -> Path:
        return self.work(stage) / f"{name}.{subdomain}.npy"

    def rows(self, stage: str, name: str, subdomain: int) -> Floats:
        """Stored fields on one subdomain: (rows, components, m)."""
        return map_array(self.rows_file(stage, name, subdomain))

    def extended(self, stage: str, name: str) -> Floats:
        rows = [self.rows(stage, name, piece.subdomain.index) for piece in self.mesh.pieces]
        return extend_rows(self.mesh, rows)
