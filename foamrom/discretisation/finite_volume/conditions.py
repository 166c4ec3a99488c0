"""What each boundary face does to the velocity and the pressure, from patch types and stored values."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.finite_volume.gauss import unit_normals
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.discretisation.mesh.subdomain import NO_SLIP_TYPES, SLIP_TYPES
from foamrom.openfoam.case.couples import COUPLE_TYPES

_FIXED, _FREE, _SLIP = range(3)
_KIND_NAMES = ("a fixed value", "zero gradient", "slip")

# The conditions of both forks, by what they do to a disturbance of the flow.
FIXED_VELOCITY = NO_SLIP_TYPES | set(
    """fixedValue uniformFixedValue codedFixedValue exprFixedValue functionalFixedValue scaledFixedValue fixedProfile
    timeVaryingMappedFixedValue mapped mappedField mappedValue mappedInternalValue mappedFlowRate mappedFlowRateVelocity
    mappedVelocityFlux outletMappedUniformInlet surfaceNormalFixedValue surfaceNormalUniformFixedValue
    uniformNormalFixedValue flowRateInletVelocity swirlFlowRateInletVelocity swirlInletVelocity cylindricalInletVelocity
    interstitialInletVelocity pressurePIDControlInletVelocity turbulentInlet turbulentDFSEMInlet
    turbulentDigitalFilterInlet atmBoundaryLayerInletVelocity atmosphericBoundaryLayerVelocity waveVelocity
    movingWallVelocity movingMappedWallVelocity rotatingWallVelocity translatingWallVelocity MRFnoSlip SRFVelocity
    SRFWallVelocity""".split()  # noqa: SIM905
)
_FREE_VELOCITY = """zeroGradient fixedGradient uniformFixedGradient advective waveTransmissive fluxCorrectedVelocity
    pressureInletVelocity pressureInletUniformVelocity pressureDirectedInletVelocity flowRateOutletVelocity
    matchedFlowRateOutletVelocity fixedMean""".split()  # noqa: SIM905
_SLIPPING = SLIP_TYPES | {"partialSlip", "fixedNormalSlip", "fixedShearStress", "movingWallSlipVelocity", "MRFslip"}
_VELOCITY_KINDS = (
    dict.fromkeys(FIXED_VELOCITY, _FIXED) | dict.fromkeys(_SLIPPING, _SLIP) | dict.fromkeys(_FREE_VELOCITY, _FREE)
)
# These switch with the direction of the flow, so each face is judged on its own.
_SWITCHING = re.compile(r".*([iI]nletOutlet|[oO]utletInlet|[fF]reestream).*")
FIXED_PRESSURE = frozenset(
    """fixedValue zeroFixedValue uniformFixedValue codedFixedValue exprFixedValue functionalFixedValue fixedProfile
    timeVaryingMappedFixedValue fixedMean pressure totalPressure uniformTotalPressure rotatingTotalPressure
    dynamicPressure entrainmentPressure fanPressure plenumPressure""".split()  # noqa: SIM905
)
_FREE_PRESSURE = SLIP_TYPES | {
    "zeroGradient",
    "fixedGradient",
    "uniformFixedGradient",
    "fixedFluxPressure",
    "fixedFluxExtrapolatedPressure",
}
# Values obey a kind of condition if they miss it by less than this share of their square: rounding to four digits.
_OBEYED = 1e-6

_UNSUPPORTED_PATCHES = re.compile("AMI|ACMI|nonConformal(?!Error)|overset|[gG]gi|mixingPlane")
_UNSUPPORTED_CONDITIONS = re.compile(
    "fan|fanPressureJump|(fixed|uniform)Jump(AMI)?|porousBafflePressure|swirlFanVelocity"
)


@dataclass(frozen=True, eq=False)
class VelocityConditions:
    #: For each ghost: fixed, free or slipping, or -1 where a cell lies behind it.
    kinds: Ints
    #: The share of the velocity along the wall that a slipping ghost keeps.
    slip_shares: Floats
    notes: tuple[str, ...] = ()
    #: The patches whose prescribed velocity varies in time.
    unsteady: tuple[str, ...] = ()

    @property
    def fixed(self) -> Ints:
        return np.flatnonzero(self.kinds == _FIXED)

    @property
    def slipping(self) -> Ints:
        return np.flatnonzero(self.kinds == _SLIP)


def prescribes_velocity(velocity_type: str, pressure_type: str | None) -> bool:
    """By the types alone. An unknown one does where the pressure is left free."""
    if velocity_type in _VELOCITY_KINDS or _SWITCHING.fullmatch(velocity_type):
        return velocity_type in FIXED_VELOCITY
    return pressure_type in _FREE_PRESSURE - SLIP_TYPES and velocity_type != "calculated"


def unsupported_patches(mesh: LocalMesh, *condition_types: Mapping[str, str]) -> list[str]:
    """The patches that finite volumes cannot handle, as "name (type)" and with the cause where that is not it."""
    unsupported = []
    for patch in mesh.patches:
        if fault := mesh.interfaces.faults.get(patch.name):
            unsupported.append(f"{patch.name} ({patch.type}), {fault}")
        elif patch.type not in COUPLE_TYPES and _UNSUPPORTED_PATCHES.search(patch.type):
            unsupported.append(f"{patch.name} ({patch.type})")
    for types in condition_types:
        unsupported += [f"{name} ({kind})" for name, kind in types.items() if _UNSUPPORTED_CONDITIONS.fullmatch(kind)]
    return unsupported


def classify(
    mesh: LocalMesh, velocity_types: Mapping[str, str], pressure_types: Mapping[str, str], flow: Floats
) -> VelocityConditions:
    """`flow` is the mean and the modes, each times its RMS amplitude, on the boundary and behind it.

    Its shape is (2, ghosts, 3, r + 1): the values of the ghosts, then those of their cells.
    """
    misfits = _misfits(mesh, flow)
    energy = np.einsum("sfck,sfck->f", flow, flow)
    # Rounding makes a steady value look unsteady, by a few units in the last place.
    misfits[_FIXED] = np.maximum(misfits[_FIXED] - 1e-12 * energy, 0.0)
    on_patch = np.flatnonzero(mesh.boundary.patches >= 0)
    totals = np.zeros((len(mesh.patches), 4))
    np.add.at(totals, mesh.boundary.patches[on_patch], np.vstack([misfits, energy]).T[on_patch])
    totals = mesh.comm.sum(totals)
    kinds = np.full(mesh.halo.size, -1)
    shares = np.ones(len(kinds))
    notes = []
    unsteady = []
    for number, patch in enumerate(mesh.patches):
        faces = mesh.boundary.patches == number
        name = velocity_types[patch.name]
        if name not in _VELOCITY_KINDS and _SWITCHING.fullmatch(name):
            kinds[faces] = np.argmin(misfits[:_SLIP, faces], axis=0)
            continue
        kind = _VELOCITY_KINDS.get(name, _kind_by_values(totals[number], pressure_types.get(patch.name)))
        if name not in _VELOCITY_KINDS and totals[number, 3] > 0:
            notes.append(f"Patch {patch.name}: going by its values, {name} is taken as {_KIND_NAMES[kind]}.")
        if kind == _FIXED and totals[number, _FIXED] > 1e-8 * totals[number, 3]:
            unsteady.append(patch.name)
        kinds[faces] = kind
        if name == "partialSlip":
            shares[faces] = _slip_shares(unit_normals(mesh)[faces], *flow[:, faces, :, 1:])
            kinds[faces & (shares == 0)] = _FIXED
    return VelocityConditions(kinds, shares, tuple(notes), tuple(unsteady))


def _kind_by_values(totals: Floats, pressure_type: str | None) -> int:
    """Values that vary and follow no cell are prescribed, unless the pressure is."""
    best = int(np.argmin(totals[:3]))
    if totals[best] <= _OBEYED * totals[3] or pressure_type is None:
        return best
    return _FIXED if pressure_type in _FREE_PRESSURE else _FREE


def _slip_shares(normals: Floats, on_face: Floats, in_cell: Floats) -> Floats:
    along = in_cell - normals[:, :, None] * np.einsum("fc,fck->fk", normals, in_cell)[:, None]
    return np.einsum("fck,fck->f", on_face, along) / np.maximum(np.einsum("fck,fck->f", along, along), 1e-300)


def fixed_pressure(mesh: LocalMesh, pressure_types: Mapping[str, str], velocity: VelocityConditions) -> Ints:
    """The ghosts on which p is prescribed. Where its type does not tell, it is wherever the velocity is free.

    On a sliding interface, the other side prescribes it.
    """
    fixed = np.zeros(mesh.halo.size, bool)
    for number, patch in enumerate(mesh.patches):
        faces = mesh.boundary.patches == number
        kind = pressure_types.get(patch.name)
        if patch.name in mesh.sliding_patches:
            fixed[faces] = True
        elif kind not in _FREE_PRESSURE:
            fixed[faces] = (kind in FIXED_PRESSURE) | (velocity.kinds[faces] == _FREE)
    return np.flatnonzero(fixed)


def _misfits(mesh: LocalMesh, flow: Floats) -> Floats:
    """For each kind of condition and each ghost, the mean squared distance of the values from obeying it."""
    on_face, in_cell = flow
    normals = unit_normals(mesh)
    jump = on_face - in_cell
    slip = jump + normals[:, :, None] * np.einsum("fc,fck->fk", normals, in_cell)[:, None]
    return np.array([np.einsum("fck,fck->f", gap, gap) for gap in (on_face[:, :, 1:], jump, slip)])
