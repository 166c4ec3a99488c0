"""All the models of one fit: by name, and at any viscosity."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.monomials import monomial_count
from foamrom.model.operators import Operators
from foamrom.model.orbit import run_between
from foamrom.model.outputs import Outputs
from foamrom.model.polynomial import Model, positive
from foamrom.model.training import TrainingRun


class ExtrapolationWarning(UserWarning):
    """A model is used at a viscosity outside the range that it was trained on."""


def memory_weights(count: int, runs: Sequence[TrainingRun], nu: float) -> Floats:
    """The weights of `count` memory lengths at ν, shape (count,).

    They are linear in log ν between the two ends of the trained range, and constant outside it. None is
    negative, so a blend of positive definite matrices is positive definite.
    """
    if count == 1:
        return np.ones(1)
    logs = np.log([run.nu for run in runs])
    upper = np.interp(np.log(nu), [logs.min(), logs.max()], [0.0, 1.0])
    return np.array([1 - upper, upper])


@dataclass(frozen=True, eq=False)
class ModelFamily:
    operators: Operators
    memory: dict[str, Floats]  # by model: T (1, r, r), or (2, r, r) at the least and greatest viscosity
    runs: tuple[TrainingRun, ...]  # the first is the main case
    outputs: Outputs
    default: str
    verdicts: dict[str, str] = field(default_factory=dict)  # by model, on the main case

    def __post_init__(self) -> None:
        r = self.operators.modes
        if self.default not in self.memory:
            raise ValueError(f"the default model {self.default!r} has no memory length")
        if (
            not self.runs
            or any(run.states.shape[1] != r for run in self.runs)
            or any(lengths.shape not in ((1, r, r), (2, r, r)) for lengths in self.memory.values())
            or (self.outputs.names and self.outputs.coefficients.shape[2] != monomial_count(r, 2))
        ):
            raise ValueError(f"the runs, memory lengths and outputs must all be for {r} modes")

    def model(self, name: str | None = None, nu: float | None = None) -> Model:
        """It starts as the nearest training run does; between two periodic runs, on a blend of their cycles."""
        nu = self.runs[0].nu if nu is None else positive("nu", nu)
        model = self.unchecked_model(name, nu)
        for message in self.extrapolations([nu]):
            warnings.warn(message, ExtrapolationWarning, stacklevel=3)
        return model

    def unchecked_model(self, name: str | None, nu: float) -> Model:
        """As `model`, with no warning outside the trained range."""
        name = self.default if name is None else name
        if name not in self.memory:
            raise FoamromError(f"there is no model {name!r}: choose one of {', '.join(self.memory)}")
        lengths, start = self.memory[name], run_between(self.runs, nu) or self.nearest_run(nu)
        return Model(
            name=name,
            nu=nu,
            operators=self.operators,
            memory_length=np.tensordot(memory_weights(len(lengths), self.runs, nu), lengths, 1),
            initial_state=start.states[0],
            start_time=float(start.times[0]),
            period=start.period,
            state_size=max(float(np.linalg.norm(run.states, axis=1).max()) for run in self.runs),
            output_map=self.outputs,
        )

    def nearest_run(self, nu: float) -> TrainingRun:
        return min(self.runs, key=lambda run: abs(np.log(run.nu / nu)))

    def extrapolations(self, viscosities: Sequence[float]) -> list[str]:
        """A sentence if any of the viscosities lies outside the trained range."""
        low, high = min(run.nu for run in self.runs), max(run.nu for run in self.runs)
        # The slack lets a viscosity be typed with five digits.
        outside = [nu for nu in viscosities if not low * (1 - 1e-4) <= nu <= high * (1 + 1e-4)]
        if not outside:
            return []
        asked = f"nu = {outside[0]:g}" + (f" (and {len(outside) - 1} more)" if outside[1:] else "")
        trained = f"{low:g} to {high:g}" if low < high else f"{low:g} only"
        return [
            f"{asked} is outside the trained range ({trained}), so the prediction may be far off. "
            "Add a case near it with -with."
        ]
