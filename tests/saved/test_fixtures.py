"""Files that each format wrote. They are evidence: never regenerate them.

They were fitted on `rows.csv`, and `expected.json` holds what they gave then. The checkpoints were
left after the first of four iterations. The folder `table` has rows and results of its own.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist

import sparklsh
from sparklsh.assign.auto import PLANNERS
from sparklsh.fit.mixture.policy import Policy
from sparklsh.saved import archive
from sparklsh.saved.schema import RECORDS
from tests.helpers import PENGUINS, ROOT, column_of, frame_of

FIXTURES = ROOT / "tests/fixtures"
ROWS = np.loadtxt(FIXTURES / "format-1/rows.csv", delimiter=",")
# What each format's two fits were asked, beside four iterations.
PARAMS = {
    (1, "LSHKMeans"): {"k": 40, "sampler": "buckets"},
    (1, "LSHGaussianMixture"): {"sampler": "buckets"},
    (2, "LSHKMeans"): {"k": 30, "sampler": "signs", "miniBatches": 2, "maxSizeRatio": 1.3},
    (2, "LSHGaussianMixture"): {"sampler": "buckets"},
    (3, "LSHKMeans"): {"k": 30, "sampler": "signs", "maxSizeRatio": 1.3},
    (3, "LSHGaussianMixture"): {"k": 6, "sampler": "signs", "covarianceType": "lowrank", "rank": 3},
    (4, "LSHKMeans"): {"k": 30, "sampler": "signs", "miniBatches": 2},
    (4, "LSHGaussianMixture"): {"k": 6, "sampler": "signs", "covarianceType": "diag"},
    (5, "LSHKMeans"): {"k": 30, "sampler": "signs", "maxSizeRatio": 1.3},
    (5, "LSHGaussianMixture"): {"sampler": "buckets"},
}
every_format = pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
both = pytest.mark.parametrize("name", ["LSHKMeans", "LSHGaussianMixture"])


def fixture(version, name):
    return str(FIXTURES / f"format-{version}" / name)


def expected(version, name):
    return json.loads(Path(fixture(version, "expected.json")).read_text())[name]


@every_format
@both
def test_clustering_models_open_whole(spark, version, name):
    model = getattr(sparklsh, f"{name}Model").load(fixture(version, f"{name}Model"))
    labels = expected(version, f"{name}Model")
    assert column_of(model.transform(frame_of(spark, ROWS))) == labels
    assert model.summary.clusterSizes == np.bincount(labels).tolist()
    assert model.getSampler() == model.summary.sampler == PARAMS[version, name]["sampler"]
    assert (model.summary.numIter, model.summary.converged) == (4, False)
    assert model._fitted.index is not None


@every_format
@both
def test_checkpoints_keep_their_progress_and_end_as_well(spark, version, name, tmp_path, caplog):
    shutil.copytree(fixture(version, f"{name}-checkpoint"), tmp_path / "copy")
    fitter = getattr(sparklsh, name)(
        maxIter=4, tol=0, checkpointDir=tmp_path / "copy", **PARAMS[version, name]
    )
    with caplog.at_level("INFO", "sparklsh"):
        model = fitter.fit(frame_of(spark, ROWS))
    assert "resuming after iteration 1" in caplog.text
    then = getattr(sparklsh, f"{name}Model").load(fixture(version, f"{name}Model")).summary
    now = model.summary
    assert now.history[0] == then.history[0] | {"seconds": now.history[0]["seconds"]}
    if name == "LSHKMeans":
        assert now.trainingCost < 1.02 * then.trainingCost
    else:
        assert now.logLikelihood > then.logLikelihood - 0.02 * len(ROWS)


@every_format
def test_the_other_models_open_whole(spark, version):
    projection = sparklsh.RandomProjectionModel.load(fixture(version, "RandomProjectionModel"))
    (projected,) = column_of(projection.transform(frame_of(spark, ROWS[:1])), "projected")
    np.testing.assert_allclose(projected.toArray(), expected(version, "RandomProjectionModel"))
    blocks = sparklsh.LSHCoClusteringModel.load(fixture(version, "LSHCoClusteringModel"))
    assert column_of(blocks.rowClusters, "cluster") == expected(version, "LSHCoClusteringModel")


@pytest.mark.parametrize(
    ("version", "handling"), [(1, "skip"), *((n, "impute") for n in (2, 3, 4, 5))]
)
def test_a_commands_model_still_predicts(run, version, handling, tmp_path):
    flags = "--on-invalid", handling, "--output", tmp_path
    assert run("predict", fixture(version, "command"), PENGUINS, *flags)[0] == 0
    found = pq.read_table(tmp_path / "assignments")["prediction"].to_pylist()
    assert found == expected(version, "command")


def test_a_model_with_logs_a_category_and_a_date_opens_whole():
    rows = pd.read_csv(fixture(5, "table/rows.csv"))
    model = sparklsh.load(fixture(5, "table/command"))
    assert model.predict(rows).tolist() == rows.cluster.tolist()


@pytest.mark.slow
def test_a_table_encoder_opens_whole(spark):
    model = sparklsh.TableEncoderModel.load(fixture(5, "table/TableEncoderModel"))
    rows = spark.read.csv(fixture(5, "table/rows.csv"), header=True)
    found = [row.features.toArray() for row in model.transform(rows).collect()]
    np.testing.assert_allclose(found, np.loadtxt(fixture(5, "table/features.txt")), atol=1e-6)


def test_a_neighbour_index_opens_whole(spark):
    model = sparklsh.LSHNeighborsModel.load(fixture(5, "LSHNeighborsModel"))
    found = column_of(model.transform(frame_of(spark, ROWS[:20])), "neighbors")
    nearest = cdist(ROWS[:20], ROWS, "cosine").argsort(axis=1)[:, :3]
    assert [[each.id for each in listed] for listed in found] == nearest.astype(str).tolist()
    assert model.summary.rows == len(ROWS)


def test_a_newer_format_is_refused_by_name(spark, tmp_path):
    shutil.copytree(fixture(1, "LSHKMeansModel"), tmp_path / "model")
    (path,) = (tmp_path / "model/metadata").glob("part-*")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"formatVersion": 99}))
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        sparklsh.LSHKMeansModel.load(str(tmp_path / "model"))


@pytest.mark.parametrize(
    "step", [{"@record": "ranks"}, {"@record": "imputing", "medians": [0], "ranks": [1]}]
)
def test_a_step_of_a_later_release_is_refused_by_name(step):
    with pytest.raises(ValueError, match=r"holds 'ranks'.*upgrade"):
        archive.loads(archive.dumps({"preparation": {"steps": [step]}}), "the model")


def leaves_below(kind):
    for child in kind.__subclasses__():
        yield from leaves_below(child) if child.__subclasses__() else [child]


def test_every_planner_and_policy_is_in_the_schema():
    policies = {kind for kind in leaves_below(Policy) if not kind.__name__.startswith("_")}
    assert len(policies) == 3
    assert {*PLANNERS.values(), *policies} <= {kind for kind, _ in RECORDS.values()}
