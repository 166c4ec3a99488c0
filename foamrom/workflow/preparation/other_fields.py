"""Fields beside U, over the fit windows: their means, and their regressions on the reduced state."""

from collections.abc import Sequence

import numpy as np

from foamrom.arrays import Floats
from foamrom.basis.training import Training
from foamrom.calibration.field_map import fit_field_map, fit_map_of_many_modes
from foamrom.calibration.tuning import PRESSURE_MODES
from foamrom.discretisation.cartesian.sampling import flow_components
from foamrom.discretisation.finite_volume.gauss import finite_volume_space
from foamrom.discretisation.mesh.mesh_fields import Snapshot
from foamrom.model.factored.input_signals import run_values
from foamrom.model.variables import Variables
from foamrom.parallel.failure import on_root
from foamrom.projection.pressure_forms import pressure_forms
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
        self.snapshots, values = list[Snapshot](), []
        self._variables = training.variables if training.is_factored else None
        for item, series in zip(cases, training.series, strict=True):
            # A run may start from a disturbed U, beside which the other fields are only a guess.
            skipped = int(training.is_factored)
            self.snapshots += [(item.case, time) for time in series.times[series.windows.fit][skipped:]]
            values.append(run_values(series.run({}), training.references)[skipped:])
        self._values = np.vstack(values)

    def has(self, name: str) -> bool:
        return len(self.reader.holding(name, self.snapshots)) >= min(MIN_SNAPSHOTS, len(self.snapshots))

    def snapshots_of(self, name: str) -> list[Snapshot]:
        return [self.snapshots[number] for number in self.reader.holding(name, self.snapshots)]

    def regression(self, name: str, basis: Floats | None = None) -> tuple[MappedField, Floats]:
        """The map, and the extended fields that it combines. The first of these is the mean.

        With the `basis` of U, a pressure of many modes follows the momentum equation.
        """
        values, variables = self._values[self.reader.holding(name, self.snapshots)], self._variables
        field_map = on_root(
            self.reader.mesh.comm,
            lambda: fit_map_of_many_modes(values, variables) if variables else fit_field_map(values),
        )
        if variables and name == "p" and basis is not None:
            forms = self._pressure_forms(variables, basis, field_map.weights)
            field_map = on_root(self.reader.mesh.comm, lambda: fit_map_of_many_modes(values, variables, forms))
        fields = self._combined(name, name, field_map.weights)
        dimensions = tuple(float(power) for power in self.reader.sample(name, self.snapshots_of(name)[-1]).dimensions)
        return MappedField(dimensions, field_map.features), fields

    def mean(self, name: str) -> Floats:
        """Extended, (n + ghosts, components)."""
        mesh, count = self.reader.mesh, len(self.snapshots_of(name))
        if self._folder.holds(mesh, name):
            return self._folder.load(mesh, name)[..., 0]
        return self._combined(name, f"{name}.mean", np.full((count, 1), 1 / count))[..., 0]

    def _pressure_forms(self, variables: Variables, basis: Floats, weights: Floats) -> Floats:
        """The `weights` of a first regression give fields that span the pressure."""
        mesh, nowhere = self.reader.mesh, np.empty(0, int)
        pressures = self.reader.combined("p", self.snapshots_of("p"), weights[:, 1:])[:, 0]
        space, count = finite_volume_space(mesh, nowhere, nowhere), min(PRESSURE_MODES, variables.modes)
        return pressure_forms(space, flow_components(mesh, basis), variables, pressures, count)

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
