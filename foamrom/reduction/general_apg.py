"""The general Adjoint Petrov-Galerkin model (the paper's Algorithm 5), which works on the grid at every step."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import RK45

from foamrom.arrays import Floats
from foamrom.progress import listener
from foamrom.reduction.linear_terms import linear_terms
from foamrom.space.space import Space

# A state this many times larger than the first has blown up.
_BLOWN_UP = 1e6


@dataclass(frozen=True, eq=False)
class GeneralApg:
    """Collective: every rank gets the same states."""

    space: Space
    basis: Floats  # Extended: (points, d, r + 1).
    nu: float
    memory_length: Floats  # (r, r)
    eddy_viscosity: Floats | None = None

    def rhs(self, state: Floats) -> Floats:
        """ΦᵀV R(u) + T ΦᵀV J(u)[Π̄ R(u)]."""
        space = self.space
        velocity = self.basis @ np.concatenate([[1.0], state])[:, None]
        residual = self._linear(velocity) - self._transport(velocity, velocity)
        if space.pressure_part is not None:
            residual -= space.pressure_part(residual)
        if space.push is not None:
            residual += space.push
        resolved = self._project(residual)
        fine = space.ghosts.extend(residual - self.basis[: space.size, :, 1:] @ resolved[:, None])
        linearised = self._linear(fine) - self._transport(fine, velocity) - self._transport(velocity, fine)
        return resolved + self.memory_length @ self._project(linearised)

    def predict(self, times: Floats, initial_state: Floats, rtol: float = 1e-7) -> Floats:
        """The states at the rising `times`, from `initial_state` at the first. Rows after a blow-up are NaN."""
        size = float(np.linalg.norm(initial_state)) or 1.0
        states = np.full((len(times), len(initial_state)), np.nan)
        states[0] = initial_state
        solver = RK45(lambda _, a: self.rhs(a), times[0], initial_state, times[-1], rtol=rtol, atol=rtol * size / 100)
        with listener().task("Integrating the general APG", times[-1] - times[0]) as advance:
            while solver.status == "running" and np.linalg.norm(solver.y) < _BLOWN_UP * size:
                if solver.step() is None:
                    reached = (times > solver.t_old) & (times <= solver.t)
                    states[reached] = solver.dense_output()(times[reached]).T
                    advance(solver.t - solver.t_old)
        return states

    def _transport(self, carrier: Floats, carried: Floats) -> Floats:
        """(carrier·∇) carried."""
        return np.einsum("nkm,nkcm->ncm", carrier[: self.space.size], self.space.gradient.apply(carried))

    def _linear(self, field: Floats) -> Floats:
        terms = linear_terms(self.space, self.eddy_viscosity)
        return np.sum([self.nu**term.power * term.apply(field) for term in terms], axis=0)

    def _project(self, field: Floats) -> Floats:
        space = self.space
        weighted = space.volumes[:, None] * field[:, :, 0]
        return space.comm.sum(np.tensordot(weighted, self.basis[: space.size], axes=2)[1:])
