"""The `signs` sampler in a fit, with Numba and without."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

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
