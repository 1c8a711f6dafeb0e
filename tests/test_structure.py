"""Bounded sizes, and the hierarchy over clusters."""

import tracemalloc

import numpy as np
import pytest
from scipy.cluster.hierarchy import cophenet, dendrogram, fcluster, is_valid_linkage, linkage

from sparklsh.search.ward import ward_linkage
from tests.helpers import blobs, fit_rows, labels_of, surface, texts


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("make", "sampler", "ratio"),
    [
        (texts, "signs", 1.3),
        (surface, "buckets", 1.3),
        (surface, "exact", 1.1),
        (texts, "exact", 1.0),
    ],
)
def test_no_cluster_passes_the_bound(make, sampler, ratio):
    rows, options = make(5000), {"k": 25, "max_iter": 4, "sampler": sampler}
    (_, free), (fitted, totals) = (
        fit_rows(rows, max_size_ratio=r, **options) for r in (None, ratio)
    )
    assert max(free.sizes) > 1.2 * ratio * 200
    assert np.bincount(labels_of(fitted, rows)).tolist() == totals.sizes
    assert max(totals.sizes) <= 1.05 * ratio * 200
    assert totals.objective < 1.15 * free.objective


def test_the_bound_holds_among_separate_clusters():
    rows = blobs(8, np.array([900, *[100] * 7]))[0]
    assert max(fit_rows(rows, k=8, max_size_ratio=1.5)[1].sizes) <= 1.05 * 300


def test_copies_that_make_the_bound_impossible_are_named():
    rows = np.vstack([surface(2000, 8), np.tile(surface(1, 8, seed=1), (500, 1))])
    with pytest.warns(UserWarning, match="copies of one row weigh 500"):
        sizes = fit_rows(rows, k=25, max_size_ratio=1.5)[1].sizes
    assert sizes[0] < 530
    assert sizes[1] <= 1.05 * 150


@pytest.mark.parametrize(("k", "d"), [(2, 1), (300, 3), (500, 40)])
def test_the_hierarchy_is_scipys_for_equal_sizes(k, d):
    centres = np.random.default_rng(0).standard_normal((k, d))
    np.testing.assert_allclose(ward_linkage(centres, np.full(k, 7)), linkage(centres, "ward"))


def test_a_cluster_of_weight_two_is_like_two_rows():
    centres, sizes = np.random.default_rng(0).standard_normal((20, 3)), 1 + np.arange(20) % 3
    heights = linkage(np.repeat(centres, sizes, axis=0), "ward")[-19:, 2]
    np.testing.assert_allclose(ward_linkage(centres, sizes)[:, 2] * sizes.mean() ** 0.5, heights)


def test_ties_and_empty_clusters_give_a_matrix_that_scipy_takes():
    grid = np.indices((6, 6)).reshape(2, -1).T[np.r_[0:36, 0:4]].astype(float)
    found = ward_linkage(grid, np.arange(40) % 5)
    assert is_valid_linkage(found)
    assert (
        len(dendrogram(found, no_plot=True)["leaves"]) == len(fcluster(found, 3, "maxclust")) == 40
    )
    assert np.isfinite(cophenet(found)).all()


def test_many_clusters_need_no_square_array():
    centres = surface(12_000, 8).astype(float)
    tracemalloc.start()
    found = ward_linkage(centres, np.ones(12_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_valid_linkage(found)
    assert peak < 12_000**2 / 4
