import tracemalloc

import numpy as np
import pytest
from scipy.cluster.hierarchy import cophenet, dendrogram, fcluster, is_valid_linkage, linkage

from sparklsh.search.ward import ward_linkage
from tests.helpers import surface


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
