"""Fields beside U, over the fit windows: their means, and their regressions on the reduced state."""

from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.training import Training
from foamrom.calibration.field_map import fit_field_map
from foamrom.parallel.failure import on_root
from foamrom.workflow.cache.field_folder import FieldFolder
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.results import MappedField


class OtherFields:
    """What is made is kept in `folder`, and what an `earlier` stage kept is not read again. Collective."""

    def __init__(
        self,
        reader: SnapshotReader,
        cases: Sequence[TrainingCase],
        training: Training,
        folder: FieldFolder,
        earlier: FieldFolder | None = None,
    ) -> None:
        self.reader, self._folder, self._earlier = reader, folder, earlier
        pairs = list(zip(cases, training.series, strict=True))
        self.snapshots = [(item.case, time) for item, series in pairs for time in series.times[series.windows.fit]]
        self._states = np.vstack([series.reference.states[series.windows.fit] for series in training.series])

    def has(self, name: str) -> bool:
        return self.reader.has(name, self.snapshots)

    def regression(self, name: str) -> tuple[MappedField, Floats]:
        """The map, and the extended fields that it combines. The first of these is the mean."""
        field_map = on_root(self.reader.mesh.comm, lambda: fit_field_map(self._states))
        fields = self._combined(name, name, field_map.weights)
        dimensions = tuple(float(power) for power in self.reader.sample(name, self.snapshots[-1]).dimensions)
        return MappedField(dimensions, field_map.features), fields

    def mean(self, name: str) -> Floats:
        """Extended, (n + ghosts, components)."""
        mesh, count = self.reader.mesh, len(self.snapshots)
        if self._folder.holds(mesh, name):
            return self._folder.load(mesh, name)[..., 0]
        return self._combined(name, f"{name}.mean", np.full((count, 1), 1 / count))[..., 0]

    def _combined(self, name: str, label: str, weights: Floats) -> Floats:
        mesh = self.reader.mesh
        if self._folder.holds(mesh, label):
            return self._folder.load(mesh, label)
        if self._earlier and self._earlier.holds(mesh, label):
            fields = self._earlier.load(mesh, label)
        else:
            fields = self.reader.combined(name, self.snapshots, weights)
        self._folder.save(mesh, label, fields)
        return fields
