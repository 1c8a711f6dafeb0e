import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparklsh.search.lists import SignIndex, SignSearch


@pytest.mark.parametrize("d", [1, 7, 48, 300, 520])
@pytest.mark.parametrize(("by_direction", "margin", "count"), [(False, None, 3), (True, 2.0, 1)])
def test_at_full_effort_the_search_is_exact_with_prices(path, d, by_direction, margin, count):
    rng = np.random.default_rng(d)
    centres, rows = (3 + rng.standard_normal((n, d), np.float32) for n in (203, 300))
    prices = rng.random(203)
    index = replace(
        SignIndex.train(centres, by_direction, rng), probe_margin=1e30, cosine_margin=margin
    )
    found = SignSearch(index, centres, prices).find(rows, count)
    scores = cdist(rows, centres, "sqeuclidean") + prices
    for given in (found.scores, np.take_along_axis(scores, found.labels, 1)):
        np.testing.assert_allclose(given, np.sort(scores, axis=1)[:, :count], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("d", [40, 256, 384, 700])
def test_signs_rule_out_most_centres_and_keep_the_nearest(d):
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((2000, d), np.float32)
    rows = centres[:500] + 0.5 * rng.standard_normal((500, d), np.float32)
    index = replace(SignIndex.train(centres, True, rng), probe_margin=1e9, cosine_margin=0.15)
    found = SignSearch(index, centres).find(rows)
    assert np.mean(found.labels[:, 0] == np.arange(500)) > 0.99
    assert found.scored < 0.01 * found.probed
    mine, theirs = (index.signs.rotated(x - index.cells.origin) >= 0 for x in (rows, centres[:500]))
    differing = np.mean(mine != theirs)
    assert differing == pytest.approx(np.arctan(0.5) / np.pi, abs=0.01)


@pytest.mark.parametrize("d", [5, 256, 1000])
def test_rows_in_bytes_probe_the_cells_that_floats_would(d):
    rng = np.random.default_rng(0)
    centres, rows = (50 + rng.standard_normal((n, d), np.float32) for n in (900, 1001))
    index = replace(SignIndex.train(centres, True, rng), probe_margin=0.3)
    rows[0] = index.cells.origin
    floats, rounded = (
        SignSearch(replace(index, cosine_margin=s), centres).find(rows) for s in (None, 2.0)
    )
    sizes = np.bincount(index.centre_cells.ravel())
    wanted = ((index.cells.probe_margins(rows[1:]) <= index.probe_margin) @ sizes).sum()
    assert rounded.probed == pytest.approx(wanted, rel=0.03)
    assert np.mean(rounded.labels == floats.labels) > 0.95


@pytest.mark.parametrize("d", [7, 300])
def test_a_rounded_search_is_exact_among_centres_that_are_nearly_the_same(d):
    pytest.importorskip("numba")
    rng = np.random.default_rng(d)
    centres, rows = (3 + rng.standard_normal((n, d), np.float32) for n in (2003, 300))
    index = replace(SignIndex.train(centres, True, rng), probe_margin=1e30, cosine_margin=2.0)
    whole = SignSearch(index, centres)
    rounded = pickle.loads(pickle.dumps(whole.rounded()))
    restored = rounded.exact.centres[:]
    assert np.abs(restored - centres).max() < 6 / 254
    distances = cdist(rows, restored, "sqeuclidean")
    in_numpy = rounded.find(rows.astype(np.float64))  # as on an executor without Numba
    for found in (rounded.find(rows), in_numpy, rounded.exact.ranked(rows, 1)):
        assert found.labels[:, 0].tolist() == distances.argmin(axis=1).tolist()
        np.testing.assert_allclose(found.scores[:, 0], distances.min(axis=1), rtol=1e-4)
    assert len(pickle.dumps(whole)) - len(pickle.dumps(rounded)) > 0.9 * centres.nbytes


@pytest.mark.parametrize("by_direction", [False, True])
def test_centres_that_have_jumped_are_among_those_listed_anew(by_direction):
    rng = np.random.default_rng(0)
    subjects = 3 * rng.standard_normal((20, 32), np.float32)
    centres = np.tile(subjects, (50, 1)) + rng.standard_normal((1000, 32), np.float32)
    index = SignIndex.train(centres, by_direction, rng)
    moved = centres.copy()
    moved[:10] = centres[510:520]
    partly, wholly = index.for_centres(moved, share=0.25), index.for_centres(moved)
    assert partly.centre_cells[:10].tolist() == wholly.centre_cells[:10].tolist()
    assert (partly.centre_cells[:10, 0] != index.centre_cells[:10, 0]).all()
    assert (partly.centre_cells != index.centre_cells).any(axis=1).sum() <= 250


def test_the_margin_for_a_count_of_candidates_probes_that_many():
    rng = np.random.default_rng(0)
    centres, rows = (rng.standard_normal((n, 32), np.float32) for n in (2000, 200))
    index = SignIndex.train(centres, True, rng)
    for count, probed in ((300, 300), (10**6, 4000)):
        wide = replace(index, probe_margin=index.margin_to_probe(rows, count))
        assert SignSearch(wide, centres).find(rows).probed == pytest.approx(200 * probed, rel=0.03)


def test_a_few_rows_with_a_huge_column_find_their_nearest_among_close_centres():
    rng = np.random.default_rng(0)
    centres, rows = (rng.standard_normal((n, 64), np.float32) for n in (1000, 200))
    centres[:40, 0] += 2000
    rows[:100, 0] += 2000
    index = replace(SignIndex.train(centres, True, rng), probe_margin=1e30, cosine_margin=2.0)
    found = SignSearch(index, centres).find(rows)
    assert found.labels[:, 0].tolist() == cdist(rows, centres).argmin(axis=1).tolist()
