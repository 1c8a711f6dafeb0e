"""A model that a command fitted prepares its rows in the same way, however it is opened."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as sf
from sklearn.metrics import adjusted_rand_score

import sparklsh
from sparklsh import LSHGaussianMixtureModel, LSHKMeans, LSHKMeansModel
from sparklsh.cli.main import main
from sparklsh.ml.persistence import load_any
from tests.helpers import PENGUINS, column_of, frame_of
from tests.saved.test_fixtures import every_format, expected, fixture

LABELS = np.arange(120) % 3
ROWS = 12 * LABELS[:, None] + np.random.default_rng(0).standard_normal((120, 4))
RAW = ROWS * [1, 1e3, 1, 1e-3] + [50, 1e6, 0, 0]
NUMBERS = pd.DataFrame(
    {
        "id": range(120),
        "mass": [f"{value:.4f} kg" for value in RAW[:, 0]],
        "a.b": RAW[:, 1],
        "gaps": np.where(np.arange(120) % 40, RAW[:, 2], np.nan),
        "small": RAW[:, 3],
    }
)
SUBJECTS = np.array(["my parcel is late", "I forgot my password", "a recipe for lasagne"])
TEXTS = pd.DataFrame(
    {"id": range(120), "text": SUBJECTS[LABELS], "more": ["please", "thanks"] * 60}
)


def frame_from(spark, table, path):
    table.to_parquet(path)
    return spark.read.parquet(str(path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "flags", "kind"),
    [
        (NUMBERS, ["--on-invalid", "impute", "--project", 3], LSHGaussianMixtureModel),
        (TEXTS, ["--embed", "text", "--embed", "more", "--project", 16], LSHKMeansModel),
    ],
    ids=["numbers", "texts"],
)
def test_every_door_gives_the_same_labels(spark, run, tmp_path, monkeypatch, table, flags, kind):
    import mlflow.pyfunc
    import mlflow.spark

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    table.to_csv(source := tmp_path / "in.csv", index=False)
    flags = *flags, "--id", "id", "--standardize", "--k", 3
    assert run("fit", source, *flags, "--output", tmp_path / "fit")[0] == 0
    fitted = pd.read_parquet(tmp_path / "fit/assignments").sort_values("id").prediction.tolist()
    assert adjusted_rand_score(LABELS, fitted) > 0.9

    frame, model = frame_from(spark, table, tmp_path / "in"), kind.load(f"{tmp_path}/fit/model")
    model.save(again := str(tmp_path / "again"))
    logged, scratch = str(tmp_path / "logged"), str(tmp_path / "scratch")
    mlflow.spark.save_model(model, logged, dfs_tmpdir=scratch, pip_requirements=[])

    def by_command(path, output):
        assert run("predict", path, source, "--output", output)[0] == 0
        return pd.read_parquet(output / "assignments").sort_values("id").prediction.tolist()

    doors = {
        "the command": by_command(tmp_path / "fit/model", tmp_path / "1"),
        "sparklsh.load": sparklsh.load(tmp_path / "fit/model").predict(table).tolist(),
        "the Spark model": column_of(model.transform(frame)),
        "a pickled copy": column_of(pickle.loads(pickle.dumps(model)).transform(frame)),
        "saved again, the command": by_command(again, tmp_path / "2"),
        "saved again, sparklsh.load": sparklsh.load(again).predict(table).tolist(),
        "saved again, in Spark": column_of(kind.load(again).transform(frame)),
        "MLflow": column_of(mlflow.spark.load_model(logged, dfs_tmpdir=scratch).transform(frame)),
        "MLflow's pyfunc": list(mlflow.pyfunc.load_model(logged).predict(table)),
    }
    assert doors == dict.fromkeys(doors, fitted)
    outputs = ["probability"] if kind is LSHGaussianMixtureModel else []
    assert model.transform(frame).columns == [*table, *outputs, "prediction"]


@pytest.fixture(scope="module")
def scaled(spark, tmp_path_factory):
    """The output of a `fit --standardize` of NUMBERS."""
    folder = tmp_path_factory.mktemp("scaled")
    NUMBERS.assign(gaps=RAW[:, 2]).to_csv(folder / "in.csv", index=False)
    flags = "--id", "id", "--standardize", "--algorithm", "kmeans", "--k", "3"
    assert main(["fit", str(folder / "in.csv"), *flags, "--output", str(folder)]) == 0
    return folder


def test_a_vector_is_taken_as_the_unprepared_features(spark, scaled):
    model = LSHKMeansModel.load(str(scaled / "model"))
    labels = pd.read_parquet(scaled / "assignments").prediction.tolist()
    assert adjusted_rand_score(LABELS, labels) == 1
    assert column_of(model.transform(frame_of(spark, RAW))) == labels
    assert [model.predict(row) for row in RAW[:9]] == labels[:9]
    assert sparklsh.load(scaled).predict(RAW).tolist() == labels


@pytest.mark.slow
def test_all_that_goes_on_from_a_loaded_model_prepares_its_rows(spark, scaled):
    model = LSHKMeansModel.load(str(scaled / "model"))
    assigned = spark.read.parquet(str(scaled / "assignments"))
    table, labels = assigned.drop("prediction"), column_of(assigned)
    for later in (model.update(table), LSHKMeans(initialModel=model).fit(table)):
        assert column_of(later.transform(table)) == labels
        np.testing.assert_allclose(later.clusterCenters(), model.clusterCenters(), atol=1e-3)
    nearest, chosen = model.representatives(table, 1), model.subset(table, 6)
    assert (nearest.columns, chosen.columns) == (assigned.columns, table.columns)
    assert sorted(LABELS[[row.id for row in nearest.collect()]]) == [0, 1, 2]
    assert np.bincount(LABELS[[row.id for row in chosen.collect()]]).tolist() == [2, 2, 2]
    # A vector beside the fit's own columns may have been scaled already.
    beside = table.withColumn("features", sf.array(*[sf.lit(0.0)] * 4))
    assert column_of(model.transform(beside)) == labels
    assert len(set(column_of(model.setFeaturesCol("features").transform(beside)))) == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mass": "10000 g"}, "'mass' is in g, but the model was fitted on kg"),
        ({"small": pd.Timestamp("2026-01-01").date()}, "'small' holds (date|text).*numbers"),
    ],
)
@pytest.mark.oldest
@pytest.mark.slow
def test_another_unit_or_type_is_refused_at_every_door(spark, run, scaled, tmp_path, change, cause):
    table = NUMBERS.dropna().assign(**change)
    with pytest.raises(ValueError, match=cause):
        sparklsh.load(scaled).predict(table)
    frame = frame_from(spark, table, tmp_path / "a.parquet")
    with pytest.raises(Exception, match=cause):
        LSHKMeansModel.load(str(scaled / "model")).transform(frame).collect()
    table.to_csv(tmp_path / "a.csv", index=False)
    for name in ("a.csv", "a.parquet"):
        status, said = run("predict", scaled, tmp_path / name, "--output", tmp_path / "out")
        assert (status, bool(re.search(cause, said))) == (2, True), said


@every_format
def test_an_earlier_commands_model_keeps_its_preparation_in_spark(spark, version, tmp_path):
    model = load_any(spark, fixture(version, "command"))
    model.save(str(tmp_path / "again"))
    table = pd.read_csv(PENGUINS).rename_axis("id").reset_index()
    labels = expected(version, "command")
    assert column_of(model.transform(frame_from(spark, table, tmp_path / "in"))) == labels
    served = sparklsh.load(tmp_path / "again").predict(table).tolist()
    assert served == [-1 if label is None else label for label in labels]


@pytest.mark.slow
def test_an_earlier_prediction_can_stay_beside_a_new_one(run, scaled, tmp_path):
    table = pd.read_parquet(scaled / "assignments").assign(note="some words")
    table.to_parquet(source := tmp_path / "in.parquet")
    status, said = run("predict", scaled, source, "--output", tmp_path / "refused")
    assert (status, "--prediction-col" in said) == (2, True)
    for command in (
        ["predict", scaled, source],
        ["update", scaled, source, "--describe", "note"],
        ["fit", source, "--warm-start", scaled],
    ):
        output = tmp_path / command[0]
        assert run(*command, "--prediction-col", "new.`label", "--output", output)[0] == 0
        found = pd.read_parquet(output / "assignments")
        assert list(found) == [*table, "new.`label"]
        assert found["new.`label"].equals(found.prediction)
