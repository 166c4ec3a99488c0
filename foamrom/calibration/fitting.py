"""From the projected operators and the training runs to fitted models."""

from dataclasses import dataclass

from foamrom.arrays import Floats
from foamrom.assessment.evaluation import Evaluation
from foamrom.basis.tuning import FINE_MODES
from foamrom.model.factored.factors import FactoredOperators
from foamrom.model.family import Calibration, ModelFamily
from foamrom.model.operators import Operators
from foamrom.model.outputs import Outputs
from foamrom.model.polynomial import Polynomial
from foamrom.model.trajectory import Trajectory

DEFAULT_MODEL = "eapg-matrix"


@dataclass(frozen=True, eq=False)
class Assembled:
    galerkin_term: Polynomial
    #: None where it is factored, and so made of slices of the Galerkin term.
    memory_term: Polynomial | None


@dataclass(frozen=True, eq=False)
class Fit:
    runs: tuple[Trajectory, ...]
    memory: dict[str, Floats]
    #: By model, on the case that holds the result.
    evaluations: dict[str, Evaluation]
    calibration: Calibration | None = None

    @property
    def modes(self) -> int:
        return self.runs[0].states.shape[1]

    def family(self, assembled: Assembled, outputs: Outputs | None = None) -> ModelFamily:
        operators: Operators | FactoredOperators
        if assembled.memory_term:
            operators = Operators(assembled.galerkin_term, assembled.memory_term)
        else:
            operators = FactoredOperators.split(assembled.galerkin_term, self.modes, FINE_MODES)
        verdicts: dict[str, str] = {name: found.stability.verdict for name, found in self.evaluations.items()}
        outputs = outputs or Outputs.none(operators.variables)
        return ModelFamily(operators, self.memory, self.runs, outputs, DEFAULT_MODEL, verdicts, self.calibration)
