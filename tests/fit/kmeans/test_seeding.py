import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.metrics import adjusted_rand_score

from sparklsh.errors import InputError
from sparklsh.fit.kmeans.seeding import seed_centres
from tests.helpers import blobs, fit_rows


def test_seeding_finds_a_few_heavy_rows_among_many():
    rows = np.vstack(
        [np.random.default_rng(0).standard_normal((200_000, 2)), [[4, 0], [-4, 0], [0, 4]]]
    )
    weights = np.append(np.full(200_000, 1e-9), [1, 1, 1])
    means = fit_rows(rows, weights=weights, k=3, max_iter=0)[0].components.means
    assert cdist(rows[-3:], means).min(axis=1).max() < 0.01


def test_seeds_cover_separate_clusters_of_unequal_sizes():
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(200), 5 + rng.lognormal(2, 1, 200).astype(int))
    rows = 5 * rng.standard_normal((200, 32))[labels] + rng.standard_normal((len(labels), 32))
    centres = seed_centres(rows, np.ones(len(rows)), 200, rng)
    assert adjusted_rand_score(labels, cdist(rows, centres).argmin(axis=1)) > 0.95


@pytest.mark.parametrize(("load", "k"), [(load_iris, 8), (load_wine, 6), (load_digits, 10)])
def test_small_tables_match_the_best_of_ten_starts(load, k):
    rows = load().data
    best = KMeans(k, n_init=10, random_state=0).fit(rows).inertia_
    assert max(fit_rows(rows, k=k, seed=seed)[1].objective for seed in range(3)) < 1.01 * best


def test_a_start_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="3 columns, but the data has 2"):
        fit_rows(blobs()[0], initial=np.eye(3), k=3)
    with pytest.raises(InputError, match="k is 3, but there are 2"):
        fit_rows(blobs()[0], initial=np.eye(2), k=3)


@pytest.mark.filterwarnings("error")
def test_the_scale_of_the_weights_changes_neither_the_sample_nor_the_start():
    rows = np.random.default_rng(0).standard_normal((40_000, 2))
    options = {"k": 300, "max_iter": 0}
    plain, heavy = (fit_rows(rows, weights=np.full(40_000, w), **options)[0] for w in (1.0, 1e9))
    np.testing.assert_allclose(heavy.components.means, plain.components.means, atol=1e-9)


def test_the_sample_still_holds_k_rows_when_one_row_has_nearly_all_the_weight():
    """Such a row halves the usual sample, which would leave fewer rows than this k."""
    rows = np.random.default_rng(0).standard_normal((37_000, 2))
    weights = np.r_[1e9, np.ones(36_999)]
    assert fit_rows(rows, weights=weights, k=17_000, max_iter=0)[0].components.k == 17_000
