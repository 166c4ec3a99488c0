"""What each stage hands to the later ones, and which of them it rests on."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from foamrom.arrays import Floats
from foamrom.assessment.evaluation import Evaluation
from foamrom.basis.training import Training
from foamrom.model.operators import Operators
from foamrom.model.trajectory import Trajectory
from foamrom.views.report.content import View
from foamrom.workflow.postprocessing.forces import ForceFrame

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Fit:
    runs: tuple[Trajectory, ...]
    memory: dict[str, Floats]
    #: By model, on the case that holds the result.
    evaluations: dict[str, Evaluation]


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


@dataclass(frozen=True, eq=False)
class Pictures:
    """Slices through the modes and through one snapshot, kept so that the report needs no mesh."""

    snapshot: int  # An index among the case's times.
    views: list[View]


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
ASSEMBLE = Stage("assemble", Operators, ("pod",))
FIT = Stage("fit", Fit, ("pod", "assemble"))
OUTPUTS = Stage("outputs", OutputMaps, ("pod", "assemble", "fit"))
SWEEP = Stage("sweep", type(None), ("pod", "outputs"))
PREDICT = Stage("predict", Prediction, ("pod", "outputs"))
RECONSTRUCT = Stage("reconstruct", Pictures, ("pod", "fit", "outputs", "predict"))
REPORT = Stage("report", type(None), ("pod", "fit", "outputs", "predict", "reconstruct"))
