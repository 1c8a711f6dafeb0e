"""The guide's commands with a real embedding model, and the report in a real browser."""

import json
import os
import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from sklearn.metrics import adjusted_rand_score

from sparklsh.cli.main import main
from sparklsh.engine.tasks.embedding import DEFAULT_MODEL
from sparklsh.report.clusters import Clusters
from sparklsh.report.reports import fit_report
from tests.helpers import ROOT, summary_of

MARKUP = '<img src=x onerror="document.title=`run`"></script><b>bold</b>'
SUBJECTS = {
    "parcel": ["my parcel has not arrived", "the courier lost my parcel", "the parcel is late"],
    "password": ["I forgot my password", "my password is refused", "reset my password"],
    "lasagne": ["a recipe for lasagne", "how long to bake lasagne", f"cheese for lasagne {MARKUP}"],
}
FRAMES = ["{}", "Hello, {}.", "{} - please help", "Question: {}?", "Sorry, but {}", "{}, thanks"]
TEXTS = [frame.format(text) for texts in SUBJECTS.values() for text in texts for frame in FRAMES]
LABELS = np.arange(len(TEXTS)) // 18


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    """In which the guide's commands have run."""
    folder = tmp_path_factory.mktemp("guide")
    pd.DataFrame({"text": [*TEXTS, TEXTS[0]]}).to_csv(folder / "questions.csv", index=False)
    pd.DataFrame({"text": [TEXTS[20], "the moons of Saturn"]}).to_csv(
        folder / "today.csv", index=False
    )
    guide = (ROOT / "docs/guide.md").read_text().replace("\\\n", " ")
    commands = [shlex.split(line) for line in re.findall(r"(?m)^sparklsh (.*)", guide)]
    assert len(commands) == 5
    for words in commands:
        is_path = re.compile(r".*\.csv|(topics|labelled|three|unique|new)(/.*)?").fullmatch
        assert main([str(folder / word) if is_path(word) else word for word in words]) == 0
    return folder


def test_the_guide_finds_topics_and_duplicates(folder):
    from sentence_transformers import SentenceTransformer

    summary, table = summary_of(folder / "topics"), pd.read_parquet(folder / "topics/embedded")
    assert (summary["algorithm"], summary["embedding_model"]) == ("kmeans", DEFAULT_MODEL)
    assert table.text.tolist() == [*TEXTS, TEXTS[0]]
    np.testing.assert_allclose(
        np.stack(table.embedding[:-1]), SentenceTransformer(DEFAULT_MODEL).encode(TEXTS), atol=1e-5
    )
    topics = pd.read_parquet(folder / "topics/assignments").prediction
    assert pd.crosstab(topics[:-1], LABELS).max(axis=1).sum() == len(TEXTS)
    assert pd.read_parquet(folder / "labelled/assignments").prediction[0] == topics[20]
    assert (
        adjusted_rand_score(LABELS, pd.read_parquet(folder / "three/assignments").prediction[:-1])
        == 1
    )
    assert {words[0] for words in pd.read_parquet(folder / "three/centers").words} == set(SUBJECTS)
    unique = pd.read_parquet(folder / "unique/rows")
    assert unique.duplicateOf.iloc[-1] == unique.id[0]
    assert pd.read_parquet(folder / "new/rows").duplicateOf.notna().tolist() == [True, False]


def test_blank_texts_follow_on_invalid_and_a_warm_start_embeds_alike(folder, run, tmp_path):
    pd.DataFrame({"n": range(56), "text": [None, " ", *TEXTS]}).to_parquet(tmp_path / "in.parquet")
    fit = (
        "fit",
        tmp_path / "in.parquet",
        "--warm-start",
        folder / "topics/model",
        "--output",
        tmp_path,
    )
    status, said = run(*fit)
    assert (status, "'text' has invalid rows: 2 rows with a null or empty text" in said) == (
        2,
        True,
    )
    assert run(*fit, "--on-invalid", "skip")[0] == 0
    again = pd.read_parquet(tmp_path / "assignments").prediction
    assert again[:2].isna().all()
    assert (
        again[2:].tolist()
        == pd.read_parquet(folder / "topics/assignments").prediction[:-1].tolist()
    )


def test_a_changed_model_and_a_missing_one_are_named_and_a_models_code_is_not_run(
    folder, run, tmp_path
):
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer(DEFAULT_MODEL)
    model.save(str(tmp_path / "moved"))
    next(model.parameters()).data *= -1
    model.save(str(tmp_path / "changed"))
    shutil.copytree(tmp_path / "moved", tmp_path / "coded")
    (tmp_path / "coded/own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\nclass Part: ...")
    modules = json.loads((tmp_path / "coded/modules.json").read_text())
    (tmp_path / "coded/modules.json").write_text(json.dumps([modules[0] | {"type": "own.Part"}]))

    predict = "predict", folder / "topics", folder / "today.csv", "--output", tmp_path / "out"
    causes = {
        "changed": "has changed since",
        "coded": "brings code of its own",
        "absent": "hf download",
    }
    for name, cause in causes.items():
        status, said = run(*predict, "--embedding-model", tmp_path / name)
        assert (status, cause in said) == (2, True), said
    assert not (tmp_path / "ran").exists()
    assert run(*predict, "--embedding-model", tmp_path / "moved")[0] == 0


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in (
        "headless",
        "disable-gpu",
        "disable-background-networking",
        "window-size=1100,900",
    ):
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium does not start as root otherwise
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_the_map_shows_texts_and_the_search_finds_them(browser, tmp_path):
    rng, k = np.random.default_rng(0), 30
    clusters = Clusters(
        np.arange(130, 100, -1),
        rng.standard_normal((k, 3)),
        list("xyz"),
        np.zeros(3),
        np.ones(3),
        words={c: [f"word{c}x", "<b>"] for c in range(k)},
        examples={c: [MARKUP if c == 25 else f"an example of 話題{c}。"] for c in range(k)},
    )
    summary = {"algorithm": "kmeans", "rows": 3465, "rows_skipped": 0, "features": [MARKUP]}
    summary |= {"k_inferred": False, "history": []}
    page = fit_report(
        summary, clusters, clusters.centres, clusters.centres, np.arange(k), standardize=False
    )
    (tmp_path / "report.html").write_text(page, "utf-8")
    browser.get((tmp_path / "report.html").as_uri())

    def shown(selector):
        return [
            each for each in browser.find_elements(By.CSS_SELECTOR, selector) if each.is_displayed()
        ]

    (tile,) = shown('#map a[data-cluster="25"]')
    assert (tile.text, len(shown("#map a")), shown("#tip")) == ("word25x\n<b>", k, [])
    webdriver.ActionChains(browser).move_to_element(tile).perform()
    assert shown("#tip")[0].text == f"Cluster 25: 105 rows, 3.0%\nword25x, <b>\n{MARKUP}"
    for typed, cluster in (("ONERROR bold", "25"), ("話題27。", "27")):
        shown("#search")[0].clear()
        shown("#search")[0].send_keys(typed)
        for selector in ("#map a:not(.dim)", "tr[data-cluster]"):
            assert [each.get_attribute("data-cluster") for each in shown(selector)] == [cluster]
        assert shown("#matches")[0].text == "1 of 30 clusters"
    assert browser.title == "30 clusters in 3,465 rows"
    assert not browser.find_elements(By.CSS_SELECTOR, 'img[src="x"]')
    assert not browser.get_log("browser")
