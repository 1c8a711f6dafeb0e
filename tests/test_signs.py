"""The `signs` sampler, its two paths, and the updates that come with it."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from sparklsh.fitting.rows.blocks import Block
from sparklsh.fitting.rows.grid import choose_step, from_steps, narrow_blocks
from sparklsh.search.signs import SignIndex, SignSearch, tuned_kernel
from tests.helpers import Tape, blobs, fit_rows, labels_of, surface, texts


@pytest.fixture(params=["numba", "numpy"])
def path(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setitem(sys.modules, "sparklsh.search.kernel", None)
    tuned_kernel.cache_clear()
    yield request.param
    tuned_kernel.cache_clear()


@pytest.mark.parametrize("d", [1, 7, 48, 300, 520])
@pytest.mark.parametrize(("by_direction", "slack", "count"), [(False, None, 3), (True, 2.0, 1)])
def test_at_full_effort_the_search_is_exact_with_prices(path, d, by_direction, slack, count):
    rng = np.random.default_rng(d)
    centres, rows = (3 + rng.standard_normal((n, d), np.float32) for n in (203, 300))
    prices = rng.random(203)
    index = replace(SignIndex.train(centres, by_direction, rng), reach=1e30, slack=slack)
    found = SignSearch(index, centres, prices).find(rows, count)
    scores = cdist(rows, centres, "sqeuclidean") + prices
    for given in (found.scores, np.take_along_axis(scores, found.labels, 1)):
        np.testing.assert_allclose(given, np.sort(scores, axis=1)[:, :count], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("d", [40, 256, 384, 700])
def test_signs_rule_out_most_centres_and_keep_the_nearest(d):
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((2000, d), np.float32)
    rows = centres[:500] + 0.5 * rng.standard_normal((500, d), np.float32)
    index = replace(SignIndex.train(centres, True, rng), reach=1e9, slack=0.15)
    found = SignSearch(index, centres).find(rows)
    assert np.mean(found.labels[:, 0] == np.arange(500)) > 0.99
    assert found.scored < 0.01 * found.probed
    signs = (centres[:500] - index.cells.origin) @ index.normals() >= 0
    differing = np.mean(signs != ((rows - index.cells.origin) @ index.normals() >= 0))
    assert differing == pytest.approx(np.arctan(0.5) / np.pi, abs=0.01)


@pytest.mark.parametrize("d", [5, 256, 1000])
def test_rows_in_bytes_probe_the_cells_that_floats_would(d):
    rng = np.random.default_rng(0)
    centres, rows = (50 + rng.standard_normal((n, d), np.float32) for n in (900, 1001))
    index = replace(SignIndex.train(centres, True, rng), reach=0.3)
    rows[0] = index.cells.origin
    floats, rounded = (SignSearch(replace(index, slack=s), centres).find(rows) for s in (None, 2.0))
    assert rounded.probed == pytest.approx(floats.probed, rel=0.03)
    assert np.mean(rounded.labels == floats.labels) > 0.97


def test_centres_that_bytes_cannot_tell_apart_are_still_found():
    rng = np.random.default_rng(0)
    rows = texts(34_000)
    centres = np.repeat(rows[:100], 8, axis=0)
    centres += 1e-3 * rows.std() * rng.standard_normal(centres.shape, np.float32)
    _, totals = fit_rows(rows, initial=centres, k=800, max_iter=1, sampler="signs")
    assert totals.history[0]["recall"] >= 0.99


@pytest.mark.parametrize("cosine", [False, True])
def test_a_fit_holds_its_recall_on_either_path_and_says_which(path, cosine, caplog):
    rows, fresh = texts(34_000), texts(4000, seed=1)
    weights = 1.0 + np.arange(len(rows)) % 2 if cosine else None
    fitted, totals = fit_rows(
        rows, weights=weights, k=1000, max_iter=2, sampler="signs", cosine=cosine
    )
    assert min(record["recall"] for record in totals.history) >= 0.99
    assert totals.history[-1]["candidates"] < 1000 or path == "numba"  # which counts its padding
    exact = cdist(fresh, fitted.components.means).argmin(axis=1)
    assert np.mean(labels_of(fitted, fresh) == exact) >= 0.99
    found, costs = fitted.assign(rows, "nearest")
    assert totals.sizes == np.bincount(found.labels, minlength=1000).tolist()
    assert totals.objective == pytest.approx(
        costs @ (weights if cosine else np.ones(len(rows))), rel=1e-5
    )
    assert caplog.text.count("without Numba") == (path == "numpy")


@pytest.mark.parametrize(
    ("rows", "k", "chosen"),
    [
        (lambda: texts(30_000, 256, 3000), 4000, "signs"),
        (lambda: surface(120_000), 4000, "buckets"),
        (
            lambda: np.random.default_rng(0).standard_normal((150_000, 64), np.float32),
            2000,
            "exact",
        ),
    ],
)
def test_auto_takes_what_suits_the_data(rows, k, chosen):
    rows = rows()
    assert fit_rows(rows, initial=rows[:k], k=k, max_iter=1)[1].sampler == chosen


def test_mini_batches_and_relocation_each_lower_the_cost(monkeypatch):
    rows, options = surface(30_000, 16), {"k": 400, "max_iter": 2, "random_start": True}
    both, whole = (fit_rows(rows, mini_batches=n, **options)[1].objective for n in (6, 1))
    monkeypatch.setattr("sparklsh.fitting.policies.fixed_k._RELOCATING_PASSES", 0)
    unmoved = fit_rows(rows, mini_batches=6, **options)[1].objective
    assert both < 0.98 * unmoved < 0.95 * whole


def test_relocation_spares_small_separate_clusters():
    far, labels = blobs(20, 3, 8, gap=30)
    rows = np.vstack([surface(20_000, 8), far + 50])
    found = labels_of(fit_rows(rows, k=200, mini_batches=4)[0], far + 50)
    assert adjusted_rand_score(labels, found) > 0.9


@pytest.mark.parametrize("sampler", ["exact", "auto"])
def test_a_given_start_gets_plain_lloyd_and_keeps_its_numbers(sampler):
    rows = surface(6000, 8).astype(float)
    fitted, _ = fit_rows(rows, initial=rows[:150], k=150, max_iter=3, tol=0, sampler=sampler)
    expected = KMeans(150, init=rows[:150], n_init=1, max_iter=3, tol=0).fit(rows)
    np.testing.assert_allclose(fitted.components.means, expected.cluster_centers_, atol=1e-9)


def test_more_mini_batches_than_rows_do_no_harm():
    rows, labels = blobs(3, 10)
    assert (
        adjusted_rand_score(labels, labels_of(fit_rows(rows, k=3, mini_batches=50)[0], rows)) == 1
    )


def test_a_resumed_or_reordered_fit_ends_the_same():
    rows, tape = texts(34_000), Tape()
    options = {"k": 300, "max_iter": 3, "sampler": "signs", "mini_batches": 3}
    whole = fit_rows(rows, checkpoints=tape, **options)[0].components.means
    for again in (
        fit_rows(rows, checkpoints=Tape(tape.saved[0]), **options),
        fit_rows(rows[::-1].copy(), **options),
    ):
        np.testing.assert_array_equal(again[0].components.means, whole)


def test_rounded_rows_are_small_unbiased_and_lose_no_outlier():
    rows = np.random.default_rng(0).standard_normal((20_000, 8), np.float32)
    rows[:, 0], rows[7, 1] = 0.3, 1e6
    step = choose_step(rows, 1e-3)
    most, rest = narrow_blocks(Block.of(rows), step)
    assert (most.rows.dtype, choose_step(rows, 1e-12)) == (np.int8, 0)
    assert from_steps(most, step).rows[:, 0].mean(dtype=float) == pytest.approx(0.3, abs=step / 50)
    assert from_steps(rest, step).rows.max() == pytest.approx(1e6)
