import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from sparklsh.fit.fitted import Fitted
from tests.assign.watching import fit_watched
from tests.helpers import blobs, fit_rows, labels_of, surface


def test_buckets_track_exact_and_report_their_true_recall():
    rows, options = surface(70_000), {"k": 600, "max_iter": 4, "tol": 0}
    fitted, totals = fit_rows(rows, initial=rows[:600], sampler="buckets", **options)
    assert fitted.space.dtype == np.float32
    assert totals.history[-1]["candidates"] < 300
    assert (
        totals.objective
        < 1.005 * fit_rows(rows, initial=rows[:600], sampler="exact", **options)[1].objective
    )
    costs = [record["objective"] for record in totals.history]
    assert costs == sorted(costs, reverse=True)
    exact = Fitted(fitted.components, fitted.space)
    recall = np.mean(labels_of(fitted, rows) == labels_of(exact, rows))
    assert recall >= 0.99
    assert totals.recall == pytest.approx(recall, abs=0.004)
    unseen = surface(20_000, seed=1)
    assert np.mean(labels_of(fitted, unseen) == labels_of(exact, unseen)) >= 0.99
    assert totals.sizes == np.bincount(labels_of(fitted, rows), minlength=600).tolist()


@pytest.mark.parametrize("family", ["full", "diag"])
@pytest.mark.slow
def test_mixture_buckets_track_exact(family):
    rows, options = surface(10_000), {"k": 48, "max_iter": 3, "tol": 0, "seed": 1}
    fitted, totals = fit_rows(rows, family, sampler="buckets", **options)
    assert (fitted.index.screen is not None) == (family == "full")
    assert totals.objective == pytest.approx(
        fit_rows(rows, family, sampler="exact", **options)[1].objective, abs=0.1 * len(rows)
    )
    given, exact = (
        model.assign(rows, "best")[1] for model in (fitted, Fitted(fitted.components, fitted.space))
    )
    assert totals.objective == pytest.approx(given.sum())
    assert totals.recall == pytest.approx(np.exp(given - exact).mean(), abs=0.005)


def test_the_sweep_stops_once_lists_have_settled_and_returns_for_the_saved_model():
    sweeps = []

    def run(task, blocks):
        sweeps.append(task.sampler.inner.sweeps)
        return task(blocks)

    rows, labels = blobs(12, 500, 24, gap=6)
    options = {"k": 12, "max_iter": 3, "tol": 0, "sampled": True, "sampler": "buckets"}
    fitted, totals = fit_watched(rows, run, "full", **options)
    assert sweeps == [True, False, False, True]
    assert min(record["recall"] for record in totals.history) >= 0.99
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


@pytest.mark.parametrize("target", [0.8, 0.99])
@pytest.mark.slow
def test_recall_holds_without_structure(target):
    rows = np.random.default_rng(0).standard_normal((20_000, 64))
    fitted, totals = fit_rows(rows, k=400, max_iter=3, sampler="buckets", target_recall=target)
    assert min(record["recall"] for record in totals.history) >= target
    assert (
        np.mean(labels_of(fitted, rows) == cdist(rows, fitted.components.means).argmin(axis=1))
        >= target
    )
