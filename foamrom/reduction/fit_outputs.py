"""Forces between the training viscosities."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Floats
from foamrom.model.monomials import monomials
from foamrom.model.orbit import PHASES, Orbit, neighbours, run_between
from foamrom.model.outputs import Outputs
from foamrom.model.training import TrainingRun

_SHARES = (0.25, 0.5, 0.75)
# How much more it matters to leave the outputs of the real runs alone.
_REAL_WEIGHT = 30.0
_RIDGE = 1e-2


def bridge_outputs(outputs: Outputs, runs: Sequence[TrainingRun]) -> Outputs:
    """Restore the amplitudes of the forces between periodic runs of different viscosity.

    The wavelength of a wake changes with ν. A state between two runs is a blend of two waves that are in
    phase on average but not at the body, so its forces swing too little. This adds the smallest term, linear
    in a and in ν, that vanishes on the runs and gives each harmonic between them its interpolated amplitude.
    Probes stay as they are, so that they agree with the fields.
    """
    viscosities = sorted({run.nu for run in runs})
    between = [low * (high / low) ** share for low, high in pairwise(viscosities) for share in _SHARES]
    bridges = [bridge for nu in between if (bridge := run_between(runs, nu))]
    if not bridges or not outputs.names:
        return outputs

    middle, width, size = np.mean(viscosities), np.ptp(viscosities), runs[0].amplitude
    rows, wanted = [], []
    for run in (*runs, *bridges):
        terms = monomials(run.states / size, 1) * (_REAL_WEIGHT if run in runs else 1.0)
        rows.append(np.hstack([terms, (run.nu - middle) / width * terms]) / np.sqrt(len(terms)))
        wanted.append(_shortfall(outputs, runs, run) / np.sqrt(len(terms)))
    design, count = np.vstack(rows), runs[0].states.shape[1] + 1
    solution = np.linalg.solve(design.T @ design + _RIDGE**2 * np.eye(2 * count), design.T @ np.vstack(wanted))
    constant, slope = solution.reshape(2, count, -1).mT / np.append(1.0, np.full(count - 1, size))
    is_force = np.array([[not name.startswith("probe")] for name in outputs.names])
    coefficients = outputs.coefficients.copy()
    coefficients[:, :, :count] += is_force * np.array([constant - middle / width * slope, slope / width])
    return Outputs(outputs.names, coefficients)


def _shortfall(outputs: Outputs, runs: Sequence[TrainingRun], run: TrainingRun) -> Floats:
    """What the outputs lack at the states of a run, (M, outputs): nothing, unless it is an interpolated one."""
    found = neighbours(runs, run.nu)
    if found is None:
        return np.zeros((len(run.states), len(outputs.names)))

    def harmonics(run: TrainingRun) -> NDArray[np.complex128]:
        assert run.period is not None
        return np.fft.rfft(monomials(Orbit.through(run, run.period).at(PHASES), 2) @ outputs.at(run.nu).T, axis=0)

    near, far, share = found
    own, amplitudes = harmonics(run), (1 - share) * abs(harmonics(near)) + share * abs(harmonics(far))
    change = (amplitudes - abs(own)) * np.exp(1j * np.angle(own))
    change[0] = 0
    return np.fft.irfft(change, axis=0)
