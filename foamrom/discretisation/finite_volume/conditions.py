"""What each boundary face does to the velocity and the pressure, from patch types and stored values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.finite_volume.gauss import unit_normals
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.subdomain import NO_SLIP_TYPES, SLIP_TYPES

_FIXED, _FREE, _SLIP = range(3)
_KIND_NAMES = ("a fixed value", "zero gradient", "slip")

FIXED_VELOCITY = NO_SLIP_TYPES | {
    "fixedValue",
    "uniformFixedValue",
    "codedFixedValue",
    "movingWallVelocity",
    "rotatingWallVelocity",
    "translatingWallVelocity",
    "flowRateInletVelocity",
    "surfaceNormalFixedValue",
    "timeVaryingMappedFixedValue",
    "atmBoundaryLayerInletVelocity",
    "turbulentInlet",
}
_VELOCITY_KINDS = dict.fromkeys(FIXED_VELOCITY, _FIXED) | dict.fromkeys(SLIP_TYPES, _SLIP) | {"zeroGradient": _FREE}
# These switch with the direction of the flow, so each face is judged on its own.
_SWITCHING = frozenset(
    {"inletOutlet", "outletInlet", "freestream", "freestreamVelocity", "pressureInletOutletVelocity"}
)
FIXED_PRESSURE = frozenset(
    {"fixedValue", "uniformFixedValue", "codedFixedValue", "totalPressure", "uniformTotalPressure", "fixedMean"}
)
_FREE_PRESSURE = SLIP_TYPES | {"zeroGradient", "fixedGradient", "fixedFluxPressure"}

_UNSUPPORTED_PATCHES = ("AMI", "ACMI", "nonConformal", "overset", "ggi", "Ggi", "mixingPlane")
_UNSUPPORTED_CONDITIONS = frozenset({"fan", "fixedJump", "uniformJump", "porousBafflePressure"})


@dataclass(frozen=True, eq=False)
class VelocityConditions:
    #: For each ghost: fixed, free or slipping, or -1 where a cell lies behind it.
    kinds: Ints
    notes: tuple[str, ...] = ()
    #: The patches whose prescribed velocity varies in time.
    unsteady: tuple[str, ...] = ()

    @property
    def fixed(self) -> Ints:
        return np.flatnonzero(self.kinds == _FIXED)

    @property
    def slipping(self) -> Ints:
        return np.flatnonzero(self.kinds == _SLIP)


def unsupported_patches(mesh: LocalMesh, *condition_types: Mapping[str, str]) -> list[str]:
    """The patches that finite volumes cannot handle, as "name (type)"."""
    found = [(p.name, p.type) for p in mesh.patches if any(word in p.type for word in _UNSUPPORTED_PATCHES)]
    found += [item for types in condition_types for item in types.items() if item[1] in _UNSUPPORTED_CONDITIONS]
    return [f"{name} ({kind})" for name, kind in found]


def classify(mesh: LocalMesh, velocity_types: Mapping[str, str], flow: Floats) -> VelocityConditions:
    """`flow` is the mean and the modes, each times its RMS amplitude, on the boundary and behind it.

    Its shape is (2, ghosts, 3, r + 1): the values of the ghosts, then those of their cells.
    """
    misfits, energy = _misfits(mesh, flow), np.einsum("sfck,sfck->f", flow, flow)
    # Rounding makes a steady value look unsteady, by a few units in the last place.
    misfits[_FIXED] = np.maximum(misfits[_FIXED] - 1e-12 * energy, 0.0)
    on_patch = np.flatnonzero(mesh.boundary.patches >= 0)
    totals = np.zeros((len(mesh.patches), 4))
    np.add.at(totals, mesh.boundary.patches[on_patch], np.vstack([misfits, energy]).T[on_patch])
    totals = mesh.comm.sum(totals)
    kinds = np.full(mesh.halo.size, -1)
    notes, unsteady = [], []
    for number, patch in enumerate(mesh.patches):
        faces, name = mesh.boundary.patches == number, velocity_types[patch.name]
        if name in _SWITCHING:
            kinds[faces] = np.argmin(misfits[:_SLIP, faces], axis=0)
        else:
            kinds[faces] = kind = _VELOCITY_KINDS.get(name, int(np.argmin(totals[number, :3])))
            if name not in _VELOCITY_KINDS and totals[number, 3] > 0:
                notes.append(f"Patch {patch.name}: going by its values, {name} is taken as {_KIND_NAMES[kind]}.")
            if kind == _FIXED and totals[number, _FIXED] > 1e-8 * totals[number, 3]:
                unsteady.append(patch.name)
    return VelocityConditions(kinds, tuple(notes), tuple(unsteady))


def fixed_pressure(mesh: LocalMesh, pressure_types: Mapping[str, str], velocity: VelocityConditions) -> Ints:
    """The ghosts on which p is prescribed. Where its type does not tell, it is wherever the velocity is free."""
    fixed = np.zeros(mesh.halo.size, bool)
    for number, patch in enumerate(mesh.patches):
        faces, kind = mesh.boundary.patches == number, pressure_types.get(patch.name)
        if kind not in _FREE_PRESSURE:
            fixed[faces] = (kind in FIXED_PRESSURE) | (velocity.kinds[faces] == _FREE)
    return np.flatnonzero(fixed)


def _misfits(mesh: LocalMesh, flow: Floats) -> Floats:
    """For each kind of condition and each ghost, the mean squared distance of the values from obeying it."""
    on_face, in_cell = flow
    normals, jump = unit_normals(mesh), on_face - in_cell
    slip = jump + normals[:, :, None] * np.einsum("fc,fck->fk", normals, in_cell)[:, None]
    return np.array([np.einsum("fck,fck->f", gap, gap) for gap in (on_face[:, :, 1:], jump, slip)])
