"""The reports in Chromium."""

import os
import shutil
from dataclasses import asdict, replace

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from sparklsh.cli.report.clusters import Clusters
from sparklsh.cli.report.duplicates import Example, dedup_report
from sparklsh.cli.report.reports import fit_report
from sparklsh.spark.jobs.duplicates import DeduplicationSummary
from tests.integration.processes import wait_for
from tests.integration.test_texts import MARKUP, OPENING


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


def shown(browser, selector):
    found = browser.find_elements(By.CSS_SELECTOR, selector)
    return [each for each in found if each.is_displayed()]


def visit(browser, path, page):
    path.write_text(page, "utf-8")
    browser.get(path.as_uri())


def use_phone(browser):
    screen = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


def press(browser, *keys):
    webdriver.ActionChains(browser).send_keys(*keys).perform()
    return browser.switch_to.active_element


def lit(browser):
    """The clusters that the map does not dim."""
    return sorted(int(a.get_attribute("data-cluster")) for a in shown(browser, "#map a:not(.dim)"))


def is_in_view(browser, element):
    top = browser.execute_script("return arguments[0].getBoundingClientRect().top", element)
    return 0 <= top < browser.execute_script("return innerHeight")


def topics(k=30, **described):
    rng = np.random.default_rng(0)
    clusters = Clusters(
        np.arange(100 + k, 100, -1),
        rng.standard_normal((k, 3)),
        list("xyz"),
        np.zeros(3),
        np.ones(3),
        words={c: [f"word{c}x", "<b>"] for c in range(k)},
        examples={c: [MARKUP if c == 25 else f"an example of 話題{c}。"] for c in range(k)},
        searched={c: ["card"] * (c % 10 == 3) for c in range(k)},
    )
    clusters = replace(clusters, **described)
    summary = {"algorithm": "kmeans", "rows": 3465, "rows_skipped": 0, "features": [MARKUP]}
    summary |= {"k_inferred": False, "history": []}
    return fit_report(
        summary, clusters, clusters.centres, clusters.centres, np.arange(k), standardize=False
    )


def test_the_map_shows_texts_and_the_search_finds_them(browser, tmp_path):
    visit(browser, tmp_path / "report.html", topics())
    (tile,) = shown(browser, '#map a[data-cluster="25"]')
    assert (tile.text, len(shown(browser, "#map a")), shown(browser, "#tip")) == (
        "word25x\n<b>",
        30,
        [],
    )
    webdriver.ActionChains(browser).move_to_element(tile).perform()
    assert shown(browser, "#tip")[0].text == f"Cluster 25: 105 rows, 3.0%\nword25x, <b>\n{MARKUP}"
    for typed, cluster in (("ONERROR bold", "25"), ("話題27。", "27")):
        shown(browser, "#search")[0].clear()
        shown(browser, "#search")[0].send_keys(typed)
        for selector in ("#map a:not(.dim)", "tr[data-cluster]"):
            assert [each.get_attribute("data-cluster") for each in shown(browser, selector)] == [
                cluster
            ]
        assert shown(browser, "#matches")[0].text == "1 of 30 clusters"
    assert browser.title == "30 clusters in 3,465 rows"
    assert not browser.find_elements(By.CSS_SELECTOR, 'img[src="x"]')
    assert not browser.get_log("browser")


def test_the_map_by_keyboard_and_after_going_back(browser, tmp_path):
    visit(browser, tmp_path / "report.html", topics())
    assert "most common words" in shown(browser, "#searched")[0].text
    assert press(browser, Keys.TAB, "card").get_attribute("id") == "search"
    stops = [press(browser, Keys.TAB).get_attribute("data-cluster") for _ in range(3)]
    assert sorted(stops) == ["13", "23", "3"]
    row = press(browser, Keys.ENTER)
    assert (row.tag_name, row.get_attribute("data-cluster")) == ("tr", stops[-1])

    browser.execute_script("addEventListener('unload', () => {})")  # or the page is kept alive
    visit(browser, tmp_path / "other.html", "<p>Elsewhere")
    browser.back()
    assert shown(browser, "#search")[0].get_attribute("value") == "card"
    wait_for(lambda: len(shown(browser, "#map a:not(.dim)")) == 3, "the filter", 5)


@pytest.mark.parametrize("on_phone", [False, True])
def test_back_returns_from_a_topic_to_the_map_and_reloading_keeps_the_search(
    browser, tmp_path, on_phone
):
    def go_back_to(tile):
        browser.back()
        wait_for(lambda: browser.switch_to.active_element == tile, "the focus on the tile", 5)
        wait_for(lambda: is_in_view(browser, tile), "the map", 5)
        assert (lit(browser), shown(browser, "tr.chosen")) == ([3, 13, 23], [])

    if on_phone:
        use_phone(browser)
    visit(browser, tmp_path / "report.html", topics())
    tile = press(browser, Keys.TAB, "card & #", Keys.TAB)
    cluster = tile.get_attribute("data-cluster")
    assert is_in_view(browser, press(browser, Keys.ENTER))
    go_back_to(tile)

    # A dimmed tile has no row under this search, so it ends the search until Back.
    (dimmed,) = shown(browser, '#map a[data-cluster="7"]')
    tile.click()
    dimmed.click()
    assert len(lit(browser)) == 30
    assert is_in_view(browser, shown(browser, 'tr.chosen[data-cluster="7"]')[0])
    go_back_to(dimmed)

    tile.click()
    browser.refresh()
    assert shown(browser, "#search")[0].get_attribute("value") == "card & #"
    assert lit(browser) == [3, 13, 23]
    assert is_in_view(browser, shown(browser, f'tr.chosen[data-cluster="{cluster}"]')[0])
    go_back_to(shown(browser, f'#map a[data-cluster="{cluster}"]')[0])
    assert not browser.get_log("browser")


def test_the_search_matches_from_a_words_start_and_highlights_it(browser, tmp_path):
    texts = [
        "Shopping on a laptop",
        "My PIN, and (pins)",
        "How do I top up?",
        "朝のコーヒーが好きです",
        "买Android手机",
        "ฉันชอบกาแฟมาก",
        "새 비밀번호는 뭐예요",
        "Wait\u2026 the \ufb01rst cafe\u0301 costs $5",  # normalised, each has another length
        MARKUP,
        "Nothing here says why",
    ]
    examples = {c: [text] for c, text in enumerate(texts)}
    page = topics(10, examples=examples, searched={9: ["stop", "top", "refund", "refunded"]})
    visit(browser, tmp_path / "report.html", page)
    before = [row.text for row in shown(browser, "tr[data-cluster]")]
    for typed, clusters, marked in (
        ("pin", [1], ["PIN", "pin"]),
        ("top-up", [2, 9], ["top", "top"]),
        ("how do", [2], ["How", "do"]),
        ("コーヒー", [3], ["コーヒー"]),
        ("android手机", [4], ["Android", "手机"]),
        ("กาแฟ", [5], ["กาแฟ"]),
        ("비밀번호", [6], ["비밀번호"]),
        ("first café", [7], ["\ufb01rst", "cafe\u0301"]),
        ("$", [7], ["$"]),
        ("<img onerror", [8], ["img", "onerror"]),
        ("refund", [9], ["refund", "refund"]),
        ("[\\", [], []),
    ):
        press(browser, Keys.ESCAPE)
        shown(browser, "#search")[0].send_keys(typed)
        marks = [mark.get_attribute("textContent") for mark in shown(browser, "mark")]
        assert (lit(browser), marks) == (clusters, marked), typed
        assert not browser.find_elements(By.CSS_SELECTOR, "td img")
    press(browser, Keys.ESCAPE)
    assert [row.text for row in shown(browser, "tr[data-cluster]")] == before
    assert not shown(browser, "mark")
    assert not browser.get_log("browser")


@pytest.mark.parametrize(("k", "labelled"), [(7, "a"), (77, "a"), (500, "div")])
def test_the_map_can_be_read_on_a_phone(browser, tmp_path, k, labelled):
    use_phone(browser)
    words = {c: ["transfer", "card", "declined"] for c in range(k)}
    visit(browser, tmp_path / "report.html", topics(k, words=words))
    labels = browser.execute_script(
        """return [...document.querySelectorAll("#map span")].filter(s => s.offsetWidth).map(s => [
            parseFloat(getComputedStyle(s).fontSize),
            s.parentNode.offsetWidth - s.scrollWidth,
            s.parentNode.offsetHeight - s.offsetHeight,
        ])"""
    )
    font, spare_width, spare_height = np.min(labels, axis=0)
    assert font >= 11
    assert min(spare_width, spare_height) >= 0
    assert len(labels) >= 0.9 * len(browser.find_elements(By.CSS_SELECTOR, f"#map > {labelled}"))
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 390


@pytest.mark.parametrize("k", [1, 7, 30])
def test_a_topic_has_one_colour(browser, tmp_path, k):
    visit(browser, tmp_path / "report.html", topics(k))
    for cluster in {0, k - 1}:
        both = f'a[data-cluster="{cluster}"], tr[data-cluster="{cluster}"] i'
        marks = browser.find_elements(By.CSS_SELECTOR, both)
        assert len(marks) > 1
        assert len({mark.value_of_css_property("background-color") for mark in marks}) == 1


def test_both_reports_can_be_read_on_a_phone(browser, tmp_path):
    use_phone(browser)
    summary = asdict(DeduplicationSummary(10**9, 0, 10**8, 0.99, 500, 7, True))
    summary |= {"against": None, "priority": None, "id": "id", "min_similarity": 0.9}
    summary |= {"duplicates_by_threshold": {"0.9": 10**8}, "numbered": ["rows"]}
    pair = Example(0.93, "a1" * 18, f"{OPENING} {MARKUP}", "b2" * 40, f"{OPENING} Friday")
    pages = {"dd": dedup_report(summary, [pair]), "tr[data-cluster] td:last-child": topics()}
    for texts, page in pages.items():
        visit(browser, tmp_path / "report.html", page)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 390
        assert min(each.size["width"] for each in shown(browser, texts)) >= 180
        assert not browser.find_elements(By.CSS_SELECTOR, 'img[src="x"]')
