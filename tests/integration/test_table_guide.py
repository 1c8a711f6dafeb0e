"""The half of the guide that is about tables, run as it is written."""

import re
import shlex
import shutil

import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.helpers import ROOT, summary_of

GUIDE = (ROOT / "docs/guide.md").read_text().partition("## Segments of a table")[2]
# Java does not follow Python to another folder, so these paths are made absolute.
PATHS = r"(?:examples|segments|by-plan|scored|incoming|progress|live-segments)(?:/[\w.]+)?"
IN_PYTHON = re.compile(rf'(?<=")({PATHS})(?=")|(?<=\(")(segmenter)(?=")')


def test_the_guide_segments_a_table_and_serves_it_at_every_door(spark, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "runs").as_uri())
    monkeypatch.setenv("MLFLOW_DFS_TMP", str(tmp_path / "scratch"))
    shutil.copytree(ROOT / "examples", "examples")
    table = pd.read_csv("examples/customers.csv")
    frame = spark.read.csv(f"{tmp_path}/examples/customers.csv", header=True, inferSchema=True)
    frame.write.parquet(f"{tmp_path}/incoming")
    spark.sql("CREATE DATABASE shop")
    try:
        frame.write.saveAsTable("shop.customers")
        for line in re.findall(r"(?m)^sparklsh (.*)", GUIDE):
            words = [tmp_path / w if re.fullmatch(PATHS, w) else w for w in shlex.split(line)]
            status, said = run(*words)
            assert status == 0, said
            assert words[0] != "fit" or re.search(r"(?i)logs.*spend", said), said
    finally:
        spark.sql("DROP DATABASE shop CASCADE")
    code = "\n".join(re.findall(r"(?s)```python\n(.*?)```", GUIDE))
    exec(IN_PYTHON.sub(rf"{tmp_path}/\g<0>", code), scope := {"spark": spark})

    def labels(path):
        return pd.read_parquet(path).sort_values("customer").prediction.tolist()

    summary, by_command = summary_of(tmp_path / "segments"), labels("segments/assignments")
    assert summary["k"] == 3
    assert labels("scored/assignments") == by_command
    assert adjusted_rand_score(labels("by-plan/assignments"), by_command) > 0.6
    spend = scope["medians"].where("name = 'spend'").toPandas().sort_values("cluster")
    assert spend["median"].tolist() == pytest.approx(table.spend.groupby(by_command).median())
    assert scope["categories"].where("value = 'business' and share > 0.7").count() == 1

    streamed = labels("live-segments")
    assert adjusted_rand_score(streamed, by_command) > 0.99
    assert scope["segmenter"].predict(table).tolist() == streamed
    assert scope["without_spark"].predict(table).tolist() == streamed
    found = scope["in_spark"].transform(frame).toPandas().sort_values("customer")
    assert found.prediction.tolist() == streamed
    chances = scope["segmenter"].predict_proba(table)
    assert chances.ravel() == pytest.approx([p for row in found.probability for p in row], abs=1e-6)
    assert scope["segment"] == scope["chances"].argmax() == streamed[table.spend.idxmax()]
