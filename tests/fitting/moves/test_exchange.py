import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from sparklsh.fitting.policies import fixed_k
from tests.helpers import blobs, fit_rows, labels_of, surface


def test_mini_batches_and_exchanges_each_lower_the_cost(monkeypatch):
    rows, options = surface(30_000, 16), {"k": 400, "max_iter": 2, "random_start": True}
    both, whole = (fit_rows(rows, mini_batches=n, **options)[1].objective for n in (6, 1))
    monkeypatch.setattr("sparklsh.fitting.policies.fixed_k._HALVING_PASSES", 0)
    unmoved = fit_rows(rows, mini_batches=6, **options)[1].objective
    assert both < 0.98 * unmoved < 0.95 * whole


def test_centres_are_moved_but_not_those_of_small_separate_clusters(monkeypatch):
    moved, exchange = [], fixed_k.exchanged
    monkeypatch.setattr(fixed_k, "exchanged", lambda *a: moved.extend(a[1].movers) or exchange(*a))
    monkeypatch.setattr(fixed_k, "_REALISED", 1)  # eager, though the start is good
    far, labels = blobs(20, 3, 8, gap=30)
    rows = np.vstack([surface(20_000, 8), far + 50])
    found = labels_of(fit_rows(rows, k=200, mini_batches=4)[0], far + 50)
    assert len(moved) >= 5
    assert adjusted_rand_score(labels, found) > 0.9


@pytest.mark.parametrize("sampler", ["exact", "auto"])
def test_a_given_start_gets_plain_lloyd_and_keeps_its_numbers(sampler):
    rows = surface(6000, 8).astype(float)
    fitted, _ = fit_rows(rows, initial=rows[:150], k=150, max_iter=3, tol=0, sampler=sampler)
    expected = KMeans(150, init=rows[:150], n_init=1, max_iter=3, tol=0).fit(rows)
    np.testing.assert_allclose(fitted.components.means, expected.cluster_centers_, atol=1e-9)


@pytest.mark.parametrize("family", ["centres", "spherical"])
def test_clusters_too_small_for_the_sample_get_a_component(family):
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(12), [100_000] * 2 + [3] * 10)
    rows = 300 * np.eye(12)[labels] + rng.standard_normal((len(labels), 12))
    start, fitted = (fit_rows(rows, family, k=12, max_iter=n)[0] for n in (0, 6))
    assert adjusted_rand_score(labels, labels_of(start, rows)) < 0.9
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


def test_empty_clusters_are_refilled():
    rows, labels = blobs(2)
    fitted, _ = fit_rows(rows, initial=np.array([rows.mean(axis=0), [1e3, 1e3]]), k=2)
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


def test_clusters_that_the_sample_missed_are_found_in_many_dimensions():
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(30), [2000] * 10 + [8] * 20)
    rows = 1.7 * rng.standard_normal((30, 256))[labels] + rng.standard_normal((len(labels), 256))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sparklsh.fitting.start.choose._MIN_SAMPLE", 1000)
        start, fitted = (fit_rows(rows.astype(np.float32), k=30, max_iter=n)[0] for n in (0, 3))
    assert adjusted_rand_score(labels, labels_of(start, rows)) < 0.9
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1
