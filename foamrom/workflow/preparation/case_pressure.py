"""A case's pressure and forces from the momentum equation, corrected on its snapshots. All is collective."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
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
from foamrom.model.polynomial import Outputs, Polynomial, monomial_count, quadratic_values
from foamrom.model.variables import Parameters
from foamrom.openfoam.names import PRESSURE, VELOCITY
from foamrom.parallel.communicator import on_root
from foamrom.progress import listener
from foamrom.projection.pressure import acceleration_forms, forms, pressure_tests
from foamrom.workflow.budget import require_disk
from foamrom.workflow.cache.archives import FieldFolder
from foamrom.workflow.preparation.case_equation import case_equation
from foamrom.workflow.preparation.cases import TrainingCase
from foamrom.workflow.preparation.other_fields import OtherFields, output_misses
from foamrom.workflow.preparation.snapshots import SnapshotReader
from foamrom.workflow.settings.layers import Settings

#: Neighbouring snapshots tell the same, so a long training is thinned to this many.
MOST_SNAPSHOTS = 1200
#: p gets modes until they miss this share of its RMS fluctuation; but at most so many for each variable, and in all.
TRUNCATION, MODES_PER_VARIABLE, MOST_MODES = 1e-4, 4, 256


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


class CasePressure:
    """`parameters` are by case. The `scratch` file takes a field for each snapshot."""

    def __init__(
        self,
        others: OtherFields,
        equation: Equation,
        state: State,
        parameters: Mapping[Path, Parameters],
        scratch: Scratch,
    ) -> None:
        self._reader = others.reader
        self._state = state
        self._parameters = parameters
        holding = np.array(others.reader.holding(PRESSURE, others.snapshots))
        chosen = holding[np.linspace(0, len(holding) - 1, min(len(holding), MOST_SNAPSHOTS)).round().astype(int)]
        self._snapshots = [others.snapshots[number] for number in chosen]
        self._values = others.values[chosen]
        #: A field is a function of z alone, so it takes the mean of each parameter.
        self._usual = {
            name: float(np.mean([parameters[case.path][name] for case, _ in self._snapshots]))
            for name in parameters[self._snapshots[0][0].path]
        }
        terms = [term for term in equation.merged_terms() if term.feeds == VELOCITY]
        self._convection_terms = [term for term in terms if _is_convection(term)]
        self._other_terms = [term for term in terms if not _is_convection(term)]

        self._space = state.bases[VELOCITY].space
        self._convection = self._convection_fields(scratch)
        self._extent = Extent(self._space.volumes, np.ones(self._convection.shape[1]), self._space.comm)
        # Cells count alike here, whatever their volume: a mesh is fine where the forces arise.
        gram, _ = gram_matrix(self._convection, 0, replace(self._extent, volumes=np.ones(self._space.size)))
        self._fit = CorrectionFit(self._values, state.variables, gram) if self._space.comm.is_root else None

    def field(self, fixed: Ints) -> tuple[Floats, Floats]:
        """The extended mean and modes of p, which is prescribed on the ghosts `fixed`; and their features."""
        fields, coefficients = _pressure_modes(self._reader, self._snapshots, self._state.variables.count)
        mean = np.eye(monomial_count(self._state.variables.count, 2), 1)
        if not coefficients.size:
            return fields, mean
        tests = pressure_tests(self._reader.mesh, self._state, fields[:, 0, 1:], fixed)
        table = forms(self._other_terms, self._state, tests, self._usual) + acceleration_forms(self._state, tests)
        projected = quadratic_values(self._values, table) + products_with(self._convection, tests, self._extent)
        table += self._corrected_forms(self._correction(coefficients - projected, True), tests)
        return fields, np.hstack([mean, table])

    def corrected(self, outputs: Outputs, functionals: Sequence[Functional]) -> Outputs:
        """With what they miss of these functionals, which the snapshots must all be able to tell."""
        if not functionals:
            return outputs
        mesh = self._reader.mesh
        names, true, guessed = output_misses(
            mesh, outputs, functionals, self._snapshots, self._values, self._parameters
        )
        table = self._corrected_forms(self._correction((true - guessed).T, False))
        return outputs.joined(Outputs(names, Polynomial(self._state.variables, 2, ((),), table.T[None])))

    def _correction(self, misses: Floats, is_one_field: bool) -> Correction:
        return on_root(self._space.comm, lambda: self._fit.correction(misses, is_one_field))  # type: ignore[union-attr]

    def _corrected_forms(self, correction: Correction, tests: Floats | None = None) -> Floats:
        """The correction plus convection's part of the `tests`, (monomials, k). One assembly serves both."""
        space = self._space
        nothing = replace(self._extent, volumes=np.empty(0))
        # The first column is the field from which the Gram matrix counts.
        weights = np.column_stack([np.eye(len(correction.weights), 1), correction.weights])
        combined, _ = combine(self._convection, weights, "Correcting the equation", nothing)
        constant = space.comm.sum(np.tensordot(combined[..., 0], combined, 2))[1:]
        added = combined[..., 1:]
        added /= space.volumes[:, None, None]
        if tests is not None:
            added += tests
        table = forms(self._convection_terms, self._state, added, self._usual)
        table[correction.monomials] += correction.coefficients
        table[0] -= constant
        return table

    def _convection_fields(self, scratch: Scratch) -> SnapshotFiles:
        """N(u) of what the modes hold of each snapshot."""
        state = self._state
        shape = self._space.size, state.bases[VELOCITY].fields.shape[1]
        needed = 8 * shape[0] * shape[1] * len(self._values)
        require_disk(self._space.comm, self._reader.folder, needed, "Give a shorter -time")
        z = np.column_stack([np.ones(len(self._values)), self._values])
        segments = []
        with listener().task("Convecting the snapshots", len(z)) as advance:
            for batch in np.split(z, range(WIDTH, len(z), WIDTH)):
                u = {
                    name: basis.fields @ batch[:, state.variables.of_block(name)].T
                    for name, basis in state.bases.items()
                }
                total = reduce(
                    np.add, (term.apply(*(u[name] for name in term.reads)) for term in self._convection_terms)
                )
                segments += [[scratch.add(field)] for field in np.moveaxis(total, 2, 0)]
                advance(len(batch))
        return SnapshotFiles(segments, shape, lambda: None)


@contextmanager
def case_pressure(
    others: OtherFields, equation: Equation, state: State, parameters: Mapping[Path, Parameters]
) -> Iterator[CasePressure]:
    with tempfile.TemporaryFile(dir=others.reader.folder) as file:
        yield CasePressure(others, equation, state, parameters, Scratch(file))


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
