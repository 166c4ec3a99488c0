"""What the solver's time steps add to the equation, to first order in their length Δt.

A scheme that takes R a time `lead` after the middle of the step (Δt/2 for Euler) adds lead · J(u)[du/dt]. A flux
that is `lag` old (Δt in PISO) takes away lag · N(du/dt, u). At the Courant numbers of OpenFOAM's tutorials the two
change a period by several percent. They are taken about the mean flow, and with the Galerkin part for du/dt.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from foamrom.arrays import Floats
from foamrom.equations.terms import Bilinear, Linear, Term
from foamrom.model.variables import Coefficient


@dataclass(frozen=True)
class TimeStepping:
    lead: float
    lag: float

    def parts(self, terms: Sequence[Term], mean: Floats, rates: Floats) -> Iterator[tuple[Coefficient, Floats]]:
        """What each term adds, for one extended field du/dt."""
        for term in terms:
            if isinstance(term, Linear):
                yield term.coefficient, self.lead * term.apply(rates)
            elif isinstance(term, Bilinear):
                carrying, carried = term.apply(rates, mean), term.apply(mean, rates)
                yield term.coefficient, (self.lead - self.lag) * carrying + self.lead * carried
