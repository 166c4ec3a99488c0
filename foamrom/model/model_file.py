"""The models that one model.npz holds: by name, and at any viscosity."""

import warnings
from dataclasses import replace

import numpy as np

from foamrom.errors import FoamromError
from foamrom.model.archive import Archive
from foamrom.model.experience import Experience, ExtrapolationWarning
from foamrom.model.rom import Model, positive
from foamrom.model.trajectory import Trajectory
from foamrom.model.variables import VISCOSITY
from foamrom.model.viscosities import extrapolations, memory_weights, nearest_run, run_between, viscosity


class ModelFamily(Archive):
    @property
    def nu(self) -> float:
        """The viscosity of a model for which none is asked: that of the case which holds the result."""
        return self.chosen_nu or viscosity(self.runs[0])

    def model(self, name: str | None = None, nu: float | None = None) -> Model:
        """It starts as the nearest training run does; between two periodic runs, on a blend of their cycles."""
        nu = self.nu if nu is None else positive(VISCOSITY, nu)
        model = self.unchecked_model(name, nu)
        for message in extrapolations(self.runs, [nu]):
            warnings.warn(message, ExtrapolationWarning, stacklevel=3)
        return model

    def unchecked_model(self, name: str | None, nu: float) -> Model:
        """As `model`, with no warning outside the trained range."""
        start = self.runs[0] if self.calibration else run_between(self.runs, nu) or nearest_run(self.runs, nu)
        return self.model_of(replace(start, parameters={VISCOSITY: nu}), name)

    def model_of(self, run: Trajectory, name: str | None = None) -> Model:
        """With the run's parameters, start and period."""
        name = self.default if name is None else name
        if name not in self.memory:
            raise FoamromError(f"there is no model {name!r}: choose one of {', '.join(self.memory)}")
        nu = viscosity(run)
        lengths = self.memory[name]
        nearest: tuple[Trajectory, ...] = (run,)
        if self.calibration:
            parameters = nearest_run(self.runs, nu).parameters
            nearest = tuple(other for other in self.runs if other.parameters == parameters)
        return Model(
            name=name,
            nu=nu,
            operators=self.operators_of(name),
            memory_length=np.tensordot(memory_weights(len(lengths), self.runs, nu), lengths, 1),
            correction=self.calibration.correction if self.calibration and name == self.default else None,
            initial_state=run.states[0],
            start_time=float(run.times[0]),
            output_map=self.outputs,
            experience=Experience(self.runs, nearest, run.period, self.calibration),
            archive=self,
        )


load_family = ModelFamily.load
save_family = ModelFamily.save
