"""A scalar's conditions and sources, made to follow a table over time in every release of both forks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.field import PatchField, face_values
from foamrom.openfoam.running.drives import PROFILE, Drive
from foamrom.openfoam.setup.scalar_conditions import (
    AMBIENT,
    FRACTION,
    GRADIENT,
    HEAT_FLUX,
    INLET_VALUE,
    MEAN_VALUE,
    MIXED,
    POWER,
    REFERENCE_VALUE,
    STRENGTH,
    TINY_COEFFICIENT,
    VALUE,
    has_tiny_coefficient,
    key_of,
    quantities_of,
    unit_of,
)
from foamrom.openfoam.setup.scalar_sources import STRENGTH_TABLE, rates_of
from foamrom.openfoam.setup.transport import ScalarSource
from foamrom.openfoam.syntax.directives import STEPS_SUFFIX
from foamrom.openfoam.syntax.foam_file import entries_text
from foamrom.openfoam.syntax.values import Entries, as_items, coefficients_of, is_number

# What the solver works out anew at its first step.
_DERIVED = ("value", "refValue", "refGradient", "valueFraction", "qrPrevious")
# The most straight lines in an expression, and the most steps that stand in for a source's table. Each of those holds
# a list of its cells, so a large zone gets the second number.
_MOST_LINES = 1000
_MOST_STEPS, _FEWEST_STEPS = 1000, 400
_MOST_LABELS = 10**8
_FOREVER = 1e30


@dataclass(frozen=True, eq=False, kw_only=True)
class ScalarDrive(Drive):
    #: Which quantity of the condition it is.
    given: str
    #: What the table holds for a unit of it.
    factor: float = 1.0

    @property
    def name(self) -> str:
        return f"{self.patch}_{self.field}"

    def table(self, times: Floats, values: Floats, others: Sequence[tuple[Drive, Floats]] = ()) -> str:
        return super().table(times, self.factor * values)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExpressionDrive(ScalarDrive):
    """`mixed` takes no table, so openfoam.com's `exprMixed` is given the same lines as a sum of ramps."""

    def condition(self, table: str, is_com: bool) -> str:
        return f"{self.entries}\n{include(table)}"

    def table(self, times: Floats, values: Floats, others: Sequence[tuple[Drive, Floats]] = ()) -> str:
        knots = times if len(times) <= _MOST_LINES else np.linspace(times[0], times[-1], _MOST_LINES)
        levels = np.interp(knots, times, values)
        bends = np.diff(np.diff(levels) / np.diff(knots), prepend=0.0, append=0.0)
        ramps = (f" + ({bend:.12g})*max(time() - ({knot:.14g}), 0)\n" for bend, knot in zip(bends, knots, strict=True))
        return f"{self.key} #{{ ({levels[0]:.12g})\n{''.join(ramps)}#}};\n"


@dataclass(frozen=True, eq=False, kw_only=True)
class SourceDrive(ScalarDrive):
    """Where a source takes two plain numbers, further ones that each act for a moment stand in for its table."""

    source: ScalarSource
    #: Its dictionary, and the number of its cells.
    settings: Entries
    cells: int

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def place(self) -> str:
        return f"source {self.name}"

    @property
    def is_stepwise(self) -> bool:
        rates = rates_of(self.settings).get(self.source.equation)
        return rates is not None and not isinstance(rates, dict)

    def amendment(self, table: str) -> str:
        """What to append to the source's file. `table` is the path of its table, and its steps lie beside that."""
        function: Entries = {"type": "table", "file": f'"$FOAM_CASE/{table}"'}
        *way, name = self.source.keys
        if self.is_stepwise:
            changes = [self._with_rates([0, self.source.growth]) | {STRENGTH_TABLE: function}]
        else:  # A dictionary would be merged with the user's, so a number replaces that first.
            rates = rates_of(self.settings).get(self.source.equation, coefficients_of(self.settings))
            key = next((key for key in ("Q", "q", "Su") if key in rates), "Su" if "Sp" in rates else "explicit")
            changes = [self._with_rates({key: entry}) for entry in (0, function)]
        always: Entries = {"timeStart": -1, "duration": 0}
        if "timeStart" in self.settings:
            changes.append(always)
        if "timeStart" in coefficients_of(self.settings):
            changes.append(self._in_coefficients(always))
        text = "".join(entries_text({name: change}, "") for change in changes)
        text += include(table + STEPS_SUFFIX) if self.is_stepwise else ""
        return reduce(lambda inner, key: f"{key}\n{{\n{inner}}}\n", reversed(way), text)

    def steps(self, times: Floats, values: Floats, step: float) -> str:
        """Each lasts an odd number of the solver's steps, so that no time falls on an edge."""
        most = np.clip(_MOST_LABELS / max(self.cells, 1), _FEWEST_STEPS, _MOST_STEPS)
        length = step * (2 * np.ceil((np.ptp(times) / step / most - 1) / 2) + 1)
        middles = np.arange(times[0], times[-1] + 1.5 * length, length)
        kept = {key: entry for key, entry in self.settings.items() if key not in (STRENGTH_TABLE, "timeStart")}
        # Like a table, they keep their first and last value.
        edges = np.array([0.0, *(middles[1:] - length / 2), _FOREVER])
        lines = []
        for number, strength in enumerate(np.interp(middles, times, values)):
            span = {"timeStart": f"{edges[number]:.14g}", "duration": f"{edges[number + 1] - edges[number]:.14g}"}
            own = _merged(kept | span, self._in_coefficients(span))
            own = _merged(own, self._in_coefficients({self._rates_key: None}))
            own = _merged(own, self._with_rates([f"{strength:.10g}", 0]))
            lines.append(" ".join(entries_text({f"{self.name}Step{number}": own}, "").split()))
        return "\n".join(lines) + "\n"

    @property
    def _rates_key(self) -> str:
        return "injectionRateSuSp" if "injectionRateSuSp" in coefficients_of(self.settings) else "sources"

    def _with_rates(self, rates: Any) -> Entries:
        is_beside_type = not rates_of(self.settings)
        return self._in_coefficients(rates if is_beside_type else {self._rates_key: {self.source.equation: rates}})

    def _in_coefficients(self, entries: Entries) -> Entries:
        own = coefficients_of(self.settings)
        return next(({key: entries} for key, inner in self.settings.items() if inner is own), entries)


def _merged(entries: Entries, later: Entries) -> Entries:
    """As OpenFOAM reads the one after the other."""
    both = (key for key in later if isinstance(entries.get(key), dict) and isinstance(later[key], dict))
    return entries | later | {key: _merged(entries[key], later[key]) for key in both}


def include(place: str) -> str:
    return f'#include "$FOAM_CASE/{place}"\n'


def source_drive(field: str, source: ScalarSource, unit: str, settings: Entries, cells: int) -> SourceDrive:
    what = f"strength in {unit}"
    arguments = "", field, what, source.strength, False, "", ""
    return SourceDrive(*arguments, given=STRENGTH, source=source, settings=settings, cells=cells)


def usual_quantity(condition: PatchField) -> str:
    """Which to drive, where the case does not show one that varies. A ValueError says why none."""
    quantities = quantities_of(condition)
    if not quantities:
        raise ValueError(
            f"its condition, {condition.type}, is given nothing. Make it a fixedValue to drive its value, or a "
            "fixedGradient to drive that, and solve one more time"
        )
    if quantities == MIXED and not _uniform(condition, FRACTION):
        return GRADIENT
    return quantities[0]


@dataclass(frozen=True, eq=False)
class ScalarPatch:
    """A whole patch at the time that a run starts from."""

    name: str
    field: str
    unit: str
    condition: PatchField
    #: Of the quantity that is to be driven: its name, and its values.
    quantity: str
    values: Floats
    sizes: Floats  # The faces' areas.

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.sizes))

    @property
    def is_uniform(self) -> bool:
        return bool(np.ptp(self.values) <= 1e-5 * np.abs(self.values).max())


def patch_drive(patch: ScalarPatch, is_com: bool) -> ScalarDrive:
    """A ValueError says why there is none."""
    condition = patch.condition
    quantity = patch.quantity
    what = quantity if quantity in (HEAT_FLUX, POWER, AMBIENT) else f"{quantity} of {patch.field}"
    if (unit := unit_of(quantity, patch.unit)) != "1":
        what += f" in {unit}"

    def drive(entries: Entries, key: str, kind: type[ScalarDrive] = ScalarDrive, **more: Any) -> ScalarDrive:
        text = entries_text(entries, "")
        return kind(patch.name, patch.field, what, patch.mean, False, text, key, given=quantity, **more)

    if quantity == VALUE and not patch.is_uniform:
        if abs(patch.mean) < 0.05 * np.abs(patch.values).max():
            raise ValueError("its profile has a mean of about zero, which cannot tell its strength")
        entries = {"type": "scaledFixedValue", "refValue": {"type": "fixedValue", "value": PROFILE}}
        return drive(entries, "scale", shape=patch.values[:, None] / patch.mean)
    if not patch.is_uniform:
        raise ValueError(f"its {quantity} differs from face to face, and a table gives all the same")
    if quantity == VALUE:
        return drive({"type": "uniformFixedValue"}, "uniformValue")
    if quantities_of(condition) == (GRADIENT,):
        return drive({"type": "uniformFixedGradient", "gradient": ("uniform", patch.mean)}, "uniformGradient")
    if quantity == INLET_VALUE and "T0" not in condition.entries:
        flux = {key: entry for key, entry in condition.entries.items() if key == "phi"}
        return drive({"type": "uniformInletOutlet"} | flux, "uniformInletValue")
    if condition.type == "uniformMixed":
        return drive(_kept(condition, key_of(condition, quantity)), key_of(condition, quantity))
    if quantities_of(condition) == MIXED and is_com:
        key = "gradientExpr" if quantity == GRADIENT else "valueExpr"
        return drive(_as_expressions(condition, key), key, ExpressionDrive)
    if quantity in (HEAT_FLUX, POWER) and not _takes_functions(condition, key_of(condition, quantity)):
        factor = 1 / TINY_COEFFICIENT / (patch.sizes.sum() if quantity == POWER else 1.0)
        return drive(_through_ambient(condition, quantity), "Ta", factor=factor)
    if quantity in (HEAT_FLUX, POWER, AMBIENT, MEAN_VALUE):
        return drive(_kept(condition, key_of(condition, quantity)), key_of(condition, quantity))
    raise ValueError(
        f"this OpenFOAM has no form of {condition.type} that takes a table. Use another condition, or train on runs of "
        "your own"
    )


def _kept(condition: PatchField, *replaced: str) -> Entries:
    dropped = {*_DERIVED, *replaced, *(f"{key}Coeffs" for key in replaced)}
    entries = {key: entry for key, entry in condition.entries.items() if key not in dropped}
    if uneven := [key for key, entry in entries.items() if isinstance(as_items(entry)[-1], np.ndarray)]:
        raise ValueError(f"its {uneven[0]} differs from face to face. Give it one value, or train on runs of your own")
    return entries


def _uniform(condition: PatchField, quantity: str) -> float:
    key = key_of(condition, quantity)
    try:
        return float(face_values(condition.entries[key], 1, 1)[0, 0])
    except (KeyError, FoamromError):
        raise ValueError(f"its {key} is not one number. Give it one, or train on runs of your own") from None


def _as_expressions(condition: PatchField, driven: str) -> Entries:
    entries: Entries = {"type": "exprMixed"}
    names = {
        REFERENCE_VALUE: ("refValue", "valueExpr"),
        GRADIENT: ("refGradient", "gradientExpr"),
        FRACTION: ("valueFraction", "fractionExpr"),
    }
    for quantity, (stored, expression) in names.items():
        value = _uniform(condition, quantity)
        entries |= {stored: ("uniform", value)} | ({} if expression == driven else {expression: f'"({value!r})"'})
    return entries


def _takes_functions(condition: PatchField, key: str) -> bool:
    """Going by how the solver wrote the entry."""
    if has_tiny_coefficient(condition):
        return False
    first = as_items(condition.entries[key])[0]
    is_plain = is_number(first) or (isinstance(first, str) and first in ("uniform", "nonuniform"))
    return not is_plain or condition.type != "externalWallHeatFluxTemperature"


def _through_ambient(condition: PatchField, quantity: str) -> Entries:
    if len(quantities_of(condition)) > 1:
        raise ValueError(f"this OpenFOAM takes no table for its {quantity}, beside {quantities_of(condition)[-1]}")
    mode = {"mode": "coefficient"} if "mode" in condition.entries else {}
    return _kept(condition, "q", "Q", "Ta") | mode | {"h": ("uniform", TINY_COEFFICIENT)}
