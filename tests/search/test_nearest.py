import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparklsh.search.nearest import NearestSearch
from sparklsh.search.neighbours import neighbour_pairs


def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("k", [1, 7, 300, 2500])
@pytest.mark.parametrize("offset", [0, 300])
def test_nearest_is_exact_in_float32(k, offset):
    rows = (rng().standard_normal((700, 8)) + offset).astype(np.float32)
    centres = np.random.default_rng(1).standard_normal((k, 8)) + offset
    np.testing.assert_array_equal(
        NearestSearch(centres).find(rows), cdist(rows, centres).argmin(axis=1)
    )


def test_hashed_neighbours_include_nearly_every_nearest_one():
    points = rng().standard_normal((3000, 3))
    pairs = set(zip(*neighbour_pairs(points, 2, rng()), strict=True))
    nearest = cdist(points, points).argsort(axis=1)[:, 1]
    assert np.mean([(min(pair), max(pair)) in pairs for pair in enumerate(nearest)]) > 0.99


def test_hashed_neighbours_include_nearly_every_twin_in_many_dimensions():
    points = rng().standard_normal((4000, 128)) * rng().uniform(0.5, 1.5, (4000, 1))
    twins = points[:500] + 0.15 * np.random.default_rng(1).standard_normal((500, 128))
    found = neighbour_pairs(np.vstack([points, twins]), 1, rng(), only_twins=True)
    pairs = set(zip(*found, strict=True))
    assert np.mean([(own, 4000 + own) in pairs for own in range(500)]) > 0.98
