"""The search in NumPy, checked against all pairs of cosines."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pytest

from sparklsh.model.rows.blocks import Block, directions
from sparklsh.model.rows.data import MemoryData
from sparklsh.model.rows.folds import WHOLE
from sparklsh.pairs.exhaustive import BroadcastRows, collect_rows, mark_in_order
from sparklsh.pairs.matching import Matcher, SignScreen
from sparklsh.pairs.planning import SearchSettings, plan_search
from sparklsh.pairs.routing import MOST_CELLS_PER_ROW, Router, partners_at_cosine, shard_count
from sparklsh.pairs.shards import ShardedSearch
from tests.helpers import cosines_of, texts, with_twins

# With these sizes, a small table is searched as a large one would be.
IN_CELLS = {"all_pairs_rows": 0, "rows_per_cell": 40, "least_shard_bytes": 100_000}


def keyed(rows):
    keys = np.array([number.to_bytes(4, "big") for number in range(len(rows))], object)
    return replace(Block.of(rows, cosine=True), keys=keys)


def search(rows, threshold, target=0.99, reference=None, nearest=False, **sizes):
    """Return the plan, and the original and the similarity of each row that has a duplicate."""
    table = keyed(rows)
    others = None if reference is None else keyed(reference)
    settings = SearchSettings(threshold, target, **sizes)
    plan = plan_search(MemoryData(table), others and MemoryData(others), settings, nearest)
    return plan, carry_out(plan, table, others)


def carry_out(plan, table, reference=None):
    if plan.router is None:
        candidates = collect_rows(MemoryData(reference or table), WHOLE)
        parts = BroadcastRows.of(plan.matcher, candidates, True, not reference).matches([table])
    else:
        sharded, records = ShardedSearch(plan.router, plan.matcher), {}
        for block in filter(None, (table, reference)):
            for shard, record in sharded.send([block], block is reference):
                records.setdefault(shard, []).append(record)
        parts = sharded.match(chain(*records.values()), not reference)
    found = sorted((match for part in parts for match in zip(*part, strict=True)), reverse=True)
    return {int.from_bytes(m[0]): (int.from_bytes(m[1]), m[2]) for m in found}


def kept_in_order(rows, threshold):
    """Say whether each row stays, when it is compared with those that stayed before it."""
    close, kept = cosines_of(rows, rows) >= threshold, np.zeros(len(rows), bool)
    for row in range(len(rows)):
        kept[row] = not close[row, kept].any()
    return kept


def walk(rng, count, dimension=32):
    """Make a chain of rows, each of which is close to the few before it."""
    steps = rng.standard_normal((count + 19, dimension))
    return np.lib.stride_tricks.sliding_window_view(steps, 20, axis=0).sum(axis=2)


def cells_a_row(router, rows):
    return np.count_nonzero(router.cells(directions(rows)) >= 0) / len(rows)


def assert_matches(found, cosines, threshold, target):
    for row, (first, similarity) in found.items():
        assert threshold <= similarity == pytest.approx(cosines[row, first], abs=1e-12)
    assert len(found) >= target * np.count_nonzero(cosines.max(axis=1) >= threshold) > 0


@pytest.fixture(scope="module")
def twins():
    rows = with_twins(5000, 1500)
    return rows, np.tril(cosines_of(rows, rows), -1)


@pytest.mark.parametrize("target", [0.9, 0.99, 1.0])
def test_pairs_are_exact_and_the_recall_is_held_and_reported(target, twins, path):
    rows, cosines = twins
    chosen, found = search(rows, 0.9, target, **IN_CELLS)
    assert_matches(found, cosines, 0.9, target)
    recall = len(found) / np.count_nonzero(cosines.max(axis=1) >= 0.9)
    if target == 1:
        assert (chosen.router, recall) == (None, 1)
    else:
        assert chosen.recall == pytest.approx(recall, abs=(1 - target) / 2)
        assert cells_a_row(chosen.router, rows) < 6


@pytest.mark.parametrize("sizes", [(4000, 1000), (1000, 4000)])
def test_a_table_meets_the_reference_and_not_itself(sizes):
    rows, reference = np.split(with_twins(5000, 2000), sizes[:1])
    rows, reference = np.vstack([rows, rows[:9], reference[:9]]), np.vstack([reference] * 2)
    found = search(rows, 0.9, reference=reference, **IN_CELLS)[1]
    assert_matches(found, cosines_of(rows, reference), 0.9, 0.99)
    assert max(first for first, _ in found.values()) < sizes[1]


@pytest.mark.parametrize("sizes", [IN_CELLS, {}], ids=["in cells", "all pairs"])
def test_the_nearest_is_found_exactly_and_ties_go_to_the_first(sizes, path):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((100, 32))
    # The third are as near as the rows themselves in float32, and the last tie with them.
    near = [rows + noise * rng.standard_normal(rows.shape) for noise in (0.2, 0.05, 1e-5)]
    reference = np.vstack([*near, rows, 3 * rows])
    plan = search(rows, 0.9, reference=reference, nearest=True, **sizes)[0]
    plan = replace(plan, matcher=replace(plan.matcher, tile_size=256))
    found = carry_out(plan, keyed(rows), keyed(reference))
    assert [found[row][0] for row in range(100)] == list(range(300, 400))


def test_marking_in_order_keeps_what_a_naive_loop_keeps(path):
    rng = np.random.default_rng(0)
    rows = walk(rng, 1500)
    found = mark_in_order(Matcher(0.9, SignScreen.draw(32, 0.9, 1e-9, rng)), keyed(rows))
    marked, originals = (list(map(int.from_bytes, keys)) for keys in found[:2])
    kept = kept_in_order(rows, 0.9)
    assert marked == np.flatnonzero(~kept).tolist()
    assert kept[originals].all()
    assert found.similarity.min() >= 0.9


@pytest.mark.slow
def test_a_threshold_too_low_for_cells_compares_all_pairs():
    rows = np.random.default_rng(0).standard_normal((6000, 256))
    chosen, found = search(rows, 0.22, **IN_CELLS | {"rows_per_cell": 5})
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

    assert passing(partners_at_cosine(rows, others, threshold)) > 0.98
    assert passing(partners_at_cosine(rows, others, 0.2)) < 0.02


def test_a_pair_just_under_the_threshold_is_no_duplicate(path):
    angles = np.arccos([1, 0.9 - 1e-9, 0.9 + 1e-9]) * [0, 1, -1]
    assert list(search(np.column_stack([np.cos(angles), np.sin(angles)]), 0.9)[1]) == [2]


@pytest.mark.parametrize(("copies", "noise"), [(200_000, 0), (20_000, 1e-3)])
def test_many_copies_of_one_row_cost_no_square(copies, noise):
    pairs = []

    class Counting(Matcher):
        def scan(self, queries, tile, scans, *more):
            pairs.append(scans[:, 2].sum())
            return super().scan(queries, tile, scans, *more)

    rng = np.random.default_rng(0)
    crowd = 1 + noise * rng.standard_normal((copies, 16))
    table = keyed(np.vstack([crowd, rng.standard_normal((30, 16))]))
    settings = SearchSettings(0.99, all_pairs_rows=0, most_audited_rows=200)
    plan = plan_search(MemoryData(table), None, settings)
    matcher = Counting(0.99, plan.matcher.screen, tile_size=32)
    found = carry_out(replace(plan, matcher=matcher), table)
    assert (len(found), {first for first, _ in found.values()}) == (copies - 1, {0})
    # In each of its cells, a copy meets one tile, and is met by the other rows.
    assert 0 < sum(pairs) < MOST_CELLS_PER_ROW * (32 + 30) * copies


def test_rows_in_float32_and_in_float64_meet_in_one_shard():
    rng, rows = np.random.default_rng(0), texts(400)
    block = keyed(np.vstack([rows, rows + 1e-9 * rng.standard_normal(rows.shape)]))
    narrow = replace(block.take(slice(400)), rows=rows)
    matcher = Matcher(0.999, SignScreen.draw(64, 0.999, 1e-4, rng))
    sharding = ShardedSearch(Router.train(rows, 4, 1, rng), matcher)
    records = [
        r for part in (narrow, block.take(slice(400, None))) for _, r in sharding.send([part])
    ]
    (found,) = sharding.match(records, True)
    assert (found.key.tolist(), found.original.tolist()) == (
        block.keys[400:].tolist(),
        narrow.keys.tolist(),
    )


def test_a_rows_copies_do_not_grow_with_the_cells_or_the_shards():
    rng, rows = np.random.default_rng(0), texts(24_000, words=5000)
    partners, spills = partners_at_cosine(rows[-2000:], rows[:2000], 0.9), []
    for cells, table_rows in ((100, 10**6), (3000, 10**9)):
        router = Router.train(rows[:-2000], cells, shard_count(table_rows, 384), rng)
        reach = np.quantile(router.least_reach(rows[-2000:], partners), 0.99, method="higher")
        spills.append(cells_a_row(replace(router, reach=reach), rows[-2000:]))
    assert spills[1] <= 2 * spills[0] < 20


def test_a_crowd_does_not_hide_missed_pairs_from_the_audit():
    rng = np.random.default_rng(0)
    rows = directions(rng.standard_normal((5000, 64)))
    partners = partners_at_cosine(rows[:500], rows[-500:], 0.91)
    crowd = rng.standard_normal(64) + 0.02 * rng.standard_normal((20_000, 64))
    found = search(np.vstack([rows, partners, crowd]).astype(np.float32), 0.9, **IN_CELLS)[1]
    assert sum(5000 <= row < 5500 for row in found) >= 0.98 * 500


def test_rows_that_only_hash_alike_are_not_marked():
    rows = np.random.default_rng(1).choice(np.float32([-1, 1]), (300, 128))
    block = replace(keyed(rows), ids=np.arange(300, dtype=np.uint64) % 7)
    matcher = plan_search(MemoryData(block), None, SearchSettings()).matcher
    sharding = ShardedSearch(
        Router.train(directions(rows), 4, 1, np.random.default_rng(0)), matcher
    )
    (found,) = sharding.match([record for _, record in sharding.send([block])], True)
    assert not len(found.key)
