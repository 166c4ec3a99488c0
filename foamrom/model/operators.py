"""What the projection hands to a model. Whether the memory term is whole or factored is known only in this package."""

from dataclasses import dataclass

from foamrom.model.cubic import CubicSlope, Operators, Shooting, Shot
from foamrom.model.factors import Closure, FactoredOperators, FactoredSlope, OpenEquation
from foamrom.model.polynomial import Polynomial

__all__ = ["Assembled", "Closure", "OpenEquation", "Operators", "ReducedOperators", "Shooting", "Shot", "Slope"]

ReducedOperators = Operators | FactoredOperators
#: da/dt as a function of z without its 1, at given parameters and with a given closure.
Slope = CubicSlope | FactoredSlope


@dataclass(frozen=True, eq=False)
class Assembled:
    galerkin_term: Polynomial
    #: None where it is to be made of the Galerkin term's spare modes.
    memory_term: Polynomial | None

    @property
    def form(self) -> str:
        """For summary.json."""
        return "cubic" if self.memory_term else "factored"

    def operators(self, modes: int) -> ReducedOperators:
        if self.memory_term:
            return Operators(self.galerkin_term, self.memory_term)
        return FactoredOperators.split(self.galerkin_term, modes)
