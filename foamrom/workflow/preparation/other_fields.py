"""What the state does not hold, over the fit windows: means, and regressions on the state."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.assessment.measures import curve_error
from foamrom.basis.training import Training
from foamrom.calibration.field_map import FieldMap, fit_field_map, fit_map_of_many_modes, fit_validated_map
from foamrom.discretisation.mesh.local_mesh import LocalMesh, cell_count
from foamrom.discretisation.mesh.mesh_fields import Snapshot, read_extended
from foamrom.discretisation.mesh.regions import SnapshotFields, over_snapshots
from foamrom.equations.functionals import Functional, measure
from foamrom.model.inputs import run_values
from foamrom.model.polynomial import Outputs, Polynomial, quadratic_values
from foamrom.model.variables import Parameters
from foamrom.openfoam.names import PRESSURE
from foamrom.parallel.communicator import on_root
from foamrom.progress import listener
from foamrom.signals.tuning import MIN_SNAPSHOTS
from foamrom.workflow.cache.archives import FieldFolder
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.results import MappedField

#: phi is as large as U. On up to so many cells, it and the turbulence fields are a small part of a run.
MOST_CELLS_UNASKED = 50_000
# A mean that is weighted by a flux which turns, say, is nothing like a polynomial.
_POOR_FIT = 0.3
# A smaller swing, over the mean, may be the solver's tolerance.
_STEADY = 1e-4
# Rounding is told from this share of the pressure's fluctuation on, which snapshots at these shares of the record show.
_NOISY = 0.01
_SAMPLES = (0.1, 0.27, 0.55, 0.78, 1.0)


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
        self.reader = reader
        self.transport = cases[0].transport
        self.training = training
        self.inputs = training.inputs
        self._folder = folder
        self._earlier = earlier
        self._variables = training.variables
        self._selects_features = training.decisions.selects_features
        self.snapshots: list[Snapshot] = []
        values = []
        skipped = training.decisions.skipped_snapshots
        for item, series in zip(cases, training.series, strict=True):
            self.snapshots += [(item.case, time) for time in series.times[series.windows.fit][skipped:]]
            values.append(run_values(series.run({}), training.references)[skipped:])
        #: z without its 1 at each snapshot.
        self.values = np.vstack(values)

    def has(self, name: str) -> bool:
        return len(self.reader.holding(name, self.snapshots)) >= min(MIN_SNAPSHOTS, len(self.snapshots))

    def snapshots_of(self, name: str) -> list[Snapshot]:
        return [self.snapshots[number] for number in self.reader.holding(name, self.snapshots)]

    def regression(self, name: str) -> tuple[MappedField, Floats]:
        """The map, and the extended fields that it combines. The first of these is the mean."""
        values = self.values[self.reader.holding(name, self.snapshots)]
        field_map = self._field_map(values)
        fields = self._combined(name, name, field_map.weights)
        return MappedField(self.dimensions(name), field_map.features), fields

    def dimensions(self, name: str) -> tuple[float, ...]:
        return tuple(float(power) for power in self.reader.sample(name, self.snapshots_of(name)[-1]).dimensions)

    def mean(self, name: str) -> Floats:
        """Extended, (n + ghosts, components)."""
        mesh = self.reader.mesh
        if self._folder.holds(mesh, name):
            return self._folder.load(mesh, name)[..., 0]
        # On a small mesh the regression is written later. With spare modes it would be of other variables.
        if not self._selects_features and cell_count(mesh) <= MOST_CELLS_UNASKED:
            return self.regression(name)[1][..., 0]
        return self._plain_mean(name)

    def _plain_mean(self, name: str) -> Floats:
        count = len(self.snapshots_of(name))
        return self._combined(name, f"{name}.mean", np.full((count, 1), 1 / count))[..., 0]

    def kinematic_pressure(self, rows: Ints) -> Floats | None:
        """The mean of the solved pressure over the density, on these rows. None if it is unknown or the same on all."""
        name = self.transport.solved_pressure
        if not self.has(name):
            return None
        mesh = self.reader.mesh
        lowest, highest = mesh.comm.extremes(read_extended(mesh, *self.snapshots_of(name)[-1], name)[rows, 0])
        if not highest > lowest:
            return None
        # The regression of p holds the mean, and saves the outputs from reading p again.
        mean = self.regression(name)[1][..., 0] if name == PRESSURE else self._plain_mean(name)
        return mean[rows, 0] / self.transport.density

    def corrected(
        self,
        outputs: Outputs,
        functionals: Sequence[Functional],
        parameters: Mapping[Path, Parameters],
        validated: bool = False,
    ) -> tuple[Outputs, list[str]]:
        """With a regression of what they miss of these functionals; and warnings. `parameters` are by case."""
        if not functionals:
            return outputs, []
        mesh = self.reader.mesh
        names, true, guessed = measured_outputs(mesh, outputs, functionals, self.snapshots, self.values, parameters)
        table = np.zeros((len(names), outputs.coefficients.shape[2]))
        is_known = np.isfinite(true)
        for times in filter(np.any, np.unique(is_known, axis=0)):
            alike = (is_known == times).all(axis=1)
            missed = (true - guessed)[np.ix_(alike, times)]
            if validated:
                field_map = self.validated_map(np.flatnonzero(times).tolist(), missed.T - missed.mean(axis=1))
            else:
                field_map = self._field_map(self.values[times])
            table[alike] = missed @ field_map.weights @ field_map.features.T
        fitted = guessed + quadratic_values(self.values, table.T).T
        warnings = []
        for name, ours, theirs in zip(names, fitted, true, strict=True):
            known = theirs[np.isfinite(theirs)]
            if not len(known):
                warnings.append(f"The output {name} has no value at any snapshot, as its weights sum to 0.")
            elif known.std() > _STEADY * abs(known.mean()) and (error := curve_error(ours, theirs) or 0) > _POOR_FIT:
                warnings.append(f"The output {name} misses the snapshots by {error:.0%} of its swing (RMS).")
        return outputs.joined(Outputs(names, Polynomial(self._variables, 2, ((),), table[None]))), warnings

    def validated_map(self, held: Sequence[int], targets: Floats) -> FieldMap:
        """With a ridge that suits the `targets`: a row for each of the snapshots `held`, with this rank's columns."""
        if not self._selects_features:
            return self._field_map(self.values[held])
        gram = self.reader.mesh.comm.sum(targets @ targets.T)
        return on_root(self.reader.mesh.comm, lambda: fit_validated_map(self.values[held], self._variables, gram))

    def _field_map(self, values: Floats) -> FieldMap:
        if self._selects_features:
            return on_root(self.reader.mesh.comm, lambda: fit_map_of_many_modes(values, self._variables))
        return on_root(self.reader.mesh.comm, lambda: fit_field_map(values))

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


def measured_outputs(
    mesh: LocalMesh,
    outputs: Outputs,
    functionals: Sequence[Functional],
    snapshots: Sequence[Snapshot],
    values: Floats,
    parameters: Mapping[Path, Parameters],
) -> tuple[tuple[str, ...], Floats, Floats]:
    """The functionals' names, what the snapshots measure or else NaN, and what the outputs give: (names, snapshots)."""
    names = tuple(name for functional in functionals for name in functional.names)
    guessed = np.empty((len(names), len(snapshots)))
    patches_only = all(functional.is_on_patches for functional in functionals)

    def at(snapshot: Snapshot) -> list[float]:
        fields = SnapshotFields(mesh, *snapshot, patches_only)
        measured = measure(functionals, fields, parameters[snapshot[0].path], mesh.comm)
        advance(1)
        return [measured.get(name, np.nan) for name in names]

    with listener().task("Measuring outputs", len(snapshots)) as advance:
        true = np.reshape(over_snapshots(mesh, at, snapshots), guessed.shape[::-1]).T
    for path, of_case in parameters.items():
        if numbers := [k for k, (case, _) in enumerate(snapshots) if case.path == path]:
            projected = outputs.evaluate(values[numbers], of_case)
            guessed[:, numbers] = [projected[name] for name in names]
    return names, true, guessed


def field_warnings(reader: SnapshotReader, name: str, snapshots: Sequence[Snapshot]) -> list[str]:
    """Of patches whose values are unknown, of training times that lack the field, and of a rounded pressure."""
    held = reader.holding(name, snapshots)
    if not held:
        return []
    warnings = [
        f"The condition {kind} of {name} on patch {patch} stores no values that foamrom can read or evaluate. "
        "Those of the cells behind it are used, as for zeroGradient."
        for patch, kind in reader.unknown_values(name, snapshots[held[-1]]).items()
    ]
    if missing := sorted(set(range(len(snapshots))) - set(held)):
        outcome = "It is fitted on those" if len(held) >= MIN_SNAPSHOTS else "That is too few to predict it"
        warnings.append(
            f"{name} is stored at only {len(held)} of the {len(snapshots)} training times; the first without it is "
            f"{snapshots[missing[0]][1].name}. {outcome}."
        )
    if name == PRESSURE:
        warnings += _rounding_warnings(reader.mesh, [snapshots[number] for number in held])
    return warnings


def _rounding_warnings(mesh: LocalMesh, snapshots: Sequence[Snapshot]) -> list[str]:
    """Around 1 bar, the usual six digits resolve 1 Pa. The first case is the user's own, and so the one to look at."""
    case = snapshots[0][0]
    own = [snapshot for snapshot in snapshots if snapshot[0] is case][-1]
    pressure = read_extended(mesh, *own, PRESSURE)[: mesh.size, 0]
    lowest, highest = mesh.comm.extremes(np.abs(pressure))
    if not lowest > 0.9 * highest:
        return []
    noise = lost_share(mesh, pressure) * 10 ** np.floor(np.log10(highest)) / np.sqrt(12)
    some = [snapshots[round(share * (len(snapshots) - 1))] for share in _SAMPLES]
    variances = np.var([read_extended(mesh, *snapshot, PRESSURE)[: mesh.size, 0] for snapshot in some], axis=0, ddof=1)
    swing = np.sqrt(mesh.comm.sum(mesh.volumes @ variances) / mesh.comm.sum(mesh.volumes.sum()))
    if noise <= _NOISY * swing:
        return []
    return [
        f"{case.path.name} stores {PRESSURE} with too few digits for its level of {highest:.3g}: about "
        f"{noise / max(swing, noise):.0%} of its fluctuation (RMS) is rounding, which spoils the predicted pressure "
        "and forces, and their errors. Solve with 'writeFormat binary;' in system/controlDict."
    ]


def lost_share(mesh: LocalMesh, values: Floats) -> float:
    """The share of a value that may have been lost in writing it, going by the digits of some. Collective."""
    some = values[:: 1 + len(values) // 50]
    digits = next((count for count in range(4, 10) if all(float(f"{one:.{count}g}") == one for one in some)), 10)
    is_single = np.array_equal(some.astype(np.float32), some)
    return min(mesh.comm.all_gather(max(10.0 ** (1 - digits), 1e-6 if is_single else 0.0)))
