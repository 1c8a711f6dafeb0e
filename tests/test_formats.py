"""Files that format 1 wrote. They are evidence: never regenerate them.

They were fitted on `rows.csv`, and `expected.json` holds what they gave then. The checkpoints were
left after the first of four iterations.
"""

import json
import shutil

import numpy as np
import pytest

import sparklsh
from sparklsh.cli.main import main
from tests.helpers import PENGUINS, ROOT, column_of, frame_of

FOLDER = ROOT / "tests/fixtures/format-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ROWS = np.loadtxt(FOLDER / "rows.csv", delimiter=",")


@pytest.mark.parametrize("name", ["LSHKMeansModel", "LSHGaussianMixtureModel"])
def test_clustering_models_open_whole(spark, name):
    model = getattr(sparklsh, name).load(str(FOLDER / name))
    assert column_of(model.transform(frame_of(spark, ROWS))) == EXPECTED[name]
    assert model.summary.clusterSizes == np.bincount(EXPECTED[name]).tolist()
    assert (model.getSampler(), model.summary.numIter) == ("buckets", 4)
    assert model._fitted.index is not None


@pytest.mark.parametrize(("name", "k"), [("LSHKMeans", 40), ("LSHGaussianMixture", None)])
def test_checkpoints_resume(spark, name, k, tmp_path, caplog):
    shutil.copytree(FOLDER / f"{name}-checkpoint", tmp_path / "copy")
    fitter = getattr(sparklsh, name)(
        k=k, maxIter=4, tol=0, sampler="buckets", checkpointDir=tmp_path / "copy"
    )
    with caplog.at_level("INFO", "sparklsh"):
        model = fitter.fit(frame_of(spark, ROWS))
    assert "resuming after iteration 1" in caplog.text
    assert [model.predict(row) for row in ROWS] == EXPECTED[f"{name}Model"]


def test_the_other_models_open_whole(spark):
    projection = sparklsh.RandomProjectionModel.load(str(FOLDER / "RandomProjectionModel"))
    (projected,) = column_of(projection.transform(frame_of(spark, ROWS[:1])), "projected")
    np.testing.assert_allclose(projected.toArray(), EXPECTED["RandomProjectionModel"])
    blocks = sparklsh.LSHCoClusteringModel.load(str(FOLDER / "LSHCoClusteringModel"))
    assert column_of(blocks.rowClusters, "cluster") == EXPECTED["LSHCoClusteringModel"]


def test_a_commands_model_still_predicts(spark, tmp_path):
    flags = ["--on-invalid", "skip", "--output", str(tmp_path)]
    assert main(["predict", str(FOLDER / "command"), str(PENGUINS), *flags]) == 0
    found = spark.read.parquet(str(tmp_path / "assignments")).select("prediction").collect()
    assert [row[0] for row in found] == EXPECTED["command"]


def test_a_newer_format_is_refused_by_name(spark, tmp_path):
    shutil.copytree(FOLDER / "LSHKMeansModel", tmp_path / "model")
    (path,) = (tmp_path / "model/metadata").glob("part-*")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"formatVersion": 99}))
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        sparklsh.LSHKMeansModel.load(str(tmp_path / "model"))
