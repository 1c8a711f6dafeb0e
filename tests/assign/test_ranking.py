import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparklsh.assign.buckets.ranking import Ranking
from sparklsh.assign.buckets.sampler import pair_codes
from sparklsh.model.families import Centres

NO_PAIRS = np.empty(0, np.int64)


@pytest.fixture(params=["unused", "half used"])
def ranked(request):
    """A ranking, and the place of each component in each bucket's list by a naive sort."""
    rng, k = np.random.default_rng(0), 3001
    centroids, means = rng.standard_normal((150, 8)), rng.standard_normal((k, 8))
    distances = cdist(centroids, means, "sqeuclidean")
    used = np.sort(pair_codes(distances.argmin(axis=0), np.arange(k))[::2])
    centres = Centres(np.full(k, 1 / k), means, np.ones(k))
    ranking = Ranking(
        centroids, centres, means.dtype, NO_PAIRS if request.param == "unused" else used
    )
    return ranking, 1 + (distances - 0.8 * distances.min(axis=0)).argsort(axis=1).argsort(axis=1)


def test_ranks_match_a_naive_sort(ranked):
    ranking, places = ranked
    buckets, members = np.array([3, 3, 70, 149]), np.array([5, 3000, 0, 17])
    assert ranking.ranks(pair_codes(buckets, members)).tolist() == places[buckets, members].tolist()


@pytest.mark.parametrize("width", [4, 40, 400])
def test_a_list_holds_the_best_and_the_kept_and_little_else(ranked, width):
    ranking, places = ranked
    lists = ranking.shortlists(width, pair_codes(np.arange(150), places.argmax(axis=1)))
    listed = np.zeros(places.shape, bool)
    listed[np.repeat(np.arange(150), np.diff(lists.starts)), lists.members] = True
    assert listed[(places <= width) | (places == places.max())].all()
    assert listed.sum() <= 1.03 * 150 * (width + 1)
