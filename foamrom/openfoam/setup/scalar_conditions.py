"""What the conditions of a scalar are given, in both forks: a value, a gradient, a heat flux, and so on."""

import re
from contextlib import suppress

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.field import PatchField, face_values
from foamrom.openfoam.setup.quantities import function_values
from foamrom.openfoam.syntax.values import Entries, Unevaluated, as_items, is_number, word_of

VALUE = "value"
GRADIENT = "gradient"
INLET_VALUE = "inlet value"
REFERENCE_VALUE = "reference value"
MEAN_VALUE = "mean value"
AMBIENT = "ambient temperature"
HEAT_FLUX = "heat flux"
POWER = "power"
#: That of a source, which has no patch.
STRENGTH = "strength"
#: These multiply the scalar itself, so they can be no inputs.
FRACTION, COEFFICIENT = FACTORS = ("value fraction", "heat transfer coefficient")
#: With so small an h, a wall receives the heat flux h Ta. Older releases take a table for Ta, and none for q or Q.
TINY_COEFFICIENT = 1e-9

#: The entries that may state each quantity. A function of time comes before what the solver made of it.
KEYS = {
    GRADIENT: ("uniformGradient", "gradient", "refGradient"),
    INLET_VALUE: ("uniformInletValue", "inletValue", "freestreamValue", "T0"),
    REFERENCE_VALUE: ("uniformValue", "refValue", "outletValue"),
    MEAN_VALUE: ("meanValue",),
    AMBIENT: ("Ta", "refValue"),
    HEAT_FLUX: ("q",),
    POWER: ("Q",),
    FRACTION: ("uniformValueFraction", "valueFraction"),
    COEFFICIENT: ("h",),
}
EXTERNAL_WALLS = ("externalWallHeatFluxTemperature", "externalTemperature")
_BY_MODE = {"power": (POWER,), "flux": (HEAT_FLUX,), "coefficient": (AMBIENT, COEFFICIENT)}
MIXED = (REFERENCE_VALUE, GRADIENT, FRACTION)
_FAMILIES = {
    """fixedValue zeroFixedValue uniformFixedValue codedFixedValue exprFixedValue functionalFixedValue scaledFixedValue
    fixedProfile timeVaryingMappedFixedValue turbulentInlet""": (VALUE,),
    "fixedGradient uniformFixedGradient": (GRADIENT,),
    "inletOutlet uniformInletOutlet freestream totalTemperature inletOutletTotalTemperature": (INLET_VALUE,),
    "outletInlet": (REFERENCE_VALUE,),
    "fixedMean fixedMeanOutletInlet": (MEAN_VALUE,),
    "mixed uniformMixed codedMixed exprMixed": MIXED,
    """zeroGradient calculated extrapolatedCalculated slip symmetry symmetryPlane advective waveTransmissive
    fixedInternalValue""": (),
}
_QUANTITIES = {kind: quantities for kinds, quantities in _FAMILIES.items() for kind in kinds.split()}
_ANSWERING = re.compile(r"(?!timeVarying).*([mM]apped|[cC]oupled|[lL]umpedMass|[bB]affle|Jump).*")
_READS_CELLS = r"[iI]nternalField|snGrad|fo:"


def quantities_of(condition: PatchField) -> tuple[str, ...]:
    """What a condition is given. That of a library is judged by what it stores."""
    entries = condition.entries
    if condition.type == "uniformMixed" and "uniformValueFraction" not in entries:
        return (VALUE,) if "uniformValue" in entries else (GRADIENT,)
    if condition.type in _QUANTITIES:
        return _QUANTITIES[condition.type]
    if has_tiny_coefficient(condition):
        return (HEAT_FLUX,)
    if (mode := word_of(entries, "mode") or word_of(entries, "heatSource")) in _BY_MODE:
        return _BY_MODE[mode]
    if condition.type in EXTERNAL_WALLS:
        return tuple(one for one in (POWER, HEAT_FLUX, AMBIENT, COEFFICIENT) if KEYS[one][0] in entries)
    if _ANSWERING.fullmatch(condition.type):
        return (VALUE,)
    if "valueFraction" in entries:
        return MIXED
    if "gradient" in entries:
        return (GRADIENT,)
    return (VALUE,) if "value" in entries else ()


def are_alike(ours: PatchField, theirs: PatchField) -> bool:
    """Whether two conditions differ at most in what they are given."""
    kinds = [{HEAT_FLUX if one == POWER else one for one in quantities_of(condition)} for condition in (ours, theirs)]
    if ours.type == theirs.type:
        return kinds[0] == kinds[1]
    are_known = ours.type in _QUANTITIES and theirs.type in _QUANTITIES
    return are_known and bool(kinds[0]) and kinds[0] == kinds[1]


def answers_to_flow(condition: PatchField, field: str) -> bool | None:
    """Whether its values follow from the flow, by its type or its code. None where neither tells."""
    if _ANSWERING.fullmatch(condition.type):
        return True
    entries = condition.entries
    fields = rf"(?:{re.escape(field)}|U|phi|p|p_rgh)"
    expressions = [entry for key, entry in entries.items() if key.endswith("Expr") or key == "variables"]
    expressions += [entry for entry in entries.values() if word_of(entry, "type") == "expression"]
    code = [entry for entry in entries.values() if isinstance(entry, Unevaluated) or word_of(entry, "type") == "coded"]
    if expressions or code:
        in_expressions = re.search(rf"\b{fields}\b|{_READS_CELLS}", repr(expressions))
        return bool(in_expressions or re.search(rf'"{fields}"|{_READS_CELLS}', repr(code)))
    is_known = condition.type in (*_QUANTITIES, *EXTERNAL_WALLS) or "heatSource" in entries
    # Code may lie in system/codeDict.
    return False if is_known and not condition.type.startswith("coded") else None


def given_values(condition: PatchField, quantity: str, faces: int, area: float, case: Case, time: float) -> Floats:
    """On each of these faces of a patch, whose whole `area` is that. NaN where the condition does not tell."""
    entries = condition.entries
    stated = quantities_of(condition)

    def entry(key: str) -> Floats:
        with suppress(KeyError, FoamromError):
            return face_values(entries[key], faces, 1)[:, 0]
        with suppress(ValueError):
            return np.full(faces, function_values(entries, key, case, np.array([time]))[0])
        return np.full(faces, np.nan)

    if quantity in (GRADIENT, HEAT_FLUX, POWER) and condition.type == "zeroGradient":
        return np.zeros(faces)
    if quantity in (HEAT_FLUX, POWER) and {HEAT_FLUX, POWER}.intersection(stated):
        source = quantity if quantity in stated else stated[0]
        values = TINY_COEFFICIENT * entry("Ta") if has_tiny_coefficient(condition) else entry(key_of(condition, source))
        return values * area ** ((quantity == POWER) - (source == POWER))
    stores_gradient = {HEAT_FLUX, POWER}.intersection(stated) and not has_tiny_coefficient(condition)
    is_told = quantity in stated or (quantity == GRADIENT and stores_gradient)
    known = (values for key in KEYS[quantity] if is_told and np.isfinite(values := entry(key)).all())
    return next(known, np.full(faces, np.nan))


def key_of(condition: PatchField, quantity: str) -> str:
    """The entry in which the condition is given it."""
    if "heatSource" in condition.entries:  # These call a power q too.
        return "q"
    return next((key for key in KEYS[quantity] if key in condition.entries), KEYS[quantity][0])


def fixed_share(condition: PatchField) -> float:
    """How far it holds the scalar's value, on average: from 0 for a given flux to 1 for a given value."""
    fraction = as_items(condition.entries.get("valueFraction", float(quantities_of(condition) == (VALUE,))))[-1]
    return float(np.mean(fraction)) if is_number(fraction) or isinstance(fraction, list | np.ndarray) else 1.0


def unit_of(quantity: str, unit: str) -> str:
    """`unit` is the scalar's own."""
    return {GRADIENT: f"{unit}/m", HEAT_FLUX: "W/m²", POWER: "W"}.get(quantity, unit)


def held_at(condition: PatchField, quantity: str, value: float, area: float) -> Entries | None:
    """The entries, without `value`, of the condition with that quantity held. None where its values say it all."""
    entries = {key: entry for key, entry in condition.entries.items() if key != "value"}
    uniform = ("uniform", value)
    if quantity == VALUE:
        return None
    if quantities_of(condition) == (GRADIENT,):
        return {"type": "fixedGradient", "gradient": uniform}
    if quantities_of(condition) == MIXED and condition.type != "uniformMixed":
        kept = {key: entries[key] for key in ("refValue", "refGradient", "valueFraction") if key in entries}
        return {"type": "mixed"} | kept | {"refGradient" if quantity == GRADIENT else "refValue": uniform}
    if condition.type == "uniformInletOutlet":
        return {"type": "inletOutlet", "inletValue": uniform}
    if has_tiny_coefficient(condition):
        return replaced(entries, "Ta", ("constant", value / (area if quantity == POWER else 1) / TINY_COEFFICIENT))
    if quantity not in quantities_of(condition):
        return None
    key = key_of(condition, quantity)
    return replaced(entries, key, {"Ta": ("constant", value), "Q": value, "meanValue": value}.get(key, uniform))


def replaced(entries: Entries, key: str, function: object) -> Entries:
    """With another function of time under that key."""
    return {name: entry for name, entry in entries.items() if name != f"{key}Coeffs"} | {key: function}


def has_tiny_coefficient(condition: PatchField) -> bool:
    with suppress(KeyError, FoamromError):
        return bool(condition.type in EXTERNAL_WALLS and face_values(condition.entries["h"], 1, 1) == TINY_COEFFICIENT)
    return False
