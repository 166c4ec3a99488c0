"""What the projection hands to a model. Whether the memory term is whole or factored is known only in this package."""

from collections.abc import Sequence
from dataclasses import dataclass

from foamrom.model.cascade import Cascade, CascadeSlope
from foamrom.model.cubic import CubicSlope, Operators, Shooting, Shot
from foamrom.model.factors import Closure, FactoredOperators, FactoredSlope, OpenEquation
from foamrom.model.polynomial import Polynomial
from foamrom.model.sliding import Handover

__all__ = ["Assembled", "Closure", "OpenEquation", "Operators", "ReducedOperators", "Shooting", "Shot", "Slope"]

ReducedOperators = Operators | FactoredOperators | Cascade
#: da/dt as a function of z without its 1, at given parameters and with a given closure.
Slope = CubicSlope | FactoredSlope | CascadeSlope


@dataclass(frozen=True, eq=False)
class PassiveEquation:
    """A passive scalar's, with all modes of its basis and of the flow's."""

    galerkin_term: Polynomial
    #: In seconds: the scalar of a time directory is carried by the flow of so much later.
    lead: float


@dataclass(frozen=True, eq=False)
class Assembled:
    galerkin_term: Polynomial
    #: None where it is to be made of the Galerkin term's spare modes.
    memory_term: Polynomial | None
    passive: tuple[PassiveEquation, ...] = ()
    handover: Handover | None = None
    has_viscosity_law: bool = False

    @property
    def form(self) -> str:
        """For summary.json."""
        return "cubic" if self.memory_term else "factored"

    def operators(self, modes: int) -> Operators | FactoredOperators:
        """The flow's."""
        if self.memory_term:
            return Operators(self.galerkin_term, self.memory_term)
        return FactoredOperators.split(self.galerkin_term, modes, self.handover)


def with_scalars(flow: Operators | FactoredOperators, closed: Sequence[tuple[Polynomial, Closure]]) -> ReducedOperators:
    """From each passive scalar's Galerkin term, and the closure of its first modes."""
    scalars = [FactoredOperators.split(term, len(closure.correction)).closed(closure) for term, closure in closed]
    return Cascade(flow, tuple(scalars)) if scalars else flow
