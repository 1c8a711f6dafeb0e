"""Fits of every family, mostly with k given."""

import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from sparklsh.errors import InputError
from tests.helpers import Tape, blobs, fit_rows, labels_of, surface

every_family = pytest.mark.parametrize(
    "family", ["centres", "full", "lowrank", "diag", "spherical"]
)


@pytest.mark.parametrize("steps", [1, 2, 6])
def test_lloyd_matches_scikit_learn_step_for_step(steps):
    rows = surface(900, 5).astype(float)
    weights = np.random.default_rng(0).random(900)
    fitted, totals = fit_rows(rows, weights=weights, initial=rows[:12], k=12, max_iter=steps, tol=0)
    expected = KMeans(12, init=rows[:12], n_init=1, max_iter=steps, tol=0).fit(
        rows, sample_weight=weights
    )
    np.testing.assert_allclose(fitted.components.means, expected.cluster_centers_, atol=1e-10)
    assert totals.objective == pytest.approx(expected.inertia_)
    assert totals.sizes == np.bincount(expected.labels_).tolist()


@pytest.mark.filterwarnings("ignore:.*converge")
@pytest.mark.parametrize("family", ["full", "diag", "spherical"])
@pytest.mark.parametrize("steps", [1, 5])
def test_soft_em_matches_scikit_learn_step_for_step(family, steps):
    rows = blobs(4, 100, 3, gap=2.5)[0] * [1, 2, 3]
    start = fit_rows(rows, family, initial=rows[:4], k=4, max_iter=0)[0].components
    fitted, totals = fit_rows(
        rows, family, initial=start, k=4, max_iter=steps, tol=0, sampled=False
    )
    precisions = np.linalg.inv(start.covariances) if family == "full" else 1 / start.covariances
    expected = GaussianMixture(
        4,
        covariance_type=family,
        weights_init=start.weights,
        means_init=start.means,
        precisions_init=precisions,
        max_iter=steps,
        tol=0,
        reg_covar=0,
    ).fit(rows)
    np.testing.assert_allclose(fitted.components.weights, expected.weights_, atol=1e-7)
    np.testing.assert_allclose(fitted.components.means, expected.means_, atol=1e-6)
    np.testing.assert_allclose(fitted.components.covariances, expected.covariances_, atol=1e-6)
    assert totals.objective == pytest.approx(expected.score(rows) * len(rows))


def test_two_separated_groups_get_their_own_sample_moments():
    rows, labels = blobs(2, 8)
    components = fit_rows(rows, "full", k=2)[0].components
    for group in (rows[labels == 0], rows[labels == 1]):
        c = cdist([group.mean(axis=0)], components.means).argmin()
        np.testing.assert_allclose(components.covariances[c], np.cov(group.T, bias=True), atol=1e-6)


@every_family
def test_a_weight_of_two_is_a_repeated_row(family):
    rows = blobs(gap=3)[0]
    weights = 1.0 + (np.arange(len(rows)) < 50)
    weighted, repeated = (
        fit_rows(rows, family, weights, k=3),
        fit_rows(np.vstack([rows, rows[:50]]), family, k=3),
    )
    np.testing.assert_allclose(
        weighted[0].components.means, repeated[0].components.means, atol=1e-9
    )
    assert weighted[1].objective == pytest.approx(repeated[1].objective)


@every_family
@pytest.mark.parametrize("rows", [np.array([[1.0, 2]]), np.repeat(np.eye(3), 40, axis=0)])
def test_too_few_distinct_rows_give_a_smaller_k(family, rows):
    distinct = np.unique(rows, axis=0)
    with pytest.warns(UserWarning, match=f"only {len(distinct)} distinct rows"):
        fitted, totals = fit_rows(rows, family, k=500)
    np.testing.assert_allclose(np.unique(fitted.components.means.round(9), axis=0), distinct)
    assert fitted.components.k == len(distinct)
    assert np.isfinite(totals.objective)


@every_family
@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e-12, 0), (1e40, 1e42)])
def test_offsets_and_units_change_nothing(family, scale, offset):
    rows, labels = blobs(4)
    fitted, _ = fit_rows(rows * scale + offset, family, k=4)
    assert adjusted_rand_score(labels, labels_of(fitted, rows * scale + offset)) == 1
    np.testing.assert_allclose(fitted.components.variances(), scale**2, rtol=0.6)


@pytest.mark.parametrize("family", ["full", "diag"])
def test_a_mixture_takes_columns_in_very_different_units(family):
    rows, labels = blobs(4)
    rows = rows * [1e-8, 1e8]
    assert adjusted_rand_score(labels, labels_of(fit_rows(rows, family, k=4)[0], rows)) == 1


@every_family
@pytest.mark.parametrize("each", [50, 20_000])
def test_tight_clusters_far_apart_are_told_apart(family, each):
    rows, labels = blobs(4, each, 32)
    rows[labels < 2] += 1e8
    fitted, _ = fit_rows(rows, family, k=4, max_iter=3)
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1
    np.testing.assert_allclose(fitted.components.variances().mean(), 1, rtol=0.1)


@every_family
@pytest.mark.parametrize("k", [3, None])
def test_constant_collinear_and_repeated_data_give_a_finite_model(family, k):
    rows, labels = blobs()
    rows = np.column_stack([rows, np.full(len(rows), 7), rows.sum(axis=1)])[np.r_[0:180, 0:180]]
    fitted, totals = fit_rows(rows, family, k=k)
    assert np.isfinite(totals.objective)
    assert np.isfinite(fitted.components.covariances).all()
    assert adjusted_rand_score(labels_of(fitted, rows[:180]), labels) > (0.99 if k else 0.3)


@every_family
def test_separated_clusters_in_many_dimensions(family):
    rows, labels = blobs(6, 50, 128, gap=4)
    fitted, totals = fit_rows(rows, family, k=6)
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1
    assert np.isfinite(totals.objective)


def test_cosine_ignores_length():
    rows = blobs(4, d=5)[0] + 3
    rows *= np.random.default_rng(0).uniform(0.01, 100, (len(rows), 1))
    fitted, totals = fit_rows(rows, k=4, cosine=True)
    distances = cdist(rows, fitted.components.means, "cosine")
    np.testing.assert_allclose(np.linalg.norm(fitted.components.means, axis=1), 1)
    np.testing.assert_array_equal(labels_of(fitted, rows), distances.argmin(axis=1))
    assert totals.objective == pytest.approx(distances.min(axis=1).sum())


@pytest.mark.slow
def test_fifty_thousand_clusters_allocate_nothing_quadratic():
    rows = surface(100_000, 4)
    tracemalloc.start()
    fitted, totals = fit_rows(rows, k=50_000, max_iter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000**2 / 4
    assert len(np.unique(fitted.components.means, axis=0)) == len(totals.sizes) == 50_000
    assert min(totals.sizes) > 0


@pytest.mark.parametrize(
    ("family", "k"), [("centres", 100), ("full", 20), ("lowrank", 9), ("diag", None)]
)
def test_a_fit_resumed_at_any_iteration_ends_the_same(family, k):
    rows, tape = surface(3000, 24), Tape()
    options = {"k": k, "max_iter": 5, "tol": 0, "sampler": "buckets", "max_k": 400}
    whole, _ = fit_rows(rows, family, checkpoints=tape, **options)
    assert len(tape.saved) == 5
    for saved in tape.saved:
        resumed, _ = fit_rows(rows, family, checkpoints=Tape(saved), **options)
        np.testing.assert_array_equal(resumed.components.means, whole.components.means)


@every_family
def test_differences_too_small_to_square_are_refused(family):
    with pytest.raises(InputError, match="underflows; rescale"):
        fit_rows(blobs()[0] * 1e-170, family, k=3)


def test_a_mixture_with_few_rows_for_its_width_borrows_the_typical_shape():
    rows, labels = blobs(12, 30, 40, gap=4)
    fitted, _ = fit_rows(rows, "full", k=12)
    assert fitted.components.covariances.shape == (12, 40, 40)
    assert np.linalg.eigvalsh(fitted.components.covariances).min() > 0.1
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


@every_family
def test_clusters_are_numbered_from_the_largest_unless_a_start_is_given(family):
    rows, labels = blobs(4, np.array([20, 80, 40, 60]))
    assert fit_rows(rows, family, k=4)[1].sizes == [80, 60, 40, 20]
    start = np.stack([rows[labels == c][0] for c in range(4)])
    assert fit_rows(rows, family, initial=start, k=4)[1].sizes == [20, 80, 40, 60]


def test_the_model_limit_follows_the_drivers_memory(monkeypatch):
    monkeypatch.setattr("sparklsh.machine.memory_bytes", lambda: 8 << 10)
    with pytest.raises(InputError, match=r"needs 1\.\d+ KiB.*limit on this driver is 1 KiB"):
        fit_rows(blobs()[0], k=40)
    assert fit_rows(blobs()[0], k=30)[0].components.k == 30


def test_a_pass_that_gives_far_rows_components_still_updates_the_others():
    rows = surface(56_000, 8)
    far = 300 * np.eye(8, dtype=np.float32)[[1, 7]]
    options = {"k": 20, "sampled": False, "tol": 0}
    start = fit_rows(np.vstack([rows, far]), "diag", max_iter=0, **options)[0]
    fitted, totals = fit_rows(np.vstack([rows, far]), "diag", max_iter=1, **options)
    assert cdist(far, start.components.means).min() > 100  # the sample has missed them
    assert [totals.sizes[label] for label in labels_of(fitted, far)] == [1, 1]
    moved = cdist(fitted.components.means, start.components.means).min(axis=1) > 1e-4
    assert 18 <= moved.sum() < 20  # all but those at which the far rows pulled


@pytest.mark.parametrize("family", ["lowrank", "diag"])
def test_a_mixture_of_far_more_parameters_than_rows_stops_by_itself(family):
    rows = np.random.default_rng(0).standard_normal((80, 1536))
    totals = fit_rows(rows, family, k=4)[1]
    assert totals.converged
    assert len(totals.history) < 20
