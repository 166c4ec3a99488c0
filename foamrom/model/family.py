"""All the models of one fit: by name, and at any viscosity."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.model.factored.factored_model import Coverage, FactoredModel
from foamrom.model.factored.factors import FactoredOperators, corrected_monomials
from foamrom.model.factored.input_signals import Signals
from foamrom.model.inputs import Input
from foamrom.model.operators import Operators
from foamrom.model.outputs import Outputs
from foamrom.model.rom import ExtrapolationWarning, Model, positive
from foamrom.model.trajectory import Trajectory
from foamrom.model.viscosities import extrapolations, memory_weights, nearest_run, run_between, viscosity


@dataclass(frozen=True, eq=False)
class Calibration:
    """What factored models have beside their memory lengths."""

    correction: Floats  # L of the default model, (r, corrected monomials)
    inputs: tuple[Input, ...]
    flow_period: float
    #: The inputs of the case that holds the result, at all its snapshots: (M,) and (M, k).
    recorded_times: Floats
    recorded_inputs: Floats


@dataclass(frozen=True, eq=False)
class ModelFamily:
    operators: Operators | FactoredOperators
    memory: dict[str, Floats]  # by model: T (1, r, r), or (2, r, r) at the least and greatest viscosity
    runs: tuple[Trajectory, ...]
    outputs: Outputs
    default: str
    verdicts: dict[str, str] = field(default_factory=dict)  # by model, at `nu`
    calibration: Calibration | None = None  # with factored operators

    def __post_init__(self) -> None:
        r = self.operators.modes
        if isinstance(self.operators, FactoredOperators) != (self.calibration is not None):
            raise ValueError("factored operators, and they alone, come with a calibration")
        if self.calibration and (len(self.calibration.correction) != r or self._uncorrected < 0):
            raise ValueError(f"the correction is not one for {r} modes")
        if self.default not in self.memory:
            raise ValueError(f"the default model {self.default!r} has no memory length")
        if (
            not self.runs
            or any(run.states.shape[1] != r for run in self.runs)
            or any(lengths.shape not in ((1, r, r), (2, r, r)) for lengths in self.memory.values())
            or self.outputs.polynomial.variables != self.operators.variables
        ):
            raise ValueError(f"the runs, memory lengths and outputs must all be for {r} modes")

    @property
    def _uncorrected(self) -> int:
        """How many of the corrected monomials the stored correction lacks."""
        stored = cast(Calibration, self.calibration).correction.shape[1]
        return len(corrected_monomials(self.operators.variables)) - stored

    @property
    def nu(self) -> float:
        """The viscosity of a model for which none is asked: that of the case which holds the result."""
        return viscosity(self.runs[0])

    def model(self, name: str | None = None, nu: float | None = None) -> Model:
        """It starts as the nearest training run does; between two periodic runs, on a blend of their cycles."""
        nu = self.nu if nu is None else positive("nu", nu)
        model = self.unchecked_model(name, nu)
        for message in extrapolations(self.runs, [nu]):
            warnings.warn(message, ExtrapolationWarning, stacklevel=3)
        return model

    def unchecked_model(self, name: str | None, nu: float) -> Model:
        """As `model`, with no warning outside the trained range."""
        start = self.runs[0] if self.calibration else run_between(self.runs, nu) or nearest_run(self.runs, nu)
        return self.model_of(replace(start, parameters={"nu": nu}), name)

    def model_of(self, run: Trajectory, name: str | None = None) -> Model:
        """With the run's parameters, start and period."""
        name = self.default if name is None else name
        if name not in self.memory:
            raise FoamromError(f"there is no model {name!r}: choose one of {', '.join(self.memory)}")
        lengths = self.memory[name]
        common: dict[str, Any] = {
            "name": name,
            "nu": viscosity(run),
            "operators": self.operators,
            "memory_length": np.tensordot(memory_weights(len(lengths), self.runs, viscosity(run)), lengths, 1),
            "initial_state": run.states[0],
            "start_time": float(run.times[0]),
            "period": run.period,
            "state_size": max(float(np.linalg.norm(known.states, axis=1).max()) for known in self.runs),
            "output_map": self.outputs,
        }
        if not (own := self.calibration):
            return Model(**common, training=(run,))
        nearest = nearest_run(self.runs, viscosity(run)).parameters
        return FactoredModel(
            **common,
            inputs=own.inputs,
            training=tuple(known for known in self.runs if known.parameters == nearest),
            correction=np.pad(own.correction, ((0, 0), (0, self._uncorrected))) * (name == self.default),
            recorded=Signals.through(own.recorded_times, own.recorded_inputs),
            coverage=Coverage.of(self.runs),
            flow_period=own.flow_period,
        )
