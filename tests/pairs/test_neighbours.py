from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from sparklsh.arrays import spans
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData
from sparklsh.pairs.neighbours.audit import Request, audited_plan, unaudited_plan
from sparklsh.pairs.neighbours.distinct import DistinctRows
from sparklsh.pairs.neighbours.lists import Lists
from sparklsh.pairs.neighbours.router import Router
from sparklsh.pairs.neighbours.shard import Effort, Shard
from sparklsh.pairs.routed import RowCells, as_records, receive, shards_of_cells
from tests.helpers import texts

EVERY_CELL = Effort(reach=1e30, cosine_margin=2.0)


class Index:
    """Stands for Spark. A row's id is its number, and rows arrive shuffled in so many parts."""

    def __init__(self, rows, measure, shards=1, parts=1):
        keys = np.array([n.to_bytes(4) + (4).to_bytes(4) for n in range(len(rows))], object)
        block = replace(Block.of(rows, cosine=measure == "cosine"), keys=keys)
        block = block.take(np.random.default_rng(parts).permutation(len(rows)))
        router = Router.train(MemoryData(block), measure == "cosine", 0)
        shard_of_cell, records = shards_of_cells(router.loads, shards), {}
        for part in map(block.take, spans(len(rows), -(-len(rows) // parts))):
            cells = RowCells.of(router.listings(part.rows))
            for shard, picks, _ in cells.by_shard(shard_of_cell):
                sent = as_records(shard, True, part, picks, cells.take(picks))
                records.setdefault(shard, []).extend(sent)
        self.shards = [Shard(router, shard_of_cell, r) for r in receive(chain(*records.values()))]
        self.router = replace(router, sizes=sum(shard.sizes for shard in self.shards))
        for shard in self.shards:
            shard.router = self.router

    def search(self, queries, count, effort):
        found = [shard.search(queries, count, effort, with_cells=True) for shard in self.shards]
        return Lists.merge(found).named_by_id()

    def table(self, queries, count, effort):
        found = self.search(queries, count, effort)
        ids = np.array([int.from_bytes(key) for key in found.keys.to_pylist()])
        assert len(set(np.bincount(found.queries, minlength=len(queries)))) == 1
        return ids.reshape(len(queries), -1), found.distances.reshape(len(queries), -1)

    def plan(self, queries, request, own_ids=None):
        def search(effort):
            return self.search(queries, request.count, effort)

        return audited_plan(self.router, request, queries, own_ids, search)


def all_distances(queries, rows, measure):
    distances = cdist(queries.astype(np.float64), rows.astype(np.float64), measure)
    return distances.round(12) if measure == "cosine" else distances


def recall_of(distances, every):
    last = np.partition(every, distances.shape[1] - 1, axis=1)[:, distances.shape[1] - 1]
    return np.mean(distances <= last[:, None] * (1 + 1e-9) + 1e-11)


def odd_rows(rng, kind, count, width):
    rows = rng.standard_normal((count, width))
    match kind:
        case "crowds":
            return rows[rng.zipf(1.5, count) % count].astype(np.float32)
        case "grid":  # full of ties, and of multiples
            return rng.choice([-2.0, -1.0, 1.0, 2.0], (count, width))
        case "tight":
            return rows[rng.integers(min(5, count), size=count)] + 1e-3 * rows[::-1]
        case "outlier":
            rows[0] *= 1e100
        case "tiny":
            rows *= 1e-100
    return rows


@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(["normal", "crowds", "grid", "tight", "outlier", "tiny"]),
    measure=st.sampled_from(["cosine", "euclidean"]),
    count=st.sampled_from([1, 7, 300, 1500]),
    width=st.sampled_from([1, 3, 40]),
    k=st.sampled_from([1, 10, 200]),
    shards=st.sampled_from([1, 5]),
    effort=st.sampled_from([Effort(), EVERY_CELL]),
)
def test_a_search_of_every_cell_gives_what_brute_force_does(
    seed, kind, measure, count, width, k, shards, effort
):
    rng = np.random.default_rng(seed)
    rows = odd_rows(rng, kind, count, width)
    queries = np.vstack([rows[1:20], 3 * odd_rows(rng, kind, 20, width)[1:]])
    ids, distances = Index(rows, measure, shards, parts=3).table(queries, k, effort)
    every = all_distances(queries, rows, measure)
    assert ids.shape == (len(queries), min(k, count))
    tolerances = {"rtol": 1e-12, "atol": 2e-12 if measure == "cosine" else 0}
    np.testing.assert_allclose(distances, np.sort(every, axis=1)[:, :k], **tolerances)
    np.testing.assert_allclose(distances, np.take_along_axis(every, ids, axis=1), **tolerances)
    assert (np.diff(ids, axis=1)[np.diff(distances, axis=1) == 0] > 0).all()
    if kind in ("grid", "crowds"):
        np.testing.assert_array_equal(ids, np.argsort(every, axis=1, kind="stable")[:, :k])


def table_of(kind, rng, count):
    match kind:
        case "texts":
            return texts(count, words=3000)
        case "plane":
            return 1e9 + rng.standard_normal((count, 2))
        case "tight":
            centres = rng.standard_normal((8, 48))
            return centres[rng.integers(8, size=count)] + 0.03 * rng.standard_normal((count, 48))


@pytest.mark.parametrize(
    ("kind", "measure", "shards"),
    [
        ("texts", "cosine", 1),
        ("texts", "euclidean", 4),
        ("plane", "euclidean", 4),
        ("tight", "cosine", 1),
    ],
)
def test_the_recall_holds_on_queries_that_were_not_audited(path, kind, measure, shards):
    rng = np.random.default_rng(0)
    rows, like = np.split(table_of(kind, rng, 7600), [6000])
    unlike = rows.mean(axis=0) + rows.std(axis=0) * rng.standard_normal(like.shape)
    index, request = Index(rows, measure, shards), Request(10, 0.95)
    for queries in (like, unlike):
        plan = index.plan(queries[:1000], request)
        assert not plan.effort.is_exact
        distances = index.table(queries[1000:], 10, plan.effort)[1]
        recall = recall_of(distances, all_distances(queries[1000:], rows, measure))
        assert recall >= 0.95
        assert plan.recall == pytest.approx(recall, abs=0.015)


@pytest.mark.parametrize(("kind", "measure"), [("texts", "cosine"), ("plane", "euclidean")])
def test_the_recall_holds_without_an_audit(path, kind, measure):
    rng = np.random.default_rng(0)
    rows, like = np.split(table_of(kind, rng, 6300), [6000])
    unlike = rows.mean(axis=0) + 2 * rows.std(axis=0) * rng.standard_normal(like.shape)
    index = Index(rows, measure)
    plan = unaudited_plan(index.shards[0], Request(10, 0.95))
    assert (plan.recall, plan.effort.is_exact) == (None, False)
    for queries in (like, unlike):
        distances = index.table(queries, 10, plan.effort)[1]
        assert recall_of(distances, all_distances(queries, rows, measure)) >= 0.95


def test_a_querys_own_row_does_not_count_towards_the_recall():
    rows = texts(6000, words=3000)
    index, own = Index(rows, "cosine"), [n.to_bytes(4) for n in range(1000)]
    request = Request(1, 0.9, excludes_self=True)
    plan = index.plan(rows[:1000], request, pa.array(own, pa.large_binary()))
    distances = index.table(rows[:1000], 2, plan.effort)[1]
    second = np.sort(all_distances(rows[:1000], rows, "cosine"), axis=1)[:, 1]
    assert plan.recall == pytest.approx(np.mean(distances[:, 1] <= second + 1e-11))
    assert 0.9 <= plan.recall < 1


def test_neither_the_order_of_rows_nor_the_batches_of_queries_change_a_list(path):
    rows, effort = texts(5000, words=3000), Effort(0.2, 0.05)
    whole = Index(rows, "cosine", 3).table(rows[:600], 10, effort)
    index = Index(rows, "cosine", 3, parts=37)
    parts = [index.table(rows[span], 10, effort) for span in (slice(1), slice(1, 600))]
    assert recall_of(whole[1], all_distances(rows[:600], rows, "cosine")) < 1
    for mine, theirs in zip(whole, zip(*parts, strict=True), strict=True):
        np.testing.assert_array_equal(mine, np.vstack(theirs))


def test_a_list_is_full_however_short_the_reach(path):
    rows = texts(3000, words=3000)
    assert Index(rows, "cosine", 4).table(rows[:50], 150, Effort(0.0, 0.05))[0].shape == (50, 150)


def test_a_crowd_is_one_vector_to_the_search():
    rng = np.random.default_rng(0)
    others = rng.standard_normal((500, 16))
    crowd = rng.standard_normal(16) * rng.integers(1, 1000, (100_000, 1))
    index = Index(np.vstack([others, crowd]), "cosine")
    assert len(index.shards[0].distinct) == 501
    ids, distances = index.table(crowd[-3000:], 5, Effort(0.3, 0.1))
    assert (ids == np.arange(500, 505)).all()
    assert not distances.any()


def test_rows_that_only_hash_alike_stay_apart():
    rows = np.float32([[1, 2], [1, 2], [2, 1]])
    block = Block(rows, np.ones(3), np.zeros(3, np.uint64), np.array([b"a", b"b", b"c"], object))
    records = as_records(0, True, block, np.arange(3), RowCells.of(np.zeros((3, 2), int)))
    assert DistinctRows.of(next(receive(records)), cosine=False).starts.tolist() == [0, 2, 3]
