"""Inferring k, through the in-memory twin."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from tests.helpers import blobs, fit_rows, labels_of

both = pytest.mark.parametrize("family", ["centres", "full"])


def assert_recovers(fitted, rows, labels, least=0.99):
    assert fitted.components.k == len(set(labels))
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) > least


@pytest.mark.parametrize("family", ["centres", "full", "diag", "spherical"])
@pytest.mark.parametrize(("n", "d"), [(1, 2), (300, 1), (3000, 2), (400, 40)])
def test_one_blob_is_one_cluster(family, n, d):
    assert fit_rows(np.random.default_rng(0).standard_normal((n, d)), family)[0].components.k == 1


@both
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_grid_of_touching_clusters_in_any_unit(family, unit):
    rows, labels = blobs(30, 120, gap=5)
    assert_recovers(fit_rows(rows * unit, family)[0], rows * unit, labels, 0.93)


@both
def test_many_clusters_of_unequal_sizes(family):
    rows, labels = blobs(300, np.geomspace(8, 200, 300).astype(int), 16, gap=9)
    assert_recovers(fit_rows(rows, family)[0], rows, labels)


def test_parallel_stripes_need_full_covariances():
    rng, labels = np.random.default_rng(0), np.arange(1800) % 3
    rows = np.column_stack(
        [20 * rng.standard_normal(1800), 7 * labels + rng.standard_normal(1800)]
    ) @ [[1, 1], [-1, 1]]
    assert_recovers(fit_rows(rows, "full")[0], rows, labels)


def test_a_core_and_its_halo_are_joined_unless_a_density_is_wanted():
    rows = np.random.default_rng(0).standard_normal((4000, 2)) * np.tile([[1], [5]], (2000, 1))
    (joined, one), (density, two) = fit_rows(rows, "full"), fit_rows(rows, "full", join_modes=False)
    assert joined.components.k == 1
    assert density.components.k >= 2
    assert two.objective > one.objective + 0.2 * len(rows)


@both
def test_the_loop_splits_what_its_start_lumps_together(family):
    rows, labels = blobs(6, 300)
    assert_recovers(fit_rows(rows, family, initial=rows[:1])[0], rows, labels)


@both
def test_the_loop_merges_what_its_start_divides(family):
    rows, labels = blobs(3, 300)
    assert_recovers(fit_rows(rows, family, initial=rows[:12], max_iter=40)[0], rows, labels)


@pytest.mark.parametrize(
    ("family", "sampler"),
    [
        ("centres", "exact"),
        ("centres", "tables"),
        ("full", "buckets"),
        ("full", "bounds"),
        ("full", "collisions"),
    ],
)
def test_a_warm_start_gains_and_loses_clusters_and_keeps_its_numbers(family, sampler):
    rows, labels = blobs(8, 100, gap=25)
    yesterday, _ = fit_rows(rows[labels < 5], family)
    rows, labels = rows[labels > 0], labels[labels > 0]
    today, totals = fit_rows(
        rows, family, initial=yesterday.components, sampler=sampler, sampled=sampler != "exact"
    )
    assert_recovers(today, rows, labels)
    assert totals.history[0]["k"] >= 7  # many births at once
    np.testing.assert_array_equal(
        labels_of(today, rows[labels < 5]), labels_of(yesterday, rows[labels < 5])
    )


def test_alpha_tips_a_doubtful_split():
    rows = blobs(2, 12, gap=4.5, seed=3)[0]
    assert fit_rows(rows, alpha=1e-12)[0].components.k < fit_rows(rows, alpha=100)[0].components.k


@both
def test_max_k_binds_with_a_warning(family):
    with pytest.warns(UserWarning, match="raise maxK"):
        assert fit_rows(blobs(12)[0], family, max_k=5)[0].components.k == 5


def test_dp_means_covers_every_row_and_opens_many_clusters_at_once():
    rows, labels = blobs(80, 20, 3, gap=30)
    fitted, totals = fit_rows(rows, max_radius=10.0)
    assert_recovers(fitted, rows, labels)
    assert totals.history[0]["k"] > 70


@pytest.mark.parametrize("steps", [2, 20])
@pytest.mark.parametrize(("metric", "radius"), [("euclidean", 1.0), ("cosine", 0.05)])
def test_no_row_ends_beyond_the_radius(steps, metric, radius):
    rows = np.random.default_rng(0).standard_normal((2000, 3))
    means = fit_rows(rows, max_radius=radius, max_iter=steps, cosine=metric == "cosine")[
        0
    ].components.means
    assert cdist(rows, means, metric).min(axis=1).max() <= radius
    assert len(means) < 400
