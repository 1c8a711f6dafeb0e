from datetime import date, timedelta

import numpy as np
import pytest

from sparklsh import LSHDeduplicator
from tests.helpers import column_of, cosines_of, stored, with_twins


def naive(rows, order, threshold=0.9):
    """Each row's first duplicate among those before it in the order, and where its chain ends."""
    cosines, firsts, ends = cosines_of(rows, rows), [None] * len(rows), list(range(len(rows)))
    for place, row in enumerate(order):
        if len(close := np.flatnonzero(cosines[row, order[:place]] >= threshold)):
            firsts[row] = int(order[close[0]])
            ends[row] = ends[firsts[row]]
    return firsts, ends


@pytest.mark.slow
def test_partitions_shards_and_the_type_of_id_change_nothing(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("sparklsh.dedup.planning.FEW_ROWS", 0)
    monkeypatch.setattr("sparklsh.dedup.routing.ROWS_PER_CELL", 100)
    monkeypatch.setattr("sparklsh.dedup.routing._LEAST_SHARD_BYTES", 200_000)
    rows, days = with_twins(2400, 600), [date(1969, 1, 1) + timedelta(n) for n in range(2400)]
    frame, finder = stored(spark, tmp_path / "in", rows, **{"the.day": days}), LSHDeduplicator()
    numbers = column_of(finder.transform(frame), "duplicateOf")
    dated = LSHDeduplicator(idCol="the.day").transform(frame.repartition(3))
    assert dated.columns == [*frame.columns, "duplicateOf"]
    assert [None if n is None else days[n] for n in numbers] == column_of(dated, "duplicateOf")
    expected = naive(rows, np.arange(2400))[0]
    differing = sum(a != b for a, b in zip(numbers, expected, strict=True))
    assert differing <= 0.01 * finder.summary.duplicates
    assert finder.summary.duplicates == sum(n is not None for n in numbers)


@pytest.mark.oldest
@pytest.mark.slow
def test_priorities_similarities_and_groups_agree_with_a_naive_search(spark, tmp_path):
    rng = np.random.default_rng(0)
    rows, scores = rng.standard_normal((300, 5)), rng.integers(-4, 5, 300) / 3
    names = [f"é{number}" for number in range(300)]
    given = [None if n % 7 == 0 else score for n, score in enumerate(scores.tolist())]
    frame = stored(spark, tmp_path / "in", rows, name=names, score=given)
    outputs = {"similarityCol": "the cosine", "groupCol": "a.group"}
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
    marked = LSHDeduplicator(minSimilarity=0.72, groupCol="group").transform(frame)
    found = marked.orderBy("id").select("duplicateOf", "group").toPandas()
    assert set(found.group) == {0}
    assert (found.index - found.duplicateOf).max() <= 4


@pytest.mark.parametrize("count", [200, 1000])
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
