"""The zones that turn: those whose mesh moves as a solid body, those of MRF, and the frame of SRF."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from foamrom.arrays import Floats
from foamrom.errors import FoamromError
from foamrom.openfoam.case.directory import Case
from foamrom.openfoam.case.zones import matching_zones, stored_set
from foamrom.openfoam.setup.quantities import function_integrals, function_values, read_vector
from foamrom.openfoam.syntax.files import locate
from foamrom.openfoam.syntax.parser import read_dictionary
from foamrom.openfoam.syntax.values import Entries, as_switch, coefficients_of, word_of, words_in

MOTION_FILE = "constant/dynamicMeshDict"
MRF_FILE = "constant/MRFProperties"
SRF_FILE = "constant/SRFProperties"
#: The name of a zone that is the whole mesh.
WHOLE_MESH = "frame"
_STILL = ("", "none", "staticFvMesh")
_ONLY_TURNING = "foamrom models a mesh that is fixed, or whose zones turn as solid bodies (rotatingMotion)."


@dataclass(frozen=True, eq=False)
class StatedSpeed:
    """The entry that gives a zone's speed."""

    case: Case
    file: str
    #: The way through that file's dictionaries to `entries`.
    keys: tuple[str, ...]
    entries: Entries
    #: omega or rpm.
    key: str

    @property
    def unit(self) -> float:
        """In rad/s, of a plain number there."""
        return math.tau / 60 if self.key == "rpm" else 1.0


@dataclass(frozen=True, eq=False)
class RotatingZone:
    name: str
    #: Empty for the whole mesh.
    cell_zones: tuple[str, ...]
    origin: tuple[float, float, float]
    #: Of length 1. A positive speed turns anticlockwise about it.
    axis: tuple[float, float, float]
    stated: StatedSpeed
    #: MRF's `nonRotatingPatches`, as names, groups or patterns.
    still_patches: tuple[str, ...] = ()

    @property
    def moves_mesh(self) -> bool:
        return self.stated.file == MOTION_FILE

    def speeds(self, times: ArrayLike) -> Floats:
        """In rad/s."""
        stated = self.stated
        values = function_values(stated.entries, stated.key, stated.case, np.ravel(times).astype(float), stated.unit)
        return values.reshape(np.shape(times))

    def angles(self, times: ArrayLike) -> Floats:
        """From the mesh in constant/. OpenFOAM integrates from time 0, wherever the run started."""
        stated = self.stated
        values = function_integrals(stated.entries, stated.key, stated.case, np.ravel(times).astype(float), stated.unit)
        return values.reshape(np.shape(times))


def rotating_zones(case: Case) -> tuple[RotatingZone, ...]:
    """Any other motion of the mesh is an error."""
    zones: list[RotatingZone] = []
    for file, read in ((MOTION_FILE, _moving_zones), (MRF_FILE, _mrf_zones), (SRF_FILE, _srf_zones)):
        if locate(case.path / file):
            try:
                zones += read(case, read_dictionary(case.path / file, case.path))
            except ValueError as error:
                raise FoamromError(f"{case.path / file}: {str(error).rstrip('.')}.") from None
    return tuple(zones)


@dataclass(frozen=True)
class _Scope:
    """A dictionary, and the way to it in its file."""

    entries: Entries
    keys: tuple[str, ...] = ()

    def inner(self, *names: str) -> "_Scope":
        """The first of these sub-dictionaries that exists, or else this one."""
        name = next((name for name in names if isinstance(self.entries.get(name), dict)), None)
        return _Scope(self.entries[name], (*self.keys, name)) if name else self

    def parts(self) -> Iterator[tuple[str, "_Scope"]]:
        for name, entry in self.entries.items():
            if isinstance(entry, dict) and name != "FoamFile":
                yield name, self.inner(name)


def _moving_zones(case: Case, entries: Entries) -> Iterator[RotatingZone]:
    top = _Scope(entries)
    if (changer := _type_of(entries, "topoChanger")) not in _STILL:
        raise _other_motion(changer)
    kind = _type_of(entries, "mover") or word_of(entries, "dynamicFvMesh")
    scope = top.inner("mover", f"{kind}Coeffs")
    if kind in ("motionSolver", "dynamicMotionSolverFvMesh"):
        yield from _solver_zones(case, top.inner("mover"))
    elif kind not in _STILL:
        yield from _solid_bodies(case, kind, scope)


def _solver_zones(case: Case, scope: _Scope) -> Iterator[RotatingZone]:
    kind = word_of(scope.entries, "motionSolver") or word_of(scope.entries, "solver")
    yield from _solid_bodies(case, kind, scope.inner(f"{kind}Coeffs"))


def _solid_bodies(case: Case, kind: str, scope: _Scope) -> Iterator[RotatingZone]:
    if kind in ("solidBody", "solidBodyMotionFvMesh"):
        yield _solid_body(case, scope, _selected_cells(case, scope.entries))
    elif kind.startswith("multiSolidBody"):
        for name, part in scope.parts():
            yield _solid_body(case, part, _named_zones(case, name))
    else:
        raise _other_motion(kind or "no motionSolver")


def _solid_body(case: Case, scope: _Scope, cell_zones: tuple[str, ...]) -> RotatingZone:
    kind = word_of(scope.entries, "solidBodyMotionFunction")
    if kind != "rotatingMotion":
        raise _other_motion(kind or "no solidBodyMotionFunction")
    return _zone(case, MOTION_FILE, scope.inner(f"{kind}Coeffs"), cell_zones)


def _other_motion(kind: str) -> ValueError:
    return ValueError(f"The mesh moves or changes by {kind}. {_ONLY_TURNING}")


def _type_of(entries: Entries, key: str) -> str:
    return word_of(entries.get(key), "type") or word_of(entries, key)


def _mrf_zones(case: Case, entries: Entries) -> Iterator[RotatingZone]:
    for _, scope in _Scope(entries).parts():
        if as_switch(scope.entries.get("active")) is not False:
            still = words_in(scope.entries.get("nonRotatingPatches"))
            yield _zone(case, MRF_FILE, scope, _selected_cells(case, scope.entries), still)


def _srf_zones(case: Case, entries: Entries) -> Iterator[RotatingZone]:
    if (model := word_of(entries, "SRFModel")) != "rpm":
        raise ValueError(f"its SRFModel is {model or 'not given'}, and foamrom knows only rpm")
    scope = _Scope(entries).inner("rpmCoeffs")
    yield _zone(
        case, SRF_FILE, _Scope({"origin": [0, 0, 0]} | entries | coefficients_of(entries, model), scope.keys), ()
    )


def _selected_cells(case: Case, entries: Entries) -> tuple[str, ...]:
    selected: Any = entries.get("cellZone")
    if (name := word_of(entries, "cellSet")) not in ("", "none"):
        if not (stored := stored_set(case, name)):
            raise ValueError(f"the mesh has no cellSet {name}. Make it again, with topoSet")
        return (stored,)
    if selected in (None, "none") or (selected == "all" and not matching_zones(case, selected)):
        return ()
    return _named_zones(case, selected)


def _named_zones(case: Case, pattern: Any) -> tuple[str, ...]:
    if not (names := matching_zones(case, pattern) if isinstance(pattern, str) else ()):
        raise ValueError(f"the mesh has no cellZone {pattern}. Make it again, with topoSet")
    return names


def _zone(case: Case, file: str, scope: _Scope, cell_zones: tuple[str, ...], still: Sequence[str] = ()) -> RotatingZone:
    entries = scope.entries
    x, y, z = read_vector(entries, "axis", "1")
    if not (length := math.hypot(x, y, z)):
        raise ValueError("the axis is zero")
    key = "rpm" if file == SRF_FILE or ("rpm" in entries and "omega" not in entries) else "omega"
    if key not in entries:
        raise ValueError(f"{key} is missing")
    zone = RotatingZone(
        name=cell_zones[0].removeprefix("sets/") if cell_zones else WHOLE_MESH,
        cell_zones=cell_zones,
        origin=read_vector(entries, "origin", "m"),
        axis=(x / length, y / length, z / length),
        stated=StatedSpeed(case, file, scope.keys, entries, key),
        still_patches=tuple(still),
    )
    zone.speeds([time.value for time in case.times] or [0.0])  # What cannot be worked out is said here, with its file.
    return zone
