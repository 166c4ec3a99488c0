"""Forces between the training viscosities."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats
from foamrom.calibration.tuning import FORCE_RIDGE, FORCE_SHARES, REAL_FORCE_WEIGHT
from foamrom.model.monomials import monomials
from foamrom.model.orbit import PHASES, Orbit
from foamrom.model.outputs import FORCE_NAMES, Outputs
from foamrom.model.polynomial import Polynomial
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import VISCOSITY
from foamrom.model.viscosities import neighbours, runs_between, trained_viscosities, viscosity


def interpolate_forces(outputs: Outputs, runs: Sequence[Trajectory]) -> Outputs:
    """Restore the amplitudes of the forces between periodic runs of different viscosity.

    The wavelength of a wake changes with ν. A state between two runs is a blend of two waves that are in
    phase on average but not at the body, so its forces swing too little. This adds the smallest term, linear
    in a and in ν, that vanishes on the runs and gives each harmonic between them its interpolated amplitude.
    Other outputs stay as they are, so that they agree with the fields.
    """
    viscosities, interpolated = trained_viscosities(runs), runs_between(runs, FORCE_SHARES)
    if not interpolated or not outputs.names:
        return outputs

    middle, width, size = np.mean(viscosities), np.ptp(viscosities), runs[0].amplitude
    rows, wanted = [], []
    for run in (*runs, *interpolated):
        terms = monomials(run.states / size, 1) * (REAL_FORCE_WEIGHT if run in runs else 1.0)
        rows.append(np.hstack([terms, (viscosity(run) - middle) / width * terms]) / np.sqrt(len(terms)))
        wanted.append(_shortfall(outputs, runs, run) / np.sqrt(len(terms)))
    design, count = np.vstack(rows), runs[0].states.shape[1] + 1
    solution = np.linalg.solve(design.T @ design + FORCE_RIDGE**2 * np.eye(2 * count), design.T @ np.vstack(wanted))
    constant, slope = solution.reshape(2, count, -1).mT / np.append(1.0, np.full(count - 1, size))
    is_force = np.array([[name.rpartition("_")[2] in FORCE_NAMES] for name in outputs.names])
    polynomial, linear = outputs.polynomial, np.arange(count)[:, None]
    added = [
        ((), linear, is_force * (constant - middle / width * slope)),
        ((VISCOSITY,), linear, is_force * slope / width),
    ]
    return Outputs(
        outputs.names, Polynomial.collect(polynomial.variables, 2, polynomial.rows, [*polynomial.parts(), *added])
    )


def _shortfall(outputs: Outputs, runs: Sequence[Trajectory], run: Trajectory) -> Floats:
    """What the outputs lack at the states of a run, (M, outputs): nothing, unless it is an interpolated one."""
    found = neighbours(runs, viscosity(run))
    if found is None:
        return np.zeros((len(run.states), len(outputs.names)))

    def harmonics(run: Trajectory) -> NDArray[np.complex128]:
        assert run.period is not None
        return np.fft.rfft(
            monomials(Orbit.through(run, run.period).at(PHASES), 2) @ outputs.polynomial.at(run.parameters).T, axis=0
        )

    near, far, share = found
    own, amplitudes = harmonics(run), (1 - share) * abs(harmonics(near)) + share * abs(harmonics(far))
    change = (amplitudes - abs(own)) * np.exp(1j * np.angle(own))
    change[0] = 0
    return np.fft.irfft(change, axis=0)
