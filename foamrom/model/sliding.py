"""What a sliding interface adds to a right-hand side. It is the one part that is no polynomial of z.

Each side of an interface sees the other side's velocity, at the angle between them. The few leading shapes of what it
sees have the coefficients c = T(θ) z, its *traces*. The equations are linear in (1, inputs) ⊗ c.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from foamrom.arrays import Bools, Floats
from foamrom.compiler import compiled
from foamrom.model.variables import Variables

# From the powers of the place between the middle two of four even nodes, to the weights of Catmull and Rom's cubic.
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


@dataclass(frozen=True, eq=False)
class Handover:
    #: T at even angles from 0 up to a whole turn: (traces, angles, len(z)).
    traces: NDArray[np.floating]
    #: A trace's angle is its row of these times the shafts' angles, (traces, shafts).
    senses: Floats
    #: For the states' equations and then the fine modes': (rows, features).
    columns: Floats

    @property
    def is_wave(self) -> Bools:
        """For each trace, whether it depends on nothing but the angle."""
        return np.count_nonzero(self.traces[..., 1:], axis=(1, 2)) == 0

    def check(self, variables: Variables, rows: int) -> None:
        count = len(self.traces)
        expected = (1 + variables.count,), (count, len(variables.shafts)), (rows, (1 + len(variables.inputs)) * count)
        if (self.traces.shape[2:], self.senses.shape, self.columns.shape) != expected:
            raise ValueError(f"the sliding interface does not fit {variables.modes} modes")

    def cut(self, variables: Variables, rows: int) -> "Handover":
        """For fewer states, and the first so many rows."""
        traces = np.ascontiguousarray(self.traces[..., : 1 + variables.count], np.float32)
        return replace(self, traces=traces, columns=self.columns[:rows])

    def fill_features(self, variables: Variables, values: Floats, features: Floats) -> None:
        """(1, inputs) ⊗ c, for rows of z without its 1."""
        first = variables.state_places.start
        _fill_features(self.traces, self.senses, _CUBIC, first, np.ascontiguousarray(values, float), features)

    def features_and_derivatives(self, variables: Variables, values: Floats) -> tuple[Floats, Floats]:
        """For one z without its 1: shapes (features,) and (features, len(values))."""
        count, angles, _ = self.traces.shape
        z = np.append(1.0, values)
        states = values[variables.state_places]
        places = self.senses @ variables.angles(states) * angles / (2 * np.pi)
        lower = np.floor(places).astype(int)
        powers = (places - lower)[:, None] ** np.arange(4)
        nearest = self.traces[np.arange(count)[:, None], (lower[:, None] + np.arange(-1, 3)) % angles]
        by_z = np.einsum("kn,knz->kz", powers @ _CUBIC, nearest)
        traces = by_z @ z
        by_place = np.vecdot(powers[:, :3] * [1, 2, 3] @ _CUBIC[1:], nearest @ z)
        by_angles = (by_place * angles / (2 * np.pi))[:, None] * self.senses
        cosines, sines = states[variables.angle_states].reshape(-1, 2).T
        turning = np.column_stack([-sines, cosines]) / (cosines**2 + sines**2)[:, None]
        by_values = by_z[:, 1:]
        by_values[:, variables.state_places][:, variables.angle_states] += (by_angles[..., None] * turning).reshape(
            count, -1
        )
        factors = z[: 1 + len(variables.inputs)]
        derivatives = factors[:, None, None] * by_values
        for number in range(len(variables.inputs)):
            derivatives[1 + number, :, number] += traces
        return np.outer(factors, traces).ravel(), derivatives.reshape(-1, len(values))


@compiled
def _fill_features(
    traces: np.ndarray, senses: Floats, cubic: Floats, first_state: int, values: Floats, features: Floats
) -> None:
    count, angles, size = traces.shape
    z = np.ones(size, features.dtype)
    turns = np.empty(senses.shape[1])
    for run in range(len(values)):
        for i in range(size - 1):
            z[1 + i] = values[run, i]
        for shaft in range(len(turns)):
            at = first_state + 2 * shaft
            turns[shaft] = np.arctan2(values[run, at + 1], values[run, at]) / (2 * np.pi)
        for k in range(count):
            place = 0.0
            for shaft in range(len(turns)):
                place += senses[k, shaft] * turns[shaft] * angles
            # A run that has blown up has no angle.
            lower = int(np.floor(place)) if abs(place) < 1e9 else 0
            x = place - lower
            trace = 0.0
            for node in range(4):
                row = traces[k, (lower + node - 1) % angles]
                total = z[0] * row[0]
                for i in range(1, size):
                    total += z[i] * row[i]
                trace += total * (cubic[0, node] + x * (cubic[1, node] + x * (cubic[2, node] + x * cubic[3, node])))
            for factor in range(features.shape[1] // count):
                features[run, factor * count + k] = z[factor] * trace
