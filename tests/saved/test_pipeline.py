import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import VectorAssembler
from scipy import sparse
from scipy.stats import multivariate_normal

import sparklsh
from sparklsh import LSHGaussianMixture, LSHKMeans, RandomProjection
from sparklsh.saved.load import LocalModel
from sparklsh.saved.local_inputs import InputReader
from sparklsh.saved.preparation.steps import Preparation
from tests.helpers import fit_rows
from tests.saved.test_fixtures import ROWS, fixture

RANDOM = np.random.default_rng(0)
POINTS = 2.5 * np.eye(12)[np.arange(300) % 3] + RANDOM.standard_normal((300, 12))


def frame_of(spark, rows):
    cells = [(number, row.tolist()) for number, row in enumerate(rows)]
    return spark.createDataFrame(cells, "id long, raw array<double>")


def test_probabilities_are_the_posterior_and_nan_where_skipped():
    fitted = fit_rows(POINTS, k=3, family="full")[0]
    reader = InputReader(Preparation.of_vectors("features", 12), "features", False)
    parts = fitted.components
    gaussians = zip(parts.weights, parts.means, parts.covariances, strict=True)
    joint = np.column_stack([w * multivariate_normal(m, c).pdf(POINTS) for w, m, c in gaussians])
    expected, rows = joint / joint.sum(axis=1, keepdims=True), POINTS.copy()
    expected[7], rows[7, 2] = np.nan, np.nan
    model = LocalModel(fitted, reader, skips=True)
    np.testing.assert_allclose(model.predict_proba(rows), expected, atol=1e-4)
    assert model.predict_proba([]).shape == (0, 3)
    with pytest.raises(ValueError, match="row 7 is blank"):
        LocalModel(fitted, reader, skips=False).predict_proba(rows)


def test_probabilities_need_a_mixture_and_room():
    with pytest.raises(ValueError, match="k-means model has no probabilities"):
        sparklsh.load(fixture(4, "LSHKMeansModel")).predict_proba(ROWS)
    model, shape = sparklsh.load(fixture(4, "LSHGaussianMixtureModel")), (10**12, ROWS.shape[1])
    with pytest.raises(ValueError, match=r"1,000,000,000,000 rows .* fewer rows at a time"):
        model.predict_proba(np.broadcast_to(ROWS[0], shape))


@pytest.mark.slow
def test_a_pipeline_is_followed_by_its_column_names(spark, tmp_path):
    k = 70  # beyond 64, Spark's probabilities are sparse
    skip = {"handleInvalid": "skip"}
    inner = Pipeline(stages=[RandomProjection(inputCol="raw", outputCol="A", dimension=8, **skip)])
    stages = [
        inner,
        RandomProjection(inputCol="a", outputCol="b", dimension=4, method="pca", **skip),
        RandomProjection(inputCol="raw", outputCol="aside", dimension=4, **skip),
        LSHGaussianMixture(k=k, featuresCol="b", covarianceType="diag", maxIter=3, **skip),
    ]
    rows = POINTS.copy()
    rows[5, 1] = np.nan
    frame = frame_of(spark, rows)
    model = Pipeline(stages=stages).fit(frame)
    model.save(str(tmp_path / "model"))
    found = model.transform(frame).select("id", "prediction", "probability").toPandas()
    found = found.sort_values("id")
    served, labels = sparklsh.load(tmp_path / "model"), found.prediction.fillna(-1).tolist()
    assert labels[5] == -1
    for given in (rows, sparse.csr_array(rows), pd.DataFrame({"raw": list(rows), "b": 0})):
        assert served.predict(given).tolist() == labels
    expected = [np.full(k, np.nan) if v is None else v.toArray() for v in found.probability]
    np.testing.assert_allclose(served.predict_proba(rows), expected, atol=1e-5)


@pytest.mark.slow
def test_other_stages_are_refused_by_name(spark, tmp_path):
    frame = frame_of(spark, POINTS)
    clustering = LSHKMeans(k=3, featuresCol="raw").fit(frame)
    projection = RandomProjection(inputCol="raw", dimension=4).fit(frame)
    assembler = VectorAssembler(inputCols=["id"], outputCol="features")
    cases = {
        "has a org.apache.spark.ml.feature.VectorAssembler before": [assembler, clustering],
        "has a sparklsh.LSHKMeansModel before": [clustering, projection],
        "ends in a sparklsh.RandomProjectionModel, not a k-means": [projection],
        "has no stages": [],
    }
    for number, (cause, stages) in enumerate(cases.items()):
        PipelineModel(stages).save(path := f"{tmp_path}/{number}")
        with pytest.raises(ValueError, match=cause):
            sparklsh.load(path)


@pytest.mark.slow
def test_an_encoder_serves_a_table_and_the_rows_that_it_drops_have_no_cluster(spark, tmp_path):
    plans = np.array(["free", "plus", "pro"])[np.arange(300) % 3]
    table = pd.DataFrame({"id": range(300), "spend": np.exp(POINTS[:, 0]), "plan": plans})
    table.loc[4, "spend"] = np.nan
    stages = [
        sparklsh.TableEncoder(inputCols=["spend", "plan"], standardize=True, handleInvalid="skip"),
        LSHKMeans(k=4),
    ]
    model = Pipeline(stages=stages).fit(spark.createDataFrame(table))
    model.save(str(tmp_path / "model"))
    table.loc[9, "plan"] = "unseen"
    found = model.transform(spark.createDataFrame(table)).select("id", "prediction").toPandas()
    labels = found.set_index("id").prediction.reindex(table.id, fill_value=-1).tolist()
    served = sparklsh.load(tmp_path / "model")
    assert (labels[4], labels[9] >= 0) == (-1, True)
    assert served.predict(table).tolist() == labels
    with pytest.raises(ValueError, match="there is no column 'spend'"):
        served.predict({"features": np.zeros((2, 4))})
