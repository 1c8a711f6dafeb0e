import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from tests.helpers import blobs, fit_rows, labels_of


def assert_recovers(fitted, rows, labels, least=0.99):
    assert fitted.components.k == len(set(labels))
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) > least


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
