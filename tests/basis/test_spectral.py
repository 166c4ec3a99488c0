"""SPOD and DMD on arrays: against exact waves, and against PySPOD and PyDMD."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from foamrom.basis.spectral import default_block, dmd, spod
from foamrom.errors import FoamromError
from foamrom.signals.stretches import Run, choose_run, even_record

STEP = 0.05
#: Growth rate + 2πi frequency. The first wave is the strongest.
EXPONENTS = np.array([0.0, 0.08, -0.11]) + 2j * np.pi * np.array([0.83, 1.37, 0.31])
PLACES = np.linspace(0, 1, 60)
SHAPES = np.array([size * np.exp(-2j * np.pi * k * PLACES + k * 1j) for k, size in ((1, 1.0), (2, 0.3), (3, 0.2))])
EVEN = STEP * np.arange(1, 201)


def waves(times, exponents=EXPONENTS, mean=300.0):
    return mean + (np.exp(np.outer(times, exponents)) @ SHAPES[: len(exponents)]).real


def random_flow(count, seed=0):
    """Twelve noisy resonators of falling strength, and white noise."""
    rng = np.random.default_rng(seed)
    poles = 0.93 * np.exp(1j * np.linspace(0.25, 0.8, 12))
    series = [lfilter([1], [1, -pole], rng.standard_normal(count + 200))[200:] for pole in poles]
    shapes = np.random.default_rng(99).standard_normal((12, 2 * len(PLACES))).view(complex)
    return 5 + (np.transpose(series) * 0.7 ** np.arange(12) @ shapes).real + 0.01 * rng.standard_normal((count, 60))


def gram_of(snapshots):
    return (snapshots - snapshots[-1]) @ (snapshots - snapshots[-1]).T


def prepared(*runs, chooses=False):
    """From the times and snapshots of each run: the record, its products, and all snapshots."""
    snapshots = np.vstack([values for _, values in runs])
    firsts = np.cumsum([0] + [len(times) for times, _ in runs])
    chosen = [
        choose_run(times, gram_of(values), values[-1] @ values[-1], False, first)
        if chooses
        else Run(first + np.arange(len(times)), times, np.zeros(len(times) - 1, bool), time_scale=1.2)
        for (times, values), first in zip(runs, firsts, strict=False)
    ]
    record = even_record(chosen, len(snapshots))
    return record, record.products(gram_of(snapshots)), snapshots


def misalignment(first, second):
    """The distance of two complex shapes, but for a factor."""
    return np.linalg.norm(first - second * np.vdot(second, first) / np.vdot(second, second)) / np.linalg.norm(first)


def assert_exact(record, products, snapshots, tolerance):
    result = dmd(record, products)
    for wave, exponent, shape in zip(result.waves[:3], EXPONENTS, SHAPES, strict=True):
        assert abs(wave.growth_rate + 2j * np.pi * wave.frequency - exponent) < tolerance
        assert np.abs(wave.weights @ snapshots - shape * np.exp(exponent * wave.time)).max() < 10 * tolerance
    assert all(result.are_confirmed[:3])
    return result


def test_spod_agrees_with_pyspod(tmp_path):
    from pyspod.spod.standard import Standard

    record, products, snapshots = prepared((EVEN, random_flow(200)))
    ours = spod(record, products, 32)
    settings = {"n_dft": 32, "time_step": STEP, "n_space_dims": 1, "n_variables": 1, "overlap": 50, "n_modes_save": 2}
    weights = {"weights": np.ones((60, 1)), "weights_name": "volumes"}
    theirs = Standard(settings | {"savedir": str(tmp_path)}, weights).fit([snapshots[:, :, None].copy()])
    np.testing.assert_allclose(ours.frequencies, theirs.freq, rtol=1e-12)
    np.testing.assert_allclose(ours.energies, theirs.eigs, rtol=1e-6)
    for number in range(17):
        for mode, shape in enumerate(theirs.get_modes_at_freq(number).reshape(60, 2).T):
            wave = ours.wave(number, mode)
            field = wave.weights @ snapshots
            assert misalignment(field, shape) < 1e-6
            assert np.vdot(field, field).real == pytest.approx(wave.energy * (2 if 0 < number < 16 else 1), rel=1e-6)


@pytest.mark.filterwarnings("ignore:Input data condition number")
@pytest.mark.parametrize("rank", [7, 24])
def test_dmd_agrees_with_pydmd(rank):
    from pydmd import DMD

    record, products, snapshots = prepared((EVEN, random_flow(200)))
    ours = dmd(record, products, rank)
    theirs = DMD(svd_rank=rank).fit(*((part - part.mean(axis=0)).T for part in (snapshots[:-1], snapshots[1:])))
    assert len(ours.waves) == np.count_nonzero(theirs.eigs.imag >= 0)
    for wave in ours.waves:
        misses = np.abs(np.log(theirs.eigs + 0j) / STEP / (wave.growth_rate + 2j * np.pi * wave.frequency) - 1)
        assert misses.min() < 1e-6
        assert misalignment(wave.weights @ snapshots, theirs.modes[:, misses.argmin()]) < 1e-6


def test_dmd_finds_steady_growing_and_decaying_waves_with_their_sizes_and_phases():
    result = assert_exact(*prepared((EVEN, waves(EVEN)), chooses=True), 1e-9)
    assert (result.rank, result.in_a_row) == (6, 1)
    assert result.waves[0].energy == pytest.approx(0.5 * len(PLACES), rel=0.01)
    assert result.nearest(1.3, 0.01) == 1 and result.nearest(1.3, 0.5) == 0


def test_dmd_finds_a_plain_decay_and_a_flip_at_every_step():
    snapshots = np.outer(np.exp(-0.4 * EVEN), PLACES) + 0.01 * np.outer((-0.99) ** np.arange(200), PLACES**3) + 7
    decay, flip = dmd(*prepared((EVEN, snapshots))[:2]).waves
    assert (decay.frequency, decay.growth_rate) == pytest.approx((0, -0.4), abs=1e-8)
    assert (flip.frequency, flip.growth_rate) == pytest.approx((0.5 / STEP, np.log(0.99) / STEP))
    np.testing.assert_allclose(decay.weights @ snapshots, np.exp(-0.4 * STEP) * PLACES, atol=1e-8)


def test_dmd_finds_standing_waves_that_share_one_shape():
    times = np.delete(EVEN, [3, *range(100, 110)])
    record, products, snapshots = prepared((times, np.outer(waves(times)[:, 0], PLACES)))
    result = dmd(record, products)
    assert result.in_a_row == 32 and dmd(record, products, rank=1).in_a_row == 1
    for wave, exponent, size in zip(result.waves, EXPONENTS, SHAPES[:, 0], strict=True):
        assert wave.growth_rate + 2j * np.pi * wave.frequency == pytest.approx(exponent)
        np.testing.assert_allclose(wave.weights @ snapshots, size * np.exp(exponent * wave.time) * PLACES, atol=1e-6)


def test_the_default_rank_leaves_noise_out():
    noisy = waves(EVEN[:50]) + 1e-3 * np.random.default_rng(0).standard_normal((50, 60))
    assert assert_exact(*prepared((EVEN[:50], noisy)), 3e-3).rank <= 8


def test_waves_that_only_fit_a_smooth_random_record_are_few_and_uncertain():
    rng = np.random.default_rng(0)
    random = gaussian_filter1d(rng.standard_normal((200, 300)), 3, axis=0) / (1 + np.arange(300))
    snapshots = random + np.outer(np.cos(5 * EVEN), np.eye(300)[-1]) + np.outer(np.sin(5 * EVEN), np.eye(300)[-2])
    record, products, _ = prepared((EVEN, snapshots))
    assert dmd(record, products).rank < 30
    result = dmd(record, products, 30)
    assert result.waves[0].frequency == pytest.approx(5 / (2 * np.pi), rel=1e-3)
    assert result.are_confirmed[0] and sum(result.are_confirmed) <= 2


def test_spod_has_a_cycles_harmonics_with_their_energies_sizes_and_phases():
    exponents = 2j * np.pi * np.array([1.0, 2.0, 3.0])
    record, products, snapshots = prepared((EVEN, waves(EVEN, exponents)))
    result = spod(record, products, default_block(record.lengths, 20))
    assert result.block == 80 and len(result.peaks()) == 3
    for peak, exponent, shape in zip(result.peaks(), exponents, SHAPES, strict=True):
        wave = result.wave(peak, 0)
        assert wave.frequency == pytest.approx(exponent.imag / (2 * np.pi))
        assert wave.energy == pytest.approx(np.vdot(shape, shape).real / 2, rel=1e-3)
        np.testing.assert_allclose(wave.weights @ snapshots, shape * np.exp(exponent * wave.time), atol=3e-3)


def test_the_confidence_band_holds_the_spectrum_of_white_noise():
    times = STEP * np.arange(640)
    noise = np.random.default_rng(1).standard_normal((640, 1))
    record = even_record([Run(np.arange(640), times, np.zeros(639, bool), 1.0)], 640)
    result = spod(record, record.products(gram_of(noise)), 160)
    window = np.hamming(160)
    low, high = np.outer(result.confidence, result.energies[1:-1, 0]) / (2 * window @ window / window.sum() ** 2)
    assert 0.88 < np.mean((low < 1) & (high > 1)) < 1


UNEVEN = {
    "jitter": (EVEN + STEP * np.random.default_rng(0).uniform(-0.3, 0.3, 200), 1e-5),
    "drift": (EVEN * (1 + 0.02 * EVEN), 1e-5),
    "missing snapshots": (np.delete(EVEN, [50, 120, 121]), 1e-9),
    "gap": (np.append(EVEN[:90], EVEN[110:] + 0.013), 1e-9),
    "stray writes": (np.sort(np.append(EVEN, [3.0000001, 6.02])), 1e-9),
    "seldom at first": (np.append(EVEN[:60:5], EVEN[60:]), 1e-9),
}


@pytest.mark.parametrize(("times", "tolerance"), UNEVEN.values(), ids=UNEVEN)
def test_uneven_times(times, tolerance):
    record, products, snapshots = prepared((times, waves(times)), chooses=True)
    assert len(record.times) >= 140 and len(record.notes[0]) >= (tolerance > 1e-9)
    assert_exact(record, products, snapshots, tolerance)
    for at in record.stretches:
        np.testing.assert_allclose(np.diff(record.times[at]), record.step)
    np.testing.assert_allclose(record.sampling @ snapshots, waves(record.times), atol=1e-3)


def test_rounded_names_of_even_times_are_not_interpolated():
    times = 100 + np.arange(200) / 30
    record, products, _ = prepared((np.round(times, 3), waves(times - 100)))
    assert record.sampling.nnz == 200 and record.notes == [[]]
    assert dmd(record, products).waves[0].frequency == pytest.approx(0.83, rel=1e-4)


def test_runs_are_pooled_whatever_their_means_phases_and_write_intervals():
    fine = 3 + STEP / 2 * np.arange(120)
    record, products, snapshots = prepared((EVEN[:80], waves(EVEN[:80])), (fine, waves(fine, mean=PLACES)))
    assert record.lengths == [80, 60] and "apart" in record.notes[1][0]
    assert assert_exact(record, products, snapshots, 1e-7).rank == 6

    runs = [(EVEN, random_flow(200, seed) + seed) for seed in (1, 2)]
    alone = [spod(*prepared(run)[:2], 40).energies.sum(axis=1) for run in runs]
    np.testing.assert_allclose(spod(*prepared(*runs)[:2], 40).energies.sum(axis=1), np.mean(alone, axis=0))


def test_nothing_reaches_across_a_jump():
    snapshots = waves(np.append(EVEN[:120], EVEN[120:] + 0.5))
    run = choose_run(EVEN, gram_of(snapshots), 1.0, False)
    assert "jumps between t = 6 and 6.05" in run.warnings[0]
    record, products, _ = prepared((EVEN, snapshots), chooses=True)
    assert record.stretches == [slice(0, 120), slice(120, 200)]
    assert_exact(record, products, snapshots, 1e-9)
    assert spod(record, products, 80).starts.tolist() == [0, 40, 120]


@pytest.mark.parametrize("is_periodic", [True, False])
def test_a_start_up_is_left_out_and_a_developed_flow_is_not(is_periodic):
    times = STEP * np.arange(600)
    developed = waves(times, EXPONENTS[:1], mean=0.0) if is_periodic else random_flow(600) - 5
    started = developed / (1 + np.exp(-1.5 * (times - 7)))[:, None] + np.outer(np.exp(-times), PLACES)
    run = choose_run(times, gram_of(started), 1.0, False)
    assert 7 < run.times[0] < 13 and run.times[-1] == times[-1] and run.is_periodic == is_periodic
    assert "as start-up" in run.notes[0] and not run.warnings
    kept = choose_run(times, gram_of(started), 1.0, True)
    assert len(kept.times) == 600 and "not statistically steady" in kept.warnings[0]
    assert len(choose_run(times, gram_of(developed), 1.0, False).times) == 600


def test_a_coarse_record_gets_a_spectrum_and_a_warning():
    times = 8 * EVEN[:40]
    snapshots = waves(times, EXPONENTS[:1])
    assert "false, lower frequency" in choose_run(times, gram_of(snapshots), 1.0, False).warnings[0]
    assert dmd(*prepared((times, snapshots), chooses=True)[:2]).waves[0].frequency == pytest.approx(0.83)


def test_what_has_no_spectrum_is_refused():
    rounding = 1 + 1e-6 * np.random.default_rng(0).standard_normal((200, 60))
    bursts = np.add.outer(np.arange(20.0), [0, 0.01, 0.02]).ravel()
    for times, snapshots, message in (
        (EVEN[:7], waves(EVEN[:7]), "Too few snapshots: 7"),
        (EVEN, np.ones((200, 60)), "does not change"),
        (EVEN, rounding, "does not change"),
        (bursts, waves(bursts), "No 8 snapshots follow each other"),
    ):
        with pytest.raises(FoamromError, match=message):
            prepared((times, snapshots), chooses=True)
    record, products, _ = prepared((EVEN, waves(EVEN)))
    with pytest.raises(FoamromError, match="at most 200 snapshots"):
        spod(record, products, 202)
    with pytest.raises(FoamromError, match="only 6 directions"):
        dmd(record, products, 7)
