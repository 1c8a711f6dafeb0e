import numpy as np
import pytest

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
