import shutil
from contextlib import contextmanager
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as sf

from sparklsh import LSHNeighbors, LSHNeighborsModel, costs
from sparklsh.errors import InputError
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData
from sparklsh.pairs.neighbours.router import Router
from sparklsh.spark import session, storage
from sparklsh.spark.distributing import distribute
from sparklsh.spark.session import SHARD_SIZE
from tests.helpers import texts
from tests.pairs.test_neighbours import all_distances, odd_rows, recall_of

ROUTES = {"whole": None, "sharded": "16k"}
# For each type, the nth id. Python orders them as Spark does.
IDS = {
    "long": lambda n: (n - 100) * 2**54,
    "string": lambda n: f"é {n}\0",
    "binary": lambda n: bytes([n % 256, 0, 255] * (1 + n // 256)),
    "double": lambda n: (n - 100) / 3 * 1e-7,
    "decimal(38,20)": lambda n: Decimal(n - 100).scaleb(-20),
    "date": lambda n: date(1500, 1, 1) + timedelta(400 * n),
    "timestamp": lambda n: datetime(2026, 3, 1) + timedelta(microseconds=n),
    "array<string>": lambda n: ['"', str(n % 7), *["x"] * (n // 7)],
    "struct<`a.b`:int,c:timestamp>": lambda n: (n % 7, datetime(2026, 1, 1, microsecond=n)),
}


@contextmanager
def shard_size(spark, size):
    if size:
        spark.conf.set(SHARD_SIZE, size)
    try:
        yield
    finally:
        spark.conf.unset(SHARD_SIZE)


def frame_of(spark, rows, partitions=2):
    table = pd.DataFrame({"id": np.arange(len(rows)), "features": rows.tolist()})
    return spark.createDataFrame(table).repartition(partitions)


def lists_of(frame):
    rows = sorted(frame.select("id", "neighbors").collect(), key=lambda row: row.id)
    return [row.neighbors and list(map(tuple, row.neighbors)) for row in rows]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, len(IDS)))]
)
def test_both_routes_give_what_brute_force_does_on_odd_tables(spark, route, seed):
    rng, (id_type, nth) = np.random.default_rng(seed), list(IDS.items())[seed]
    kind, measure = ("crowds", "grid")[seed // 2 % 2], ("cosine", "euclidean")[seed % 2]
    rows, k = odd_rows(rng, kind, 400, 6).astype(np.float64), int(rng.integers(1, 30))
    ids = sorted(map(nth, range(len(rows))))
    table = [(ids[n], rows[n].tolist()) for n in rng.permutation(len(rows))]
    reference = spark.createDataFrame(table, f"id {id_type}, features array<double>")
    queries = np.vstack([rows[:20], rows[:20], 5 + rng.standard_normal((20, 6))])
    with shard_size(spark, ROUTES[route]):
        estimator = LSHNeighbors(k=k, distanceMeasure=measure)
        model = estimator.fit(reference.repartition(int(rng.integers(1, 6))))
    found = model.transform(frame_of(spark, queries, int(rng.integers(1, 6))))
    assert (model.summary.shards > 1) == (route == "sharded")
    assert found.schema["neighbors"].dataType.elementType["id"].dataType.simpleString() == (
        reference.schema["id"].dataType.simpleString()
    )
    for listed, every in zip(lists_of(found), all_distances(queries, rows, measure), strict=True):
        nearest = np.argsort(every, kind="stable")[:k]
        assert [each for each, _ in listed] == [ids[n] for n in nearest]
        assert [each for _, each in listed] == pytest.approx(every[nearest], abs=2e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "size"),
    [("cosine", None), ("euclidean", None), ("cosine", "1m"), ("euclidean", "1m")],
)
def test_the_audited_recall_holds_and_partitions_change_nothing(spark, measure, size):
    rng = np.random.default_rng(0)
    rows = texts(6000, words=3000)
    rows = np.vstack([rows, np.repeat(rows[:1], 2000, axis=0)])
    queries = rows[:2000] if measure == "cosine" else rng.standard_normal((2000, 64)) / 8
    results = []
    for partitions in (1, 5):
        with shard_size(spark, size):
            model = LSHNeighbors(distanceMeasure=measure).fit(frame_of(spark, rows, partitions))
        results.append(lists_of(model.transform(frame_of(spark, queries, 6 - partitions))))
    assert results[0] == results[1]
    ids, distances = np.moveaxis(np.array(results[0]), 2, 0)
    every = all_distances(queries, rows, measure)
    np.testing.assert_allclose(distances, np.take_along_axis(every, ids.astype(int), 1), atol=2e-12)
    assert 0.95 <= recall_of(distances, every) < 1
    assert model.summary.recall == pytest.approx(recall_of(distances, every), abs=0.01)
    assert (model.summary.queries, model.summary.audited_queries) == (2000, 1000)


@pytest.mark.parametrize("route", ["whole", pytest.param("sharded", marks=pytest.mark.slow)])
def test_own_rows_far_rows_and_invalid_rows_are_left_out(spark, route):
    features = [[1.0, 0.0], [1.0, 0.0], [1.0, 2.0], [9.0, 0.0], None, [1.0, None], [1.0]]
    frame = spark.createDataFrame(list(enumerate(features)), "id int, features array<double>")
    estimator = LSHNeighbors(distanceMeasure="euclidean", excludeSelf=True, maxDistance=2.0)
    with shard_size(spark, route == "sharded" and "100"):
        model = estimator.setHandleInvalid("skip").fit(frame)
    found = model.transform(frame.withColumn("id", frame.id.cast("long")))
    assert found.columns == ["id", "features", "neighbors"]
    near = [[(1, 0.0), (2, 2.0)], [(0, 0.0), (2, 2.0)], [(0, 2.0), (1, 2.0)]]
    assert lists_of(found) == [*near, [], None, None, None]
    summary = model.summary
    assert (summary.rows, summary.rows_skipped, summary.queries_skipped) == (4, 3, 3)
    assert model.transform(frame.limit(0)).collect() == []

    model.setHandleInvalid("error")
    for queries, message in (
        (frame.where("id < 6"), "has invalid rows: 1 row null or empty"),
        (frame, "length 1, but the model was fitted on length 2"),
        (frame.withColumn("id", frame.id.cast("string")), "holds string"),
        (found, "'neighbors' already exists"),
    ):
        with pytest.raises(ValueError, match=message):
            model.transform(queries)
    with pytest.raises(ValueError, match="built for the other distanceMeasure"):
        model.setDistanceMeasure("cosine").transform(frame)


@pytest.mark.parametrize("budget", [8_000, pytest.param(100, marks=pytest.mark.slow)])
def test_a_reference_that_no_one_job_may_collect_arrives_whole(spark, monkeypatch, budget):
    monkeypatch.setattr(storage, "collect_budget", lambda _: budget)
    rows = np.random.default_rng(0).standard_normal((60, 3))
    frame = frame_of(spark, rows)
    found = LSHNeighbors(k=1, distanceMeasure="euclidean").fit(frame).transform(frame)
    assert lists_of(found) == [[(n, 0.0)] for n in range(60)]


@pytest.mark.slow
def test_executors_list_rows_as_the_driver_would(spark, monkeypatch):
    rows = texts(2000, words=3000)
    router = Router.train(MemoryData(Block.of(rows, cosine=True)), cosine=True, seed=0)
    monkeypatch.setattr(costs, "JOB", 1)
    on_executors = router.listings(rows, partial(distribute, spark))
    np.testing.assert_array_equal(on_executors, router.listings(rows))


@pytest.mark.parametrize("size", ["1.5g", "big"])
def test_a_shard_size_that_spark_would_refuse_is_refused(spark, size):
    with shard_size(spark, size), pytest.raises(InputError, match="whole number and a unit"):
        session.shard_size(spark)


def test_a_reference_that_cannot_be_indexed_is_refused(spark):
    frame = spark.createDataFrame([(1, [1.0]), (1, [2.0]), (2, [1.0, 2.0])], ["id", "features"])
    for reference, message in (
        (frame, "2 rows with the id 1"),
        (frame.dropDuplicates(["id"]), "of another length"),
        (frame.limit(0), "has no rows"),
    ):
        with pytest.raises(ValueError, match=message):
            LSHNeighbors().fit(reference)
    with pytest.raises(ValueError, match="k must be from 1 to 1024"):
        LSHNeighbors(k=1025)


@pytest.mark.slow
@pytest.mark.parametrize(("saved", "loaded"), [(None, "16k"), ("16k", None)])
def test_a_saved_index_answers_without_its_table_by_either_route(spark, tmp_path, saved, loaded):
    rows = np.random.default_rng(0).standard_normal((300, 5))
    rows[:150] = rows[:150].astype(np.float32)
    table = [(f"{n:03}", Vectors.dense(row)) for n, row in enumerate(rows)]
    queries = spark.createDataFrame(table, ["id", "features"])
    queries.write.parquet(str(tmp_path / "table"))
    with shard_size(spark, saved):
        model = Pipeline(stages=[LSHNeighbors(k=3)]).fit(
            spark.read.parquet(str(tmp_path / "table"))
        )
    expected = lists_of(model.transform(queries))
    model.save(str(tmp_path / "model"))
    shutil.rmtree(tmp_path / "table")
    with shard_size(spark, loaded):
        model = PipelineModel.load(str(tmp_path / "model"))
    assert (model.stages[0].summary.shards > 1) == bool(loaded)
    assert lists_of(model.transform(queries)) == expected

    (stage,) = (tmp_path / "model/stages").iterdir()
    max(stage.glob("rows/*.parquet"), key=lambda part: part.stat().st_size).unlink()
    with pytest.raises(ValueError, match=r"damaged|no rows"):
        LSHNeighborsModel.load(str(stage))


@pytest.mark.slow
def test_a_stream_is_answered_with_no_shuffle(spark, tmp_path):
    rows = texts(5300, words=3000)
    queries = frame_of(spark, rows[5000:])
    queries.write.mode("overwrite").parquet(str(tmp_path))
    model = LSHNeighbors().fit(frame_of(spark, rows[:5000]))
    plan = model.transform(spark.read.parquet(str(tmp_path)))._jdf.queryExecution().executedPlan()
    assert "Exchange" not in plan.toString()

    stream = spark.readStream.schema(queries.schema).parquet(str(tmp_path))
    writer = model.transform(stream).writeStream.format("memory").queryName("answers")
    writer.trigger(availableNow=True).start().awaitTermination()
    distances = np.array(lists_of(spark.table("answers")))[:, :, 1]
    assert recall_of(distances, all_distances(rows[5000:], rows[:5000], "cosine")) >= 0.95
    assert model.summary.recall is None
    with shard_size(spark, "16k"), pytest.raises(ValueError, match="foreachBatch"):
        LSHNeighbors().fit(queries).transform(stream)


@pytest.mark.slow
def test_shards_fail_loudly_where_a_table_changes_between_readings(spark):
    rng = np.random.default_rng(0)
    with shard_size(spark, "16k"):
        model = LSHNeighbors().fit(frame_of(spark, rng.standard_normal((300, 2))))
    fickle = sf.udf(lambda _: np.random.default_rng().random(2).tolist(), "array<double>")
    queries = spark.range(5).withColumn("features", fickle.asNondeterministic()("id"))
    with pytest.raises(Exception, match="differ each time they are read"):
        model.transform(queries).collect()


@pytest.mark.slow
def test_shards_refuse_a_reference_whose_ids_were_rewritten(spark, tmp_path):
    frame = frame_of(spark, np.random.default_rng(0).standard_normal((300, 2)))
    frame.write.parquet(path := str(tmp_path / "reference"))
    with shard_size(spark, "16k"):
        model = LSHNeighbors().fit(spark.read.parquet(path))
    frame.withColumn("id", 299 - sf.col("id")).write.mode("overwrite").parquet(path)
    with pytest.raises(Exception, match="has changed since the fit"):
        model.transform(frame).collect()
    with pytest.raises(Exception, match="has changed since the fit"):
        model.save(str(tmp_path / "model"))
