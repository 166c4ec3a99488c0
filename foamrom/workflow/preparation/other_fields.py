"""Fields beside U, over the fit windows: their means, and their regressions on the reduced state."""

from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.training import Training
from foamrom.calibration.field_map import fit_field_map
from foamrom.discretisation.mesh.mesh_fields import Snapshot
from foamrom.parallel.failure import on_root
from foamrom.signals.tuning import MIN_SNAPSHOTS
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
        return len(self.reader.holding(name, self.snapshots)) >= min(MIN_SNAPSHOTS, len(self.snapshots))

    def snapshots_of(self, name: str) -> list[Snapshot]:
        return [self.snapshots[number] for number in self.reader.holding(name, self.snapshots)]

    def regression(self, name: str) -> tuple[MappedField, Floats]:
        """The map, and the extended fields that it combines. The first of these is the mean."""
        states = self._states[self.reader.holding(name, self.snapshots)]
        field_map = on_root(self.reader.mesh.comm, lambda: fit_field_map(states))
        fields = self._combined(name, name, field_map.weights)
        dimensions = tuple(float(power) for power in self.reader.sample(name, self.snapshots_of(name)[-1]).dimensions)
        return MappedField(dimensions, field_map.features), fields

    def mean(self, name: str) -> Floats:
        """Extended, (n + ghosts, components)."""
        mesh, count = self.reader.mesh, len(self.snapshots_of(name))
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
            fields = self.reader.combined(name, self.snapshots_of(name), weights)
        self._folder.save(mesh, label, fields)
        return fields


def field_warnings(reader: SnapshotReader, name: str, snapshots: Sequence[Snapshot]) -> list[str]:
    """Of patches whose values are unknown, and of training times that lack the field."""
    held = reader.holding(name, snapshots)
    if not held:
        return []
    found = [
        f"The condition {kind} of {name} on patch {patch} stores no values that foamrom can read or evaluate. "
        "Those of the cells behind it are used, as for zeroGradient."
        for patch, kind in reader.unknown_values(name, snapshots[held[-1]]).items()
    ]
    if missing := sorted(set(range(len(snapshots))) - set(held)):
        outcome = "It is fitted on those" if len(held) >= MIN_SNAPSHOTS else "That is too few to predict it"
        found.append(
            f"{name} is stored at only {len(held)} of the {len(snapshots)} training times; the first without it is "
            f"{snapshots[missing[0]][1].name}. {outcome}."
        )
    return found
