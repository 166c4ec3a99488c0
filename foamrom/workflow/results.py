"""What each stage hands to the later ones, and which of them it rests on."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from foamrom.arrays import Floats
from foamrom.assessment.checked_run import CheckedRun
from foamrom.basis.training import Training
from foamrom.calibration.fitting import Assembled, Fit
from foamrom.views.report.content import Comparison, Film, View, Volume
from foamrom.workflow.postprocessing.forces import ForceFrame

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class MappedField:
    """A field beside U: its stored fields times monomials(a, 2) @ features."""

    dimensions: tuple[float, ...]
    features: Floats


@dataclass(frozen=True, eq=False)
class OutputMaps:
    """The polynomials of the forces and probes are in model.npz."""

    fields: dict[str, MappedField]
    forces: ForceFrame | None
    #: Time, Cd, Cl and Cm as the solver wrote them, if it did with the same settings.
    solver_forces: dict[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Prediction:
    """It ends before a blow-up."""

    time_names: list[str]
    states: Floats
    nu: float
    at_case_nu: bool
    #: The inputs and their rates as z has them, (times, 2 k).
    given: Floats | None = None
    #: Whether it starts as the snapshots do, and has their inputs and viscosity.
    is_replay: bool = True

    @property
    def values(self) -> Floats:
        """z without its 1."""
        return self.states if self.given is None else np.hstack([self.given, self.states])


@dataclass(frozen=True, eq=False)
class Pictures:
    """Slices and rasters of the modes and of some snapshots, kept so that the report needs no mesh."""

    snapshot: int  # An index among the case's times.
    views: list[View]
    film: Film | None = None
    volume: Volume | None = None


@dataclass(frozen=True, eq=False)
class Checks:
    """One for each run that the model was checked against."""

    runs: list[CheckedRun]
    films: dict[str, Film] = field(default_factory=dict)  # By case.


@dataclass(frozen=True)
class Stage(Generic[_Result]):
    name: str
    result: type[_Result]
    needs: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Outcome(Generic[_Result]):
    """The result, which the root must have, and the stage's part of summary.json, which no stage reads."""

    result: _Result
    summary: dict[str, Any]


POD = Stage("pod", Training, ())
ASSEMBLE = Stage("assemble", Assembled, ("pod",))
FIT = Stage("fit", Fit, ("pod", "assemble"))
OUTPUTS = Stage("outputs", OutputMaps, ("pod", "assemble", "fit"))
SWEEP = Stage("sweep", type(None), ("pod", "outputs"))
CHECK = Stage("check", Checks, ("pod", "outputs"))
ESTIMATE = Stage("estimate", Comparison, ("pod", "outputs"))
CONTROL = Stage("control", Comparison, ("pod", "outputs"))
PREDICT = Stage("predict", Prediction, ("pod", "outputs"))
RECONSTRUCT = Stage("reconstruct", Pictures, ("pod", "fit", "outputs", "predict"))
REPORT = Stage("report", type(None), ("pod", "fit", "outputs", "predict", "reconstruct"))
