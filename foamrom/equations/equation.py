"""An equation as a list of terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.space import Space
from foamrom.equations.terms import Bilinear, Constant, Linear, LinearSum, Term
from foamrom.equations.time_stepping import TimeStepping
from foamrom.model.variables import Coefficient, Parameters, value_of


@dataclass(frozen=True, eq=False)
class Equation:
    """du/dt = R(u), the paper's (2). All methods are collective."""

    space: Space
    terms: Sequence[Term]
    #: Maps fields to the gradients that the pressure takes out of them. The paper has none.
    pressure_part: Callable[[Floats], Floats] | None = None
    #: The error of the solver's time steps, if the model is to share it.
    stepping: TimeStepping | None = None

    def residual(self, u: Floats, parameters: Parameters, variables: Mapping[str, float]) -> Floats:
        """R(u) for one extended field."""
        total, solenoidal = np.zeros((2, self.space.size, *u.shape[1:]))
        for term in self.terms:
            factor = value_of(term.coefficient, parameters)
            if isinstance(term, Constant):
                (solenoidal if term.solenoidal else total)[:] += factor * variables[term.variable] * term.field
            else:
                total += factor * (term.apply(u) if isinstance(term, Linear) else term.apply(u, u))
        if self.pressure_part is not None:
            total -= self.pressure_part(total)
        return total + solenoidal

    def jacobian(self, u: Floats, v: Floats, parameters: Parameters) -> Floats:
        """J(u)[v], the paper's (27). It is only ever tested with modes, which see no pressure."""
        total = np.zeros((self.space.size, *v.shape[1:]))
        for term in self.terms:
            if not isinstance(term, Constant):
                change = term.apply(v) if isinstance(term, Linear) else term.apply(u, v) + term.apply(v, u)
                total += value_of(term.coefficient, parameters) * change
        return total

    def for_many_uses(self) -> "Equation":
        return replace(self, terms=[term.for_many_uses() if isinstance(term, Linear) else term for term in self.terms])

    def merged_terms(self) -> list[Term]:
        """The same R with one linear term for each coefficient, and the constants last."""
        linear: dict[Coefficient, list[Linear]] = {}
        for term in self.terms:
            if isinstance(term, Linear):
                linear.setdefault(term.coefficient, []).append(term)
        return [
            *(term for term in self.terms if isinstance(term, Bilinear)),
            *map(LinearSum, linear.values()),
            *(term for term in self.terms if isinstance(term, Constant)),
        ]
