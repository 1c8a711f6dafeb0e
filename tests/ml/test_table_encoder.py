"""`TableEncoder`, and the same preparation at the commands' doors."""

import json
from contextlib import ExitStack
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.sql import functions as sf
from sklearn.metrics import adjusted_rand_score

import sparklsh
from sparklsh import LSHKMeans, LSHKMeansModel, TableEncoder
from sparklsh.cli.options import parse
from sparklsh.cli.preparing import prepare
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.table import Table
from sparklsh.spark.batches import Batches
from tests.helpers import column_of

RNG = np.random.default_rng(0)
SEGMENTS = np.repeat([0, 1, 2], [160, 60, 20])
DAYS = 19_000 + 400 * SEGMENTS + RNG.integers(0, 90, 240)
TABLE = pd.DataFrame(
    {
        "id": range(240),
        "spend": np.where(np.arange(240) % 50, RNG.lognormal(2 + 2 * SEGMENTS, 0.4), np.nan),
        "plan": RNG.choice(np.array(["free", "pro", None]), 240),
        "joined": pd.to_datetime(DAYS, unit="D").date,
        "age": RNG.normal(30 + 15 * SEGMENTS, 2),
    }
)
NAMES = ["spend", "plan", "joined", "age"]


def reference(standardize):
    """Prepare TABLE with pandas."""
    middle = TABLE.spend.median()
    spend = np.arcsinh(10 * TABLE.spend.fillna(middle) / middle)
    numbers = np.column_stack([spend, DAYS, TABLE.age])
    if standardize:
        numbers = (numbers - numbers.mean(axis=0)) / numbers.std(axis=0)
    flags = pd.get_dummies(TABLE.plan.fillna(""))
    return np.column_stack([numbers[:, 0], flags, numbers[:, 1:]])


def vectors(frame):
    return np.array([row.features.toArray() for row in frame.orderBy("id").collect()])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("table")
    TABLE.to_parquet(path / "in.parquet")
    TABLE.to_csv(path / "in.csv", index=False)
    return path


@pytest.fixture
def frame(spark, folder):
    return spark.read.parquet(str(folder / "in.parquet"))


@pytest.mark.slow
@pytest.mark.oldest
def test_the_stage_gives_what_pandas_does_from_types_or_from_text(spark, frame, folder, caplog):
    encoder = TableEncoder(NAMES, handleInvalid="impute")
    with caplog.at_level("INFO", "sparklsh"):
        encoded = encoder.fit(frame.repartition(3)).transform(frame)
    assert "took logs of the skewed columns: spend" in caplog.text
    np.testing.assert_allclose(vectors(encoded), reference(False))
    named = encoded.schema["features"].metadata["ml_attr"]["attrs"]["numeric"]
    assert [each["name"] for each in named][1:4] == ["plan=(missing)", "plan=free", "plan=pro"]

    texts = spark.read.csv(str(folder / "in.csv"), header=True)
    texts = texts.withColumn("id", texts.id.cast("int"))
    scaled = encoder.setStandardize(True).fit(texts)
    for each in (texts, frame):
        np.testing.assert_allclose(vectors(scaled.transform(each)), reference(True), atol=1e-5)


@pytest.mark.slow
@pytest.mark.oldest
def test_times_do_not_depend_on_the_sessions_zone(spark):
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        times = spark.sql(
            "select timestamp'2026-02-01 18:00:01.5Z' a, timestamp_ntz'2026-02-01 18:00:01.5' b"
        )
        found = TableEncoder(["a", "b"]).fit(times).transform(times).first().features
    finally:
        spark.conf.set("spark.sql.session.timeZone", zone)
    days = datetime(2026, 2, 1, 18, 0, 1, 500_000, UTC).timestamp() / 86_400
    assert found.tolist() == [days, days]


@pytest.mark.slow
def test_gaps_are_refused_by_name_or_skipped(frame):
    with pytest.raises(ValueError, match="'spend' has 5 rows with a missing"):
        TableEncoder(NAMES).fit(frame)
    model = TableEncoder(NAMES, handleInvalid="skip", logSkewed=False).fit(frame)
    np.testing.assert_array_equal(vectors(model.transform(frame))[:, 0], TABLE.spend.dropna())
    with pytest.raises(Exception, match="'spend' has at least"):
        model.setHandleInvalid("error").transform(frame).collect()
    with pytest.raises(ValueError, match="no medians"):
        model.setHandleInvalid("impute").transform(frame)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("concat('shop-', id, '-east')", "'c'.*over 100 different values"),
        ("if(id = 7, '1O', string(id % 5))", "'c' has 1 row with .*unreadable"),
        ("array(1.0, 2.0)", "'c' holds vectors"),
    ],
)
def test_a_column_that_is_no_feature_is_refused_by_name(frame, cell, cause):
    with pytest.raises(ValueError, match=cause):
        TableEncoder(["age", "c"]).fit(frame.withColumn("c", sf.expr(cell)))


@pytest.mark.slow
def test_a_pipeline_is_saved_and_takes_an_unseen_category(frame, tmp_path):
    encoder = TableEncoder(NAMES, standardize=True, handleInvalid="impute")
    Pipeline(stages=[encoder, LSHKMeans(k=3)]).save(str(tmp_path / "plan"))
    Pipeline.load(str(tmp_path / "plan")).fit(frame).save(str(tmp_path / "model"))
    found = PipelineModel.load(str(tmp_path / "model")).transform(
        frame.withColumn("plan", sf.lit("new"))
    )
    assert not vectors(found)[:, 1:4].any()
    assert adjusted_rand_score(SEGMENTS, column_of(found)) > 0.95


@pytest.mark.slow
def test_the_command_prepares_as_the_stage_does_at_every_door(frame, folder, run, tmp_path):
    flags = "--features", ",".join(NAMES), "--on-invalid", "impute", "--standardize"
    flags += "--algorithm", "kmeans", "--k", 3, "--output", tmp_path / "fit"
    status, said = run("fit", folder / "in.csv", *flags)
    assert status == 0, said
    assert "keeps their units): spend\n" in said
    labels = pd.read_parquet(tmp_path / "fit/assignments").prediction.to_numpy()
    model, served = LSHKMeansModel.load(f"{tmp_path}/fit/model"), sparklsh.load(tmp_path / "fit")
    means = [reference(True)[labels == cluster].mean(axis=0) for cluster in range(3)]
    np.testing.assert_allclose(model.clusterCenters(), means, atol=1e-4)

    centres = np.stack(pd.read_parquet(tmp_path / "fit/centers").sort_values("cluster").center)
    np.testing.assert_allclose(centres[:, 0], TABLE.spend.groupby(labels).median(), rtol=0.35)
    np.testing.assert_allclose(centres[:, 3], (TABLE.plan == "pro").groupby(labels).mean(), 1e-4)
    np.testing.assert_allclose(centres[:, 4], pd.Series(DAYS).groupby(labels).mean(), 1e-4)

    assert column_of(model.transform(frame)) == labels.tolist()
    for table in (TABLE, pd.read_csv(folder / "in.csv"), pa.table(TABLE)):
        assert served.predict(table).tolist() == labels.tolist()
    for command in ("predict", "update"):
        output = tmp_path / command
        assert run(command, tmp_path / "fit", folder / "in.parquet", "--output", output)[0] == 0
        assert pd.read_parquet(output / "assignments").prediction.tolist() == labels.tolist()
    assert json.loads((output / "summary.json").read_text())["logged"] == ["spend"]


def prepared_by(spark, frame, *flags):
    options = parse(["fit", "in", "--output", "out", "--on-invalid", "impute", *flags])
    columns = Columns(Table(Batches.of(frame), "parquet"), None)
    with ExitStack() as cleanup:
        return prepare(spark, columns, options.features, None, options, None, cleanup)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "logged"),
    [
        ("--algorithm em", ["spend"]),
        ("--algorithm em --no-log-skewed", []),
        ("--algorithm kmeans", []),
        ("--algorithm kmeans --log-skewed", ["spend"]),
    ],
)
def test_plain_kmeans_keeps_the_users_units(spark, frame, flags, logged):
    prepared = prepared_by(spark, frame, "--features", "age,spend", *flags.split())
    assert prepared.preparation.logged == logged
    filled = TABLE.spend.fillna(TABLE.spend.median())
    assert prepared.survey.moments.mean[1] == pytest.approx(filled.mean())


@pytest.mark.slow
def test_all_steps_together_take_five_readings(spark, frame):
    rows_read = spark.sparkContext.accumulator(0)

    def counted(batches):
        for batch in batches:
            rows_read.add(len(batch))
            yield batch

    watched = frame.mapInArrow(counted, frame.schema)
    prepared = prepared_by(spark, watched, "--features", ",".join(NAMES), "--standardize")
    assert prepared.survey.moments.weight == len(TABLE)
    # What the texts hold, the categories, the gaps, the histograms, and the moments.
    assert rows_read.value == 5 * len(TABLE)
