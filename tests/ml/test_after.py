"""Tests update, nearestCol, subset, warm starts and pickles, through Spark."""

import pickle
import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.clustering import KMeans
from pyspark.sql import functions as sf
from scipy.spatial.distance import cdist

import sparklsh
from sparklsh import LSHGaussianMixture, LSHKMeans, LSHKMeansModel
from tests.helpers import blobs, column_of, fit_rows, frame_of, stored

ROWS, LABELS = blobs(6, 80, 3)


@pytest.fixture(scope="module")
def frame(spark, tmp_path_factory):
    return stored(spark, tmp_path_factory.mktemp("after") / "rows.parquet", ROWS, truth=LABELS)


def model_of(rows, **options):
    return LSHKMeansModel(*fit_rows(rows, **options), None)


@pytest.mark.parametrize("estimator", [LSHKMeans, LSHGaussianMixture])
def test_an_update_keeps_numbers_and_settings_and_is_saved_whole(frame, estimator, tmp_path):
    first = estimator(k=4, seed=3).fit(frame.where("truth < 4"))
    second = first.update(frame.where("truth > 0"))
    assert (first.summary.k, first.summary.changes) == (4, None)
    assert (second.getK(), second.getSeed(), second.summary.rows) == (6, 3, 400)
    old = frame.where("truth < 4")
    assert column_of(second.transform(old)) == column_of(first.transform(old))
    statuses = [change["status"] for change in second.summary.changes]
    assert statuses[4:] == ["new", "new"]
    assert [c for c in range(4) if statuses[c] == "quiet"] == [first.predict(ROWS[LABELS == 0][0])]
    second.save(str(tmp_path / "model"))
    assert type(second).load(str(tmp_path / "model")).summary.changes == second.summary.changes


@pytest.mark.slow
def test_an_update_in_spark_is_the_one_on_the_driver_and_leaves_out_a_stray(spark, frame, request):
    first = model_of(ROWS[LABELS < 4], k=4)
    expected = first.update(frame).clusterCenters()
    request.getfixturevalue("in_spark")
    model = first.update(frame_of(spark, np.vstack([ROWS, [0, -9999, 0]]), partitions=3))
    np.testing.assert_allclose(model.clusterCenters(), expected)
    assert (model.summary.rows_stray, model.summary.rows) == (1, len(ROWS) + 1)
    with pytest.raises(ValueError, match="length 2, but the model was fitted on length 3"):
        first.update(frame_of(spark, ROWS[:, :2]))


@pytest.mark.parametrize("cosine", [False, True])
@pytest.mark.oldest
@pytest.mark.slow
def test_nearest_clusters_are_scipys(spark, cosine):
    model = model_of(ROWS, k=12, cosine=cosine)
    model._assign(nearestCol="near", numNearest=5, distanceCol="gap", handleInvalid="skip")
    found = model.transform(frame_of(spark, [*ROWS[:40], None])).orderBy("id").collect()
    distances = cdist(ROWS[:40], model.clusterCenters(), "cosine" if cosine else "euclidean")
    near = np.array([row.near for row in found[:40]])
    np.testing.assert_array_equal(near[:, :, 0], np.argsort(distances)[:, :5])
    np.testing.assert_allclose(near[:, :, 1], np.sort(distances)[:, :5], atol=1e-9)
    assert all(
        row.near[0].asDict() == {"cluster": row.prediction, "distance": row.gap}
        for row in found[:40]
    )
    assert (found[40].near, found[40].prediction) == (None, None)


@pytest.mark.slow
def test_a_subset_is_even_exact_and_the_same_in_any_partitions(frame):
    pool = frame.where("id % 6 >= truth").withColumn("tags", sf.create_map(sf.lit("a"), "truth"))
    model = model_of(ROWS, k=6)
    chosen = [model.subset(pool.repartition(n), 61) for n in (1, 3)]
    assert chosen[0].columns == pool.columns
    assert column_of(chosen[0], "id") == column_of(chosen[1], "id")
    counts = Counter(column_of(chosen[0], "truth"))
    assert counts.total() == 61
    assert all(8 <= count <= 11 for count in counts.values())


@pytest.mark.slow
def test_a_subset_parts_equal_rows_and_refuses_what_it_cannot_give(frame):
    copies = frame.select("features").limit(12).crossJoin(frame.select().limit(10))
    model = model_of(ROWS, k=6)
    chosen = Counter(tuple(row.features) for row in model.subset(copies, 47).collect())
    assert chosen.total() == 47
    assert max(chosen.values()) <= 10
    with pytest.raises(ValueError, match="481 rows were asked for, but only 480"):
        model.subset(frame, 481)
    fresh = sf.udf(lambda: np.random.default_rng().random(), "double").asNondeterministic()
    with pytest.raises(ValueError, match="changes each time"):  # noqa: PT012
        for _ in range(8):  # by chance, as many other rows may be found
            model.subset(frame.withColumn("noise", fresh()), 240)


@pytest.mark.slow
def test_a_warm_start_takes_what_is_unset_from_its_model(spark, frame):
    table = frame.withColumnRenamed("features", "vector")
    own = {"featuresCol": "vector", "distanceMeasure": "cosine", "alpha": 2.0, "seed": 5}
    earlier = LSHKMeans(predictionCol="topic", **own).fit(table)
    later = LSHKMeans(initialModel=earlier, seed=1).fit(table)
    assert {name: later.getOrDefault(name) for name in own} == own | {"seed": 1}
    assert later.getPredictionCol() == "prediction"
    np.testing.assert_allclose(np.linalg.norm(later.clusterCenters(), axis=1), 1)
    fixed = LSHKMeans(k=2).fit(frame)
    assert LSHKMeans(initialModel=fixed).fit(frame).summary.k == 2
    assert LSHKMeans(initialModel=fixed, alpha=1).fit(frame).summary.k == 6


@pytest.mark.slow
def test_a_warm_start_takes_mllibs_distance(spark):
    vectors = frame_of(spark, ROWS)
    theirs = KMeans(k=3, distanceMeasure="cosine", maxIter=1).fit(vectors)
    assert LSHKMeans(initialModel=theirs).fit(vectors).getDistanceMeasure() == "cosine"


@pytest.mark.slow
def test_a_pickled_model_labels_and_describes_a_transformed_table(frame):
    model = LSHKMeans(k=6, distanceCol="gap").fit(frame)
    twin = pickle.loads(pickle.dumps(model))
    labelled = twin.transform(frame)
    assert labelled.collect() == model.copy().summary.predictions.collect()
    with pytest.raises(ValueError, match="1 or more"):
        twin.setK(0)
    nearest = labelled.groupBy("prediction").agg(sf.min_by("id", "gap").alias("id"))
    assert column_of(twin.representatives(labelled, 1), "id") == column_of(nearest, "id")


def test_load_labels_bounded_clusters_as_transform_does_with_no_spark(frame, tmp_path):
    model = LSHKMeans(k=4, maxSizeRatio=1.05).fit(frame)
    model.save(str(tmp_path / "model"))
    labels, local = column_of(model.transform(frame)), sparklsh.load(tmp_path / "model")
    costs = cdist(ROWS, local.centers, "sqeuclidean")
    assert (costs + local.prices).argmin(axis=1).tolist() == labels != costs.argmin(axis=1).tolist()
    clusters, distances = pickle.loads(pickle.dumps(local)).nearest(ROWS, 9)
    np.testing.assert_array_equal(clusters, np.argsort(costs + local.prices))
    np.testing.assert_allclose(distances**2, np.take_along_axis(costs, clusters, 1))
    assert local.predict(pd.DataFrame({"Features": list(ROWS)})).tolist() == labels
    program = (
        "import sys; sys.modules['pyspark'] = None; import sparklsh; "
        f"print(sparklsh.load(sys.argv[1]).predict({ROWS[:9].tolist()}).tolist())"
    )
    said = subprocess.check_output([sys.executable, "-c", program, tmp_path / "model"], text=True)
    assert said.strip() == str(labels[:9])
