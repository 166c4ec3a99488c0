"""The inputs that the runs drive: from a name to what is varied, what it did in the case, and over which range."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from foamrom.arrays import Floats
from foamrom.errors import FoamromError, UsageError
from foamrom.model.waveform import Waveform
from foamrom.openfoam.names import VELOCITY
from foamrom.openfoam.running.drives import Drive, PatchState, choose_drive, matching_drive
from foamrom.openfoam.running.scalar_drives import ScalarDrive
from foamrom.openfoam.setup.force_settings import match_patches
from foamrom.workflow.excitation.runs import require_drivable
from foamrom.workflow.excitation.scalars import require_no_lost_scalar, scalar_drive, scalar_history
from foamrom.workflow.excitation.start import Start
from foamrom.workflow.excitation.zones import walls_on_the_shaft, within_zones, zone_drive
from foamrom.workflow.preparation.waveforms import OnPatch, recorded_inputs

# An input has stopped varying if the last third of the record holds less than this share of its range.
_STOPPED = 0.02
# A record that goes beyond its last cycle by more than this share of it has a start-up, which is not the input's range.
_START_UP = 0.2
# Unasked, a machine's steady speed and inflow vary by this share either way. Much more would stall a pump.
_USUAL_SHARE = 0.15


@dataclass(frozen=True)
class Wish:
    """What the user has said of one input."""

    name: str
    amplitude: float | None = None
    ends: Sequence[float] | None = None


@dataclass(frozen=True, eq=False)
class DrivenInput:
    wish: Wish
    drive: Drive
    #: The case's times, and the drive's value at each.
    times: Floats
    history: Floats
    #: That value between the snapshots too, and its cycle if it has one.
    record: Waveform
    #: What moves with it, each by so much for a unit of it.
    followers: tuple[tuple[Drive, float], ...] = ()

    @property
    def still_varies(self) -> bool:
        return _still_varies(self.times, self.history, self.record)

    def covered(self) -> tuple[float, float]:
        times = np.union1d(self.times, np.clip(self.record.times, *self.times[[0, -1]]))
        values = self.record(times)
        if cycle := self.record.period:
            last = values[times >= times[-1] - cycle]
            values = last if np.ptp(values) > (1 + _START_UP) * np.ptp(last) else values
        return float(values.min()), float(values.max())

    def centre_and_reach(self) -> tuple[float, float]:
        """An amplitude counts down from the input's highest value and up from its lowest: if it is steady, the same."""
        amplitude = self.wish.amplitude
        if amplitude and not self.still_varies:
            return self.drive.centre, amplitude
        low, high = self.wish.ends or self.covered()
        return (low + high) / 2, max((high - low) / 2, (amplitude or 0.0) - (high - low) / 2)

    def moves(self, values: Floats) -> list[tuple[Drive, Floats]]:
        changes = values - self.drive.centre
        return [(self.drive, values), *((drive, drive.centre + factor * changes) for drive, factor in self.followers)]


def find_drive(start: Start, patch: str, direction: Sequence[float] | None, state: PatchState | None = None) -> Drive:
    """For the patch as it is at the start, or in another `state`."""
    state = state or start.patch_state(patch)
    try:
        drive = within_zones(start, choose_drive(state, start.stream(), direction), state)
    except ValueError as error:
        raise FoamromError(f"{start.case.path}: patch {patch} cannot be driven, as {error}.") from None
    require_drivable(start, drive)
    return drive


def named_drive(start: Start, name: str) -> Drive:
    """For a patch, PATCH_FIELD or a source, as it is at the start. Its table may be written anew as the run goes on."""
    if zone_drive(start, name):
        raise FoamromError(
            f"{start.case.path}: the speed of the zone {name} cannot be changed while the solver is in the loop. Drive "
            "a patch, or try the speed on the model with foamrom reconstruct -inputs."
        )
    if drive := _scalar_drive(start, name):
        return drive
    if (drive_on_patch := find_drive(start, name, None)).is_held:
        raise FoamromError(f"{start.case.path}: patch {name} takes no table under SRF, so no law can drive it.")
    return drive_on_patch


def _scalar_drive(start: Start, name: str) -> ScalarDrive | None:
    """None for an input of the flow, which goes first where a patch has the same name."""
    patches = start.reader.mesh.patches
    of_flow = [one.name for one in start.findings.signals if not one.quantity]
    if name in of_flow or match_patches([name], patches):
        return None
    if drive := scalar_drive(start, name):
        require_drivable(start, drive)
    elif re.sub(r"_[xyz]$", "", name) not in [patch.name for patch in patches]:
        require_no_lost_scalar(start, name)
    return drive


def driven_inputs(start: Start, wishes: Sequence[Wish], direction: Sequence[float] | None) -> list[DrivenInput]:
    """Without `wishes`, those that vary in the case, unless they have only set off a flow that swings by itself."""
    signals = start.findings.signals
    times = np.array([time.value for time in start.case.times])
    still_vary = (_still_varies(times, signal.values, _record(start, signal, signal.values)) for signal in signals)
    if not wishes and start.own_period and not any(still_vary):
        return []
    wishes = wishes or [Wish(one.name) for one in signals]
    inputs = [
        _of_zone(start, times, wish) or _of_scalar(start, times, wish) or _on_patch(start, times, wish, direction)
        for wish in wishes
    ]
    inputs = list(map(_with_usual_amplitude, inputs)) if start.item.rotating_zones else inputs
    for number, item in enumerate(inputs):
        if not (item.wish.amplitude or item.wish.ends or np.ptp(item.history)):
            raise UsageError(f"{item.wish.name} does not vary in the case. Give its -amplitude or its -range.")
        for earlier in inputs[:number]:
            _require_apart(earlier, item)
    names = {item.drive.name for item in inputs}
    return [
        replace(item, followers=tuple(pair for pair in item.followers if pair[0].name not in names)) for item in inputs
    ]


def _with_usual_amplitude(item: DrivenInput) -> DrivenInput:
    """A speed that was only ramped up has not told its range."""
    drive = item.drive
    if item.wish.amplitude or item.wish.ends or item.still_varies or not (drive.is_inflow and drive.field == VELOCITY):
        return item
    return replace(item, wish=replace(item.wish, amplitude=_USUAL_SHARE * abs(drive.centre) or None))


def _record(start: Start, item: OnPatch, values: Floats) -> Waveform:
    return recorded_inputs(start.case, [item], values[:, None], start.own_period).waveforms[0]


def _still_varies(times: Floats, values: Floats, record: Waveform) -> bool:
    """As against an input that was only ramped up, or gave the flow a kick."""
    late = values[times >= times[-1] - np.ptp(times) / 3]
    return bool(np.ptp(late) > _STOPPED * np.ptp(values) or record.period)


def _require_apart(first: DrivenInput, second: DrivenInput) -> None:
    """Only the components of a uniform velocity can share a patch."""
    directions = first.drive.direction, second.drive.direction
    are_components = directions[0] and directions[1] and abs(np.dot(directions[0], directions[1])) < 1e-6
    if first.drive.name == second.drive.name and not are_components:
        raise UsageError(
            f"{first.wish.name} and {second.wish.name} are both on patch {first.drive.patch}, which one table cannot "
            f"drive so. Give -patch {first.drive.patch} alone, or train on runs of your own."
        )


def _of_zone(start: Start, times: Floats, wish: Wish) -> DrivenInput | None:
    """It goes first where a patch has the same name."""
    if not (drive := zone_drive(start, wish.name)):
        return None
    history = drive.zone.speeds(times)
    signal = next((signal for signal in start.findings.signals if signal.name == wish.name), None)
    followers = dict.fromkeys(walls_on_the_shaft(start, drive))
    followers |= dict.fromkeys(patch for patch, _ in (signal.followers if signal else ()))
    pairs = []
    for patch in followers:
        follower, values = _drive_and_history(start, patch, None, patch)
        factor = np.polyfit(history, values, 1)[0] if signal else np.sign(follower.centre / drive.centre)
        pairs.append((follower, float(factor)))
    return DrivenInput(wish, drive, times, history, _record(start, drive, history), tuple(pairs))


def _of_scalar(start: Start, times: Floats, wish: Wish) -> DrivenInput | None:
    if not (drive := _scalar_drive(start, wish.name)):
        return None
    history = scalar_history(start, drive)
    followers = tuple(
        (named_drive(start, f"{patch}_{drive.field}"), factor)
        for signal in start.findings.signals
        for patch, factor in (signal.followers if signal.name == drive.name else ())
    )
    return DrivenInput(wish, drive, times, history, _record(start, drive, history), followers)


def _on_patch(start: Start, times: Floats, wish: Wish, direction: Sequence[float] | None) -> DrivenInput:
    """The name is that of an input that the case shows, of a patch, or of a component of a patch's velocity."""
    signal = next((signal for signal in start.findings.signals if signal.name == wish.name), None)
    patch = signal.patch if signal else wish.name
    patches = start.reader.mesh.patches
    names = [one.name for one in patches]
    zones = [zone.name for zone in start.item.rotating_zones]
    if zones and not match_patches([patch, re.sub("_[xyz]$", "", patch)], patches):
        raise FoamromError(
            f"{start.case.path}: has no input {patch}. Give a rotating zone ({', '.join(zones)}), or a patch "
            f"({', '.join(one.name for one in patches if not one.is_constraint)})."
        )
    if patch not in names and (component := re.fullmatch(r"(.+)_([xyz])", patch)) and component[1] in names:
        patch = component[1]
        direction = np.eye(3)["xyz".index(component[2])].tolist()
    drive, history = _drive_and_history(start, patch, direction, wish.name)
    followers = []
    for name, _ in signal.followers if signal and np.ptp(history) else ():
        follower, values = _drive_and_history(start, name, None, name)
        followers.append((follower, float(np.polyfit(history, values, 1)[0])))
    return DrivenInput(wish, drive, times, history, _record(start, drive, history), tuple(followers))


def _drive_and_history(start: Start, patch: str, direction: Sequence[float] | None, name: str) -> tuple[Drive, Floats]:
    last = start.patch_state(patch)
    signals = [one for one in start.findings.signals if last.patch.name in (one.patch, *dict(one.followers))]
    signals = [one for one in signals if not one.quantity]
    if not signals:
        drive = find_drive(start, patch, direction, last)
        return drive, np.full(len(start.case.times), drive.centre)
    if signals[0].field != VELOCITY:
        return find_drive(start, patch, direction, last), signals[0].values
    # The patch's velocities are linear in these signals, so a few snapshots tell them at all times.
    design = np.column_stack([np.ones(len(start.case.times)), *(one.values for one in signals)])
    picked = np.unique([*design.argmin(axis=0), *design.argmax(axis=0), *np.linspace(0, len(design) - 1, 5, dtype=int)])
    states = [start.patch_state(patch, (start.case, start.case.times[number])) for number in picked]
    inverse = np.linalg.pinv(design[picked] / np.abs(design).max(axis=0)) / np.abs(design).max(axis=0)[:, None]
    # In a pause, the patch shows neither its direction nor its profile.
    strongest = max(states, key=lambda state: float(np.linalg.norm(state.velocities)))
    own = [number for number, one in enumerate(signals, 1) if one.name == name or len(signals) == 1]
    matching = None
    if own and not direction:
        changes = np.tensordot(inverse[own], [state.velocities for state in states], 1)
        try:
            matching = matching_drive(strongest, start.stream(), changes)[0]
        except ValueError:
            if name != patch:
                raise FoamromError(
                    f"{start.case.path}: the input {name} changes the shape of the profile on patch {patch}, which one "
                    f"table cannot. -patch {patch} scales its strongest profile. Or train on runs of your own."
                ) from None
    drive = matching or find_drive(start, patch, direction, strongest)
    require_drivable(start, drive)
    history = design @ inverse @ [drive.measure(state) for state in states]
    drive = drive.continuing(last)
    is_steady = np.ptp(history) < 1e-4 * np.abs(strongest.velocities).max() and drive.direction
    return drive, np.full(len(history), drive.centre) if is_steady else history
