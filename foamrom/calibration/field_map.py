"""What has no equation: other fields as quadratic functions of the state, and forces between viscosities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats, Ints
from foamrom.calibration.tuning import (
    FIELD_RIDGE,
    FORCE_RIDGE,
    FORCE_SHARES,
    MANY_MODES_FIELD_RIDGE,
    MOST_MAP_FIELDS,
    QUADRATIC_MODES,
    REAL_FORCE_WEIGHT,
)
from foamrom.model.polynomial import FORCE_NAMES, Outputs, Polynomial, monomial_indices, monomials, quadratic_values
from foamrom.model.trajectory import PHASES, Orbit, Trajectory
from foamrom.model.tuning import WEAK_MODE
from foamrom.model.variables import VISCOSITY, Variables
from foamrom.model.viscosities import neighbours, runs_between, trained_viscosities, viscosity

# So many stretches of the snapshots are left out in turn, to choose among these ridges.
_STRETCHES = 5
_EVEN_RIDGES = (1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)


@dataclass(frozen=True, eq=False)
class FieldMap:
    """field(a) = Σ_k (monomials(a) @ features)_k Σ_m weights[m, k] snapshot_m. One map serves every field."""

    features: Floats  # (monomials of degree 2, k)
    weights: Floats  # (M, k)


def fit_field_map(states: Floats) -> FieldMap:
    """Ridge regression on the states (M, r) of the snapshots."""
    # One scale for all modes: a weak mode's monomials stay small, and so count for little.
    size = np.sqrt(np.mean(np.sum(states**2, axis=1)))
    scales = size ** -np.count_nonzero(monomial_indices(states.shape[1], 2), axis=1).astype(float)
    return _regression(monomials(states, 2), scales, FIELD_RIDGE, MOST_MAP_FIELDS)


def fit_map_of_many_modes(values: Floats, variables: Variables, even_ridge: float | None = None) -> FieldMap:
    """The same on rows of z without its 1. All products would be too many for the data, so it has the leading ones.

    An `even_ridge` has one scale for all modes, so that the weak ones count for little.
    """
    pairs = monomial_indices(variables.count, 2)
    modes = min(QUADRATIC_MODES, int(np.sqrt(len(values) / 2)))
    leading = variables.of_basis[1 : 1 + len(variables.inputs) + modes]
    chosen = np.flatnonzero((pairs[:, 0] == 0) | np.isin(pairs, leading).all(axis=1))
    terms = chosen_monomials(values, chosen)
    scales = np.append(0.0, term_scales(terms[:, 1:], variables))
    if even_ridge:
        of_z = scales[: 1 + variables.count].copy()
        of_z[1:][variables.state_places] = of_z[1:][variables.state_places].min()
        of_z[0] = 1.0
        scales[1:] = of_z[pairs[chosen[1:]]].prod(axis=1)
    fitted = _regression(terms, scales, even_ridge or MANY_MODES_FIELD_RIDGE, len(scales))
    features = np.zeros((len(pairs), fitted.features.shape[1]))
    features[chosen] = fitted.features
    return FieldMap(features, fitted.weights)


def fit_validated_map(values: Floats, variables: Variables, gram: Floats) -> FieldMap:
    """With the even ridge that best predicts left-out stretches of a field whose snapshots have this Gram matrix."""

    def missed(ridge: float) -> float:
        total = 0.0
        for stretch in np.array_split(np.arange(len(values)), _STRETCHES):
            kept = np.delete(np.arange(len(values)), stretch)
            fitted = fit_map_of_many_modes(values[kept], variables, ridge)
            # Each miss is a combination of snapshots.
            misses = np.zeros((len(stretch), len(values)))
            misses[:, kept] = quadratic_values(values[stretch], fitted.features) @ fitted.weights.T
            misses[np.arange(len(stretch)), stretch] = -1.0
            total += float(np.vdot(misses @ gram, misses))
        return total

    return fit_map_of_many_modes(values, variables, min(_EVEN_RIDGES, key=missed))


def chosen_monomials(values: Floats, places: Ints) -> Floats:
    """Of rows of z without its 1, by their places among the quadratic ones."""
    z = np.column_stack([np.ones(len(values)), values])
    return z[:, monomial_indices(values.shape[1], 2)[places]].prod(axis=2)


def term_scales(terms: Floats, variables: Variables) -> Floats:
    """One over the spread of each column, and 0 for a steady one. The first columns are the variables."""
    spread = terms.std(axis=0)
    scales = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 1e-9 * np.abs(terms).max(axis=0))
    # Weak modes are predicted worst, and so are not scaled up all the way.
    of_states = spread[variables.state_places]
    scales[variables.state_places] = 1 / np.hypot(of_states, WEAK_MODE * of_states.max() or np.inf)
    return scales


def _regression(monomial_table: Floats, scales: Floats, share: float, most: int) -> FieldMap:
    """The ridge is a `share` of the strongest direction. The first monomial is 1."""
    terms = monomial_table * scales
    mean = terms.mean(axis=0)
    left, strengths, right = np.linalg.svd(terms - mean, full_matrices=False)
    ridge = share * strengths[0]
    count = min(most, int(np.count_nonzero(strengths > ridge / 10)))
    inverse = right[:count].T * strengths[:count] / (strengths[:count] ** 2 + ridge**2)
    features = np.zeros((len(mean), count + 1))
    features[:, 1:] = scales[:, None] * inverse
    features[0] = np.concatenate([[1.0], -mean @ inverse])
    left = left[:, :count] - left[:, :count].mean(axis=0)
    return FieldMap(features, np.column_stack([np.full(len(terms), 1 / len(terms)), left]))


def interpolate_forces(outputs: Outputs, runs: Sequence[Trajectory]) -> Outputs:
    """Restore the amplitudes of the forces between periodic runs of different viscosity.

    The wavelength of a wake changes with ν. A state between two runs is a blend of two waves that are in
    phase on average but not at the body, so its forces swing too little. This adds the smallest term, linear
    in a and in ν, that vanishes on the runs and gives each harmonic between them its interpolated amplitude.
    Other outputs stay as they are, so that they agree with the fields.
    """
    viscosities = trained_viscosities(runs)
    interpolated = runs_between(runs, FORCE_SHARES)
    if not interpolated or not outputs.names:
        return outputs

    middle = np.mean(viscosities)
    width = np.ptp(viscosities)
    size = runs[0].amplitude
    rows, wanted = [], []
    for run in (*runs, *interpolated):
        terms = monomials(run.states / size, 1) * (REAL_FORCE_WEIGHT if run in runs else 1.0)
        rows.append(np.hstack([terms, (viscosity(run) - middle) / width * terms]) / np.sqrt(len(terms)))
        wanted.append(_shortfall(outputs, runs, run) / np.sqrt(len(terms)))
    design = np.vstack(rows)
    count = runs[0].states.shape[1] + 1
    solution = np.linalg.solve(design.T @ design + FORCE_RIDGE**2 * np.eye(2 * count), design.T @ np.vstack(wanted))
    constant, slope = solution.reshape(2, count, -1).mT / np.append(1.0, np.full(count - 1, size))
    is_force = np.array([[name.rpartition("_")[2] in FORCE_NAMES] for name in outputs.names])
    linear = np.arange(count)[:, None]
    added = [
        ((), linear, is_force * (constant - middle / width * slope)),
        ((VISCOSITY,), linear, is_force * slope / width),
    ]
    parts = [*outputs.polynomial.parts(), *added]
    return Outputs(outputs.names, Polynomial.collect(outputs.polynomial.variables, 2, len(outputs.names), parts))


def _shortfall(outputs: Outputs, runs: Sequence[Trajectory], run: Trajectory) -> Floats:
    """What the outputs lack at the states of a run, (M, outputs): nothing, unless it is an interpolated one."""
    sides = neighbours(runs, viscosity(run))
    if sides is None:
        return np.zeros((len(run.states), len(outputs.names)))

    def harmonics(run: Trajectory) -> NDArray[np.complex128]:
        assert run.period is not None
        return np.fft.rfft(
            monomials(Orbit.through(run, run.period).at(PHASES), 2) @ outputs.polynomial.at(run.parameters).T, axis=0
        )

    near, far, share = sides
    present = harmonics(run)
    amplitudes = (1 - share) * abs(harmonics(near)) + share * abs(harmonics(far))
    change = (amplitudes - abs(present)) * np.exp(1j * np.angle(present))
    change[0] = 0
    return np.fft.irfft(change, axis=0)
