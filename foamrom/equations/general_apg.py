"""The general Adjoint Petrov-Galerkin model (the paper's Algorithm 5), which works on the grid at every step."""

from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats
from foamrom.equations.equation import Equation
from foamrom.model.integration.row_steppers import System, integrate
from foamrom.model.integration.steppers import Stepping
from foamrom.model.rom import FreeRun, until_blow_up
from foamrom.model.variables import Parameters, Variables, value_of
from foamrom.progress import listener


@dataclass(frozen=True, eq=False)
class GeneralApg:
    """Collective: every rank gets the same states."""

    equation: Equation
    basis: Floats  # Extended: (points, d, fields), in the order of `Variables.of_basis`.
    variables: Variables
    parameters: Parameters
    memory_length: Floats  # T, (r, r)

    def rhs(self, values: Floats) -> Floats:
        """da/dt = ΦᵀV R(u) + T ΦᵀV J(u)[Π̄ R(u)], the paper's (25), for z without its 1."""
        equation, z = self.equation, np.append(1.0, values)
        u = self.basis @ z[self.variables.of_basis, None]
        residual = equation.residual(u, self.parameters, dict(zip(self.variables.names, z, strict=True)))
        resolved = self._project(residual)
        fine = equation.space.ghosts.extend(residual - self._modes @ resolved[:, None])
        rate = resolved.copy()
        if equation.stepping:
            extended = self.basis[:, :, -len(resolved) :] @ resolved[:, None]
            for coefficient, added in equation.stepping.parts(equation.terms, self.basis[:, :, :1], extended):
                rate += value_of(coefficient, self.parameters) * self._project(added)
        return rate + self.memory_length @ self._project(equation.jacobian(u, fine, self.parameters))

    def run(self, times: Floats, start: Floats, bound: float, rtol: float = 1e-7) -> FreeRun:
        """From `start` at the first of the rising `times`, until the last or until |a| passes `bound`."""
        stepping = Stepping(rtol, rtol * (float(np.linalg.norm(start)) or 1.0) / 100)
        system = System(lambda rows: self.rhs(rows[0])[None])
        with listener().task("Integrating the general APG", times[-1] - times[0]) as advance:
            free = until_blow_up(
                lambda: integrate(system, times, start[None], times[0], np.array([bound]), stepping, advance)
            )
        return FreeRun(free.states[0], free.blow_up_time)

    @property
    def _modes(self) -> Floats:
        return self.basis[: self.equation.space.size, :, -self.variables.modes :]

    def _project(self, field: Floats) -> Floats:
        space = self.equation.space
        return space.comm.sum(np.einsum("nc,nci->i", space.volumes[:, None] * field[:, :, 0], self._modes))
