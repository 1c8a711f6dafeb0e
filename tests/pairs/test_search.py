"""The search in NumPy against all pairs of cosines."""

from dataclasses import replace

import numpy as np
import pytest

from sparklsh.model.rows.blocks import Block, directions
from sparklsh.model.rows.data import MemoryData
from sparklsh.model.rows.folds import WHOLE
from sparklsh.pairs.exhaustive import Held, gather
from sparklsh.pairs.matching import Matcher
from sparklsh.pairs.planning import plan
from sparklsh.pairs.routing import MOST_SPILL, Router, shard_count, worst_partners
from sparklsh.pairs.screen import SignScreen
from sparklsh.pairs.shards import Sharding
from tests.helpers import cosines_of, texts, with_twins


@pytest.fixture
def in_cells(monkeypatch):
    monkeypatch.setattr("sparklsh.pairs.planning.FEW_ROWS", 0)
    monkeypatch.setattr("sparklsh.pairs.routing.ROWS_PER_CELL", 40)
    monkeypatch.setattr("sparklsh.pairs.routing._LEAST_SHARD_BYTES", 100_000)


def keyed(rows):
    keys = np.array([number.to_bytes(4, "big") for number in range(len(rows))], object)
    return replace(Block.of(rows, cosine=True), keys=keys)


def search(rows, threshold, target=0.99, reference=None, nearest=False):
    """The plan; and by row, its first duplicate and their similarity."""
    tables = [keyed(table) for table in (rows, reference) if table is not None]
    data, originals, *_ = *map(MemoryData, tables), None
    chosen = plan(data, originals, threshold, target, 0, nearest)
    if chosen.router is None:
        held = Held.of(chosen.matcher, gather(originals or data, WHOLE), True, reference is None)
        parts = held.matches(tables[:1])
    else:
        sharding, records = Sharding(chosen.router, chosen.matcher), {}
        for table, block in enumerate(tables):
            for shard, record in sharding.send([block], table):
                records.setdefault(shard, []).append(record)
        parts = (sharding.match(sent, reference is None) for sent in records.values())
    found = sorted((match for part in parts for match in zip(*part, strict=True)), reverse=True)
    return chosen, {int.from_bytes(m[0]): (int.from_bytes(m[1]), m[2]) for m in found}


def cells_a_row(router, rows):
    return np.count_nonzero(router.cells(directions(rows)) >= 0) / len(rows)


def assert_matches(found, cosines, threshold, target):
    for row, (first, similarity) in found.items():
        assert threshold <= similarity == pytest.approx(cosines[row, first], abs=1e-12)
    assert len(found) >= target * np.count_nonzero(cosines.max(axis=1) >= threshold) > 0


@pytest.mark.parametrize("target", [0.9, 0.99, 1.0])
def test_pairs_are_exact_and_the_recall_is_held_and_reported(target, in_cells, path):
    rows = with_twins(5000, 1500)
    chosen, found = search(rows, 0.9, target)
    cosines = np.tril(cosines_of(rows, rows), -1)
    assert_matches(found, cosines, 0.9, target)
    recall = len(found) / np.count_nonzero(cosines.max(axis=1) >= 0.9)
    if target == 1:
        assert (chosen.router, recall) == (None, 1)
    else:
        assert chosen.recall == pytest.approx(recall, abs=(1 - target) / 2)
        assert cells_a_row(chosen.router, rows) < 6


@pytest.mark.parametrize("sizes", [(4000, 1000), (1000, 4000)])
def test_a_table_meets_the_reference_and_not_itself(sizes, in_cells):
    rows, reference = np.split(with_twins(5000, 2000), sizes[:1])
    rows, reference = np.vstack([rows, rows[:9], reference[:9]]), np.vstack([reference] * 2)
    found = search(rows, 0.9, reference=reference)[1]
    assert_matches(found, cosines_of(rows, reference), 0.9, 0.99)
    assert max(first for first, _ in found.values()) < sizes[1]


@pytest.mark.parametrize("few", [0, 10_000], ids=["in cells", "all pairs"])
def test_the_nearest_is_found_exactly_and_ties_go_to_the_first(few, path, monkeypatch):
    monkeypatch.setattr("sparklsh.pairs.planning.FEW_ROWS", few)
    monkeypatch.setattr("sparklsh.pairs.routing.ROWS_PER_CELL", 40)
    monkeypatch.setattr("sparklsh.pairs.matching._TILE_OTHERS", 256)
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((100, 32))
    # The third are as near as the rows themselves in float32, and the last tie with them.
    near = [rows + noise * rng.standard_normal(rows.shape) for noise in (0.2, 0.05, 1e-5)]
    reference = np.vstack([*near, rows, 3 * rows])
    found = search(rows, 0.9, reference=reference, nearest=True)[1]
    assert [found[row][0] for row in range(100)] == list(range(300, 400))


@pytest.mark.slow
def test_a_threshold_too_low_for_cells_compares_all_pairs(in_cells, monkeypatch):
    rows = np.random.default_rng(0).standard_normal((6000, 256))
    monkeypatch.setattr("sparklsh.pairs.routing.ROWS_PER_CELL", 5)
    chosen, found = search(rows, 0.22)
    assert chosen.router is None
    assert_matches(found, np.tril(cosines_of(rows, rows), -1), 0.22, 0.995)


@pytest.mark.parametrize("threshold", [0.8, 0.95])
@pytest.mark.parametrize(("d", "filled"), [(3, 3), (64, 64), (256, 2), (768, 768)])
def test_signs_lose_no_more_pairs_than_allowed_whether_rows_are_dense_or_sparse(
    threshold, d, filled
):
    rng = np.random.default_rng(0)
    rows, others = np.zeros((2, 2000, d))
    rows[:, :filled], others[:, :filled] = rng.standard_normal((2, 2000, filled))
    rows, screen = directions(rows), SignScreen.draw(d, threshold, 0.01, rng)

    def passing(partners):
        differing = np.unpackbits((screen.codes(rows) ^ screen.codes(partners)).view(np.uint8), 1)
        return np.mean(differing.sum(axis=1) <= screen.most_differing)

    assert passing(worst_partners(rows, others, threshold)) > 0.98
    assert passing(worst_partners(rows, others, 0.2)) < 0.02


def test_a_pair_just_under_the_threshold_is_no_duplicate(path):
    angles = np.arccos([1, 0.9 - 1e-9, 0.9 + 1e-9]) * [0, 1, -1]
    assert list(search(np.column_stack([np.cos(angles), np.sin(angles)]), 0.9)[1]) == [2]


@pytest.mark.parametrize(("copies", "noise"), [(200_000, 0), (20_000, 1e-3)])
def test_a_crowd_of_copies_costs_no_square(copies, noise, monkeypatch):
    monkeypatch.setattr("sparklsh.pairs.planning.FEW_ROWS", 0)
    monkeypatch.setattr("sparklsh.pairs.planning._MOST_PROBES", 200)
    monkeypatch.setattr("sparklsh.pairs.matching._TILE_OTHERS", 32)
    pairs, close = [], Matcher._close

    def counted(self, mine, stretches, theirs, span, margin, thorough):
        pairs.append(0 if thorough else stretches[:, 2].sum())
        return close(self, mine, stretches, theirs, span, margin, thorough)

    monkeypatch.setattr(Matcher, "_close", counted)
    rng = np.random.default_rng(0)
    crowd = 1 + noise * rng.standard_normal((copies, 16))
    found = search(np.vstack([crowd, rng.standard_normal((30, 16))]), 0.99)[1]
    assert (len(found), {first for first, _ in found.values()}) == (copies - 1, {0})
    # In each of its cells, a copy meets one tile, and is met by the other rows.
    assert sum(pairs) < MOST_SPILL * (32 + 30) * copies


def test_rows_in_float32_and_in_float64_meet_in_one_shard():
    rng, rows = np.random.default_rng(0), texts(400)
    block = keyed(np.vstack([rows, rows + 1e-9 * rng.standard_normal(rows.shape)]))
    narrow = replace(block.take(slice(400)), rows=rows)
    matcher = Matcher(0.999, SignScreen.draw(64, 0.999, 1e-4, rng))
    sharding = Sharding(Router.train(rows, 4, 1, rng), matcher)
    records = [
        r for part in (narrow, block.take(slice(400, None))) for _, r in sharding.send([part])
    ]
    found = sharding.match(records, True)
    assert (found.key.tolist(), found.first.tolist()) == (
        block.keys[400:].tolist(),
        narrow.keys.tolist(),
    )


def test_a_rows_copies_do_not_grow_with_the_cells_or_the_shards():
    rng, rows = np.random.default_rng(0), texts(24_000, words=5000)
    partners, spills = worst_partners(rows[-2000:], rows[:2000], 0.9), []
    for cells, table_rows in ((100, 10**6), (3000, 10**9)):
        router = Router.train(rows[:-2000], cells, shard_count(table_rows, 384), rng)
        reach = np.quantile(router.needs(rows[-2000:], partners), 0.99, method="higher")
        spills.append(cells_a_row(replace(router, reach=reach), rows[-2000:]))
    assert spills[1] <= 2 * spills[0] < 20


def test_a_crowd_does_not_hide_missed_pairs_from_the_audit(in_cells):
    rng = np.random.default_rng(0)
    rows = directions(rng.standard_normal((5000, 64)))
    partners = worst_partners(rows[:500], rows[-500:], 0.91)
    crowd = rng.standard_normal(64) + 0.02 * rng.standard_normal((20_000, 64))
    found = search(np.vstack([rows, partners, crowd]).astype(np.float32), 0.9)[1]
    assert sum(5000 <= row < 5500 for row in found) >= 0.98 * 500


def test_rows_that_only_hash_alike_are_not_marked():
    rows = np.random.default_rng(1).choice(np.float32([-1, 1]), (300, 128))
    block = replace(keyed(rows), ids=np.arange(300, dtype=np.uint64) % 7)
    matcher = plan(MemoryData(block), None, 0.9, 0.99, 0).matcher
    sharding = Sharding(Router.train(directions(rows), 4, 1, np.random.default_rng(0)), matcher)
    assert not len(sharding.match([record for _, record in sharding.send([block])], True).key)
