"""A large fit of k-means counts its rows only when asked, and never counts other rows."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.sql import functions as sf
from scipy.spatial.distance import cdist

from sparklsh import LSHKMeans, LSHKMeansModel
from sparklsh.saved.preparation.steps import Preparation, Scaling
from tests.helpers import stored, texts

pytestmark = pytest.mark.slow
ROWS = texts(34_000)
OPTIONS = {"k": 300, "maxIter": 1, "sampler": "signs", "showProgress": False}


def watched(frame):
    """The frame, and a function that says how many times it has been read since the last call."""
    seen = frame.sparkSession.sparkContext.accumulator(0)

    @sf.pandas_udf("boolean")
    def passes(ids):
        seen.add(len(ids))
        return ids >= 0

    def readings():
        count, seen.value = seen.value, 0
        return count / len(ROWS)

    return frame.where(passes("id")), readings


def test_the_totals_are_those_of_transform_and_cost_one_reading_when_first_asked_for(
    spark, tmp_path
):
    weights = np.random.default_rng(0).integers(0, 4, len(ROWS)).astype(float)
    rows = ROWS.astype(np.float64)
    rows[5] = np.nan
    weights[5] = 1
    frame, readings = watched(stored(spark, tmp_path / "rows", rows, weight=weights))
    options = {"weightCol": "weight", "handleInvalid": "skip", "distanceMeasure": "cosine"}
    mirrored = frame.withColumn("features", sf.reverse("features"))
    model = LSHKMeans(distanceCol="distance", **OPTIONS, **options).fit(frame.union(mirrored))
    readings()

    summary = model.summary
    assert (summary.k, summary.numIter, len(summary.history)) == (300, 1, 1)
    assert summary.rows_skipped == 2
    assert readings() == 0

    twins = [model, model.copy(), copy.copy(model), model.copy()]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda twin: twin.summary.clusterSizes, twins))
    assert pickle.loads(pickle.dumps(model)).summary.clusterSizes == summary.clusterSizes
    assert readings() == 2  # the table holds the watched rows twice

    labelled = summary.predictions.where("weight > 0").drop("features").toPandas().dropna()
    sizes = np.bincount(labelled["prediction"].astype(int), minlength=300)
    assert answers == [sizes.tolist()] * 4
    assert summary.trainingCost == pytest.approx(labelled["distance"] @ labelled["weight"], 1e-12)
    assert sizes.min() > 0
    assert sizes[:30].mean() > 1.5 * sizes[-30:].mean()


def test_the_totals_of_a_model_with_steps_are_counted_after_those(spark, tmp_path):
    frame = stored(spark, tmp_path / "rows", ROWS)
    scaling = Scaling.of(np.full(64, 0.5), np.geomspace(1, 3, 64))
    preparation = Preparation.of_vectors("features", 64).then(scaling)
    model = LSHKMeans(**OPTIONS)._fit_prepared(frame, preparation)
    assert model._lazy_totals.known.is_estimate
    labels = model.transform(frame).orderBy("id").select("prediction").toPandas()["prediction"]
    assert model.summary.clusterSizes == np.bincount(labels).tolist()
    nearest = cdist(scaling(ROWS[:500]), model.clusterCenters()).argmin(axis=1)
    assert np.mean(labels[:500] == nearest) > 0.95


def test_other_rows_are_not_counted_and_the_model_can_still_be_saved(spark, tmp_path):
    path = tmp_path / "rows"
    frame = stored(spark, path, ROWS)
    first, second = (Pipeline(stages=[LSHKMeans(**OPTIONS)]).fit(frame) for _ in range(2))
    labels = first.transform(frame).select("prediction").toPandas()["prediction"]
    sizes = np.bincount(labels, minlength=300)

    # With the table gone, the save succeeds. Once it is back, it is counted after all.
    path.rename(tmp_path / "away")
    with pytest.warns(UserWarning, match="estimates from the fit's last pass.*cannot be read"):
        first.save(str(tmp_path / "model"))
    (tmp_path / "away").rename(path)
    assert first.stages[0].summary.clusterSizes == sizes.tolist()
    loaded = PipelineModel.load(str(tmp_path / "model")).stages[0]
    assert isinstance(loaded, LSHKMeansModel)
    with pytest.warns(UserWarning, match="estimates from the fit's last pass"):
        estimates = loaded.summary.clusterSizes
    assert np.corrcoef(estimates, sizes)[0, 1] > 0.8

    # Two values change places, so that the file keeps its length.
    changed = ROWS.copy()
    changed[-1, [-1, -2]] = changed[-1, [-2, -1]]
    stored(spark, path, changed)
    with pytest.warns(UserWarning, match="other rows than it gave the fit"):
        assert second.stages[0].summary.clusterSizes == estimates
