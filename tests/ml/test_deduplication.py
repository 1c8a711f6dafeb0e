import json
from datetime import date, timedelta

import numpy as np
import pytest

from sparklsh import LSHDeduplicator
from sparklsh.pairs.planning import SearchSettings
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.spark.features import FeatureSource
from sparklsh.spark.jobs.duplicates import find_duplicates, with_marks
from sparklsh.spark.jobs.embedding import Origin
from sparklsh.spark.jobs.keys import KeyedTable
from tests.helpers import column_of, cosines_of, stored, with_twins
from tests.pairs.test_search import kept_in_order, walk


def mark(frame, id_column="id", **settings):
    """Return the marked table and the summary. Small sizes take the paths of a large table."""
    table = KeyedTable.of(FeatureSource(frame, "features"), id_column)
    found = find_duplicates(table, None, SearchSettings(**settings))
    return with_marks(found), found.summary


def naive(rows, order, threshold=0.9):
    """Return each row's first duplicate among those before it, and where its chain ends."""
    cosines, firsts, ends = cosines_of(rows, rows), [None] * len(rows), list(range(len(rows)))
    for place, row in enumerate(order):
        if len(close := np.flatnonzero(cosines[row, order[:place]] >= threshold)):
            firsts[row] = int(order[close[0]])
            ends[row] = ends[firsts[row]]
    return firsts, ends


@pytest.mark.slow
def test_partitions_shards_and_the_type_of_id_change_nothing(spark, tmp_path):
    sizes = {"all_pairs_rows": 1000, "rows_per_cell": 100, "least_shard_bytes": 200_000}
    rows, days = with_twins(2400, 600), [date(1969, 1, 1) + timedelta(n) for n in range(2400)]
    frame = stored(spark, tmp_path / "in", rows, **{"the.day": days})
    marked, summary = mark(frame, chains=True, **sizes)
    assert summary.audited_duplicates  # so the rows went to shards
    numbers = column_of(marked, "duplicateOf")
    dated = mark(frame.repartition(3), "the.day", chains=True, **sizes)[0]
    assert dated.columns == [*frame.columns, "duplicateOf"]
    assert [None if n is None else days[n] for n in numbers] == column_of(dated, "duplicateOf")
    expected = naive(rows, np.arange(2400))[0]
    differing = sum(a != b for a, b in zip(numbers, expected, strict=True))
    assert differing <= 0.01 * summary.duplicates
    assert summary.duplicates == sum(n is not None for n in numbers)


@pytest.mark.oldest
@pytest.mark.slow
def test_priorities_similarities_and_groups_agree_with_a_naive_search(spark, tmp_path):
    rng = np.random.default_rng(0)
    rows, scores = rng.standard_normal((300, 5)), rng.integers(-4, 5, 300) / 3
    names = [f"é{number}" for number in range(300)]
    given = [None if n % 7 == 0 else score for n, score in enumerate(scores.tolist())]
    frame = stored(spark, tmp_path / "in", rows, name=names, score=given)
    outputs = {"similarityCol": "the cosine", "groupCol": "a.group", "chains": True}
    marked = LSHDeduplicator(idCol="name", priorityCol="score", **outputs).transform(frame)
    order = sorted(range(300), key=lambda n: (np.inf if given[n] is None else -given[n], names[n]))
    firsts, ends = naive(rows, np.array(order))
    found, cosines = marked.orderBy("id").collect(), cosines_of(rows, rows)
    assert [row.duplicateOf for row in found] == [None if n is None else names[n] for n in firsts]
    assert [row["a.group"] for row in found] == [names[n] for n in ends]
    assert [row["the cosine"] for row in found] == pytest.approx(
        [None if first is None else cosines[n, first] for n, first in enumerate(firsts)]
    )
    assert any(first not in (None, end) for first, end in zip(firsts, ends, strict=True))
    assert "BroadcastHashJoin" in marked._jdf.queryExecution().executedPlan().toString()


@pytest.mark.slow
def test_a_chain_of_ten_thousand_rows_is_one_group(spark, tmp_path):
    steps = np.random.default_rng(0).standard_normal((10_007, 128), np.float32)
    rows = np.lib.stride_tricks.sliding_window_view(steps, 8, axis=0).sum(axis=2)
    frame = stored(spark, tmp_path / "chain", rows)
    marked = LSHDeduplicator(minSimilarity=0.72, groupCol="group", chains=True).transform(frame)
    found = marked.orderBy("id").select("duplicateOf", "group").toPandas()
    assert set(found.group) == {0}
    assert (found.index - found.duplicateOf).max() <= 4


@pytest.mark.parametrize("count", [200, 1000])
@pytest.mark.oldest
@pytest.mark.slow
def test_match_names_a_row_of_the_reference_whichever_is_smaller(spark, tmp_path, count):
    rows, others = np.split(with_twins(1200, 500), [count])
    names = [str(number) for number in range(len(others))]
    reference = stored(spark, tmp_path / "kept", others, id=names, age=np.arange(len(others)))
    finder = LSHDeduplicator(priorityCol="age", groupCol="group")
    found = finder.match(stored(spark, tmp_path / "new", rows), reference).orderBy("id").collect()
    close = [np.flatnonzero(cosines >= 0.9) for cosines in cosines_of(rows, others)]
    assert [row.duplicateOf for row in found] == [names[c[-1]] if len(c) else None for c in close]
    assert [row.group for row in found] == [row.duplicateOf or str(row.id) for row in found]
    assert finder.summary.duplicates > 50


@pytest.mark.oldest
@pytest.mark.parametrize("partitions", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_match_names_the_nearest_kept_row(spark, tmp_path, partitions):
    others = np.array([[1, 0.4], [1, 0], [0.1, 1], [-0.1, 1], [0, 1], [-1, 0]])
    marks = [None, np.nan, None, None, 2.0, 2.0]
    reference = stored(spark, tmp_path / "earlier", others, duplicateOf=marks)
    frame = stored(spark, tmp_path / "new", np.array([[1.0, 0], [0, 1], [-1, 0]]))
    marked = LSHDeduplicator().match(frame, reference.repartition(partitions))
    assert column_of(marked, "duplicateOf") == [1, 2, None]


def test_bad_ids_are_named(spark):
    frame = spark.createDataFrame(
        [("a", [1.0]), ("a", [2.0]), (None, [3.0])], "id string, features array<double>"
    )
    with pytest.raises(ValueError, match="id column 'id' has 1 row with a null id"):
        LSHDeduplicator().transform(frame)
    with pytest.raises(
        ValueError, match="in the reference, id column 'id' has 2 rows with the id 'a'"
    ):
        LSHDeduplicator().match(frame.dropna().limit(1), frame.dropna())


def arc(count, degrees):
    angles = np.radians(degrees * np.arange(count))
    return np.column_stack([np.cos(angles), np.sin(angles)])


def lose_every_block(spark):
    """Drop all that was cached or checkpointed, as if every executor had gone."""
    for cached in spark.sparkContext._jsc.getPersistentRDDs().values():
        cached.unpersist(True)


@pytest.mark.oldest
@pytest.mark.parametrize("chains", [None, pytest.param(True, marks=pytest.mark.slow)])
def test_only_copies_of_kept_rows_are_marked_and_lost_blocks_change_nothing(
    spark, tmp_path, chains
):
    finder = LSHDeduplicator(groupCol="group", chains=chains)
    marked = finder.transform(stored(spark, tmp_path / "in", arc(10, 20)))
    lose_every_block(spark)
    found = [(row.duplicateOf, row.group) for row in marked.orderBy("id").collect()]
    if chains:
        assert found == [(None, 0), *((n, 0) for n in range(9))]
    else:
        assert found == [pair for n in range(0, 10, 2) for pair in ((None, n), (n, n))]
    assert (finder.summary.duplicates, finder.summary.orphans) == ((9, 8) if chains else (5, 0))


@pytest.mark.slow
@pytest.mark.parametrize("unrelated", [0, 1200], ids=["in batches", "after a second search"])
def test_a_long_path_and_a_crowd_are_settled_in_order(spark, tmp_path, unrelated):
    rng = np.random.default_rng(0)
    path = walk(rng, 1000, 64)
    crowd = rng.standard_normal(64) + 0.3 * rng.standard_normal((200, 64))
    related = np.vstack([path, crowd, path[::50]])
    rows = np.vstack([related, rng.standard_normal((unrelated, 64))])
    names = [f"{number:04}" for number in range(len(rows))]
    if unrelated:  # one long key makes the marks too large to collect at once
        names[len(related) - 1] += "x" * 2000
    frame = stored(spark, tmp_path / "in", rows, name=names)
    size = 800 if unrelated else 400
    marked, summary = mark(frame, "name", target_recall=1.0, all_pairs_rows=size)
    lose_every_block(spark)
    firsts = [name and int(name[:4]) for name in column_of(marked, "duplicateOf")]
    kept = kept_in_order(related, 0.9)
    assert [first is None for first in firsts] == [*kept, *[True] * unrelated]
    marks, cosines = np.flatnonzero(~kept), cosines_of(related, related)
    assert all(kept[firsts[n]] and firsts[n] < n and cosines[n, firsts[n]] >= 0.9 for n in marks)
    assert summary.duplicates == len(marks)


@pytest.mark.slow
def test_a_saved_deduplicator_keeps_the_default_of_its_release(spark, tmp_path):
    LSHDeduplicator().save(str(tmp_path / "saved"))
    assert not LSHDeduplicator.load(str(tmp_path / "saved")).getChains()
    (file,) = (tmp_path / "saved/metadata").glob("part-*")
    for checksum in file.parent.glob(".*.crc"):
        checksum.unlink()
    metadata = json.loads(file.read_text())
    for defaults in ({"chains": True}, {}):  # the first releases had no such Param
        file.write_text(json.dumps(metadata | {"formatVersion": 4, "defaultParamMap": defaults}))
        assert LSHDeduplicator.load(str(tmp_path / "saved")).getChains()


@pytest.mark.slow
def test_unsigned_bytes_are_refused_unless_the_user_means_it(spark, tmp_path):
    rows = np.random.default_rng(0).normal(128, 20, (500, 64)).astype(np.uint8).astype(np.int16)
    frame = stored(spark, tmp_path / "in", rows)
    with pytest.raises(ValueError, match="subtract 128"):
        LSHDeduplicator().transform(frame)
    marked = LSHDeduplicator(checkThreshold=False).transform(frame)
    assert column_of(marked, "duplicateOf") == [None] + [0] * 499


@pytest.mark.slow
def test_embeddings_that_record_long_texts_get_a_warning(spark, tmp_path):
    origin = Origin(Embedder("any"), ["text"], unknown_texts=0, long_texts=2)
    frame = stored(spark, tmp_path / "in", np.eye(3)).withMetadata("features", origin.metadata)
    with pytest.warns(UserWarning, match="2 were long.*dedup --embed"):
        LSHDeduplicator().transform(frame)
