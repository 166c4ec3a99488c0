import numpy as np
import pytest

import foamrom
from foamrom.basis.pod import decompose, spectrum
from foamrom.calibration.field_map import fit_field_map
from foamrom.model.polynomial import monomials
from foamrom.projection.assembly import flop_counts


def snapshots_with(singular_values, count=21, points=30_000):
    """About a large mean. The points are enough for several threads and blocks."""
    rng = np.random.default_rng(0)
    volumes = rng.uniform(0.1, 2, points)
    modes = np.linalg.qr(rng.normal(size=(2 * points, len(singular_values))))[0].T.reshape(-1, points, 2)
    coefficients = np.linalg.qr(np.column_stack([np.ones(count), rng.normal(size=(count, len(modes)))]))[0][:, 1:]
    return 3 + np.tensordot(coefficients * singular_values, modes / np.sqrt(volumes)[:, None], 1), volumes


def test_it_is_the_weighted_svd_of_the_fluctuations():
    snapshots, volumes = snapshots_with(0.5 ** np.arange(12))
    pod = foamrom.pod(snapshots, volumes, modes=5)
    weighted = ((snapshots - snapshots.mean(axis=0)) * np.sqrt(volumes)[:, None]).reshape(len(snapshots), -1)
    left, values, right = np.linalg.svd(weighted, full_matrices=False)
    np.testing.assert_allclose(pod.singular_values[:12], values[:12], rtol=1e-8)
    np.testing.assert_allclose(pod.basis[:, :, 0], snapshots.mean(axis=0), rtol=1e-13)
    rebuilt = (pod.basis[:, :, 1:] * np.sqrt(volumes)[:, None, None]).reshape(-1, 5) @ pod.coefficients.T
    np.testing.assert_allclose(rebuilt.T, left[:, :5] * values[:5] @ right[:5], atol=1e-12)
    assert pod.truncation_error == pytest.approx(np.sum(values[5:] ** 2) / np.sum(values**2))


def test_weak_modes_are_orthonormal_and_noise_is_refused():
    snapshots, volumes = snapshots_with([1, 1e-2, 1e-4, 3e-6, 1e-10])
    modes = foamrom.pod(snapshots, volumes, modes=4).basis[:, :, 1:]
    np.testing.assert_allclose(np.einsum("n,nci,ncj->ij", volumes, modes, modes), np.eye(4), atol=1e-13)
    with pytest.raises(foamrom.FoamromError, match="only 4 above rounding noise"):
        foamrom.pod(snapshots, volumes, modes=5)


def test_a_truncation_error_takes_the_fewest_modes_that_meet_it():
    snapshots, volumes = snapshots_with(np.sqrt([0.9, 0.09, 0.009, 0.0009, 0.0001]), points=50)
    counts = [foamrom.pod(snapshots, volumes, truncation=t).coefficients.shape[1] for t in (0.2, 0.02, 0.009, 2e-4)]
    assert counts == [1, 2, 3, 4]


def test_the_default_count_does_not_split_a_pair():
    snapshots, volumes = snapshots_with([1, 1, 0.2, 0.2, 0.03, 0.029, 0.001], points=50)
    assert foamrom.pod(snapshots, volumes).coefficients.shape[1] == 6


def test_a_value_that_never_changes_is_kept_exactly():
    snapshots, volumes = snapshots_with([1, 0.1, 0.01], points=50)
    snapshots[:, 7] = 0.1
    assert foamrom.pod(snapshots, volumes, modes=3).basis[7].tolist() == [[0.1, 0, 0, 0]] * 2


def test_a_snapshot_with_twice_the_weight_counts_as_two():
    snapshots = np.random.default_rng(0).normal(size=(6, 9))
    twice = snapshots[[0, 0, 1, 2, 3, 4]]
    weighted = decompose(snapshots @ snapshots.T, np.array([2.0, 1, 1, 1, 1, 0]), modes=3)
    repeated = decompose(twice @ twice.T, np.ones(6), modes=3)
    ours, theirs = snapshots.T @ weighted.weights, twice.T @ repeated.weights
    np.testing.assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-12)


def test_the_field_map_finds_a_quadratic_field_and_stays_sane_off_the_cycle():
    def cycle(phases):
        return 7 * np.column_stack([f(k * phases) * 0.2 ** (k - 1) for k in (1, 2, 3) for f in (np.sin, np.cos)])

    rng = np.random.default_rng(0)
    truth, seen, unseen = rng.normal(size=(28, 40)), cycle(0.21 * np.arange(90)), cycle(rng.uniform(0, 7, 20))
    snapshots = monomials(seen, 2) @ truth
    field_map = fit_field_map(seen + 1e-4 * rng.normal(size=seen.shape))

    def predicted(states):
        return monomials(states, 2) @ field_map.features @ (field_map.weights.T @ snapshots)

    assert np.mean((predicted(unseen) - monomials(unseen, 2) @ truth) ** 2) < 1e-5 * snapshots.var(axis=0).mean()
    assert np.abs(predicted(unseen + rng.normal(size=unseen.shape))).max() < 2 * np.abs(snapshots).max()


def test_the_papers_five_flop_figures():
    assert flop_counts(201 * 83 * 65, 3, 8) == {
        "galerkinOffline": 6_402_267_496,
        "eapgOffline": 76_745_882_071,
        "galerkinOnline": 1_176,
        "eapgOnline": 9_376,
        "apgOnline": 520_509_720,
    }


def test_the_leading_spectrum_of_thousands_of_snapshots_is_the_exact_one():
    random = np.random.default_rng(0)
    directions, squares = np.linalg.qr(random.normal(size=(2100, 400)))[0], np.arange(1.0, 401) ** -3
    found, vectors = spectrum(directions * squares @ directions.T, 40)
    np.testing.assert_allclose(found[:40], squares[:40], rtol=1e-9)
    np.testing.assert_allclose(np.abs(np.sum(vectors[:, :40] * directions[:, :40], axis=0)), 1, atol=1e-8)
    assert len(found) == 2100 and found[40:].sum() == pytest.approx(squares[40:].sum(), rel=1e-8)
