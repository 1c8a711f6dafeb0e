"""Fits in Spark against the same fits in memory."""

import gc

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.errors import AnalysisException
from pyspark.ml.evaluation import ClusteringEvaluator
from pyspark.ml.tuning import ParamGridBuilder, TrainValidationSplit
from pyspark.sql import functions as sf

from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sample import draw_sample
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.settings import Settings
from sparklsh.spark import broadcast, reduce
from sparklsh.spark.data import packed_rows, task_count
from sparklsh.spark.features import FeatureSource, list_array
from sparklsh.spark.packing import as_records, read_blocks
from sparklsh.spark.records import Records, partition_labels
from sparklsh.spark.session import check_java_for_spark, task_slots
from tests.helpers import blobs, column_of, fit_rows, frame_of, labels_of, stored, surface, texts
from tests.spark.test_broadcast import broadcast_files

ROWS, LABELS = blobs()


@pytest.fixture(scope="module")
def frame(spark):
    return frame_of(spark, ROWS).cache()


@pytest.fixture(scope="module")
def kmeans(frame):
    return LSHKMeans(k=3, distanceCol="distance").fit(frame)


@pytest.mark.parametrize(
    ("estimator", "family", "k"),
    [
        (LSHKMeans, "centres", 150),
        (LSHGaussianMixture, "full", 12),
        (LSHGaussianMixture, "full", None),
    ],
)
@pytest.mark.slow
def test_one_and_seven_partitions_give_the_labels_of_a_fit_in_memory(
    spark, in_spark, estimator, family, k
):
    # Large enough that one partition is spread over both cores, and shuffled again by bucket.
    rows = surface(6000, 24).astype(float) if k else blobs(5, gap=5)[0]
    expected = labels_of(
        fit_rows(rows, family, k=k, max_iter=2, sampler="buckets")[0], rows
    ).tolist()
    for partitions in (1, 7):
        frame = frame_of(spark, rows, partitions)
        model = estimator(k=k, maxIter=2, sampler="buckets").fit(frame)
        assert column_of(model.transform(frame)) == expected
        assert (
            model.summary.clusterSizes == np.bincount(expected, minlength=model.summary.k).tolist()
        )


@pytest.mark.slow
def test_many_mostly_empty_partitions_under_a_small_result_limit(spark):
    rows = surface(12_000, 64).astype(float)  # the sample alone is past the session's 4 MiB
    frame = frame_of(spark, rows, 2).repartition(40, sf.col("id") % 20)
    model = LSHKMeans(k=20, maxIter=1).fit(frame)
    np.testing.assert_allclose(
        model.clusterCenters(), fit_rows(rows, k=20, max_iter=1)[0].components.means, atol=1e-9
    )


def test_a_fit_leaves_the_session_as_it_found_it(spark, in_spark, frame):
    def state():
        return spark.sparkContext._jsc.getPersistentRDDs().size(), spark.sql("set").collect()

    frame.count()
    before = state()
    LSHKMeans(k=30, maxIter=1, sampler="buckets").fit(frame)
    with pytest.raises(ValueError, match="initial centres"):
        LSHKMeans(k=3, initialCenters=[[1.0]] * 3).fit(frame)
    assert state() == before


def test_partition_labels_reach_every_partition(spark):
    labels = spark.createDataFrame([(label,) for label in partition_labels(37)], "label int")
    assert [row[0] for row in labels.selectExpr("pmod(hash(label), 37)").collect()] == list(
        range(37)
    )


@pytest.mark.slow
def test_each_fit_resumes_from_its_own_checkpoint_even_if_a_slot_is_cut(
    frame, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr("sparklsh.spark.checkpoints._WORK_PER_SAVE", 0)
    fitter = LSHKMeans(k=9, maxIter=3, tol=0, checkpointDir=str(tmp_path))
    first = fitter.fit(frame)
    (newest,) = tmp_path.glob("*-0/*.parquet")
    newest.write_bytes(newest.read_bytes()[:200])
    with caplog.at_level("INFO", "sparklsh"):
        grid = ParamGridBuilder().addGrid(fitter.k, [2, 3]).build()
        tuner = TrainValidationSplit(
            estimator=fitter, estimatorParamMaps=grid, evaluator=ClusteringEvaluator(), seed=0
        )
        assert tuner.fit(frame).bestModel.summary.k == 3
        assert "resuming" not in caplog.text
        again = fitter.fit(frame.repartition(3))
    assert "resuming after iteration 2" in caplog.text
    np.testing.assert_allclose(again.clusterCenters(), first.clusterCenters())


@pytest.mark.slow
def test_signs_and_mini_batches_on_rounded_rows_give_the_model_of_a_fit_in_memory(spark, tmp_path):
    rows = texts(36_000)
    pq.write_table(
        pa.table({"id": range(len(rows)), "features": list_array(rows)}), tmp_path / "in"
    )
    frame = spark.read.parquet(str(tmp_path / "in")).repartition(3)
    model = LSHKMeans(
        k=300, sampler="signs", miniBatches=3, maxIter=1, distanceMeasure="cosine"
    ).fit(frame)
    local, _ = fit_rows(rows, k=300, sampler="signs", mini_batches=3, max_iter=1, cosine=True)
    np.testing.assert_allclose(model.clusterCenters(), local.components.means, atol=1e-12)
    assert (
        column_of(model.transform(frame.where("id < 3000")))
        == labels_of(local, rows[:3000]).tolist()
    )
    assert (model.summary.sampler, model.summary.converged) == ("signs", False)


def test_a_service_that_refuses_settings_and_caching(spark, in_spark, frame, kmeans, monkeypatch):
    def refuse(*_):
        raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS]")

    monkeypatch.setattr(type(frame), "persist", refuse)
    for name in ("set", "unset"):
        monkeypatch.setattr(type(spark.conf), name, refuse)
    np.testing.assert_allclose(LSHKMeans(k=3).fit(frame).clusterCenters(), kmeans.clusterCenters())


def test_versions_that_fail_inside_arrow_are_refused_up_front(frame, monkeypatch):
    with pytest.raises(ValueError, match=r"Spark 3\.5\.1 cannot use Arrow on Java 21"):
        check_java_for_spark("3.5.1", "21.0.2")
    monkeypatch.setattr(pa, "__version__", "3.0.0")
    with pytest.raises(ValueError, match=r"PyArrow 3\.0\.0 is too old"):
        LSHKMeans(k=2).fit(frame)


def test_all_calls_of_transform_share_one_copy_of_the_model_until_it_goes(spark, frame):
    def copies():
        gc.collect()
        return len(broadcast._lasting)

    model, before = LSHKMeans(k=3).fit(frame), copies()
    files = broadcast_files(spark)
    for _ in range(2):
        assert model.transform(frame).select("prediction").distinct().count() == 3
    assert (copies(), len(broadcast_files(spark) - files)) == (before + 1, 1)
    del model
    assert copies() == before


def test_a_k_that_the_driver_cannot_hold_is_refused_before_packing(frame, monkeypatch):
    """Packing would have refused the null row first."""
    monkeypatch.setattr("sparklsh.machine.memory_bytes", lambda: 8 << 10)
    with_null = frame.withColumn("features", sf.when(sf.col("id") > 0, sf.col("features")))
    with pytest.raises(ValueError, match="a model of 100 components in 2 dimensions"):
        LSHKMeans(k=100).fit(with_null)


def test_tasks_follow_the_size_of_the_data_where_the_cluster_is_unknown(spark, monkeypatch):
    monkeypatch.setattr(type(spark.conf), "get", lambda *_: "true")  # dynamic allocation is on
    assert task_slots(spark) is None
    assert task_count(500 << 20, None, partitions=1) == 4
    assert task_count(500 << 20, None, partitions=9) == 9
    assert task_count(500 << 20, 16, partitions=1) == 16


def test_one_large_partition_is_shared_among_the_cores(spark, tmp_path):
    rows = surface(5000, 32)
    frame = stored(spark, tmp_path / "in", rows).coalesce(1)
    with packed_rows(FeatureSource(frame, "features"), Settings(), in_spark=True) as data:
        assert (data.blocks.partitions, data.tasks(1.0)) == (2, 2)
        assert len(draw_sample(data, 10_000, 0)) == 5000
        done = data.distribute(lambda span: np.arange(span.start, span.stop), 100_000, 1e12)
    np.testing.assert_array_equal(done, np.arange(100_000))


def test_large_aggregates_are_merged_by_several_tasks_and_fetched_in_small_parts(spark):
    def task(batches):
        for batch in batches:
            sums = np.full((10_000, 100), batch[0][0].as_py() + 0.5)  # twice maxResultSize
            yield {"sums": SumsByKey(np.arange(10_000), sums)}

    context, numbers = spark.sparkContext, Records(spark.range(0, 6, 1, 6), 6, raw=True)
    context.setLocalProperty("spark.jobGroup.id", "merging")
    total = reduce.aggregate(numbers, task, 25e6)["sums"]  # six such results need three shards
    context.setLocalProperty("spark.jobGroup.id", None)
    np.testing.assert_array_equal(total.sums, np.full((10_000, 100), 18))
    tracker = context.statusTracker()
    jobs = map(tracker.getJobInfo, tracker.getJobIdsForGroup("merging"))
    stages = [tracker.getStageInfo(stage) for job in jobs for stage in job.stageIds]
    assert {stage.numTasks for stage in stages if stage} == {6, 3}


def test_cached_records_are_small_enough_for_any_heap():
    records = [record for _, record in as_records([(0, Block.of(texts(20_000)))])]
    assert max(map(len, records)) < 256 << 10
    assert sum(map(len, read_blocks(records))) == 20_000


def test_a_bounded_fit_holds_its_bound_through_spark(spark, in_spark, tmp_path):
    rows = blobs(4, np.array([700, 100, 100, 100]))[0]
    frame = stored(spark, tmp_path / "in", rows).repartition(3)
    model = LSHKMeans(k=5, maxSizeRatio=1.1, maxIter=2).fit(frame)
    sizes = np.bincount(column_of(model.transform(frame))).tolist()
    assert sizes == model.summary.clusterSizes
    assert max(sizes) <= 1.05 * 220


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "copies"), [(0, 1), ([-1000, 1000], 1), (1000, 1), (0, 3)])
def test_a_cache_that_guessed_wrong_or_holds_only_a_share_changes_nothing(
    spark, tmp_path, monkeypatch, offset, copies
):
    """Bytes are too coarse for rows with an offset, and copies make the cached share too small.

    Packing can see one offset for all rows. Two opposite ones show only to the fit.
    """
    monkeypatch.setattr("sparklsh.model.rows_read._MIN_SAMPLE", 2000)
    monkeypatch.setattr("sparklsh.model.rows_read._LEAST_ROWS", 2000)
    monkeypatch.setattr("sparklsh.fit.kmeans.schedule._LEAST_BATCH", 2000)
    rows = texts(36_000 // copies)
    rows = np.tile(rows + np.resize(np.float32(offset), (len(rows), 1)), (copies, 1))
    frame = stored(spark, tmp_path / "in", rows).repartition(2)
    model, (local, totals) = LSHKMeans(k=12).fit(frame), fit_rows(rows, k=12)
    assert totals.history[0]["share"] < 0.6
    np.testing.assert_array_equal(model.clusterCenters(), local.components.means)
    assert model.summary.clusterSizes == totals.sizes


@pytest.mark.slow
def test_a_table_that_gives_other_rows_the_second_time_is_still_fitted(spark, tmp_path):
    is_kept = sf.udf(lambda: bool(np.random.default_rng().random() < 0.95), "boolean")
    frame = stored(spark, tmp_path / "in", texts(60_000)).where(is_kept.asNondeterministic()())
    summary = LSHKMeans(k=5, maxIter=1).fit(frame).summary
    assert sum(summary.clusterSizes) == summary.rows == pytest.approx(57_000, rel=0.02)
