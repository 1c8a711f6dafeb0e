"""The `signs` sampler in a fit, with Numba and without."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparklsh.assign.queries import Query
from sparklsh.assign.result import PassResult
from sparklsh.assign.signs.sampler import SignSampler, TunedSignIndex
from sparklsh.assign.task import Pass
from sparklsh.model.families import Centres
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import merge_aggregates
from tests.helpers import classes, fit_rows, labels_of, texts


def test_centres_that_bytes_cannot_tell_apart_are_still_found():
    rng = np.random.default_rng(0)
    rows = texts(34_000)
    centres = np.repeat(rows[:100], 8, axis=0)
    centres += 1e-3 * rows.std() * rng.standard_normal(centres.shape, np.float32)
    _, totals = fit_rows(rows, initial=centres, k=800, max_iter=1, sampler="signs")
    assert totals.history[0]["recall"] >= 0.99


@pytest.mark.parametrize(
    "cosine", [False, pytest.param(True, marks=[pytest.mark.oldest, pytest.mark.slow])]
)
def test_a_fit_holds_its_recall_on_either_path_and_says_which(path, cosine, caplog):
    rows, fresh = texts(34_000), texts(4000, seed=1)
    weights = 1.0 + np.arange(len(rows)) % 2 if cosine else None
    fitted, totals = fit_rows(
        rows, weights=weights, k=1000, max_iter=2, sampler="signs", cosine=cosine
    )
    assert min(totals.history[-1]["recall"], totals.recall) >= 0.99
    assert totals.history[-1]["candidates"] < 1000
    exact = cdist(fresh, fitted.components.means).argmin(axis=1)
    assert np.mean(labels_of(fitted, fresh) == exact) >= 0.99
    found, costs = fitted.assign(rows, "nearest")
    assert totals.sizes == np.bincount(found.labels, minlength=1000).tolist()
    assert totals.objective == pytest.approx(
        costs @ (weights if cosine else np.ones(len(rows))), rel=1e-5
    )
    assert caplog.text.count("without Numba") == (path == "numpy")


@pytest.mark.parametrize("family", ["spherical", "diag", "lowrank", "full"])
def test_a_mixture_holds_the_posterior_mass_with_a_short_list(family):
    rows, fresh = np.split(classes(60, 620, d=64)[0], [35_000])
    options = {"k": 60, "rank": 3, "max_iter": 2, "sampler": "signs"}
    fitted, totals = fit_rows(rows, family, **options)
    assert totals.history[-1]["candidates"] < 20
    exact = replace(fitted, index=None)
    given, true = (model.assign(fresh, "soft")[1] for model in (fitted, exact))
    assert np.exp(given - true).mean() >= 0.99
    assert (given <= true + 0.01).all()
    assert totals.objective == pytest.approx(fitted.assign(rows, "best")[1].sum(), rel=1e-6)


def test_sums_about_rounded_centres_come_out_as_sums_about_the_true_ones(path):
    rng = np.random.default_rng(0)
    means, rows = (rng.standard_normal((n, 64), np.float32) for n in (1100, 5000))
    centres = Centres(np.full(1100, 1 / 1100), means, np.ones(1100))
    index = replace(TunedSignIndex.train(means, True, rng), probe_margin=0.5, cosine_margin=0.1)
    sampler = SignSampler.of(centres, index, rows.dtype, "nearest").rounded()
    assert isinstance(sampler.components.means, np.ndarray) == (path == "numpy")
    axes = rng.integers(-127, 127, means.shape, np.int8)
    task = Pass(sampler, "nearest", 0, quantum=2.0**-12, axes=axes)
    result = PassResult(task, centres, merge_aggregates(task([Block.of(rows)])))

    labels = sampler.assign(Query(rows, "nearest", ranks=2)).labels
    expected = np.zeros(means.shape)
    np.add.at(expected, labels, rows - means[labels])
    np.testing.assert_allclose(result.half_sums(slice(0, 1100)).sum(axis=1), expected, atol=5e-3)
