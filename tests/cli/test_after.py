"""The commands that go on from a saved model."""

import re
import shlex
from html import escape

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import sparklsh
from sparklsh.cli import describe
from sparklsh.saved import archive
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
    assert (status, "New in these rows: 1 cluster\n" in said) == (0, True)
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


TOPICS = ["invoice", "password", "parcel", "refund", "outage"]


def tickets(path, counts, seed):
    """Write so many tickets on each topic. One that is alone has a stray text."""
    topics = np.repeat(np.arange(len(counts)), counts)
    noise = np.random.default_rng(seed).normal(0, 0.03, (len(topics), 8))
    texts = [
        f"{TOPICS[topic]} {seed}-{row}" if counts[topic] > 1 else "zebra of Mrs Quill"
        for row, topic in enumerate(topics)
    ]
    pd.DataFrame({"vector": list(np.eye(8)[topics] + noise), "text": texts}).to_parquet(path)
    return path


def shown_in(output):
    """Give each cluster's colour and size, as the report's table has them."""
    row = r'<tr data-cluster="(\d+)".*?background:(#\w+).*?<td[^>]*>([\d,]+)</td>'
    found = re.findall(row, (output / "report.html").read_text())
    return {int(cluster): (colour, int(size)) for cluster, colour, size in found}


def words_in(output):
    return [
        list(words) for words in pd.read_parquet(output / "centers").sort_values("cluster").words
    ]


def state_in(output):
    return archive.loads(archive.from_chunks([pq.read_table(output / "model/state")]), "it")


@pytest.mark.slow
def test_topics_keep_their_words_sizes_and_colours_over_the_weeks(run, tmp_path):
    one, two, three = (tmp_path / name for name in "123")
    first = tickets(tmp_path / "1.parquet", [90, 80, 70, 60], 1)
    flags = "--algorithm", "kmeans", "--distance", "cosine", "--k", 4, "--describe", "text"
    assert run("fit", first, *flags, "--output", one)[0] == 0
    assert words_in(one) == [[topic] for topic in TOPICS[:4]]

    second = tickets(tmp_path / "2.parquet", [0, 1, 70, 200, 40], 2)
    status, said = run("update", one, second, "--describe", "text", "--output", two)
    assert status == 0
    listed = re.findall(r"(?m)^ +(\d) +(\d+)  (\w+)$", said)
    assert listed[:3] == [("4", "40", "outage"), ("0", "0", "invoice"), ("1", "1", "password")]
    assert re.findall(r": (\d clusters?)\n", said) == ["1 cluster", "2 clusters", "2 clusters"]
    assert [change["moved"] for change in summary_of(two)["changes"][:2]] == [0, 0]
    assert "zebra" not in (two / "report.html").read_text()

    third = tickets(tmp_path / "3.parquet", [0, 300, 1, 0, 0], 3)
    assert run("update", two, third, "--describe", "text", "--output", three)[0] == 0
    assert words_in(two) == words_in(three) == [[topic] for topic in TOPICS]
    reports = [shown_in(output) for output in (one, two, three)]
    colours = [[report[c][0] for c in sorted(report)] for report in reports]
    assert colours[0] == colours[1][:4]
    assert colours[1] == colours[2]
    assert len(set(colours[2])) == 5
    assert [reports[2][c][1] for c in range(5)] == [90, 381, 141, 260, 40]
    assert list(pd.read_parquet(three / "centers").sort_values("cluster")["size"]) == [
        0,
        300,
        1,
        0,
        0,
    ]


@pytest.mark.slow
def test_a_model_keeps_no_word_of_a_single_text(run, tmp_path):
    table, output = tickets(tmp_path / "1.parquet", [50, 40, 1], 1), tmp_path / "out"
    pd.read_parquet(table).iloc[[*range(91), 90, 90, 90]].to_parquet(table)
    flags = "--algorithm", "kmeans", "--k", 3, "--describe", "text"
    assert run("fit", table, *flags, "--output", output)[0] == 0
    assert "quill" in words_in(output)[2]
    saved = repr(state_in(output))
    assert [word in saved for word in ("invoice", "quill", "invoice 1-")] == [True, False, False]


@pytest.mark.slow
def test_a_model_from_python_has_no_earlier_words_and_takes_none_from_a_stray(run, spark, tmp_path):
    first = spark.read.parquet(str(tickets(tmp_path / "1.parquet", [90, 80, 70], 1)))
    model = sparklsh.LSHKMeans(k=3, featuresCol="vector").fit(first).update(first)
    assert [change["moved"] for change in model.summary.changes] == [0, 0, 0]
    model.save(str(tmp_path / "model"))
    second, output = tickets(tmp_path / "2.parquet", [50, 1, 0], 2), tmp_path / "out"
    status, said = run(
        "update", tmp_path / "model", second, "--describe", "text", "--output", output
    )
    assert (status, said.count("(no words yet)")) == (0, 2)
    assert words_in(output) == [["invoice"], [], []]
    assert [size for _, size in shown_in(output).values()] == [230, 161, 140]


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

    # No alpha would give a warm start another level, so it promises none.
    assert [level["command"] for level in summary_of(tmp_path / "c")["inference"]["levels"]] == [
        None
    ]
    assert "fit without it" in (tmp_path / "c/report.html").read_text()


@pytest.mark.slow
def test_the_nightly_job_can_update(run, weeks, tmp_path):
    for day, week in zip(("2026-03-01", "2026-03-02"), weeks, strict=True):
        where = "--root", tmp_path, "--date", day, "--update"
        assert run("nightly", "fit", week, *where)[0] == run("nightly", "publish", *where)[0] == 0
    statuses = [change["status"] for change in summary_of(tmp_path / "published" / day)["changes"]]
    assert sorted(statuses) == ["going on"] * 3 + ["new", "quiet"]


def test_a_name_within_longer_words_is_not_shared():
    texts = {"ann lost her card", "ann wants a card", "annual fee", "the annual card"}
    assert describe._shared(["ann", "card"], texts) == ["card"]
