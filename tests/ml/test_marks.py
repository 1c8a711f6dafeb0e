"""Marks on tables of odd kinds, against brute force."""

import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pytest
from pyspark.sql import functions as sf

from sparklsh import LSHDeduplicator
from sparklsh.spark.jobs.keys import ascending
from tests.helpers import column_of, cosines_of, stored, with_twins
from tests.ml.test_deduplication import mark
from tests.pairs.test_search import walk

IDS = {
    "long": lambda n: (n - 100) * 2**50,
    "double": lambda n: (n - 100) * 1.1 ** (n % 40) / 7,
    "string": lambda n: "é\0"[: n % 3] + str(n),
    "binary": lambda n: bytes(n % 3) + str(n).encode(),
    "decimal": lambda n: Decimal(n - 100) / 8,
    "date": lambda n: dt.date(1969, 6, 1) + dt.timedelta(n),
    "timestamp": lambda n: dt.datetime(1969, 12, 31, 23, 59, 59, 999_900) + dt.timedelta(0, 0, n),
    "struct": lambda n: {"a": n % 5, "b": str(n)},
}


def signs(rng, count):
    rows = rng.choice(np.float32([-1, 1]), (count, 48))
    return np.vstack(
        [rows, rows[: count // 3] * np.where(rng.random((count // 3, 48)) < 0.04, -1, 1)]
    )


def small_integers(rng, count):
    return rng.integers(-2, 3, (count, 6)) + np.eye(6)[0] * 3


def crowd(rng, count):
    near = rng.standard_normal(16) + 0.2 * rng.standard_normal((count, 16))
    return np.vstack([near, near[:20], rng.standard_normal((count // 2, 16))])


def plain(value):
    if isinstance(value, bytearray):
        return bytes(value)
    return tuple(value.values()) if isinstance(value, dict) else value


@pytest.mark.parametrize("seed", range(len(IDS)))
@pytest.mark.oldest
@pytest.mark.slow
def test_every_mark_is_true_and_counted(spark, tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows = rng.permutation((walk, signs, small_integers, crowd)[seed % 4](rng, 240))
    chains, threshold = seed % 8 in (1, 2, 4, 7), rng.choice([0.85, 0.9])
    sizes = {"all_pairs_rows": 150, "orphan_sample_rows": 150} if seed % 3 == 1 else {}
    names = list(map(list(IDS.values())[seed], rng.permutation(len(rows)).tolist()))
    frame = stored(spark, tmp_path / "in", rows.astype(np.float32), name=names)
    frame = frame.repartition(int(rng.integers(1, 5)))
    spark.conf.set("spark.sql.adaptive.coalescePartitions.enabled", seed % 2 == 0)
    try:
        marked, summary = mark(frame, "name", threshold=float(threshold), chains=chains, **sizes)
        spark.catalog.clearCache()
        found = marked.orderBy("id").select("name", "duplicateOf").collect()
    finally:
        spark.conf.unset("spark.sql.adaptive.coalescePartitions.enabled")

    place = {plain(row.name): number for number, row in enumerate(found)}
    first = np.array([place.get(plain(row.duplicateOf), -1) for row in found])
    assert len(place) == len(rows)
    assert (first >= 0).sum() == sum(row.duplicateOf is not None for row in found)
    assert (first >= 0).sum() == summary.duplicates > 20
    cosines, marks = cosines_of(*[rows.astype(np.float32)] * 2), np.flatnonzero(first >= 0)
    assert (cosines[marks, first[marks]] >= threshold - 1e-9).all()
    assert all(plain(names[first[row]]) < plain(names[row]) for row in marks)
    close = (cosines >= threshold + 1e-9) & ~np.eye(len(rows), dtype=bool)
    kept = first < 0
    assert close[kept][:, kept].any(axis=1).mean() <= 0.02
    orphans = (~(cosines[marks][:, kept] >= threshold - 1e-9).any(axis=1)).sum()
    assert summary.orphans == pytest.approx(orphans, rel=0.2 if summary.orphans_estimated else 0)
    assert chains or kept[first[marks]].all()


ORDERED = {
    "double": [-np.inf, -1e308, -1.5, -5e-324, 0.0, 5e-324, 1.0, 1 + 2**-52, 1e308, np.inf, np.nan],
    "long": [-(2**63), -1, 0, 255, 2**63 - 1],
    "string": ["", "\0", "a", "a\0", "a\1", "ab", "é"],
    "decimal(10,2)": [Decimal(text) for text in ("-10", "-9.99", "0", "0.01", "99999999.99")],
    "array<int>": [[], [None], [-1], [1], [1, 0], [2]],
    "interval day to second": [dt.timedelta(-1), dt.timedelta(0, 0, 1), dt.timedelta(400)],
}


@pytest.mark.parametrize("kind", ORDERED)
def test_keys_sort_as_their_values_do(spark, kind):
    frame = spark.createDataFrame([(v,) for v in [None, *ORDERED[kind]]], f"v {kind}")
    keys = frame.select(ascending(frame.v, frame.schema["v"].dataType)).collect()
    assert keys == sorted(set(keys))


def test_ids_that_change_between_readings_are_refused(spark, tmp_path):
    frame = stored(spark, tmp_path / "in", with_twins(100, 30))
    with pytest.raises(ValueError, match="holds other values each time it is read"):
        LSHDeduplicator().transform(frame.withColumn("id", sf.udf(lambda: uuid.uuid4().hex)()))


@pytest.mark.slow
def test_a_mark_that_meets_another_vector_fails(spark, tmp_path):
    rows = with_twins(100, 30).astype(float)
    np.save(tmp_path / "rows.npy", rows)
    path = str(tmp_path / "rows.npy")
    vector = sf.udf(lambda n: np.load(path)[n].tolist(), "array<double>")
    marked = LSHDeduplicator().transform(spark.range(100).withColumn("features", vector("id")))
    np.save(path, rows[::-1])
    with pytest.raises(Exception, match="now comes with another vector"):
        column_of(marked, "duplicateOf")


@pytest.mark.oldest
@pytest.mark.slow
def test_no_duplicates_give_no_recall_and_no_rows_give_no_marks(spark, tmp_path):
    frame, finder = stored(spark, tmp_path / "in", np.eye(40)), LSHDeduplicator()
    assert column_of(finder.transform(frame), "duplicateOf") == [None] * 40
    assert finder.summary.recall is None
    assert column_of(finder.match(frame, frame.limit(0)), "duplicateOf") == [None] * 40
    assert finder.transform(frame.limit(0)).count() == finder.summary.duplicates == 0
