"""The general Adjoint Petrov-Galerkin model (the paper's Algorithm 5), which works on the grid at every step."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.equations.equation import Equation, Fields, State, TimeStepping, changes
from foamrom.model.steppers import FreeRun, Stepping, System, integrate, until_blow_up
from foamrom.model.variables import Parameters, value_of
from foamrom.progress import listener


@dataclass(frozen=True, eq=False)
class GeneralApg:
    """Collective: every rank gets the same states."""

    equation: Equation
    state: State
    parameters: Parameters
    memory_length: Floats  # T, (r, r)

    def rhs(self, variables: Floats) -> Floats:
        """da/dt = ΦᵀV R(u) + T ΦᵀV J(u)[Π̄ R(u)], the paper's (25), for z without its 1."""
        state = self.state
        u = state.fields(np.append(1.0, variables))
        values = self._values(variables)
        residual = self.equation.residual(state, u, values)
        rate = self._project(residual)
        resolved = self._from_modes(rate)
        fine = {
            name: basis.space.ghosts.extend(residual[name] - resolved[name][: basis.space.size])
            for name, basis in state.bases.items()
        }
        for term in self.equation.terms:
            if term.cells is not None:
                on_faces = term.apply(*(u[name] for name in term.reads))
                rate += value_of(term.coefficient, values) * self._tested(term.feeds, on_faces, term.cells)
        if self.equation.stepping:
            rate += self._time_step_error(self.equation.stepping, rate)
        return rate + self.memory_length @ self._project(self.equation.jacobian(state, u, fine, values))

    def run(self, times: Floats, start: Floats, bound: float, rtol: float = 1e-7) -> FreeRun:
        """From `start` at the first of the rising `times`, until the last or until |a| passes `bound`."""
        stepping = Stepping(rtol, rtol * (float(np.linalg.norm(start)) or 1.0) / 100)
        system = System(lambda rows: self.rhs(rows[0])[None])
        with listener().task("Integrating the general APG", times[-1] - times[0]) as advance:
            free = until_blow_up(
                lambda: integrate(system, times, start[None], times[0], np.array([bound]), stepping, advance)
            )
        return FreeRun(free.states[0], free.blow_up_time)

    def _time_step_error(self, stepping: TimeStepping, rate: Floats) -> Floats:
        means = {name: basis.fields[:, :, :1] for name, basis in self.state.bases.items()}
        values = self._values(np.zeros(self.state.variables.count))
        field_rates = self._from_modes(rate)
        error = np.zeros_like(rate)
        for term in self.equation.terms:
            for place, change in enumerate(changes(term, means, field_rates)):
                delay = stepping.delay(term, place)
                error += delay * value_of(term.coefficient, values) * self._tested(term.feeds, change, term.cells)
        return error

    def _values(self, variables: Floats) -> Parameters:
        return {**dict(zip(self.state.variables.names[1:], variables, strict=True)), **self.parameters}

    def _from_modes(self, states: Floats) -> Fields:
        variables = self.state.variables
        return {name: basis.modes @ states[variables.states_of(name), None] for name, basis in self.state.bases.items()}

    def _project(self, fields: Fields) -> Floats:
        return np.sum([self._tested(name, field) for name, field in fields.items()], axis=0)

    def _tested(self, block: str, field: Floats, cells: Ints | None = None) -> Floats:
        basis = self.state.bases[block]
        modes = basis.modes[: basis.space.size] if cells is None else basis.modes[cells]
        integrals = basis.space.volumes[:, None] * field[:, :, 0] if cells is None else field[:, :, 0]
        return self.state.in_rows(block, basis.space.comm.sum(np.einsum("nc,nci->i", integrals, modes)))
