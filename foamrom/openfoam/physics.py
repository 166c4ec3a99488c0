"""What a case's dictionaries say about its physics: the viscosity, what a model would lack, the forces."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from foamrom.errors import FoamromError
from foamrom.openfoam.case import Case
from foamrom.openfoam.dictionary import read_dictionary
from foamrom.openfoam.files import entry_names, locate
from foamrom.openfoam.function_objects import function_objects
from foamrom.openfoam.mesh import Patch
from foamrom.openfoam.units import KINEMATIC_VISCOSITY, to_si
from foamrom.openfoam.values import (
    Entries,
    Unevaluated,
    Units,
    as_items,
    as_switch,
    is_number,
    matches,
    word_of,
)

Vector = tuple[float, float, float]

_VISCOSITY_FILES = ("constant/physicalProperties", "constant/transportProperties")
_SOURCE_FILES = [f"{d}/{n}" for n in ("fvOptions", "fvModels", "fvConstraints") for d in ("constant", "system")]
_GIVE_NU = "Give the kinematic viscosity in m²/s as 'caseNu 1e-5;' in system/foamromDict."
_COMPRESSIBLE = re.compile(
    r"(rho|sonic|compressible|reacting|cht|Xi|fire).*|(shock|isothermal|multicomponent)?[fF]luid"
)
_MULTIPHASE = re.compile(r"[iI]nter[A-Z]|VoF|[pP]haseEuler|[dD]riftFlux|^(cavitating|twoLiquid|sed|DPM|MPPIC)")
_ONLY = "foamrom models incompressible single-phase flow on a fixed mesh."


@dataclass(frozen=True)
class Physics:
    """Refusals rule a model out. Warnings name what it will lack."""

    refusals: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class ForceSettings:
    """From a forceCoeffs or forces function object. What it does not give is None."""

    patches: tuple[str, ...] | None
    speed: float | None
    length: float | None
    area: float | None
    centre: Vector | None
    drag_direction: Vector | None
    lift_direction: Vector | None
    pitch_axis: Vector | None


def read_viscosity(case: Case) -> float:
    """The kinematic viscosity in m²/s."""
    paths = [path for name in _VISCOSITY_FILES if (path := locate(case.path / name))]
    found = [nu for path in paths if (nu := _viscosity_in(path, case)) is not None]
    if found and not math.isclose(found[0], found[-1], rel_tol=1e-9):
        raise FoamromError(f"{paths[0]}: has nu = {found[0]:g}, but {paths[1].name} has {found[1]:g}. {_GIVE_NU}")
    if found:
        return found[0]
    if paths:
        raise FoamromError(f"{paths[0]}: has no constant viscosity 'nu'. {_GIVE_NU}")
    raise FoamromError(f"{case.path / 'constant'}: has no transportProperties or physicalProperties. {_GIVE_NU}")


def _viscosity_in(path: Path, case: Case) -> float | None:
    try:
        entries = read_dictionary(path, case.path)
    except FoamromError as error:
        raise FoamromError(f"{error} Mend the file, or bypass it. {_GIVE_NU}") from None
    for scope in (entries, entries.get("NewtonianCoeffs"), entries.get("constantCoeffs")):
        if isinstance(scope, dict) and "nu" in scope:
            return viscosity_of(scope["nu"], path)
    return None


def viscosity_of(entry: Any, path: Path) -> float:
    if isinstance(entry, Unevaluated):
        raise FoamromError(f"{path}: nu is needed, but {entry}. {_GIVE_NU}")
    items = list(as_items(entry))
    if len(items) > 1 and isinstance(items[0], str) and items[0].isidentifier():
        del items[0]  # The old spelling repeats the name.
    factor = 1.0
    if units := next((item for item in items if isinstance(item, Units)), None):
        items = [item for item in items if item is not units]
        known = to_si(units)
        if known is None or known[1] != KINEMATIC_VISCOSITY:
            raise FoamromError(f"{path}: nu has the units {units}, which are not known to be m²/s. {_GIVE_NU}")
        factor = known[0]
    if len(items) != 1 or not is_number(items[0]) or not 0 <= items[0] * factor < math.inf:
        found = " ".join(map(str, items))[:60]
        raise FoamromError(f"{path}: nu must be one number that is not negative, but is '{found}'. {_GIVE_NU}")
    return float(items[0] * factor)


def inspect_physics(case: Case) -> Physics:
    unreadable: list[str] = []
    files = {}
    for name in (
        *_VISCOSITY_FILES,
        *_SOURCE_FILES,
        *(f"system/{name}" for name in ("controlDict", "fvSchemes")),
        *(f"constant/{name}Properties" for name in ("turbulence", "MRF", "SRF", "porosity")),
        *(f"constant/{name}" for name in ("dynamicMeshDict", "momentumTransport")),
    ):
        try:
            files[name] = read_dictionary(case.path / name, case.path) if locate(case.path / name) else {}
        except FoamromError as error:
            files[name] = {}
            unreadable.append(f"A file could not be checked for physics that the model lacks: {error}")
    refusals = tuple(f"{refusal} {_ONLY}" for refusal in _refusals(case, files))
    return Physics(refusals, (*_warnings(case, files), *unreadable))


def _refusals(case: Case, files: dict[str, Entries]) -> Iterator[str]:
    motion = files["constant/dynamicMeshDict"]
    movers = [word_of(motion, "dynamicFvMesh")]
    movers += [word_of(motion.get(key), "type") or word_of(motion, key) for key in ("mover", "topoChanger")]
    if moving := [kind for kind in movers if kind not in ("", "none", "staticFvMesh")]:
        yield f"The mesh moves or changes: constant/dynamicMeshDict selects {moving[0]}."
    elif case.mesh_changes:
        yield (
            f"The mesh moves or changes: time {case.mesh_changes[-1].name} has a polyMesh of its own. "
            "If it stays fixed from then on, move the earlier times away."
        )

    constant = {name.removesuffix(".gz") for name in entry_names(case.path / "constant")}
    solver = word_of(files["system/controlDict"], "solver") or word_of(files["system/controlDict"], "application")
    if "phaseProperties" in constant or any("phases" in files[name] for name in _VISCOSITY_FILES):
        yield "The case is multiphase: its properties in constant/ list several phases."
    elif _MULTIPHASE.search(solver):
        yield f"The case is multiphase: system/controlDict names the solver {solver}."
    elif "thermophysicalProperties" in constant or "thermoType" in files["constant/physicalProperties"]:
        yield "The case is compressible: it has a thermophysical model in constant/."
    elif _COMPRESSIBLE.fullmatch(solver):
        yield f"The case is compressible: system/controlDict names the solver {solver}."
    elif _pressure_has_mass(case):
        yield "The case is compressible or multiphase: its p is in Pa, not in m²/s²."


def _pressure_has_mass(case: Case) -> bool:
    source = case.copy.find(0, f"{case.times[-1].name}/p") if case.times else None
    with suppress(FoamromError):  # A damaged p is reported by whoever needs its values.
        units = source.read_entries()[0].get("dimensions") if source else None
        known = to_si(units) if isinstance(units, Units) else None
        return known is not None and known[1][0] != 0
    return False


def _warnings(case: Case, files: dict[str, Entries]) -> Iterator[str]:
    for name in _SOURCE_FILES:
        if sources := _active(files[name].get("options", files[name])):
            yield f"{name} has sources or constraints that the model lacks: {', '.join(sources)}."
    for kind, term in (("MRF", "rotation"), ("porosity", "resistance")):
        if zones := _active(files[f"constant/{kind}Properties"]):
            yield f"constant/{kind}Properties has zones whose {term} the model lacks: {', '.join(zones)}."
    if files["constant/SRFProperties"]:
        yield "constant/SRFProperties sets a rotating frame (SRF), whose forces the model lacks."
    for name, model in _viscosity_models(files):
        if model not in ("", "Newtonian", "constant", "Stokes"):
            yield f"{name} selects the non-Newtonian model {model}, but the model has a constant viscosity."
    if any("beta" in files[name] for name in _VISCOSITY_FILES) and locate(case.path / "constant/g"):
        yield "The case has buoyancy (constant/g and an expansion coefficient beta), which the model lacks."
    schemes = files["system/fvSchemes"].get("ddtSchemes")
    if isinstance(schemes, dict):
        for word in as_items(schemes.get("ddt(U)", schemes.get("default"))):
            if isinstance(word, str) and word in ("steadyState", "localEuler"):
                yield f"system/fvSchemes has the ddt scheme {word}, so the times are only iterations."


def _active(entries: Any) -> list[str]:
    """The sub-dictionaries that are not switched off, by name and type, and the included templates."""
    return [
        f"{name} ({word_of(entry, 'type')})" if word_of(entry, "type") else name
        for name, entry in (entries.items() if isinstance(entries, dict) else ())
        if name.startswith("#") or (isinstance(entry, dict) and as_switch(entry.get("active")) is not False)
    ]


def _viscosity_models(files: dict[str, Entries]) -> Iterator[tuple[str, str]]:
    for name in _VISCOSITY_FILES:
        yield name, word_of(files[name], "transportModel") or word_of(files[name], "viscosityModel")
    for name in ("constant/momentumTransport", "constant/turbulenceProperties"):
        simulation = word_of(files[name], "simulationType")
        settings = files[name].get(simulation)
        model = word_of(settings, "model") or word_of(settings, "laminarModel")
        if simulation != "laminar":
            yield name, word_of(settings, "viscosityModel")
        elif model.startswith("generali"):  # generalisedNewtonian, in either spelling.
            yield name, word_of(settings, "viscosityModel") or model
        else:
            yield name, model


def match_patches(patterns: Iterable[str], patches: Sequence[Patch]) -> tuple[str, ...]:
    """The patches, in mesh order, whose name or group is one of the patterns or fits it as an expression."""
    patterns = list(patterns)
    return tuple(
        patch.name
        for patch in patches
        if any(matches(pattern, name) for pattern in patterns for name in (patch.name, *patch.groups))
    )


def read_force_settings(case: Case) -> ForceSettings | None:
    """The first forceCoeffs function object, else the first forces one. Never an error."""
    found = [entries for entries in function_objects(case.path) if as_switch(entries.get("enabled")) is not False]
    entries = next((e for kind in ("forceCoeffs", "forces") for e in found if word_of(e, "type") == kind), None)
    if entries is None:
        return None
    listed = entries.get("patches", entries.get("patch"))
    patterns = [item for item in (listed if isinstance(listed, list) else [listed]) if isinstance(item, str)]
    patches: tuple[str, ...] = ()
    with suppress(FoamromError):
        physical = [patch for patch in case.read_patches(0) if not patch.type.startswith("processor")]
        patches = match_patches(patterns, physical)
    speed, length, area = (_positive(entries.get(key)) for key in ("magUInf", "lRef", "Aref"))
    centre, drag, lift, pitch = (_vector(entries.get(key)) for key in ("CofR", "dragDir", "liftDir", "pitchAxis"))
    return ForceSettings(patches or None, speed, length, area, centre, drag, lift, pitch)


def _positive(value: Any) -> float | None:
    return float(value) if is_number(value) and 0 < value < math.inf else None


def _vector(value: Any) -> Vector | None:
    if isinstance(value, list) and len(value) == 3 and all(is_number(x) and math.isfinite(x) for x in value):
        return float(value[0]), float(value[1]), float(value[2])
    return None
