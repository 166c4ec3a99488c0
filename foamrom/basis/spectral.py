"""Spectral POD and dynamic mode decomposition, from the inner products of evenly spaced samples alone.

Each mode comes out as a combination of the snapshots, which one more pass over the files turns into a field.
SPOD is that of Towne, Schmidt and Colonius (2018). DMD is Schmid's (2010), centred as by Hirsh et al. (2020).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, compress

import numpy as np
from scipy.special import gammaincinv

from foamrom.arrays import Bools, Floats, Ints
from foamrom.basis.pod import spectrum
from foamrom.basis.tuning import ROUNDING_NOISE
from foamrom.errors import FoamromError
from foamrom.limits import MAX_MODES
from foamrom.signals.stretches import EvenRecord

SHORTEST_BLOCK = 4
#: With fewer periods in a block, the window smears each harmonic into the next.
_FEWEST_PERIODS = 3
#: Of the strongest peak's energy. Hamming's window leaks half as much to any other frequency.
_LEAKAGE = 1e-4
#: Of the first singular value. Weaker directions would only let DMD fit the solver's tolerance.
_WEAKEST_DIRECTION = 1e-4
#: DMD takes the first of these many samples in a row with which its confirmed waves hold this share of the energy.
_IN_A_ROW, _EXPLAINED = (32, 16, 8, 4, 2), 0.98


@dataclass(frozen=True, eq=False)
class Wave:
    """The real part of field × exp((growth rate + 2πi frequency) (t − time))."""

    frequency: float
    growth_rate: float
    time: float
    #: Its mean square, in the record.
    energy: float
    #: Complex. They make the field from all snapshots, and sum to zero.
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Spod:
    record: EvenRecord
    block: int
    starts: Ints  # Of the blocks, among the samples.
    #: One-sided, and such that a wave at one of the frequencies has its mean square: (frequencies, blocks).
    energies: Floats
    #: The modes as combinations of the blocks' transforms: (frequencies, blocks, modes).
    vectors: np.ndarray

    @property
    def frequencies(self) -> Floats:
        return np.arange(len(self.energies), dtype=float) / (self.block * self.record.step)

    @property
    def confidence(self) -> list[float]:
        """The factors between which the true energy of a random flow lies, 95 times in 100."""
        return (len(self.starts) / gammaincinv(len(self.starts), [0.975, 0.025])).tolist()

    def peaks(self) -> list[int]:
        """The numbers of the frequencies at which the first mode has one, strongest first. Never none."""
        first = self.energies[:, 0]
        is_peak = (first[1:] > first[:-1]) & (first[1:] >= np.append(first[2:], 0.0))
        found = 1 + np.flatnonzero(is_peak & (first[1:] > _LEAKAGE * first.max()))
        return found[np.argsort(-first[found])].tolist() or [1 + int(first[1:].argmax())]

    def wave(self, frequency: int, mode: int) -> Wave:
        """By their numbers. It has the size of its energy, and the phase that it has as a block begins."""
        vector = self.vectors[frequency, :, mode]
        block = _first_sizeable(np.abs(vector))
        factors = vector * np.exp(-1j * np.angle(vector[block])) / np.sqrt(len(vector))
        transform = _window(self.block) * np.exp(-2j * np.pi * frequency * np.arange(self.block) / self.block)
        weights = np.zeros(len(self.record.times), complex)
        for start, factor in zip(self.starts, factors, strict=True):
            weights[start : start + self.block] += factor * transform
        return Wave(
            float(self.frequencies[frequency]),
            0.0,
            float(self.record.times[self.starts[block]]),
            float(self.energies[frequency, mode]),
            self.record.of_snapshots(_sides(self.block)[frequency] * weights),
        )


def spod(record: EvenRecord, products: Floats, block: int) -> Spod:
    """From the record's `products`, by Welch's blocks of so many samples, which overlap by half."""
    starts = np.concatenate([np.arange(at.start, at.stop - block + 1, block // 2) for at in record.stretches])
    if not len(starts):
        longest = max(record.lengths)
        raise FoamromError(f"-block is {block}, but at most {longest} snapshots follow each other. Give no more.")
    samples = starts[:, None] + np.arange(block)
    window = _window(block)
    numbers = np.arange(block // 2 + 1)
    transforms = window * np.exp(-2j * np.pi * np.outer(numbers, np.arange(block)) / block)
    matrices = np.zeros((len(numbers), len(starts), len(starts)), complex)
    for number, rows in enumerate(samples):
        halfway = np.fft.rfft(window[:, None] * products[rows], axis=0).conj()
        # `eigh` reads the lower triangle alone.
        matrices[:, number, : number + 1] = np.einsum("fbn,fn->fb", halfway[:, samples[: number + 1]], transforms)
    energies, vectors = np.linalg.eigh(matrices / len(starts))
    return Spod(record, block, starts, _sides(block)[:, None] * np.maximum(energies[:, ::-1], 0.0), vectors[..., ::-1])


def default_block(lengths: Sequence[int], per_period: float) -> int:
    """A whole number of periods, so that a cycle's harmonics fall on the frequencies, and about as many as blocks.

    A longer record thus buys both finer frequencies and surer energies. At least half of it lies in stretches that
    hold a block. Their `lengths` and the period count samples.
    """
    rising = sorted(lengths)
    room = rising[np.searchsorted(np.cumsum(rising), sum(lengths) / 2, side="right")]
    periods = max(round(np.sqrt(2 * sum(lengths) / per_period)), _FEWEST_PERIODS)
    periods = min(periods, int((room + 1) / per_period))
    return max(2 * min(round(periods * per_period / 2) or room, room // 2), SHORTEST_BLOCK)


def _window(block: int) -> Floats:
    window = np.hamming(block)
    return window / window.sum()


def _sides(block: int) -> Floats:
    """For each frequency, 2 if it stands for its negative too."""
    return np.where(2 * np.arange(block // 2 + 1) % block, 2.0, 1.0)


def _first_sizeable(sizes: Floats) -> int:
    """Rounding could tip which is the largest."""
    return int(np.argmax(sizes >= 0.37 * sizes.max()))


@dataclass(frozen=True, eq=False)
class Dmd:
    rank: int
    #: How many samples make a state.
    in_a_row: int
    #: One for each real eigenvalue and each complex pair, strongest first.
    waves: list[Wave]
    #: For each, how far the two halves of the record put its growth rate and its 2π × frequency from it, in 1/s.
    uncertainties: list[float]
    #: For each, whether that is less than a radian over the whole record.
    are_confirmed: list[bool]

    @property
    def confirmed_energy(self) -> float:
        return sum(wave.energy for wave in compress(self.waves, self.are_confirmed))

    def nearest(self, frequency: float, reach: float) -> int:
        """The number of the strongest wave within `reach` of the frequency, or else of the nearest."""
        return int(np.argmin([max(abs(wave.frequency - frequency), reach) for wave in self.waves]))


def dmd(record: EvenRecord, products: Floats, rank: int | None = None) -> Dmd:
    """The best rule x' = A x + b from each sample to the next, in the leading POD modes. Each run has its own b.

    Without b, the flow's mean would have to be a mode. Taking it off first would bend the growth rates.
    """
    before = _followed(record, 1)
    centred = record.about_means(record.about_means(products[np.ix_(before, before)], before).T, before)
    squares, vectors = spectrum(centred, MAX_MODES)
    squares = squares[: len(before) - len(np.unique(record.run_numbers))]
    available = int(np.count_nonzero(squares > ROUNDING_NOISE * squares.sum()))
    if not available:
        raise FoamromError("The snapshots that are used are all alike. Give other times, or '-startUp keep'.")
    if rank and rank > available:
        raise FoamromError(f"-rank is {rank}, but the snapshots hold only {available} directions. Give no more.")
    count = rank or min(_default_rank(squares, centred, _progress(record, before) < 0.75), available, MAX_MODES)
    modes = np.zeros((len(products), count))
    modes[before] = record.about_means(vectors[:, :count] / np.sqrt(squares[:count]), before)
    states = products @ modes
    plain = _fit(record, states, modes, np.eye(count), 1)
    # A standing wave has one shape, and a pulsing flow fewer shapes than harmonics. One sample then does not tell
    # the next, but a few in a row do.
    lengths = [n for n in _IN_A_ROW if n * count <= 2 * MAX_MODES and 2 * len(_followed(record, n)) > len(before)]
    results = chain([plain], (_fit_rows(record, states, modes, length) for length in lengths if not rank))
    needed = _EXPLAINED * np.trace(products) / len(products)
    return next((result for result in results if result.confirmed_energy > needed), plain)


def _followed(record: EvenRecord, steps: int) -> Ints:
    """The known samples that so many known ones follow in their stretch."""
    is_followed = record.is_known & np.append(record.is_known[1:], False)
    is_followed[[at.stop - 1 for at in record.stretches]] = False
    return np.flatnonzero(np.all([np.roll(is_followed, -step) for step in range(steps)], axis=0))


def _progress(record: EvenRecord, samples: Ints) -> Floats:
    """How far each lies among those of its run, from 0 to 1."""
    runs = record.run_numbers[samples]
    return (np.arange(len(runs)) - np.searchsorted(runs, runs)) / np.bincount(runs)[runs]


def _fit_rows(record: EvenRecord, states: Floats, modes: Floats, length: int) -> Dmd:
    """With states that hold so many samples in a row: time delays, as in Hankel DMD."""
    rows = np.hstack([np.roll(states, -step, axis=0) for step in range(length)])
    whole = _followed(record, length)
    _, sizes, directions = np.linalg.svd(record.about_means(rows[whole], whole), full_matrices=False)
    leading = directions[sizes > _WEAKEST_DIRECTION * sizes[0]][: min(MAX_MODES, len(whole) // 3 or 1)].T
    return _fit(record, rows @ leading, modes, leading[: states.shape[1]], length)


def _fit(record: EvenRecord, states: Floats, modes: Floats, to_modes: Floats, in_a_row: int) -> Dmd:
    """`to_modes` turns a state into the coefficients of the orthonormal `modes`."""
    before = _followed(record, in_a_row)
    has_state = np.isin(np.arange(len(states)), [before, before + 1])
    values, shapes = np.linalg.eig(_rule(record, states, before))
    coefficients = np.linalg.lstsq(shapes, states.T)[0]
    shapes = to_modes @ shapes
    sizes = np.maximum(np.linalg.norm(shapes, axis=0), 1e-300)
    waves = [
        _wave(record, complex(value), modes @ shape / size, series * size, has_state)
        for value, shape, series, size in zip(values, shapes.T, coefficients, sizes, strict=True)
        if value.imag >= 0
    ]
    waves.sort(key=lambda wave: -wave.energy)
    exponents = np.array([wave.growth_rate + 2j * np.pi * wave.frequency for wave in waves])
    # With enough modes, waves fit any record closely. Only those of the flow itself are found twice.
    is_early = _progress(record, before) < 0.5
    halves = (np.linalg.eigvals(_rule(record, states, before[half])) for half in (is_early, ~is_early))
    distances = [np.abs(exponents[:, None] - _logarithm(of_half) / record.step).min(axis=1) for of_half in halves]
    uncertainties = np.max(distances, axis=0)
    are_confirmed = uncertainties * record.step * len(before) < 1
    return Dmd(states.shape[1], in_a_row, waves, uncertainties.tolist(), are_confirmed.tolist())


def _rule(record: EvenRecord, states: Floats, before: Ints) -> Floats:
    """A, from these samples and the ones that follow them."""
    now, then = (record.about_means(states[at], at) for at in (before, before + 1))
    return np.linalg.lstsq(now, then, rcond=ROUNDING_NOISE**0.5)[0].T


def _logarithm(values: np.ndarray) -> np.ndarray:
    """Of the one in each complex pair that has a positive frequency."""
    return np.log(np.maximum(np.abs(values), 1e-300)) + 1j * np.abs(np.angle(values))


def _default_rank(squares: Floats, products: Floats, is_early: Bools) -> int:
    """The directions that are not faint. Unless these end abruptly, they must be neither noise nor chance.

    What the early samples' directions miss of the later ones is the share of the energy that is left to chance.
    """
    sizes = np.sqrt(squares)
    count = int(np.count_nonzero(sizes > _WEAKEST_DIRECTION * sizes[0]))
    if count < len(sizes) and sizes[count] < 0.1 * sizes[count - 1]:
        return count
    # Gavish and Donoho's threshold lies between 1.4 and 2.9 medians, by the shape of the data.
    above_noise = int(np.count_nonzero(sizes > 2 * np.median(sizes)))
    early, vectors = spectrum(products[np.ix_(is_early, is_early)], MAX_MODES)
    known = min(int(np.count_nonzero(early > ROUNDING_NOISE * early.sum())), MAX_MODES)
    held = np.sum((products[np.ix_(~is_early, is_early)] @ vectors[:, :known]) ** 2 / early[:known])
    foreseen = held / (np.diag(products)[~is_early].sum() or 1.0)
    general = 1 + int(np.count_nonzero(np.cumsum(squares) < foreseen * squares.sum()))
    return min(count, max(min(above_noise, general), 2))


def _wave(record: EvenRecord, value: complex, weights: np.ndarray, series: np.ndarray, is_known: Bools) -> Wave:
    """In each stretch, the mode's coefficient is fitted by a constant and the powers of its eigenvalue."""
    exponent = complex(_logarithm(np.array(value)))
    fits = [_fit_powers(exponent, series[at], is_known[at]) for at in record.stretches]
    firsts, squares = map(np.array, zip(*fits, strict=True))
    stretch = _first_sizeable(squares / record.lengths)
    sides = 2 if value.imag else 1
    return Wave(
        exponent.imag / (2 * np.pi * record.step),
        exponent.real / record.step,
        float(record.times[record.stretches[stretch].start]),
        float(sides * squares.sum() / is_known.sum()),
        record.of_snapshots(sides * firsts[stretch] * weights),
    )


def _fit_powers(exponent: complex, series: np.ndarray, is_known: Bools) -> tuple[complex, float]:
    """The fit's first value less its constant, and its summed squares about its mean."""
    steps = np.flatnonzero(is_known)
    if not len(steps):
        return 0.0, 0.0
    # Counted from where they are largest, so that they cannot overflow.
    level = max(exponent.real, 0.0) * steps[-1]
    powers = np.exp(exponent * steps - level)
    shape = powers - powers.mean()
    size = np.vdot(shape, shape).real
    factor = np.vdot(shape, series[steps]) / (size or 1.0)
    return complex(factor * np.exp(-level)), float(abs(factor) ** 2 * size)
