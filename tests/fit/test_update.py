import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparklsh.fit.updating.update import update
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData, census_of
from sparklsh.model.settings import Settings
from tests.helpers import blobs, classes, fit_rows, labels_of, surface, texts


def updated(fitted, weight_seen, rows, family="centres", weights=None, **options):
    settings = Settings(family, cosine=fitted.space.cosine, **options)
    block = Block.of(rows, weights, settings.cosine)
    data = MemoryData(block, 0, census_of(block, settings.cosine))
    return update(data, settings, fitted, weight_seen)


@pytest.mark.parametrize("family", ["centres", "diag", "lowrank"])
def test_absent_clusters_stay_and_new_ones_get_new_numbers(family):
    rows, labels = classes(10, 160)
    is_first = np.arange(len(rows)) % 2 == 0
    first, later = rows[is_first & (labels < 8)], ~is_first & (labels >= 2)
    old, totals = fit_rows(first, family, k=8, cosine=family == "centres")
    new, totals = updated(old, totals.weight, rows[later], family)
    assert np.mean(labels_of(new, first) == labels_of(old, first)) > 0.99
    is_new, has_new_number = labels[later] >= 8, labels_of(new, rows[later]) >= 8
    assert has_new_number[is_new].all()
    assert has_new_number[~is_new].mean() < 0.06
    quiet = np.flatnonzero(totals.changes.is_quiet)
    assert set(quiet) == set(labels_of(old, rows[is_first & (labels < 2)]))
    np.testing.assert_allclose(new.components.means[quiet], old.components.means[quiet], atol=1e-9)


def test_a_centre_is_the_mean_of_all_the_rows_that_it_has_had():
    rows, labels = blobs(4, 330)
    fitted, totals = fit_rows(rows[:120], k=4)
    weight = totals.weight
    for week in np.split(rows[120:], 10):
        before, (fitted, totals) = fitted, updated(fitted, weight, week)
        weight = totals.changes.weight_seen
    means = np.array([rows[labels == c].mean(axis=0) for c in range(4)])
    np.testing.assert_allclose(fitted.components.means[labels_of(fitted, means)], means, atol=1e-9)
    moved = np.linalg.norm(fitted.components.means - before.components.means, axis=1)
    np.testing.assert_allclose(totals.changes.moved, moved)
    assert (fitted.components.k, weight) == (4, len(rows))


@pytest.mark.parametrize("count", [1, 7])
def test_a_few_rows_open_nothing(count):
    rows = blobs(4)[0]
    assert updated(fit_rows(rows, k=4)[0], 240, rows[:count] + 0.1)[0].components.k == 4


def test_a_far_group_that_the_sample_misses_is_new(monkeypatch):
    monkeypatch.setattr("sparklsh.model.rows_read._SEARCH_SAMPLE", 200)
    rows = blobs(3, 6000, 8)[0]
    far = 200 + np.random.default_rng(0).standard_normal((5, 8))
    fitted, totals = updated(fit_rows(rows[:600], k=3)[0], 600, np.vstack([rows, far]))
    assert (totals.sizes[3:], labels_of(fitted, far).tolist()) == ([5], [3] * 5)


@pytest.mark.parametrize(
    ("sampler", "make"),
    [
        ("signs", texts),
        pytest.param("buckets", surface, marks=[pytest.mark.oldest, pytest.mark.slow]),
    ],
)
def test_the_index_is_kept_and_finds_the_new_clusters(sampler, make):
    rows = make(9000)
    old = fit_rows(rows[:6000], k=300, sampler=sampler, max_iter=2)[0]
    later = np.vstack([rows[6000:6500], 3 + 0.1 * rows[:100]])
    fitted = updated(old, 6000, later)[0]
    assert type(fitted.index) is type(old.index)
    assert fitted.components.k > 300
    tried = np.vstack([rows[6500:], later])
    exact = cdist(tried, fitted.components.means).argmin(axis=1)
    assert np.mean(labels_of(fitted, tried) == exact) > 0.98


def test_a_radius_still_covers_every_row():
    rows = surface(1500, 4).astype(float)
    old = fit_rows(rows[:100], max_radius=0.8)[0]
    fitted = updated(old, 100, rows[100:], max_radius=0.8)[0]
    assert cdist(rows, old.components.means).min(axis=1).max() > 0.8
    assert cdist(rows, fitted.components.means).min(axis=1).max() <= 0.8


def test_a_bound_that_new_rows_break_is_warned_of():
    rows, labels = blobs(4)
    old = fit_rows(rows, k=4, max_size_ratio=1.2)[0]
    with pytest.warns(UserWarning, match="fit again to hold the bound"):
        updated(old, 240, rows[labels < 2], max_size_ratio=1.2)
