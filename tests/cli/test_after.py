"""The commands that go on from a saved model."""

import shlex
from html import escape

import numpy as np
import pandas as pd
import pytest

import sparklsh
from tests.helpers import blobs, summary_of

ROWS, LABELS = blobs(5, 60, 6)
TABLE = pd.DataFrame(ROWS * np.arange(1, 7), columns=list("abcdef"))


@pytest.fixture
def weeks(tmp_path):
    TABLE[LABELS < 4].to_csv(tmp_path / "first.csv", index=False)
    TABLE[LABELS > 0].to_csv(tmp_path / "second.csv", index=False)
    return tmp_path / "first.csv", tmp_path / "second.csv"


@pytest.mark.slow
def test_update_predict_subset_and_load_share_the_preprocessing(run, weeks, tmp_path):
    one, two, three, four = (tmp_path / name for name in "1234")
    flags = "--algorithm", "kmeans", "--standardize", "--project", 5
    assert run("fit", weeks[0], *flags, "--output", one)[0] == 0
    status, said = run("update", one / "model", weeks[1], "--output", two)
    assert (status, "New: 1. Quiet: 1" in said) == (0, True)
    assert [change["rows"] for change in summary_of(two)["changes"]].count(60) == 4
    assert "What the update changed" in (two / "report.html").read_text()
    centres = pd.read_parquet(two / "centers")
    assert np.isnan(np.stack(centres.center)).any(axis=1).tolist() == list(centres["size"] == 0)

    flags = "--nearest-col", "near", "--num-nearest", 2
    assert run("predict", two / "model", weeks[0], *flags, "--output", three)[0] == 0
    found = pd.read_parquet(three / "assignments")
    assert found.prediction.equals(pd.read_parquet(one / "assignments").prediction)
    listed = [[each["cluster"] for each in near] for near in found.near]
    assert sparklsh.load(two).nearest(found, 2)[0].tolist() == listed

    assert run("subset", two / "model", weeks[1], "--rows", 20, "--output", four)[0] == 0
    chosen = pd.read_parquet(four / "rows")
    assert list(chosen.columns) == list(TABLE.columns)
    assert sorted(np.bincount(sparklsh.load(two).predict(chosen))) == [0, 5, 5, 5, 5]


@pytest.mark.oldest
@pytest.mark.slow
def test_a_warm_start_keeps_the_algorithm_and_the_report_gives_each_level(run, weeks, tmp_path):
    flags = "--algorithm", "kmeans", "--distance", "cosine", "--features", "a,b,c,d"
    assert run("fit", weeks[0], *flags, "--output", tmp_path / "a b")[0] == 0
    assert (
        run("fit", weeks[0], "--warm-start", tmp_path / "a b", "--output", tmp_path / "c")[0] == 0
    )
    assert summary_of(tmp_path / "c")["algorithm"] == "kmeans"
    np.testing.assert_allclose(np.linalg.norm(sparklsh.load(tmp_path / "c").centers, axis=1), 1)

    levels = summary_of(tmp_path / "a b")["inference"]["levels"]
    other = next(level for level in levels if level["command"])
    page = (tmp_path / "a b/report.html").read_text()
    assert (page.count("the present level"), escape(other["command"]) in page) == (1, True)
    assert run(*shlex.split(other["command"])[1:])[0] == 0
    assert summary_of(tmp_path / f"a b-{other['k']}")["k"] == other["k"]


@pytest.mark.slow
def test_the_nightly_job_can_update(run, weeks, tmp_path):
    for day, week in zip(("2026-03-01", "2026-03-02"), weeks, strict=True):
        where = "--root", tmp_path, "--date", day, "--update"
        assert run("nightly", "fit", week, *where)[0] == run("nightly", "publish", *where)[0] == 0
    statuses = [change["status"] for change in summary_of(tmp_path / "published" / day)["changes"]]
    assert sorted(statuses) == ["going on"] * 3 + ["new", "quiet"]
