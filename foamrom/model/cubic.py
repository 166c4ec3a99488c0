"""A right-hand side whose memory term is held whole: one cubic polynomial, as in the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.compiler import compiled
from foamrom.model.kernels import RK4_NODES, RK4_WEIGHTS, in_lanes, runge_kutta_stages
from foamrom.model.polynomial import Polynomial, as_cubic, differentiate, kronecker_form, monomial_count, monomials
from foamrom.model.steppers import System, fastest_rate
from foamrom.model.variables import VISCOSITY, Parameters, Variables

# Steps times cubic monomials that are tabulated at once.
_BLOCK = 200_000


class CubicSlope:
    """da/dt as `coefficients` over the monomials of z: (r, n3), or (r, n2) without memory. It has no inputs."""

    default_rtol = 1e-8

    def __init__(self, coefficients: Floats) -> None:
        self.coefficients = np.ascontiguousarray(coefficients)
        self._modes = len(coefficients)
        self._degree = 2 if coefficients.shape[1] == monomial_count(self._modes, 2) else 3

    def __call__(self, values: Floats) -> Floats:
        """For rows of z without its 1."""
        return monomials(values, self._degree) @ self.coefficients.T

    def jacobians(self, values: Floats) -> Floats:
        """By the states, shape (..., r, r)."""
        rows = monomials(values.reshape(-1, self._modes), 2)
        return (rows @ self._derivatives.T).reshape(*values.shape, self._modes)

    def system(self, rtol: float, runs: int) -> System:
        return System(self, table=self._table)

    def tensors(self) -> list[Floats]:
        return kronecker_form(as_cubic(self.coefficients), self._modes, 3)

    def c_parts(self) -> list[dict[str, Any]]:
        tables = {"rhs": self.coefficients.T, "coupling": np.empty(0), "places": np.arange(1 + self._modes)}
        return [tables | {"first": 0, "rows": self._modes, "fine": 0, "cubic": int(self._degree == 3)}]

    def matlab_tensors(self) -> dict[str, Floats]:
        return dict(zip("CLQK", self.tensors(), strict=True))

    def differentiable(self) -> "CubicSlope":
        """The form whose runs have exact derivatives."""
        return self

    def stages(self, start: Floats, steps: Floats) -> Floats:
        """The states at the four stages of each Runge-Kutta step: (steps + 1, 4, r). [n, 0] is that after n steps."""
        return runge_kutta_stages(self._table, np.array(start), steps)

    def monodromy(self, stages: Floats, steps: Floats) -> Floats:
        """How the end of those steps depends on their start."""
        return reduce(lambda total, step: step @ total, self.step_derivatives(stages, steps)[0])

    def step_derivatives(self, stages: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """How the end of each step depends on its start, (n, r, r), and on da/dt at its stages, (n, 4, r, r).

        This is the adjoint of one step, for all steps at once.
        """
        jacobian = self.jacobians(stages[:-1])
        identity = np.eye(self._modes)
        by_slope = np.empty_like(jacobian)
        by_start = identity
        from_later = np.zeros_like(identity)
        for stage in (3, 2, 1, 0):
            by_slope[:, stage] = steps[:, None, None] * (RK4_WEIGHTS[stage] * identity + from_later)
            by_state = by_slope[:, stage] @ jacobian[:, stage]
            by_start = by_start + by_state
            from_later = RK4_NODES[stage] * by_state
        return by_start, by_slope

    @cached_property
    def _table(self) -> Floats:
        return in_lanes(self.coefficients)

    @cached_property
    def _derivatives(self) -> Floats:
        return differentiate(self.coefficients)


@dataclass(frozen=True, eq=False)
class Shot:
    """A run of fixed Runge-Kutta steps from `start`, read after each of `stops` steps."""

    start: Floats  # (r,)
    steps: Floats  # (n,)
    stops: Ints  # (M,), ascending, the last one n

    @classmethod
    def through(cls, start: Floats, times: Floats, longest_step: float) -> "Shot":
        """From `start` at times[0], with a stop at each later time."""
        gaps = np.diff(times)
        counts = 1 + (gaps / longest_step).astype(int)
        return cls(start, np.repeat(gaps / counts, counts), np.cumsum(counts))


class Shooting:
    """Runs of da/dt = G + W M for one weight matrix W, with their exact derivatives by W."""

    def __init__(self, galerkin: Floats, memory: Floats, weight: Floats) -> None:
        self._memory = memory
        self._slope = CubicSlope(as_cubic(galerkin) + weight @ memory)

    def states(self, shot: Shot) -> Floats:
        """Shape (M, r)."""
        return self._slope.stages(shot.start, shot.steps)[shot.stops, 0]

    def sensitivities(self, shot: Shot) -> tuple[Floats, Floats]:
        """The states (M, r), and ∂a/∂W (M, r, r²): the derivative of the steps themselves, so exact."""
        r = len(shot.start)
        stages = self._slope.stages(shot.start, shot.steps)
        by_start, by_slope = self._slope.step_derivatives(stages, shot.steps)
        blocks = np.array_split(stages[:-1].reshape(-1, r), 1 + len(stages) * self._memory.shape[1] // _BLOCK)
        memory = np.vstack([monomials(block, 3) @ self._memory.T for block in blocks])
        after_steps, from_stops = _carried_to_stops(by_start, shot.stops)
        by_memory = (after_steps[:, None] @ by_slope).reshape(-1, r * r)
        result = np.empty((len(shot.stops), r, r * r))
        total = np.zeros((r, r * r))
        for index, (first, stop) in enumerate(pairwise([0, *(4 * shot.stops).tolist()])):
            forced = by_memory[first:stop].T @ memory[first:stop]
            total = result[index] = from_stops[index] @ total + forced.reshape(r, r * r)
        return stages[shot.stops, 0], result


@compiled
def _carried_to_stops(by_start: Floats, stops: Ints) -> tuple[Floats, Floats]:
    """What carries a change on to the next stop: from the end of each step, and from the stop before."""
    r = by_start.shape[1]
    after_steps = np.zeros((len(by_start), r, r))
    from_stops = np.zeros((len(stops), r, r))
    for index in range(len(stops)):
        first = stops[index - 1] if index else 0
        for i in range(r):
            after_steps[stops[index] - 1, i, i] = 1.0
        for n in range(stops[index] - 1, first - 1, -1):
            earlier = after_steps[n - 1] if n > first else from_stops[index]
            for i in range(r):
                for j in range(r):
                    for k in range(r):
                        earlier[i, k] += after_steps[n, i, j] * by_start[n, j, k]
    return after_steps, from_stops


@dataclass(frozen=True, eq=False)
class Operators:
    """da/dt = G(z) + T M(z), the paper's (32) and (33) with the memory length T left open."""

    galerkin_term: Polynomial  # G, quadratic
    memory_term: Polynomial  # M, cubic

    def __post_init__(self) -> None:
        shapes = [(term.variables, term.degree, term.rows) for term in self.terms().values()]
        if shapes != [(self.variables, degree, self.modes) for degree in (2, 3)]:
            raise ValueError(f"operators need a quadratic and a cubic row for each of {self.modes} modes")

    @property
    def variables(self) -> Variables:
        return self.galerkin_term.variables

    @property
    def modes(self) -> int:
        return self.variables.modes

    def terms(self) -> dict[str, Polynomial]:
        """By their names in the model's file."""
        return {"galerkin": self.galerkin_term, "memory": self.memory_term}

    def slope(self, parameters: Parameters, memory_length: Floats, correction: Floats | None = None) -> CubicSlope:
        assert correction is None and not self.variables.inputs
        galerkin = self.galerkin_term.at(parameters)
        if not memory_length.any():
            return CubicSlope(galerkin)
        return CubicSlope(as_cubic(galerkin) + memory_length @ self.memory_term.at(parameters))

    def shooting(self, parameters: Parameters, unit: float) -> Callable[[Floats], Shooting]:
        """As a function of W = T / `unit`."""
        return partial(Shooting, self.galerkin_term.at(parameters), unit * self.memory_term.at(parameters))

    def galerkin_rate(self, parameters: Parameters, states: Floats) -> float:
        """The fastest at which G acts, at any of the states."""
        return fastest_rate(CubicSlope(self.galerkin_term.at(parameters)).jacobians(states))

    def memory_rate(self, parameters: Parameters, states: Floats) -> float:
        return fastest_rate(CubicSlope(self.memory_term.at(parameters)).jacobians(states))

    # What `foamrom.assemble` returns is public, and there the viscosity is the one parameter.

    @property
    def galerkin(self) -> Floats:
        """By powers of ν, (2, r, n2)."""
        return self.galerkin_term.tables

    @property
    def memory(self) -> Floats:
        """By powers of ν, (3, r, n3)."""
        return self.memory_term.tables

    def galerkin_at(self, nu: float) -> Floats:
        return self.galerkin_term.at({VISCOSITY: nu})

    def memory_at(self, nu: float) -> Floats:
        return self.memory_term.at({VISCOSITY: nu})

    def coefficients(self, nu: float, memory_length: Floats) -> Floats:
        return self.slope({VISCOSITY: nu}, memory_length).coefficients
