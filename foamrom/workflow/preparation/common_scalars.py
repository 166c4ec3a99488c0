"""Which scalars a model can have: those that all training runs store throughout, under one equation."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, product

import numpy as np

from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.setup.physics import read_viscosity
from foamrom.openfoam.setup.scalar_conditions import are_alike
from foamrom.openfoam.setup.transport import Scalar, Transport

# So many of a run's times may go for a scalar's sake, at its start.
_SPARED_SHARE = 0.1
# Constants typed with six digits agree this well.
_ROUNDING = 2e-5


@dataclass(frozen=True)
class Run:
    case: Case
    transport: Transport
    given_nu: float | None = None

    def scalar(self, name: str) -> Scalar | None:
        return next((scalar for scalar in self.transport.scalars if scalar.field == name), None)

    def with_scalar(self, name: str, scalar: Scalar | None) -> "Run":
        scalars = (scalar if own.field == name else own for own in self.transport.scalars)
        return replace(self, transport=replace(self.transport, scalars=tuple(filter(None, scalars))))


def common_scalars(runs: Sequence[Run]) -> tuple[list[Run], list[str]]:
    """The runs with those scalars alone, in the first's order, and warnings. It raises if the flow needs another."""
    main = runs[0]
    for other in runs[1:]:
        if difference := next(_flow_differences(main.transport, other.transport), None):
            raise FoamromError(
                f"{other.case.path}: does not go with {main.case.path}, because {difference}. "
                "Runs may differ in their start, their prescribed boundary values, their viscosity and the strength "
                "of their sources."
            )
    runs = list(runs)
    warnings = []
    for name in dict.fromkeys(scalar.field for run in runs for scalar in run.transport.scalars):
        try:
            runs = [_from_its_start(run, name) for run in _under_one_equation(runs, name)]
        except ValueError as cause:
            way_out = f" To do without it, write 'transport {{ {name} off; }}' in system/foamromDict."
            if _is_needed(runs[0].transport, name):
                advice = "" if main.transport.is_frozen else way_out
                raise FoamromError(f"{main.case.path}: this flow's model needs {name}, but {cause}{advice}") from None
            warnings.append(f"The model has no equation for {name}, since {cause}{way_out}")
            runs = [run.with_scalar(name, None) for run in runs]
    if main.transport.is_frozen and not runs[0].transport.scalars:
        raise FoamromError(
            f"{main.case.path}: the flow is frozen, and carries no scalar whose equation is known. "
            "Give one as 'transport { T { D 1e-5; } }' in system/foamromDict."
        )
    order = [scalar.field for scalar in runs[0].transport.scalars]
    ordered = [replace(run.transport, scalars=tuple(filter(None, map(run.scalar, order)))) for run in runs]
    return [replace(run, transport=transport) for run, transport in zip(runs, ordered, strict=True)], warnings


def physics_warnings(model: Transport, other: Transport, nu: float) -> list[str]:
    """For a run with the viscosity `nu` that a model is held against."""

    def at_viscosity(scalar: Scalar) -> Scalar:
        return replace(scalar, diffusivity=scalar.diffusivity + scalar.of_viscosity * nu, of_viscosity=0.0)

    differences = list(_flow_differences(model, other))
    for ours, theirs in product(model.scalars, other.scalars):
        if ours.field == theirs.field:
            differences += _scalar_differences(at_viscosity(ours), at_viscosity(theirs))
    return [f"This run obeys other equations than the model: {text}." for text in differences]


def _is_needed(transport: Transport, name: str) -> bool:
    is_buoyant = transport.buoyancy is not None and transport.buoyancy.field == name
    return is_buoyant or (transport.is_frozen and [scalar.field for scalar in transport.scalars] == [name])


def _flow_differences(ours: Transport, theirs: Transport) -> Iterator[str]:
    if ours.is_frozen != theirs.is_frozen:
        yield "the flow is frozen in only one of them"
    if (ours.weight is None) != (theirs.weight is None):
        yield "only one of them is solved with gravity"
    elif ours.weight and theirs.weight:
        constants = {"gravity": "g", "expansion": "beta", "reference": "reference temperature", "gh_reference": "hRef"}
        for key, name in constants.items():
            if not _agree(getattr(ours.weight, key), getattr(theirs.weight, key)):
                yield f"its {name} differs"
    if not _agree(ours.density, theirs.density):
        yield f"its density is {theirs.density:g}, not {ours.density:g}"
    if not _agree(ours.pressure_reference, theirs.pressure_reference):
        yield "its pRef differs"


def _scalar_differences(ours: Scalar, theirs: Scalar) -> Iterator[str]:
    if not (_agree(ours.diffusivity, theirs.diffusivity) and _agree(ours.of_viscosity, theirs.of_viscosity)):
        yield "its diffusivity or Prandtl number differs"
    if not _agree(ours.of_eddy_viscosity, theirs.of_eddy_viscosity):
        yield "its turbulent Prandtl or Schmidt number differs"
    if not _agree(ours.heat_capacity or 0.0, theirs.heat_capacity or 0.0):
        yield "its heat capacity differs"
    sources = {source.name: source for source in theirs.sources}
    if sources.keys() != {source.name for source in ours.sources}:
        yield "its sources differ (give all runs the same ones, with a strength of 0 where one is off)"
    for source in ours.sources:
        other = sources.get(source.name, source)
        is_alike = all(getattr(other, key) == getattr(source, key) for key in ("cell_zones", "points", "is_absolute"))
        if not (is_alike and _agree(other.growth, source.growth)):
            yield f"its source {source.name} differs in more than its strength"


def _condition_differences(main: Run, other: Run, name: str) -> Iterator[str]:
    theirs = other.case.last_conditions(name)
    for patch, ours in main.case.last_conditions(name).items():
        if patch in theirs and not are_alike(ours, theirs[patch]):
            yield f"its condition for {name} on patch {patch} is {theirs[patch].type}, and unlike that {ours.type}"


def _agree(ours: object, theirs: object) -> bool:
    values = np.array([ours, theirs], float)
    return bool(np.all(np.ptp(values, axis=0) <= _ROUNDING * np.abs(values).max()))


def _under_one_equation(runs: list[Run], name: str) -> list[Run]:
    if lacking := [run.case.path.name for run in runs if not run.scalar(name)]:
        raise ValueError(f"{lacking[0]} does not solve for it. Leave that run out, or solve it with {name}.")
    scalars = _by_viscosity(runs, [scalar for run in runs if (scalar := run.scalar(name))])
    for run, scalar in zip(runs[1:], scalars[1:], strict=True):
        differences = chain(_scalar_differences(scalars[0], scalar), _condition_differences(runs[0], run, name))
        if difference := next(differences, None):
            raise ValueError(
                f"{run.case.path.name} does not go with {runs[0].case.path.name}: {difference}. Leave that run out."
            )
    return [run.with_scalar(name, scalar) for run, scalar in zip(runs, scalars, strict=True)]


def _by_viscosity(runs: list[Run], scalars: list[Scalar]) -> list[Scalar]:
    """Runs whose D was changed along with their viscosity have one Schmidt number."""
    if not all(_agree(scalars[0].diffusivity, scalar.diffusivity) for scalar in scalars):
        with suppress(FoamromError, ZeroDivisionError):
            viscosities = [run.given_nu or read_viscosity(run.case) for run in runs]
            return [
                replace(scalar, diffusivity=0.0, of_viscosity=scalar.of_viscosity + scalar.diffusivity / nu)
                for scalar, nu in zip(scalars, viscosities, strict=True)
            ]
    return scalars


def _from_its_start(run: Run, name: str) -> Run:
    """Without the times before the scalar is solved: a few for a passive one, and any number for one that is needed."""
    case = run.case
    scalar = run.scalar(name)
    start = scalar.start if scalar and scalar.start else -math.inf
    lacking = [k for k, time in enumerate(case.times) if time.value < start or not case.has_field(time, name)]
    if not lacking:
        return run
    first = lacking[-1] + 1
    if len(lacking) >= len(case.times) - 1:
        raise ValueError(f"the snapshots of {case.path.name} do not hold it. Have the solver write it with U.")
    # The first time may hold it as typed.
    if first == len(case.times) or not set(range(1, first)).issubset(lacking):
        raise ValueError(
            f"{len(lacking)} time(s) of {case.path.name} lack it, such as {case.times[lacking[-1]].name}. Have the "
            "solver write it whenever it writes U, or give a -time that has it throughout."
        )
    begin = case.times[first].name
    if first > max(_SPARED_SHARE * len(case.times), 1) and not _is_needed(run.transport, name):
        raise ValueError(f"it begins only at time {begin} of {case.path.name}. Give -time {begin}: to have it.")
    note = f"Left out: the times before {begin}, at which {name} is not yet solved."
    return replace(run, case=replace(case, times=case.times[first:], notes=(*case.notes, note)))
