"""The loop with k given, through the in-memory twin."""

import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from sparklsh.errors import InputError
from sparklsh.fitting.assign.passes import Pass
from sparklsh.fitting.fitted import Fitted
from sparklsh.fitting.start.seeding import seed_centres
from tests.helpers import Tape, blobs, fit_rows, labels_of, surface

every_family = pytest.mark.parametrize("family", ["centres", "full", "diag", "spherical"])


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
    precisions = np.linalg.inv(start.spreads) if family == "full" else 1 / start.spreads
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
    np.testing.assert_allclose(fitted.components.spreads, expected.covariances_, atol=1e-6)
    assert totals.objective == pytest.approx(expected.score(rows) * len(rows))


def test_two_separated_groups_get_their_own_sample_moments():
    rows, labels = blobs(2, 8)
    components = fit_rows(rows, "full", k=2)[0].components
    for group in (rows[labels == 0], rows[labels == 1]):
        c = cdist([group.mean(axis=0)], components.means).argmin()
        np.testing.assert_allclose(components.spreads[c], np.cov(group.T, bias=True), atol=1e-6)


def test_buckets_track_exact_and_report_their_true_recall():
    rows, options = surface(70_000), {"k": 600, "max_iter": 4, "tol": 0}
    fitted, totals = fit_rows(rows, initial=rows[:600], sampler="buckets", **options)
    assert fitted.coordinates.dtype == np.float32
    assert totals.history[-1]["candidates"] < 300
    assert (
        totals.objective
        < 1.005 * fit_rows(rows, initial=rows[:600], sampler="exact", **options)[1].objective
    )
    costs = [record["objective"] for record in totals.history]
    assert costs == sorted(costs, reverse=True)
    exact = Fitted(fitted.components, fitted.coordinates)
    recall = np.mean(labels_of(fitted, rows) == labels_of(exact, rows))
    assert recall >= 0.99
    assert totals.recall == pytest.approx(recall, abs=0.004)
    unseen = surface(20_000, seed=1)
    assert np.mean(labels_of(fitted, unseen) == labels_of(exact, unseen)) >= 0.99
    assert totals.sizes == np.bincount(labels_of(fitted, rows), minlength=600).tolist()


@pytest.mark.parametrize("family", ["full", "diag"])
def test_mixture_buckets_track_exact(family):
    rows, options = surface(20_000), {"k": 48, "max_iter": 5, "tol": 0, "seed": 1}
    fitted, totals = fit_rows(rows, family, sampler="buckets", **options)
    assert (fitted.index.screen is not None) == (family == "full")
    assert totals.objective == pytest.approx(
        fit_rows(rows, family, sampler="exact", **options)[1].objective, abs=0.1 * len(rows)
    )
    given, exact = (
        model.assign(rows, "best")[1]
        for model in (fitted, Fitted(fitted.components, fitted.coordinates))
    )
    assert totals.objective == pytest.approx(given.sum())
    assert totals.recall == pytest.approx(np.exp(given - exact).mean(), abs=0.005)


def test_the_sweep_stops_once_lists_have_settled_and_returns_for_the_saved_model(monkeypatch):
    sweeps, scan = [], Pass.__call__

    def watched(self, blocks):
        sweeps.append(self.sampler.sweeps)
        return scan(self, blocks)

    monkeypatch.setattr(Pass, "__call__", watched)
    rows, labels = blobs(12, 500, 24, gap=6)
    fitted, totals = fit_rows(rows, "full", k=12, max_iter=3, tol=0, sampler="buckets")
    assert sweeps == [True, False, False, True]
    assert min(record["recall"] for record in totals.history) >= 0.99
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


@pytest.mark.parametrize("target", [0.8, 0.99])
def test_recall_holds_without_structure(target):
    rows = np.random.default_rng(0).standard_normal((20_000, 64))
    fitted, totals = fit_rows(rows, k=400, max_iter=3, sampler="buckets", target_recall=target)
    assert min(record["recall"] for record in totals.history) >= target
    assert (
        np.mean(labels_of(fitted, rows) == cdist(rows, fitted.components.means).argmin(axis=1))
        >= target
    )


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


def test_seeding_finds_a_few_heavy_rows_among_many():
    rows = np.vstack(
        [np.random.default_rng(0).standard_normal((200_000, 2)), [[4, 0], [-4, 0], [0, 4]]]
    )
    weights = np.append(np.full(200_000, 1e-9), [1, 1, 1])
    means = fit_rows(rows, weights=weights, k=3, max_iter=0)[0].components.means
    assert cdist(rows[-3:], means).min(axis=1).max() < 0.01


def test_seeding_covers_hundreds_of_separated_clusters_of_unequal_sizes():
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(600), 5 + rng.lognormal(2, 1, 600).astype(int))
    rows = 5 * rng.standard_normal((600, 32))[labels] + rng.standard_normal((len(labels), 32))
    centres = seed_centres(rows, np.ones(len(rows)), 600, rng)
    assert adjusted_rand_score(labels, cdist(rows, centres).argmin(axis=1)) > 0.999


@pytest.mark.parametrize("family", ["centres", "spherical"])
def test_clusters_too_small_for_the_sample_get_a_component(family):
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(12), [100_000] * 2 + [3] * 10)
    rows = 300 * np.eye(12)[labels] + rng.standard_normal((len(labels), 12))
    start, fitted = (fit_rows(rows, family, k=12, max_iter=n)[0] for n in (0, 6))
    assert adjusted_rand_score(labels, labels_of(start, rows)) < 0.9
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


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
    assert np.isfinite(fitted.components.spreads).all()
    assert adjusted_rand_score(labels_of(fitted, rows[:180]), labels) > (0.99 if k else 0.3)


@every_family
def test_separated_clusters_in_many_dimensions(family):
    rows, labels = blobs(6, 50, 128, gap=4)
    fitted, totals = fit_rows(rows, family, k=6)
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1
    assert np.isfinite(totals.objective)


@pytest.mark.parametrize(("load", "k"), [(load_iris, 8), (load_wine, 6), (load_digits, 10)])
def test_small_tables_match_the_best_of_ten_starts(load, k):
    rows = load().data
    best = KMeans(k, n_init=10, random_state=0).fit(rows).inertia_
    assert max(fit_rows(rows, k=k, seed=seed)[1].objective for seed in range(3)) < 1.01 * best


def test_empty_clusters_are_refilled():
    rows, labels = blobs(2)
    fitted, _ = fit_rows(rows, initial=np.array([rows.mean(axis=0), [1e3, 1e3]]), k=2)
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


def test_cosine_ignores_length():
    rows = blobs(4, d=5)[0] + 3
    rows *= np.random.default_rng(0).uniform(0.01, 100, (len(rows), 1))
    fitted, totals = fit_rows(rows, k=4, cosine=True)
    distances = cdist(rows, fitted.components.means, "cosine")
    np.testing.assert_allclose(np.linalg.norm(fitted.components.means, axis=1), 1)
    np.testing.assert_array_equal(labels_of(fitted, rows), distances.argmin(axis=1))
    assert totals.objective == pytest.approx(distances.min(axis=1).sum())


def test_fifty_thousand_clusters_allocate_nothing_quadratic():
    rows = surface(100_000, 4)
    tracemalloc.start()
    fitted, totals = fit_rows(rows, k=50_000, max_iter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000**2 / 4
    assert len(np.unique(fitted.components.means, axis=0)) == len(totals.sizes) == 50_000


def test_a_start_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="3 columns, but the data has 2"):
        fit_rows(blobs()[0], initial=np.eye(3), k=3)
    with pytest.raises(InputError, match="k is 3, but there are 2"):
        fit_rows(blobs()[0], initial=np.eye(2), k=3)


@pytest.mark.parametrize(("family", "k"), [("centres", 100), ("full", 20), ("diag", None)])
def test_a_fit_resumed_at_any_iteration_ends_the_same(family, k):
    rows, tape = surface(3000, 24), Tape()
    options = {"k": k, "max_iter": 5, "tol": 0, "sampler": "buckets", "max_k": 400}
    whole, _ = fit_rows(rows, family, checkpoints=tape, **options)
    assert len(tape.saved) == 5
    for saved in tape.saved:
        resumed, _ = fit_rows(rows, family, checkpoints=Tape(saved), **options)
        np.testing.assert_array_equal(resumed.components.means, whole.components.means)


def test_clusters_that_the_sample_missed_are_found_in_many_dimensions():
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(30), [2000] * 10 + [8] * 20)
    rows = 1.7 * rng.standard_normal((30, 256))[labels] + rng.standard_normal((len(labels), 256))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sparklsh.fitting.start.choose._MIN_SAMPLE", 1000)
        start, fitted = (fit_rows(rows.astype(np.float32), k=30, max_iter=n)[0] for n in (0, 3))
    assert adjusted_rand_score(labels, labels_of(start, rows)) < 0.9
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


@every_family
def test_differences_too_small_to_square_are_refused(family):
    with pytest.raises(InputError, match="underflows; rescale"):
        fit_rows(blobs()[0] * 1e-170, family, k=3)


@pytest.mark.filterwarnings("error")
def test_a_thin_sample_of_wide_rows_still_holds_k_rows_whatever_the_weights(monkeypatch):
    monkeypatch.setattr("sparklsh.fitting.rows.sample._MAX_VALUES", 1024 * 8)
    rows, options = np.random.default_rng(0).standard_normal((1200, 8)), {"k": 600, "max_iter": 1}
    plain, heavy = (fit_rows(rows, weights=np.full(1200, w), **options)[0] for w in (1.0, 1e9))
    np.testing.assert_allclose(heavy.components.means, plain.components.means, atol=1e-9)
    assert fit_rows(rows, weights=np.r_[1e9, np.ones(1199)], **options)[0].components.k == 600


def test_a_mixture_with_few_rows_for_its_width_borrows_the_typical_shape():
    rows, labels = blobs(12, 30, 40, gap=4)
    fitted, _ = fit_rows(rows, "full", k=12)
    assert fitted.components.spreads.shape == (12, 40, 40)
    assert np.linalg.eigvalsh(fitted.components.spreads).min() > 0.1
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


@every_family
def test_clusters_are_numbered_from_the_largest_unless_a_start_is_given(family):
    rows, labels = blobs(4, np.array([20, 80, 40, 60]))
    assert fit_rows(rows, family, k=4)[1].sizes == [80, 60, 40, 20]
    start = np.stack([rows[labels == c][0] for c in range(4)])
    assert fit_rows(rows, family, initial=start, k=4)[1].sizes == [20, 80, 40, 60]


def test_a_fit_says_whether_it_converged_and_stops_early_on_large_data():
    rows = surface(70_000)
    default, tight, endless = (
        fit_rows(rows, k=30, **options)[1] for options in ({}, {"stop_early": False}, {"tol": 0})
    )
    assert (default.converged, tight.converged, endless.converged) == (True, False, False)
    assert len(default.history) < len(tight.history) == len(endless.history) == 20
    assert default.objective < 1.02 * endless.objective


def test_the_model_limit_follows_the_drivers_memory(monkeypatch):
    monkeypatch.setattr("sparklsh.machine.memory_bytes", lambda: 8 << 10)
    with pytest.raises(InputError, match=r"needs 1\.\d+ KiB.*limit on this driver is 1 KiB"):
        fit_rows(blobs()[0], k=40)
    assert fit_rows(blobs()[0], k=30)[0].components.k == 30
