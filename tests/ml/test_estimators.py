"""The pyspark.ml interface, on a real session."""

import pickle
import re

import numpy as np
import pytest
from chispa import assert_df_equality
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import ClusteringEvaluator
from pyspark.ml.feature import SQLTransformer, VectorAssembler
from pyspark.ml.linalg import SparseVector, Vectors
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder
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
from tests.helpers import blobs, column_of, fit_rows, frame_of, labels_of, stored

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
    summary = kmeans.summary
    assert (summary.k, summary.clusterSizes, summary.distinct_rows) == (3, [60] * 3, 180)
    assert {"seconds", "k", "objective", "recall"} <= set(kmeans.summary.history[0])


@pytest.mark.parametrize(
    ("kind", "k", "parameters"), [("full", 3, 17), ("lowrank", 3, 17), ("spherical", 70, 279)]
)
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
    ("estimator", "sampler"),
    [(LSHKMeans, "tables"), (LSHGaussianMixture, "collisions"), (LSHGaussianMixture, "bounds")],
)
def test_the_thesis_samplers_open_clusters_through_spark(in_spark, frame, estimator, sampler):
    start = fit_rows(ROWS[LABELS < 2], "centres" if estimator is LSHKMeans else "full", k=2)
    earlier = estimator._model_class(*start, None)
    model = estimator(sampler=sampler, initialModel=earlier, maxIter=4).fit(frame)
    assert adjusted_rand_score(LABELS, column_of(model.transform(frame))) == 1


def test_dp_means_through_spark(in_spark, frame):
    assert LSHKMeans(maxRadius=7).fit(frame).summary.k == 3


@both
@pytest.mark.oldest
@pytest.mark.slow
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


@pytest.mark.oldest
@pytest.mark.slow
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
    assert (loaded.uid, loaded.getDistanceCol()) == (kmeans.uid, "distance")
    assert loaded.summary.history == kmeans.summary.history
    assert spark.read.parquet(f"{path}/data").count() == 3
    with pytest.raises(ValueError, match="not a LSHGaussianMixtureModel"):
        LSHGaussianMixtureModel.load(path)
    LSHKMeans(initialModel=loaded).save(str(tmp_path / "warm"))
    np.testing.assert_array_equal(
        LSHKMeans.load(str(tmp_path / "warm")).getInitialModel().clusterCenters(),
        kmeans.clusterCenters(),
    )


@pytest.mark.slow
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


@pytest.mark.slow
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
    with pytest.raises(ValueError, match=r"50,000 dimensions needs 37\.\d+ GiB.*'lowrank'"):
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


@both
def test_params_have_accessors_and_survive_pickling(estimator):
    stage = pickle.loads(pickle.dumps(estimator(k=3).setMaxK(7).setK(None)))
    assert (stage.getK(), stage.getMaxK(), stage.getTargetRecall()) == (None, 7, 0.99)
    assert (stage.isSet("maxK"), stage.isSet("targetRecall")) == (True, False)
    with pytest.raises(ValueError, match="maxK must be 1 or more, not 0"):
        stage.setMaxK(0)


@pytest.mark.parametrize(
    ("stage", "cause"),
    [
        (LSHKMeans(k=2, maxRadius=1), "set k or maxRadius, not both"),
        (LSHKMeans(maxRadius=1, sampler="tables"), "maxRadius needs assignment 'nearest'"),
        (LSHKMeans(maxRadius=1, miniBatches=2), "maxRadius excludes"),
        (LSHKMeans(sampler="tables", assignment="nearest"), "only draws"),
        (LSHGaussianMixture(sampler="collisions", covarianceType="lowrank"), "excludes 'lowrank'"),
    ],
)
def test_params_that_conflict_are_named(frame, stage, cause):
    with pytest.raises(ValueError, match=cause):
        stage.fit(frame)


def test_an_uncached_parquet_file_with_vectors_can_be_transformed(spark, frame, kmeans, tmp_path):
    frame.withColumn("other", frame.features).write.parquet(str(tmp_path / "in"))
    stored = spark.read.parquet(str(tmp_path / "in"))
    assert column_of(kmeans.transform(stored)) == column_of(kmeans.transform(frame))
    assert (
        len(column_of(RandomProjection(dimension=1).fit(stored).transform(stored), "projected"))
        == 180
    )


@pytest.mark.slow
def test_skipped_rows_are_dropped_before_an_evaluator_as_the_docs_say(spark):
    frame = frame_of(spark, np.vstack([ROWS, [np.nan, 1]]))
    drop = SQLTransformer(statement="SELECT * FROM __THIS__ WHERE prediction IS NOT NULL")
    model = Pipeline(stages=[LSHKMeans(k=3, handleInvalid="skip"), drop]).fit(frame)
    assert ClusteringEvaluator().evaluate(model.transform(frame)) > 0.9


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


def test_a_fit_warns_if_it_reaches_the_default_max_iter(spark, tmp_path):
    frame = stored(spark, tmp_path / "in", np.random.default_rng(0).random((4000, 2)))
    start = np.random.default_rng(0).random((30, 2)) / 100
    with pytest.warns(UserWarning, match="not converged in 20 passes; raise maxIter"):
        assert not LSHKMeans(k=30, initialCenters=start).fit(frame).summary.converged
