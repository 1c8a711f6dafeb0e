from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from tests.fit.test_update import updated
from tests.helpers import fit_rows, labels_of

K, FITTED = 6, 1800
CENTRES = 10 * np.random.default_rng(0).standard_normal((K + 1, 16))  # the last is never fitted


def drawn(count, seed, clusters=range(K)):
    rng, labels = np.random.default_rng(seed), np.resize(list(clusters), count)
    return CENTRES[labels] + rng.standard_normal((count, 16))


@cache
def model(family, cosine=False):
    return fit_rows(drawn(FITTED, 1), family, k=K, cosine=cosine)[0]


def spoilt(values, columns=3):
    rows = drawn(len(values), 3)
    rows[np.arange(len(rows)), columns] = values
    return rows


USUAL, WITH_NEW = drawn(240, 2), drawn(280, 2, range(K + 1))
WEEKS = {"usual": USUAL, "with a new cluster": WITH_NEW, "one row": USUAL[:1]}


@cache
def without_strays(old, week, family):
    return updated(old, FITTED, WEEKS[week], family)


def check_that_nothing_changes(old, week, strays, family="centres", weights=None):
    """Check that the model is the one that the week's rows give without the strays."""
    rows, (expected, clean) = WEEKS[week], without_strays(old, week, family)
    weights = np.append(np.ones(len(rows)), np.ones(len(strays)) if weights is None else weights)
    fitted, totals = updated(old, FITTED, np.vstack([rows, strays]), family, weights)
    for name in ("means", "weights"):
        found, wanted = (getattr(each.components, name) for each in (fitted, expected))
        np.testing.assert_allclose(found, wanted, atol=1e-5)
    variances = fitted.components.variances()
    np.testing.assert_allclose(variances[:K], old.components.variances())
    np.testing.assert_allclose(variances[K:], expected.components.variances()[K:], rtol=0.02)
    assert (clean.changes.rows_stray, totals.changes.rows_stray) == (0, len(strays))
    assert totals.changes.weight_seen == pytest.approx(FITTED + len(rows))
    assert sum(totals.sizes) == len(weights)
    return fitted


@pytest.mark.parametrize("family", ["centres", "cosine", "spherical", "diag", "full", "lowrank"])
def test_a_sentinel_moves_nothing_and_is_counted(family):
    family, cosine = ("centres", True) if family == "cosine" else (family, False)
    check_that_nothing_changes(model(family, cosine), "usual", spoilt([-9999]), family)


STRAYS = {
    "thirty deviations": spoilt([CENTRES[:, 3].max() + 30]),
    "several in one column": spoilt([-9999] * 6),
    "several from one cluster": spoilt([-9999] * 36)[::K],
    "copies of one": np.repeat(spoilt([-9999]), 200, axis=0),
    "of every size": spoilt(np.geomspace(100, 1e15, 40), np.arange(40) % 16),
    "the largest float32": spoilt([np.finfo(np.float32).max]),
}


@pytest.mark.parametrize("family", ["centres", pytest.param("diag", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", STRAYS)
def test_strays_neither_hide_a_new_cluster_nor_become_one(kind, family):
    fitted = check_that_nothing_changes(model(family), "with a new cluster", STRAYS[kind], family)
    assert fitted.components.k == K + 1
    np.testing.assert_allclose(fitted.components.means[K], WITH_NEW[K :: K + 1].mean(axis=0))


def test_a_heavy_stray_is_still_one_row():
    stray = STRAYS["thirty deviations"]
    fitted = check_that_nothing_changes(
        model("centres"), "with a new cluster", stray, weights=[1e9]
    )
    assert fitted.components.k == K + 1


def test_strays_may_be_most_of_a_tiny_update_or_all_of_it():
    check_that_nothing_changes(model("centres"), "one row", spoilt([-9999, 1e15]))
    fitted, totals = updated(model("centres"), FITTED, spoilt([-9999]))
    np.testing.assert_allclose(fitted.components.means, model("centres").components.means)
    assert (totals.changes.rows_stray, totals.changes.weight_seen) == (1, FITTED)


def test_a_huge_stray_leaves_a_model_in_float32():
    old = replace(model("centres"), space=replace(model("centres").space, dtype_name="float32"))
    fitted = updated(old, FITTED, np.vstack([USUAL, spoilt([1e15])]))[0]
    assert fitted.space.dtype == np.float32
    expected = without_strays(model("centres"), "usual", "centres")[0]
    np.testing.assert_allclose(fitted.components.means, expected.components.means, atol=1e-5)


def test_many_rows_with_one_sentinel_are_new_clusters_and_hide_no_other():
    fitted = updated(model("centres"), FITTED, np.vstack([WITH_NEW, spoilt([1e15] * 180)]))[0]
    means = fitted.components.means
    expected = without_strays(model("centres"), "with a new cluster", "centres")[0].components.means
    np.testing.assert_allclose(means[means[:, 3] < 1e14], expected, atol=1e-5)


def test_small_far_clusters_beside_each_other_are_no_strays():
    rows = 500 + drawn(18, 4, range(3))
    fitted, totals = updated(model("centres"), FITTED, np.vstack([USUAL, rows]))
    assert totals.changes.rows_stray == 0
    assert sorted(labels_of(fitted, rows[:3])) == [K, K + 1, K + 2]


def test_four_rows_are_a_cluster_where_no_tail_reaches():
    rows = drawn(4, 4, [0]) + 12 * np.eye(16)[0]
    fitted = updated(model("centres"), FITTED, np.vstack([USUAL, rows]))[0]
    assert labels_of(fitted, rows).tolist() == [K] * 4


def test_the_rows_of_a_wide_cluster_are_no_strays():
    rng, wide = np.random.default_rng(0), np.full(16, 300.0)
    first, later = (wide + 40 * rng.standard_normal((count, 16)) for count in (10, 40))
    start = np.vstack([drawn(FITTED, 1), first])
    old = model("centres").components
    means, weights = np.vstack([old.means, first.mean(axis=0)]), np.append(old.weights * FITTED, 10)
    old = type(old)(weights / len(start), means, np.resize(old.covariances, K + 1))
    rows = np.vstack([USUAL, later])
    fitted, totals = updated(replace(model("centres"), components=old), len(start), rows)
    assert totals.changes.rows_stray == 0
    np.testing.assert_allclose(fitted.components.means[K], np.vstack([first, later]).mean(axis=0))


@pytest.mark.slow
def test_strays_that_the_sample_misses_move_nothing():
    rows = drawn(150_000, 2)
    strays = np.vstack([spoilt(-np.geomspace(100, 1e15, 12), np.arange(12)), spoilt([9999] * 30)])
    fitted, totals = updated(model("centres"), FITTED, np.vstack([rows, strays]))
    means = np.vstack([drawn(FITTED, 1), rows]).reshape(-1, K, 16).mean(axis=0)
    np.testing.assert_allclose(fitted.components.means[labels_of(fitted, means)], means, atol=1e-6)
    assert (fitted.components.k, totals.changes.rows_stray) == (K, 42)


TAILS = {
    "log-normal": lambda rng, shape: rng.lognormal(0, 1, shape),
    "Student's t": lambda rng, shape: rng.standard_t(3, shape),
}


@pytest.mark.parametrize("updates", [2, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("tails", TAILS)
def test_heavy_tails_open_no_clusters_but_a_small_group_among_them_does(tails, updates):
    rng = np.random.default_rng(0)
    centres = 60 * rng.standard_normal((21, 4))
    weeks = centres[:20] + TAILS[tails](rng, (3 + updates, 100, 20, 4))
    fitted, weight = fit_rows(weeks[:3].reshape(-1, 4), k=20)[0], 6000
    for week in weeks[3:]:
        fitted, totals = updated(fitted, weight, week.reshape(-1, 4))
        weight = totals.changes.weight_seen
    assert fitted.components.k == 20
    means = weeks.mean(axis=(0, 1))
    np.testing.assert_allclose(fitted.components.means[labels_of(fitted, means)], means, atol=0.2)
    small = centres[20] + TAILS[tails](rng, (25, 4))
    fitted = updated(fitted, weight, np.vstack([weeks[0].reshape(-1, 4), small]))[0]
    assert (fitted.components.k, set(labels_of(fitted, small))) == (21, {20})
