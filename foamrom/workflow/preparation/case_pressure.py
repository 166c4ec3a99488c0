"""A case's pressure and forces from the momentum equation, corrected on its snapshots. All is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.basis.pod import spectrum
from foamrom.basis.streaming import Extent, combine, gram_matrix, products_with
from foamrom.basis.training import Training
from foamrom.basis.tuning import ROUNDING_NOISE
from foamrom.calibration.correction import Correction, CorrectionFit
from foamrom.discretisation.cartesian.sampling import MeshSampling
from foamrom.discretisation.mesh.mesh_fields import Scratch, Snapshot, SnapshotFiles, fill_coupled
from foamrom.equations.equation import Equation, State
from foamrom.equations.functionals import Functional
from foamrom.equations.terms import Bilinear, Term
from foamrom.lanes import WIDTH
from foamrom.model.inputs import Signals, run_values
from foamrom.model.model_file import ModelFamily
from foamrom.model.polynomial import Outputs, Polynomial, monomial_count, quadratic_values
from foamrom.model.rom import run_freely
from foamrom.model.variables import Parameters, Variables
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.parallel.communicator import on_root
from foamrom.progress import listener
from foamrom.projection.pressure import acceleration_forms, forms, pressure_tests
from foamrom.workflow.budget import require_disk
from foamrom.workflow.cache.archives import FieldFolder
from foamrom.workflow.preparation.case_equation import case_equation
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.other_fields import OtherFields, measured_outputs
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.settings.layers import Settings

#: Neighbouring snapshots tell the same, so a long training is thinned to this many.
MOST_SNAPSHOTS = 1200
#: p gets modes until they miss this share of its RMS fluctuation; but at most so many for each variable, and in all.
TRUNCATION, MODES_PER_VARIABLE, MOST_MODES = 1e-4, 4, 256
# The true pressure magnifies a state's error about twice. A correction that does this much must learn of that error.
_FRAIL = 5.0


def needs_equation(training: Training) -> bool:
    """On a cycle a regression on all products of the few modes is as good, and costs less."""
    return training.decisions.selects_features or any(one.windows.period is None for one in training.series)


def mesh_equation(
    item: TrainingCase, whole: Training, training: Training, pod: FieldFolder, others: OtherFields, settings: Settings
) -> tuple[Equation, State]:
    """On the mesh, whatever the model's space, and with the modes that `training` has kept of the `whole`."""
    on_mesh = replace(settings, space="mesh", pressure_projection=False, time_step_error=False)
    equation, state = case_equation(item, whole, MeshSampling(others.reader.mesh), pod, others, on_mesh)
    bases = {}
    for block in training.blocks:
        basis = state.bases[block.name]
        fields = np.ascontiguousarray(basis.fields[..., : len(training.variables.of_block(block.name))])
        bases[block.name] = replace(basis, fields=fields, count=block.modes)
    return equation, State(training.variables, bases)


def replayed_values(family: ModelFamily, training: Training) -> Floats:
    """As `OtherFields.values`, with the states of the model's free runs. They are NaN after a blow-up."""
    rows = []
    for run in family.runs:
        start = float(run.times[0])
        free = run_freely(family.model_of(run), run.times, run.states[0], inputs=Signals.of(run), start_time=start)
        values = run_values(run, training.references)
        values[:, training.variables.state_places] = free.states
        rows.append(values[training.decisions.skipped_snapshots :])
    return np.vstack(rows)


class CasePressure:
    """`replayed` is from `replayed_values`, and `parameters` are by case. The `scratch` file takes large fields."""

    def __init__(
        self,
        others: OtherFields,
        replayed: Floats,
        equation: Equation,
        state: State,
        parameters: Mapping[Path, Parameters],
        scratch: Scratch,
    ) -> None:
        self._reader = others.reader
        self._density = others.transport.density
        self._state = state
        self._holding_forces = equation.holding_forces
        self._parameters = parameters
        holding = np.array(others.reader.holding(PRESSURE, others.snapshots))
        chosen = holding[_evenly(len(holding), MOST_SNAPSHOTS)]
        self._snapshots = [others.snapshots[number] for number in chosen]
        self._replayed = replayed[chosen]
        #: A field is a function of z alone, so it takes the mean of each parameter.
        self._usual = {
            name: float(np.mean([parameters[case.path][name] for case, _ in self._snapshots]))
            for name in parameters[self._snapshots[0][0].path]
        }
        terms = [term for term in equation.merged_terms() if term.feeds == VELOCITY]
        self._other_terms = [term for term in terms if not _is_convection(term)]
        self._corrector_at = partial(_Corrector, list(filter(_is_convection, terms)), state, scratch)
        space = state.bases[VELOCITY].space
        needed = 8 * space.size * len(others.reader.mesh.axes) * min(3 * len(chosen), 2 * MOST_SNAPSHOTS)
        require_disk(space.comm, others.reader.folder, needed, "Give a shorter -time")
        self._corrector = self._corrector_at(others.values[chosen])

    def field(self, fixed: Ints) -> tuple[Floats, Floats]:
        """The extended mean and modes of p, which is prescribed on the ghosts `fixed`; and their features.

        The correction is learnt at the snapshots' own states, and perhaps at the model's too. A calm flow's model errs
        alike whenever it is in the same state, which that makes up for. A wake's drifts, and would only blur it.
        """
        fields, coefficients = _pressure_modes(self._reader, self._snapshots, self._state.variables.count)
        mean = np.eye(monomial_count(self._state.variables.count, 2), 1)
        if not coefficients.size:
            return fields, mean
        tests = pressure_tests(self._reader.mesh, self._state, fields[:, 0, 1:], fixed, self._holding_forces)
        tests *= self._density  # The equation is for a unit of mass. Its pressure differs from p by a steady field.
        linear = forms(self._other_terms, self._state, tests, self._usual) + acceleration_forms(self._state, tests)

        def correction_by(corrector: _Corrector, true: Floats) -> Correction:
            projected = quadratic_values(corrector.values, linear) + corrector.tested_convection(tests)
            return corrector.correction(true, projected, is_one_field=True)

        table = linear + self._corrector.forms(correction_by(self._corrector, coefficients), tests)
        if np.isfinite(self._replayed).all():
            twice = _evenly(len(coefficients), MOST_SNAPSHOTS // 2).repeat(2)
            values = self._corrector.values[twice]
            values[1::2] = self._replayed[twice[1::2]]
            corrector = self._corrector_at(values)
            correction = correction_by(corrector, coefficients[twice])
            misses = coefficients[twice] - quadratic_values(values, table)
            is_frail = _magnification(table, values[::2], values[1::2], self._state.variables) > _FRAIL
            if on_root(self._reader.mesh.comm, lambda: is_frail or correction.clearly_beats(misses)):
                self._corrector = corrector
                self._snapshots = [self._snapshots[number] for number in twice]
                table = linear + corrector.forms(correction, tests)
        return fields, np.hstack([mean, table])

    def corrected(self, outputs: Outputs, functionals: Sequence[Functional]) -> Outputs:
        """With what they miss of these functionals of p and the velocity. It follows `field`."""
        if not functionals:
            return outputs
        names, true, guessed = measured_outputs(
            self._reader.mesh, outputs, functionals, self._snapshots, self._corrector.values, self._parameters
        )
        table = self._corrector.forms(self._corrector.correction(true.T, guessed.T, is_one_field=False))
        return outputs.joined(Outputs(names, Polynomial(self._state.variables, 2, ((),), table.T[None])))


class _Corrector:
    """Makes corrections from the convection N(u), the sum of the `terms`, at these rows of z without its 1."""

    def __init__(self, terms: Sequence[Term], state: State, scratch: Scratch, values: Floats) -> None:
        self.values = values
        self._terms = terms
        self._state = state
        space = state.bases[VELOCITY].space
        self._extent = Extent(space.volumes, np.ones(state.bases[VELOCITY].fields.shape[1]), space.comm)
        segments = []
        with listener().task("Convecting the snapshots", len(values)) as advance:
            # A batch takes about as much memory as the basis.
            size = max(WIDTH, state.variables.modes // 4)
            for batch in np.split(values, range(size, len(values), size)):
                segments += [[scratch.add(field)] for field in np.moveaxis(self._convection_at(batch), 2, 0)]
                advance(len(batch))
        self._convection = SnapshotFiles(segments, (space.size, len(self._extent.counted)), lambda: None)
        # Cells count alike here, whatever their volume: a mesh is fine where the forces arise.
        self._gram, _ = gram_matrix(self._convection, 0, replace(self._extent, volumes=np.ones(space.size)))

    def tested_convection(self, tests: Floats) -> Floats:
        """At each row, (M, k)."""
        return products_with(self._convection, tests, self._extent)

    def correction(self, true: Floats, projected: Floats, is_one_field: bool) -> Correction:
        return on_root(self._extent.comm, lambda: self._fit.correction(true, projected, is_one_field))

    def forms(self, correction: Correction, tests: Floats | float = 0.0) -> Floats:
        """The correction, plus the integrals of the `tests` with N(u): (monomials, k). One assembly serves both."""
        # The first column is the field from which the Gram matrix counts.
        weights = np.column_stack([np.eye(len(self.values), 1), correction.weights])
        nothing = replace(self._extent, volumes=np.empty(0))
        combined, _ = combine(self._convection, weights, "Correcting the equation", nothing)
        of_first = self._extent.comm.sum(np.tensordot(combined[..., 0], combined, 2))[1:]
        added = combined[..., 1:]
        added /= self._extent.volumes[:, None, None]
        added += tests
        table = forms(self._terms, self._state, added, {})
        table[correction.monomials] += correction.coefficients
        table[0] -= of_first
        return table

    @cached_property
    def _fit(self) -> CorrectionFit:
        return CorrectionFit(self.values, self._state.variables, self._gram)

    def _convection_at(self, values: Floats) -> Floats:
        z = np.column_stack([np.ones(len(values)), values])
        u = {
            name: np.tensordot(basis.fields, z[:, self._state.variables.of_block(name)], (2, 1))
            for name, basis in self._state.bases.items()
            if any(name in term.reads for term in self._terms)
        }
        return reduce(np.add, (term.apply(*(u[name] for name in term.reads)) for term in self._terms))


def _magnification(table: Floats, values: Floats, changed: Floats, variables: Variables) -> float:
    """How much a change of the states changes the forms in the `table`, each over its own fluctuation."""

    def share(before: Floats, after: Floats) -> float:
        return float(np.linalg.norm(after - before) / (np.linalg.norm(before - before.mean(axis=0)) or np.inf))

    of_states = share(values[:, variables.state_places], changed[:, variables.state_places])
    return share(quadratic_values(values, table), quadratic_values(changed, table)) / (of_states or np.inf)


def _evenly(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _is_convection(term: Term) -> bool:
    return isinstance(term, Bilinear) and term.cells is None and not term.coefficient


def _pressure_modes(reader: SnapshotReader, snapshots: Sequence[Snapshot], variables: int) -> tuple[Floats, Floats]:
    """The extended mean and modes, and the snapshots' coefficients (M, modes). A steady pressure has no modes."""
    mesh = reader.mesh
    with reader.on_mesh(PRESSURE, snapshots) as files:
        gram, _ = gram_matrix(files, len(files) - 1, Extent(mesh.volumes, np.ones(1), mesh.comm))
        most = min(MODES_PER_VARIABLE * variables, MOST_MODES)
        strengths, directions = on_root(mesh.comm, lambda: _leading_directions(gram, most))
        weights = np.column_stack([np.full(len(files), 1 / len(files)), directions / strengths])
        fields, _ = combine(files, weights, f"Combining {PRESSURE}", Extent(np.empty(0), np.ones(1), mesh.comm))
    return fill_coupled(mesh, fields), directions * strengths


def _leading_directions(gram: Floats, most: int) -> tuple[Floats, Floats]:
    """The singular values and vectors of the snapshots about their mean."""
    centred = gram - gram.mean(axis=0)
    squares, vectors = spectrum(centred - centred.mean(axis=1, keepdims=True))
    from_each_on = np.cumsum(squares[::-1])[::-1]
    is_needed = (from_each_on > TRUNCATION**2 * from_each_on[0]) & (squares > ROUNDING_NOISE * np.trace(gram))
    count = min(int(np.count_nonzero(is_needed)), most)
    return np.sqrt(squares[:count]), vectors[:, :count] - vectors[:, :count].mean(axis=0)
