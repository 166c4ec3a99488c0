"""Signals that make a flow visit the states that later inputs will lead it to. Time counts in the flow's periods."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.linalg import hadamard
from scipy.special import expit, logit

from foamrom.arrays import Floats
from foamrom.model.waveform import Waveform

#: In multiples of the flow's own frequency. An actuator works around that frequency; a change of the whole inflow
#: that is as fast would only shake the fluid as one block.
ACTUATOR_BAND = (0.1, 1.7)
INFLOW_BAND = (0.03, 0.8)
#: A scalar's input covers both, and so many waves in the time that the scalar takes to answer. It keeps up with the
#: first, and the second leaves steep fronts in it.
RESPONSE_BAND = (0.08, 4.0)
#: The kinds of signal, which take turns. An input that has a waveform in the case gets the second set.
KINDS = ("a mix of waves", "a sweep", "held levels")
OWN_KINDS = ("its own waveform, faster", "its own waveform, slower", KINDS[0])
#: A scalar's are not all waves, since it has to be seen to settle.
_OWN_SLOW_KINDS = (OWN_KINDS[0], KINDS[2], KINDS[0])

# So many waves make a mix that does not repeat within a run.
_WAVES = 30
# The levels that a run holds in turn: both signs, large and small.
_LEVELS = (0.85, -0.4, 0.35, -0.85)
# Those for a scalar, which is slow to follow: it reaches each end in two steps.
_SLOW_LEVELS = (0.5, 1.0, -0.4, -1.0)
# Levels that are drawn by chance are held for about so many periods: long enough for a wake to answer.
_HELD_PERIODS = 3.0
# A step to a steady stretch takes this many times less than the shortest wave, which leaves the flow time to settle.
_QUICK_STEP = 2.5
# The rates at which a waveform is played, by kind, and its strengths from one cycle to the next. The strongest cycles
# come in pairs, since the second starts from what the first has left.
_RATES = {OWN_KINDS[0]: (1.1, 1.4), OWN_KINDS[1]: (0.7, 0.9)}
_STRENGTHS = (1.0, 1.0, 0.55, 0.8)
# The knots of a cycle, which round the corners of a table a little, and the samples for each knot.
_KNOTS = 64
_FINER = 8


@dataclass(frozen=True, eq=False)
class Pattern:
    """What an input did in the case, as a curve that repeats. Time 0 is the end of the record."""

    curve: CubicSpline
    #: Whether the record repeats it. Otherwise this is the record, backwards and then forwards.
    is_cycle: bool

    @classmethod
    def of_record(cls, record: Waveform, times: Floats, period: float) -> "Pattern":
        """`times` are those of the snapshots. They, the record and the flow's `period` count in seconds."""
        if record.period:
            knots = np.linspace(0, record.period, _KNOTS + 1)
            values = record(times[-1] + knots)
        else:
            knots = np.linspace(0, 2 * np.ptp(times), 2 * max(len(times) - 1, _KNOTS) + 1)
            values = record(times[0] + np.abs(knots - np.ptp(times)))
        curve = CubicSpline(knots / period, np.append(values[:-1], values[0]), bc_type="periodic")
        return cls(curve, bool(record.period))

    @property
    def length(self) -> float:
        return float(self.curve.x[-1])

    @cached_property
    def samples(self) -> Floats:
        return self.curve(np.linspace(0, self.length, _FINER * len(self.curve.x), endpoint=False))

    def shares(self, times: Floats) -> Floats:
        """From 0 at its lowest to 1 at its highest."""
        return np.clip((self.curve(times) - self.samples.min()) / np.ptp(self.samples), 0, 1)

    def frequency(self, share: float) -> float:
        """That up to which this share of its variance lies."""
        power = np.cumsum(np.abs(np.fft.rfft(self.samples)[1:]) ** 2)
        return float(1 + np.searchsorted(power, share * power[-1])) / self.length

    @property
    def top_frequency(self) -> float:
        """The highest that counts, when it is played fastest."""
        return self.frequency(0.995) * _RATES[OWN_KINDS[0]][1]


@dataclass(frozen=True)
class Focus:
    """The part of an input's range, and of its frequencies, to which a signal keeps. Both are shares of the whole."""

    levels: tuple[float, float] = (0.0, 1.0)
    frequencies: tuple[float, float] = (0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Excitation:
    """The signals that one input may be given: up to `reach` either way of `centre`, from its `last` value on."""

    centre: float
    reach: float
    last: float
    band: tuple[float, float]
    pattern: Pattern | None = None
    #: The time that a scalar takes to answer. With one, every octave of the band gets the same, and levels last longer.
    response: float = 0.0

    @property
    def ends(self) -> tuple[float, float]:
        return self.centre - self.reach, self.centre + self.reach

    @property
    def kinds(self) -> tuple[str, ...]:
        if not self.pattern:
            return KINDS
        return _OWN_SLOW_KINDS if self.response else OWN_KINDS

    def stepped(self, times: Floats, shares: Sequence[float]) -> Floats:
        """Steady at each of these `shares` of its reach in turn, after a quick step."""
        steps = _held(times, np.array(shares) * self.reach + self.centre - self.last, _QUICK_STEP * self.band[1])
        return self.last + steps

    def drawn_level(self, seed: int, focus: Focus | None = None) -> float:
        """For a whole run. It keeps away from the middle, where hardly anything would change."""
        random = np.random.default_rng(seed)
        share = random.choice([-1, 1]) * random.uniform(0.3, 1.0)
        return float(np.interp(share, (-1, 1), np.interp((focus or Focus()).levels, (0, 1), self.ends)))

    def signal(self, kind: str, times: Floats, seed: int, clock_seed: int, focus: Focus | None = None) -> Floats:
        """Without a `focus`, its sweep and its levels are the standard ones. With one, they are drawn by chance.

        Waveforms with the same `clock_seed` keep in step with each other.
        """
        onset = _onset(times * self.band[1])
        if self.pattern is None and focus is None and not self.response:
            shares = training_signal(KINDS.index(kind), times, self.band, seed)
            return self.centre + self.reach * shares + (self.last - self.centre) * (1 - onset)
        is_standard = focus is None
        focus = focus or Focus()
        if self.pattern and kind in _RATES:
            shares = _replayed(self.pattern, _RATES[kind], times, self.band, seed, clock_seed)
        else:
            lowest, highest = np.interp(focus.frequencies, (0, 1), self.band)
            if self.response:
                held = None if is_standard else max(_HELD_PERIODS, self.response)
                shares = _slow_signal(kind, times, (lowest, highest), self.band[1], held, seed)
            else:
                shares = _drawn_signal(kind, times, (lowest, highest), self.band[1], seed)
        wanted = np.interp(shares, (-1, 1), np.interp(focus.levels, (0, 1), self.ends))
        # A cycle goes on as it would have, so that not even its slope jumps.
        unchanged = np.full(len(times), self.last)
        if self.pattern and self.pattern.is_cycle:
            unchanged += self.pattern.curve(times) - self.pattern.curve(0.0)
        return unchanged + onset * (wanted - unchanged)


def corners(count: int) -> list[tuple[float, ...]]:
    """Of the range of so many inputs, as shares of their reach: enough to tell each one's effect from the others'."""
    if count == 1:
        return [(1.0,), (-0.5,), (-1.0,), (0.5,)]
    signs = hadamard(2 ** count.bit_length(), float)[:, 1 : 1 + count]
    return list(map(tuple, signs.tolist()))


def pattern_band(pattern: Pattern, band: tuple[float, float]) -> tuple[float, float]:
    """Widened to the frequencies at which the waveform is strong. Its weaker harmonics come with its own shape."""
    return band[0], max(band[1], pattern.frequency(0.9) * _RATES[OWN_KINDS[0]][1])


def training_signal(kind: int, times: Floats, band: tuple[float, float], seed: int) -> Floats:
    """From -1 to 1, smooth, and 0 at the start. The kinds take turns: a mix of waves, a sweep, and held levels.

    A mix alone never holds a level or a frequency long enough for the wake to lock on to it.
    """
    random = np.random.default_rng(seed)
    mix = _mix(times, band, random)
    if kind % 3 == 0:
        signal = 0.6 * mix
    elif kind % 3 == 1:
        signal = 0.85 * np.sin(_swept_angle(times, band[::-1] if seed % 2 else band)) + 0.15 * mix
    else:
        signal = _held(times, random.choice([-1, 1]) * np.array(_LEVELS), band[1]) + 0.12 * mix
    return _bent(signal, _onset(times * band[1]))


def _drawn_signal(kind: str, times: Floats, band: tuple[float, float], quickness: float, seed: int) -> Floats:
    """As a training signal, but no two are alike."""
    random = np.random.default_rng(seed)
    mix = _mix(times, band, random)
    if kind == KINDS[0]:
        return _bent(0.6 * mix / mix.std())
    if kind == KINDS[1]:
        angle = _swept_angle(times, band[:: random.choice([-1, 1])]) + 2 * np.pi * random.random()
        return _bent(random.uniform(0.7, 1.0) * np.sin(angle) + 0.15 * mix)
    return _bent(_held(times, _drawn_levels(times[-1] / _HELD_PERIODS, random), quickness) + 0.08 * mix)


def _slow_signal(
    kind: str, times: Floats, band: tuple[float, float], quickness: float, held: float | None, seed: int
) -> Floats:
    """As a training signal, over a band of many octaves. With a time to hold them for, its levels are drawn."""
    random = np.random.default_rng(seed)
    frequencies = band[0] * (band[1] / band[0]) ** ((np.arange(_WAVES) + random.random(_WAVES)) / _WAVES)
    mix = np.sin(2 * np.pi * (np.outer(times, frequencies) + random.random(_WAVES))).sum(axis=1)
    mix = (mix - mix.mean()) / mix.std()
    if kind == KINDS[0]:
        return _bent(0.6 * mix)
    if kind == KINDS[1]:
        rates = np.geomspace(*band, len(times))[:: random.choice([-1, 1])]
        angle = 2 * np.pi * (cumulative_trapezoid(rates, times, initial=0.0) + random.random())
        return _bent(0.9 * np.sin(angle) + 0.15 * mix)
    levels = _drawn_levels(times[-1] / held, random) if held else random.choice([-1, 1]) * np.array(_SLOW_LEVELS)
    return _bent(_held(times, levels, quickness) + 0.08 * mix)


def _drawn_levels(number: float, random: np.random.Generator) -> Floats:
    count = max(round(number), len(_LEVELS))
    return random.permutation(np.linspace(-1, 1, count) + random.uniform(-0.5, 0.5, count) / count)


def _replayed(
    pattern: Pattern, rates: tuple[float, float], times: Floats, band: tuple[float, float], seed: int, clock_seed: int
) -> Floats:
    """From -1 to 1. Its rate drifts from one of `rates` to the other, and its strength changes from cycle to cycle."""
    clock = np.random.default_rng(clock_seed)
    first, last = clock.permutation(rates) * clock.uniform(0.97, 1.03, 2)
    played = cumulative_trapezoid(np.linspace(first, last, len(times)), times, initial=0.0)
    cycles = played / pattern.length
    if not pattern.is_cycle:
        cycles = played.copy()
        played += clock.random() * pattern.length
    random = np.random.default_rng(seed)
    strengths = np.resize(np.roll(_STRENGTHS, -random.choice([0, 3])), int(cycles[-1]) + 2)
    strengths = np.where(strengths < 1, strengths + random.uniform(-0.1, 0.1, len(strengths)), 1.0)
    strength = strengths[0] + _onset(cycles[:, None] - 0.5 - np.arange(len(strengths) - 1)) @ np.diff(strengths)
    # A weak cycle shrinks towards the level at which the waveform lingers. That wanders, so that the input's value
    # does not tell the phase.
    lingering = np.clip(np.median(pattern.shares(np.linspace(0, pattern.length, 200))), 0.1, 0.9)
    pivot = expit(logit(lingering) + _mix(times, band, random))
    return 2 * (strength * pattern.shares(played) + (1 - strength) * pivot) - 1


def _mix(times: Floats, band: tuple[float, float], random: np.random.Generator) -> Floats:
    """Its RMS value is about 1."""
    frequencies = np.linspace(*band, _WAVES + 1)[:-1] + random.uniform(0, np.ptp(band) / _WAVES, _WAVES)
    return np.sin(2 * np.pi * (np.outer(times, frequencies) + random.random(_WAVES))).sum(axis=1) / np.sqrt(_WAVES / 2)


def _swept_angle(times: Floats, ends: tuple[float, ...]) -> Floats:
    return 2 * np.pi * times * (ends[0] + (ends[1] - ends[0]) * times / (2 * float(times[-1])))


def _held(times: Floats, levels: Floats, quickness: float) -> Floats:
    starts = np.arange(len(levels)) * float(times[-1]) / len(levels)
    return _onset((times[:, None] - starts) * quickness) @ np.diff(levels, prepend=0.0)


def _bent(signal: Floats, factor: Floats | float = 1.0) -> Floats:
    """This bends the peaks over smoothly, and leaves smaller values almost as they are."""
    return factor * signal / (1 + signal**8) ** (1 / 8)


def _onset(shares: Floats) -> Floats:
    return np.sin(np.pi / 2 * np.clip(shares, 0, 1)) ** 2
