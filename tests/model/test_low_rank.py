"""The low-rank family against dense matrices."""

import tracemalloc

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score

from sparklsh.arrays import with_ones
from sparklsh.model.families import Full, LowRank
from sparklsh.model.families.sketches import SketchStatistics
from tests.helpers import blobs, classes, fit_rows, labels_of


def family(k, d, rank, seed=0):
    rng = np.random.default_rng(seed)
    covariances = np.empty((k, rank + 1, d))
    covariances[:, :-1] = np.linalg.qr(rng.standard_normal((k, d, rank)))[0].transpose(0, 2, 1)
    covariances[:, -1] = rng.uniform(0.5, 1, (k, 1))
    covariances[:, -1, :rank] += -np.sort(-rng.uniform(0, 9, (k, rank)))
    return LowRank(rng.dirichlet(np.full(k, 5)), rng.standard_normal((k, d)), covariances)


def dense(covariance):
    directions, eigenvalues = covariance[:-1], covariance[-1]
    across = np.eye(len(eigenvalues)) - directions.T @ directions
    return directions.T * eigenvalues[: len(directions)] @ directions + eigenvalues[-1] * across


@pytest.mark.parametrize(("d", "rank"), [(1, 0), (5, 4), (16, 0), (37, 6)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_densities_and_draws_are_scipys(d, rank, dtype, path):
    components, rng = family(4, d, rank), np.random.default_rng(1)
    rows, matrices = (
        rng.standard_normal((50, d)).astype(dtype),
        list(map(dense, components.covariances)),
    )
    pairs = zip(components.means, matrices, strict=True)
    expected = np.array([multivariate_normal(m, c).logpdf(rows) for m, c in pairs])
    expected += np.log(components.weights)[:, None]
    narrow, members = components.astype(np.dtype(dtype)), np.arange(50) % 4
    np.testing.assert_allclose(narrow.log_joint(rows), expected, rtol=1e-5, atol=1e-4)
    listed = narrow.pair_log_joint(with_ones(rows), members, np.arange(50))
    np.testing.assert_allclose(listed, expected[members, np.arange(50)], rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(components.covariance_matrices(), matrices, atol=1e-12)
    root = components.unwhiten(np.eye(d), 2)
    np.testing.assert_allclose(root.T @ root, matrices[2], atol=1e-12)


def test_a_step_agrees_with_a_dense_reference(path):
    d, rank, rng = 20, 3, np.random.default_rng(1)
    before, members = family(2, d, rank), np.arange(400) % 2
    rows = (rng.standard_normal((400, d)) * np.geomspace(3, 0.5, d)).astype(np.float32)
    weights = rng.uniform(0.5, 2, 400)
    statistics = SketchStatistics(before.astype(rows.dtype))
    statistics.add(rows, members, weights, np.arange(400))
    moments = SketchStatistics(before, statistics.table).moments()
    after = moments.estimated(moments.counts, 1e-9, 0)
    for c in range(2):
        mine, shares = rows[members == c], weights[members == c]
        seen, trust = np.cov(mine.T, aweights=shares, bias=True), 1 / (1 + 8 / shares.sum())
        sketch = seen @ before.directions[c].T
        values, vectors = np.linalg.eigh(
            sketch @ np.linalg.solve(before.directions[c] @ sketch, sketch.T)
        )
        values[-rank:] = trust * values[-rank:] + (1 - trust) * seen.trace() / d
        rest = (seen.trace() - values[-rank:].sum()) / (d - rank)
        expected = vectors * np.maximum(values, rest) @ vectors.T
        np.testing.assert_allclose(after.covariance_matrices()[c], expected, atol=1e-4)
        np.testing.assert_allclose(after.means[c], np.average(mine, 0, shares), atol=1e-5)


def test_at_full_rank_its_fit_has_the_densities_of_full():
    rows, labels = blobs(3, 300, 4, gap=30)
    rows *= np.array([[1, 2, 3, 4], [4, 1, 2, 0.5], [1, 0.3, 3, 2]])[labels] / 4
    rows += 100 * np.eye(4)[labels]
    options = {"k": 3, "max_iter": 40, "tol": 0, "sampled": False}
    low, full = (fit_rows(rows, name, rank=3, **options)[0] for name in ("lowrank", "full"))
    np.testing.assert_allclose(low.assign(rows, "best")[1], full.assign(rows, "best")[1], atol=1e-3)
    assert low.components.free_parameters == full.components.free_parameters


def test_its_log_densities_are_those_of_the_covariances_that_it_reports():
    rows = classes(4, 100, d=12)[0] * np.geomspace(1e-3, 1e3, 12)
    fitted, totals = fit_rows(rows, "lowrank", k=4, rank=2, max_iter=3)
    low = fitted.components
    expected = logsumexp(
        Full(low.weights, low.means, low.covariance_matrices()).log_joint(rows), axis=0
    )
    np.testing.assert_allclose(fitted.assign(rows, "best")[1], expected, atol=1e-6)
    assert totals.objective == pytest.approx(expected.sum())


def test_a_warm_start_keeps_its_shapes_and_numbers_and_gains_a_new_class():
    rows, labels = classes(5, 150, d=140)
    old = rows[labels < 4]
    yesterday, totals = fit_rows(old, "lowrank", rank=4)
    again = fit_rows(old, "lowrank", rank=4, k=4, initial=yesterday.components, max_iter=0)[1]
    assert again.objective == pytest.approx(totals.objective, rel=1e-6)
    today, _ = fit_rows(rows, "lowrank", rank=4, initial=yesterday.components)
    assert adjusted_rand_score(labels, labels_of(today, rows)) > 0.95
    assert np.mean(labels_of(today, old) == labels_of(yesterday, old)) > 0.99


def test_nothing_is_as_large_as_a_matrix_for_each_component():
    rows = np.random.default_rng(0).standard_normal((1500, 400))
    tracemalloc.start()
    fit_rows(rows, "lowrank", k=300, rank=2, max_iter=1, initial=rows[:300])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * 400**2 * 8 / 4
