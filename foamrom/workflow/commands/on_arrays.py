"""The offline stages for flows that come as arrays on a uniform grid, with no case."""

import numpy as np
from numpy.typing import ArrayLike

from foamrom.calibration.memory_length import fit_memory
from foamrom.discretisation.cartesian.differences import cartesian_space
from foamrom.discretisation.cartesian.grid import Grid
from foamrom.discretisation.space import Space
from foamrom.equations.equation import State
from foamrom.equations.navier_stokes import navier_stokes
from foamrom.errors import FoamromError
from foamrom.model.model_file import ModelFamily
from foamrom.model.operators import Operators
from foamrom.model.polynomial import Outputs
from foamrom.model.rom import Model, positive
from foamrom.model.trajectory import Trajectory
from foamrom.model.tuning import DEFAULT_MODEL
from foamrom.model.variables import VISCOSITY
from foamrom.parallel.communicator import Communicator
from foamrom.projection.assembly import galerkin_and_memory


def grid_space(fluid: ArrayLike, spacing: ArrayLike) -> Space:
    """The space of the points where `fluid` is true. Its axes are (z,) y, x, and `spacing` is (dx, dy[, dz]).

    A field on it has the shape (points, components), in the order of `array[fluid]`.
    """
    mask = np.asarray(fluid, bool)
    if mask.ndim not in (2, 3) or min(mask.shape) < 4 or np.size(spacing) not in (1, mask.ndim):
        raise FoamromError("fluid needs 2 or 3 axes of 4 or more points, and spacing one length or one for each.")
    counts, steps = np.ones(3, np.int64), np.ones(3)
    counts[: mask.ndim], steps[: mask.ndim] = mask.shape[::-1], spacing
    return cartesian_space(Communicator(), Grid(np.zeros(3), steps, counts), np.flatnonzero(mask))


def assemble(space: Space, basis: ArrayLike) -> Operators:
    """The operators of the mean and r orthonormal modes, given as an array (points, components, r + 1)."""
    fields = np.asarray(basis, float)
    expected = (space.size, space.gradient.weights.shape[1])
    if fields.ndim != 3 or fields.shape[:2] != expected or fields.shape[2] < 2:
        raise FoamromError(f"The basis has the shape {fields.shape}, but the space needs {expected} + (r + 1,).")
    return Operators(*galerkin_and_memory(navier_stokes(space), State.of_velocity(space, space.ghosts.extend(fields))))


def fit(
    operators: Operators,
    nu: float,
    times: ArrayLike,
    coefficients: ArrayLike,
    period: float | None = None,
    name: str = DEFAULT_MODEL,
) -> Model:
    """The model whose memory length is fitted to the coefficients (times, r). Give a periodic flow's period."""
    try:
        series = np.asarray(times, float), np.asarray(coefficients, float)
        runs = (Trajectory({VISCOSITY: positive("nu", nu)}, *series, period, "periodic" if period else "irregular"),)
    except ValueError as error:
        raise FoamromError(f"These coefficients cannot be fitted: {error}.") from None
    if series[1].shape[1] != operators.modes:
        raise FoamromError(f"The coefficients are for {series[1].shape[1]} modes, the operators for {operators.modes}.")
    return ModelFamily(operators, fit_memory(operators, runs), runs, Outputs.none(operators.variables), name).model()
