"""The pyspark.ml interface, on a real session."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from chispa import assert_df_equality
from pyspark.errors import AnalysisException
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import ClusteringEvaluator
from pyspark.ml.feature import SQLTransformer, VectorAssembler
from pyspark.ml.linalg import SparseVector, Vectors
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder, TrainValidationSplit
from pyspark.sql import functions as sf
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score

from sparklsh import (
    LSHGaussianMixture,
    LSHGaussianMixtureModel,
    LSHKMeans,
    LSHKMeansModel,
    RandomProjection,
)
from sparklsh.engine.features import list_array
from sparklsh.engine.records import partition_labels
from sparklsh.engine.versions import check_java_for_spark
from tests.helpers import blobs, column_of, fit_rows, frame_of, labels_of, surface, texts

both = pytest.mark.parametrize("estimator", [LSHKMeans, LSHGaussianMixture])
ROWS, LABELS = blobs()


@pytest.fixture(scope="module")
def frame(spark):
    return frame_of(spark, ROWS).cache()


@pytest.fixture(scope="module")
def kmeans(frame):
    return LSHKMeans(k=3, distanceCol="distance").fit(frame)


def test_kmeans_outputs_agree_with_its_centres(kmeans, frame):
    distances, result = cdist(ROWS, kmeans.clusterCenters()), kmeans.transform(frame)
    assert result.columns == ["id", "features", "prediction", "distance"]
    assert (
        column_of(result)
        == distances.argmin(axis=1).tolist()
        == [kmeans.predict(Vectors.dense(r)) for r in ROWS]
    )
    np.testing.assert_allclose(column_of(result, "distance"), distances.min(axis=1))
    assert kmeans.summary.trainingCost == pytest.approx((distances.min(axis=1) ** 2).sum())
    assert (kmeans.summary.k, kmeans.summary.clusterSizes, kmeans.summary.distinct_rows) == (
        3,
        [60] * 3,
        180,
    )
    assert {"seconds", "k", "objective", "recall"} <= set(kmeans.summary.history[0])


@pytest.mark.parametrize(("kind", "k", "parameters"), [("full", 3, 17), ("spherical", 70, 279)])
def test_mixture_outputs_agree_with_scipy(spark, kind, k, parameters, tmp_path):
    rows = blobs(k, 20, gap=4)[0]
    frame = frame_of(spark, rows)
    LSHGaussianMixture(k=k, covarianceType=kind, logDensityCol="density", maxIter=2).fit(
        frame
    ).save(str(tmp_path / "m"))
    model = LSHGaussianMixtureModel.load(str(tmp_path / "m"))
    joint = (
        np.log(model.weights)
        + np.array(
            [multivariate_normal(g.mean, g.cov.toArray()).logpdf(rows) for g in model.gaussians]
        ).T
    )
    result = model.transform(frame).orderBy("id").collect()
    assert isinstance(result[0].probability, SparseVector) == (k > 64)
    np.testing.assert_allclose(
        [r.probability.toArray() for r in result], softmax(joint, axis=1), atol=1e-7
    )
    np.testing.assert_allclose(
        model.predictProbability(rows[0]).toArray(), result[0].probability.toArray()
    )
    np.testing.assert_allclose([r.density for r in result], logsumexp(joint, axis=1))
    assert [r.prediction for r in result] == joint.argmax(axis=1).tolist()
    assert model.summary.logLikelihood == pytest.approx(logsumexp(joint, axis=1).sum())
    assert model.summary.bic == pytest.approx(
        parameters * np.log(len(rows)) - 2 * model.summary.logLikelihood
    )
    assert model.gaussiansDF.count() == k
    drawn = model.sample(4000).collect()
    offsets = np.array([r.features.toArray() - model.means[r.component] for r in drawn])
    expected = np.tensordot(model.weights, [g.cov.toArray() for g in model.gaussians], 1)
    np.testing.assert_allclose(np.cov(offsets.T), expected, atol=0.1)


@pytest.mark.parametrize(
    ("estimator", "family", "k"),
    [
        (LSHKMeans, "centres", 150),
        (LSHGaussianMixture, "full", 12),
        (LSHGaussianMixture, "full", None),
    ],
)
def test_one_and_seven_partitions_give_the_labels_of_the_twin(
    spark, in_spark, estimator, family, k
):
    # Large enough that one partition is spread over both cores, and shuffled again by bucket.
    rows = surface(6000, 24).astype(float) if k else blobs(5, gap=5)[0]
    expected = labels_of(
        fit_rows(rows, family, k=k, max_iter=4, sampler="buckets")[0], rows
    ).tolist()
    for partitions in (1, 7):
        frame = frame_of(spark, rows, partitions)
        model = estimator(k=k, maxIter=4, sampler="buckets").fit(frame)
        assert column_of(model.transform(frame)) == expected
        assert (
            model.summary.clusterSizes == np.bincount(expected, minlength=model.summary.k).tolist()
        )


@pytest.mark.parametrize(
    ("estimator", "sampler"),
    [(LSHKMeans, "tables"), (LSHGaussianMixture, "collisions"), (LSHGaussianMixture, "bounds")],
)
def test_the_thesis_samplers_open_clusters_through_spark(in_spark, frame, estimator, sampler):
    start = fit_rows(ROWS[LABELS < 2], "centres" if estimator is LSHKMeans else "full", k=2)
    earlier = estimator._model_class(*start)
    model = estimator(sampler=sampler, initialModel=earlier, maxIter=4).fit(frame)
    assert adjusted_rand_score(LABELS, column_of(model.transform(frame))) == 1


def test_dp_means_through_spark(in_spark, frame):
    assert LSHKMeans(maxRadius=7).fit(frame).summary.k == 3


@both
def test_pipelines_save_and_load(spark, estimator, tmp_path):
    table = spark.createDataFrame(ROWS.tolist(), ["x", "y"])
    stages = [
        VectorAssembler(inputCols=["x", "y"], outputCol="features"),
        estimator(k=3, maxIter=2, initialCenters=ROWS[:3]),
    ]
    Pipeline(stages=stages).save(str(tmp_path / "pipeline"))
    pipeline = Pipeline.load(str(tmp_path / "pipeline"))
    np.testing.assert_array_equal(pipeline.getStages()[1].getInitialCenters(), ROWS[:3])
    model = pipeline.fit(table)
    model.save(str(tmp_path / "model"))
    assert_df_equality(
        PipelineModel.load(str(tmp_path / "model")).transform(table), model.transform(table)
    )


def test_cross_validation_picks_the_true_k(frame):
    base = LSHGaussianMixture(maxIter=1)
    grid = ParamGridBuilder().addGrid(base.k, [2, 3]).build()
    tuner = CrossValidator(
        estimator=base,
        estimatorParamMaps=grid,
        evaluator=ClusteringEvaluator(),
        numFolds=2,
        parallelism=2,
        seed=0,
    )
    assert tuner.fit(frame).bestModel.summary.k == 3


def test_saving_needs_overwrite_and_keeps_a_row_per_component(spark, kmeans, tmp_path):
    path = str(tmp_path / "model")
    kmeans.save(path)
    with pytest.raises(OSError, match="already exists"):
        kmeans.save(path)
    kmeans.write().overwrite().save(path)
    loaded = LSHKMeansModel.load(path)
    assert (loaded.uid, loaded.getDistanceCol(), loaded.summary.history) == (
        kmeans.uid,
        "distance",
        kmeans.summary.history,
    )
    assert spark.read.parquet(f"{path}/data").count() == 3
    with pytest.raises(ValueError, match="not a LSHGaussianMixtureModel"):
        LSHGaussianMixtureModel.load(path)
    LSHKMeans(initialModel=loaded).save(str(tmp_path / "warm"))
    np.testing.assert_array_equal(
        LSHKMeans.load(str(tmp_path / "warm")).getInitialModel().clusterCenters(),
        kmeans.clusterCenters(),
    )


def test_every_kind_of_features_column_gives_the_same_model(spark):
    rows = np.round(blobs(d=4)[0]) * (np.arange(180)[:, None] % 4 != np.arange(4))
    mixed = [
        Vectors.dense(r) if i % 3 else Vectors.sparse(4, np.flatnonzero(r), r[r != 0])
        for i, r in enumerate(rows)
    ]
    arrays = frame_of(spark, rows.astype(int).tolist())
    expected = fit_rows(rows, k=3, max_iter=1)[0]
    for frame in (
        frame_of(spark, mixed),
        arrays,
        arrays.withColumn("features", sf.col("features").cast("array<float>")),
    ):
        model = LSHKMeans(k=3, maxIter=1).fit(frame)
        np.testing.assert_allclose(model.clusterCenters(), expected.components.means, atol=1e-12)
        assert column_of(model.transform(frame)) == labels_of(expected, rows).tolist()


BAD = [
    (None, 1.0),
    ([1.0, None], 1.0),
    ([np.nan, 1.0], 1.0),
    ([np.inf, 1.0], 1.0),
    ([1.0, 2.0, 3.0], 1.0),
    ([1.0, 2.0], -1.0),
]


@both
def test_invalid_rows_are_counted_or_skipped(spark, estimator):
    records = [*BAD, ([1e9, 1e9], 0.0), *((row, 1.0) for row in ROWS.tolist())]
    frame = spark.createDataFrame(
        [(i, *r) for i, r in enumerate(records)], "id int, `my.features x` array<double>, w double"
    )
    fitter = estimator(
        k=3, maxIter=1, featuresCol="my.features x", weightCol="w", predictionCol="my.label"
    )
    with pytest.raises(
        ValueError,
        match=r"'my.features x'.*1 row null.*3 rows with a null, NaN.*"
        r"1 row .*weight in column 'w'.*1 row of another length",
    ):
        fitter.fit(frame)
    model = fitter.setHandleInvalid("skip").fit(frame)
    labels = column_of(model.transform(frame), "my.label")
    assert (model.summary.rows, model.summary.rows_skipped) == (180, 6)
    assert labels[:6] == [None] * 6
    assert adjusted_rand_score(LABELS, labels[7:]) == 1
    with pytest.raises(ValueError, match="all rows were skipped"):
        fitter.fit(frame.where("id < 4"))


def test_unusable_input_is_named(spark, frame, kmeans):
    with pytest.raises(ValueError, match="no rows"):
        LSHKMeans(k=2).fit(frame.where("id < 0"))
    with pytest.raises(ValueError, match="no column 'f'; the columns are: id, features"):
        LSHKMeans(featuresCol="f").fit(frame)
    with pytest.raises(ValueError, match="must hold Vectors or arrays"):
        LSHKMeans(featuresCol="id").fit(frame)
    with pytest.raises(ValueError, match="1 row all zeros"):
        LSHKMeans(k=1, distanceMeasure="cosine").fit(frame_of(spark, np.array([[0.0, 0], [1, 1]])))
    with pytest.raises(ValueError, match="'prediction' already exists"):
        kmeans.transform(kmeans.transform(frame))
    wide = frame_of(spark, np.ones((3, 5)))
    for handling in ("error", "skip"):
        with pytest.raises(Exception, match="length 5, but the model was fitted on length 2"):
            kmeans.copy().setHandleInvalid(handling).transform(wide).collect()
    with pytest.raises(ValueError, match=r"50,000 dimensions needs 37\.\d+ GiB.*'diag'"):
        LSHGaussianMixture(k=2).fit(
            frame_of(spark, [Vectors.sparse(50_000, [i], [1.0]) for i in range(5)])
        )


@pytest.mark.parametrize(
    "params",
    [{"k": 0}, {"sampler": "bounds"}, {"targetRecall": 1.5}, {"initialCenters": [[1], [1, 2]]}],
)
def test_bad_params_are_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        LSHKMeans(**params)


def test_many_mostly_empty_partitions_under_a_small_result_limit(spark):
    rows = surface(12_000, 64).astype(float)  # the sample alone is past the session's 4 MiB
    frame = frame_of(spark, rows, 2).repartition(100, sf.col("id") % 50)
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


def test_each_fit_resumes_from_its_own_checkpoint_even_if_a_slot_is_cut(
    frame, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr("sparklsh.engine.store.checkpoints._WORK_PER_SAVE", 0)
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


def test_signs_and_mini_batches_on_rounded_rows_give_the_model_of_the_twin(spark, tmp_path):
    rows = texts(36_000)
    pq.write_table(
        pa.table({"id": range(len(rows)), "features": list_array(rows)}), tmp_path / "in"
    )
    frame = spark.read.parquet(str(tmp_path / "in")).repartition(3)
    model = LSHKMeans(
        k=300, sampler="signs", miniBatches=3, maxIter=1, distanceMeasure="cosine"
    ).fit(frame)
    twin, _ = fit_rows(rows, k=300, sampler="signs", mini_batches=3, max_iter=1, cosine=True)
    np.testing.assert_allclose(model.clusterCenters(), twin.components.means, atol=1e-12)
    assert (
        column_of(model.transform(frame.where("id < 3000")))
        == labels_of(twin, rows[:3000]).tolist()
    )
    assert (model.summary.sampler, model.summary.converged) == ("signs", False)


def test_an_uncached_parquet_file_with_vectors_can_be_transformed(spark, frame, kmeans, tmp_path):
    frame.withColumn("other", frame.features).write.parquet(str(tmp_path / "in"))
    stored = spark.read.parquet(str(tmp_path / "in"))
    assert column_of(kmeans.transform(stored)) == column_of(kmeans.transform(frame))
    assert (
        len(column_of(RandomProjection(dimension=1).fit(stored).transform(stored), "projected"))
        == 180
    )


def test_skipped_rows_are_dropped_before_an_evaluator_as_the_docs_say(spark):
    frame = frame_of(spark, np.vstack([ROWS, [np.nan, 1]]))
    drop = SQLTransformer(statement="SELECT * FROM __THIS__ WHERE prediction IS NOT NULL")
    model = Pipeline(stages=[LSHKMeans(k=3, handleInvalid="skip"), drop]).fit(frame)
    assert ClusteringEvaluator().evaluate(model.transform(frame)) > 0.9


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


@both
def test_representatives_are_each_clusters_nearest_rows(frame, estimator):
    model = estimator(k=3).fit(frame)
    found = model.representatives(frame, 4)
    distances = cdist(model._fitted.components.means, ROWS)
    assert found.columns == ["id", "features", "prediction"]
    assert [row.id for row in found.collect()] == distances.argsort(axis=1)[:, :4].ravel().tolist()
    np.testing.assert_allclose(model.hierarchy(), linkage(model._fitted.components.means, "ward"))


def test_a_bar_shows_the_stage_the_pass_and_the_time_left(frame, capsys):
    LSHKMeans(k=3, maxIter=4, tol=0, showProgress=True).fit(frame)
    assert re.search(
        r"packing.*iterations.*pass 2\.0 of at most 4, 00:\d\d left", capsys.readouterr().err, re.S
    )
