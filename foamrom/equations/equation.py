"""A state as named blocks, and its equation as a list of terms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.space import Space
from foamrom.equations.terms import Bilinear, Constant, Linear, LinearSum, Term
from foamrom.errors import FoamromError
from foamrom.model.variables import VISCOSITY, Parameters, Variables, value_of

#: By the name of their block.
Fields = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class BlockBasis:
    """A block's fields. Blocks need share neither cells nor boundary conditions, which are those of the `space`."""

    space: Space
    #: Extended, (points, components, fields): the mean, a field for each input, and then the modes.
    fields: Floats
    count: int  # Of the modes.
    #: The modes are orthonormal in the inner product of the volumes times this. Joint modes are so in the sum.
    weight: float = 1.0

    @property
    def modes(self) -> Floats:
        return self.fields[:, :, -self.count :]


@dataclass(frozen=True, eq=False)
class State:
    """Each block of the variables is u = Σ z_j B_j, the paper's (9), with its basis's fields as the B_j."""

    variables: Variables
    bases: Mapping[str, BlockBasis]

    def __post_init__(self) -> None:
        if VISCOSITY in self.variables.inputs:
            raise FoamromError(f"An input cannot be called {VISCOSITY}, which is the viscosity. Rename its patch.")

    @classmethod
    def of_velocity(cls, space: Space, fields: Floats, inputs: tuple[str, ...] = ()) -> "State":
        variables = Variables(fields.shape[2] - 1 - len(inputs), inputs)
        return cls(variables, {variables.blocks[0].name: BlockBasis(space, fields, variables.modes)})

    @property
    def joint_blocks(self) -> list[str]:
        """Those that share their states with another."""
        blocks = self.variables.blocks
        return [one.name for one in blocks if one.joined_to or any(other.joined_to == one.name for other in blocks)]

    def fields(self, z: Floats) -> Fields:
        return {name: basis.fields @ z[self.variables.of_block(name), None] for name, basis in self.bases.items()}

    def in_rows(self, block: str, tested: Floats) -> Floats:
        """From products with a block's modes over the volumes, to their part of the rows of all states."""
        rows = np.zeros((self.variables.modes, *tested.shape[1:]))
        rows[self.variables.states_of(block)] = self.bases[block].weight * tested
        return rows


@dataclass(frozen=True)
class TimeStepping:
    """What the solver's time steps add to the equation, to first order in their length Δt.

    A scheme that takes R a time `lead` after the middle of the step (Δt/2 for Euler) adds lead · J(u)[du/dt]. A flux
    that is `lag` old (Δt in PISO) takes away lag · N(du/dt, u). At the Courant numbers of OpenFOAM's tutorials the two
    change a period by several percent. They are taken about z = 0, and with the Galerkin part for du/dt.
    """

    lead: float
    lag: float

    def delay(self, term: Term, place: int) -> float:
        """How long after the middle of a step the solver takes the term's argument in this place."""
        if isinstance(term, Linear):
            return self.lead - term.age
        return self.lead - self.lag if place == 0 else self.lead


@dataclass(frozen=True, eq=False)
class Equation:
    """du/dt = R(u), the paper's (2). All methods are collective, and their `values` are those of the coefficients."""

    terms: Sequence[Term]
    #: For each block that has a pressure: it maps fields to the gradients that it takes out. The paper has none.
    pressure_parts: Mapping[str, Callable[[Floats], Floats]] = field(default_factory=dict)
    #: The error of the solver's time steps, if the model is to share it.
    stepping: TimeStepping | None = None
    #: In 1/s: how fast the pressure takes the divergence out of a state of many modes. The solver's does so at once.
    relaxation: float = 0.0
    #: Forces (n, d, k) on the velocity, each as strong as it must be to hold a mean. `pressure_parts` has their part.
    holding_forces: Floats | None = None

    def residual(self, state: State, u: Fields, values: Parameters) -> Fields:
        """R(u) for one extended field in each block, without the terms on the boundary."""
        total, solenoidal = _zeros(state), _zeros(state)
        for term in self.terms:
            if term.cells is None:
                target = solenoidal if term.solenoidal else total
                target[term.feeds] += value_of(term.coefficient, values) * term.apply(*(u[name] for name in term.reads))
        for name, pressure_part in self.pressure_parts.items():
            total[name] -= pressure_part(total[name])
        return {name: total[name] + solenoidal[name] for name in total}

    def jacobian(self, state: State, u: Fields, v: Fields, values: Parameters) -> Fields:
        """J(u)[v] of the same terms, the paper's (27). It is only ever tested with modes, which see no pressure."""
        total = _zeros(state)
        for term in self.terms:
            for change in changes(term, u, v) if term.cells is None else ():
                total[term.feeds] += value_of(term.coefficient, values) * change
        return total

    def for_many_uses(self) -> "Equation":
        return replace(self, terms=[term.for_many_uses() if isinstance(term, Linear) else term for term in self.terms])

    def merged_terms(self) -> list[Term]:
        """The same R with as few linear terms as can be, and the constants last."""
        alike: dict[object, list[Linear]] = {}
        for term in self.terms:
            if isinstance(term, Linear):
                is_alone = term.solenoidal or term.cells is not None or term.age
                alike.setdefault(term if is_alone else (term.reads, term.feeds, term.coefficient), []).append(term)
        sums = [
            LinearSum([term, *more], reads=term.reads, feeds=term.feeds, coefficient=term.coefficient) if more else term
            for term, *more in alike.values()
        ]
        bilinear = [term for term in self.terms if isinstance(term, Bilinear)]
        return [*bilinear, *sums, *(term for term in self.terms if isinstance(term, Constant))]


def changes(term: Term, u: Fields, v: Fields) -> Iterator[Floats]:
    """The parts of a term's Jacobian: the term at u, with v in each of its places in turn."""
    for changed in range(len(term.reads)):
        yield term.apply(*(v[name] if place == changed else u[name] for place, name in enumerate(term.reads)))


def _zeros(state: State) -> dict[str, Floats]:
    return {name: np.zeros((basis.space.size, basis.fields.shape[1], 1)) for name, basis in state.bases.items()}
