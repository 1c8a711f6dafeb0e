from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparklsh import LSHDeduplicator
from sparklsh.dedup.matching import Shard, directions
from sparklsh.dedup.planning import plan
from sparklsh.dedup.routing import worst_partners
from sparklsh.dedup.screen import SignScreen
from sparklsh.engine.features import list_array
from sparklsh.rows.blocks import Block
from sparklsh.rows.data import MemoryData
from tests.helpers import column_of, texts


def with_twins(count, twins, seed=0):
    rng, rows = np.random.default_rng(seed), texts(count - twins, words=5000)
    noise = rng.standard_normal((twins, 64), np.float32) * rng.uniform(0.02, 0.07, (twins, 1))
    return rng.permutation(np.vstack([rows, 3 * (rows[:twins] + noise)]).astype(np.float32))


def earlier_cosines(rows):
    units = rows / np.linalg.norm(rows.astype(float), axis=1, keepdims=True)
    return np.tril(units @ units.T, -1)


def search(rows, threshold, target=0.99):
    block = replace(Block.of(rows, cosine=True), keys=np.arange(len(rows)))
    chosen = plan(MemoryData(block), threshold, target, 0)
    ((_, residents, visitors),) = chosen.router.send(block, directions(block))
    shard = Shard([residents], chosen.router.cells_of(0), threshold, chosen.screen)
    return chosen, shard.match(visitors)


@pytest.mark.parametrize("target", [0.9, 0.99, 1.0])
def test_pairs_are_exact_and_the_recall_is_held_and_reported(target, monkeypatch):
    monkeypatch.setattr("sparklsh.dedup.routing.ROWS_PER_CELL", 60)
    rows = with_twins(6000, 1500)
    chosen, found = search(rows, 0.9, target)
    cosines = earlier_cosines(rows)
    np.testing.assert_allclose(found.similarities, cosines[found.ranks, found.firsts])
    assert found.similarities.min() >= 0.9
    recall = len(found.ranks) / np.count_nonzero(cosines.max(axis=1) >= 0.9)
    assert recall >= target
    assert chosen.recall == pytest.approx(recall, abs=(1 - target) / 2)
    assert (np.mean(chosen.router.gaps(rows / 3) <= chosen.router.reach) < 0.9) == (target < 1)


@pytest.mark.parametrize("threshold", [0.8, 0.95, 1.0])
def test_signs_lose_no_more_pairs_than_allowed_and_rule_out_the_unrelated(threshold):
    rng = np.random.default_rng(0)
    rows, others = (texts(1500, seed=seed) for seed in (0, 1))
    screen = SignScreen.draw(64, threshold, 0.01, rng)
    tiled, counts = screen.tiled_codes(rows), np.arange(1, 1501)
    twins = screen.codes(worst_partners(rows, others, threshold))
    assert screen.passes(twins, tiled, counts).mean() > 0.98
    assert not screen.passes(twins, tiled, 0 * counts).any()
    strangers = screen.codes(np.sign(rng.standard_normal((1500, 64), np.float32)))
    assert screen.passes(strangers, tiled, counts).mean() < 0.02


def test_the_screen_spares_most_products_in_every_tile_of_a_cell(monkeypatch):
    monkeypatch.setattr("sparklsh.dedup.matching._TILE_RESIDENTS", 64)
    rows, visits, match = with_twins(4000, 400), [], Shard._match
    monkeypatch.setattr(Shard, "_match", lambda *a: visits.append(len(a[3])) or match(*a))
    screened, few = search(rows, 0.9)[1], sum(visits)
    monkeypatch.setattr("sparklsh.dedup.matching.tuned_kernel", lambda: None)
    assert screened.firsts.tolist() == search(rows, 0.9)[1].firsts.tolist()
    assert few < 0.2 * sum(visits)


def test_a_pair_just_under_the_threshold_is_no_duplicate():
    angles = np.arccos([1, 0.9 - 1e-9, 0.9 + 1e-9]) * [0, 1, -1]
    found = search(np.column_stack([np.cos(angles), np.sin(angles)]), 0.9)[1]
    assert (found.ranks.tolist(), found.firsts.tolist()) == ([2], [0])


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_crowd_of_copies_costs_no_square(noise, monkeypatch):
    pairs, match = [], Shard._match
    monkeypatch.setattr(
        Shard, "_match", lambda *a: pairs.append(len(a[3]) * len(a[4])) or match(*a)
    )
    rows = 1 + noise * np.random.default_rng(0).standard_normal((40_000, 8))
    monkeypatch.setattr("sparklsh.dedup.routing.ROWS_PER_CELL", 10**6)
    found = search(rows, 0.99)[1]
    assert (len(found.ranks), set(found.firsts)) == (39_999, {0})
    assert sum(pairs) <= 40_000 * 2048


def test_partitions_shards_and_the_type_of_id_change_nothing(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("sparklsh.dedup.routing.ROWS_PER_CELL", 300)
    monkeypatch.setattr("sparklsh.dedup.routing._LEAST_SHARD_BYTES", 200_000)
    rows = with_twins(2400, 600)
    days = [date(1969, 1, 1) + timedelta(n) for n in range(2400)]
    pq.write_table(
        pa.table({"id": range(2400), "the.day": days, "features": list_array(rows)}),
        tmp_path / "in",
    )
    frame, finder = spark.read.parquet(str(tmp_path / "in")), LSHDeduplicator()
    numbers = column_of(finder.transform(frame), "duplicateOf")
    dated = LSHDeduplicator(idCol="the.day").transform(frame.repartition(3))
    assert dated.columns == [*frame.columns, "duplicateOf"]
    named = column_of(dated, "duplicateOf")
    cosines = earlier_cosines(rows)
    wanted = np.count_nonzero(cosines.max(axis=1) >= 0.9)
    for found in (numbers, [day and days.index(day) for day in named]):
        marked = [(row, first) for row, first in enumerate(found) if first is not None]
        assert all(cosines[pair] >= 0.9 for pair in marked)
        assert len(marked) >= 0.99 * wanted
    assert [None if n is None else days[n] for n in numbers] == named
    assert finder.summary.duplicates == sum(n is not None for n in numbers)


def test_bad_ids_are_named(spark):
    frame = spark.createDataFrame(
        [("a", [1.0]), ("a", [2.0]), (None, [3.0])], "id string, features array<double>"
    )
    for rows, cause in (
        (frame, "1 row with a null id"),
        (frame.dropna(), "2 rows with the id 'a'"),
    ):
        with pytest.raises(ValueError, match=f"id column 'id' has {cause}"):
            LSHDeduplicator().transform(rows)
