import numpy as np
import pytest

from tests.helpers import Tape, blobs, classes, fit_rows, labels_of, surface, texts


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("make", "sampler", "ratio"),
    [
        (texts, "signs", 1.1),
        (surface, "buckets", 1.1),
        (surface, "exact", 1.1),
        (texts, "exact", 1.0),
    ],
)
def test_no_cluster_passes_the_bound(make, sampler, ratio):
    rows, options = make(3000), {"k": 15, "max_iter": 4, "sampler": sampler}
    (_, free), (fitted, totals) = (
        fit_rows(rows, max_size_ratio=r, **options) for r in (None, ratio)
    )
    assert max(free.sizes) > 1.1 * ratio * 200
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


def skewed():
    rng = np.random.default_rng(0)
    return np.vstack([0.05 * rng.standard_normal((4000, 2)), rng.uniform(-5, 5, (1000, 2))])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(2))
def test_centres_move_to_where_the_rows_are(seed):
    rows = skewed()
    totals = fit_rows(rows, k=20, max_size_ratio=1.2, seed=seed, max_iter=6)[1]
    assert 0 < min(totals.sizes) <= max(totals.sizes) <= 1.05 * 300
    strips = np.split(rows[rows[:, 0].argsort()], 4)
    boxes = [box for strip in strips for box in np.split(strip[strip[:, 1].argsort()], 5)]
    assert totals.objective < sum(len(box) * box.var(axis=0).sum() for box in boxes)


@pytest.mark.filterwarnings("error")
def test_the_bound_holds_among_classes_of_very_unequal_sizes():
    rows = classes(30, (1500 / np.arange(1, 31)).astype(int), d=32)[0]
    sizes = fit_rows(rows, k=30, max_size_ratio=1.2, cosine=True, max_iter=6)[1].sizes
    assert 0 < min(sizes) <= max(sizes) <= 1.05 * 1.2 * len(rows) / 30


def test_the_scale_of_the_weights_changes_nothing():
    rows, options = surface(2000, 8), {"k": 10, "max_size_ratio": 1.1, "max_iter": 3}
    plain, light = (fit_rows(rows, weights=np.full(2000, w), **options)[1] for w in (1.0, 1e-5))
    assert light.sizes == pytest.approx(plain.sizes, abs=2)
    assert max(light.sizes) <= 1.05 * 220


def test_a_resumed_fit_keeps_its_prices():
    rows, tape = surface(2000, 8), Tape()
    options = {"k": 10, "max_size_ratio": 1.1, "max_iter": 3}
    whole = fit_rows(rows, checkpoints=tape, **options)[1]
    assert fit_rows(rows, checkpoints=Tape(tape.saved[0]), **options)[1].sizes == whole.sizes


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_three_rows_each(seed):
    rows = np.random.default_rng(seed).standard_normal((120, 2 + 3 * seed))
    assert fit_rows(rows, k=40, max_size_ratio=1.0)[1].sizes == [3] * 40


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("n", "d", "width"),
    [(4000, 8, 1e-3), pytest.param(40_000, 64, 0.02, marks=[pytest.mark.oldest, pytest.mark.slow])],
)
def test_half_of_the_rows_in_one_tight_blob(n, d, width):
    rows = np.random.default_rng(0).standard_normal((n, d), np.float32)
    rows[::2] = 1 + width * rows[::2]
    assert max(fit_rows(rows, k=50, max_size_ratio=1.2, max_iter=6)[1].sizes) <= 1.05 * 1.2 * n / 50


def test_a_model_from_mini_batches_labels_within_the_bound():
    rows = texts(3000)
    fitted, totals = fit_rows(rows, k=15, max_size_ratio=1.05, max_iter=1, mini_batches=5)
    sizes = np.bincount(labels_of(fitted, rows))
    assert sizes.tolist() == totals.sizes
    assert max(sizes) <= 1.05 * 210
