"""The clusters' profiles in Chromium."""

import numpy as np
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from sparklsh.cli.report.clusters import Clusters
from sparklsh.cli.report.profiles import Categories, Medians, Members, Profiles
from sparklsh.cli.report.reports import fit_report
from sparklsh.saved.preparation.columns import InputColumn
from tests.integration.test_browser import browser, shown, visit  # noqa: F401
from tests.integration.test_texts import MARKUP


def segments(k):
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(k), np.arange(100, 100 - k, -1))
    names = ["lifetime_value_before_returns_and_discounts_in_euros", "年龄", "$\\frac{$"]
    points = rng.normal(labels[:, None] + 5, 0.2, (len(labels), 3)) * [1e9, 1, 1e-4]
    members = Members(labels, np.ones(len(labels)), k)
    columns = [Medians.of(name, points[:, j], members) for j, name in enumerate(names)]
    columns.append(Categories.of("plan", [MARKUP, "x" * 100, None], labels % 3, members))
    sizes = np.bincount(labels)
    centres = np.array([points[labels == c].mean(axis=0) for c in range(k)])
    clusters = Clusters(
        *(sizes, centres, names, points.mean(axis=0), points.std(axis=0)),
        profiles=Profiles(sizes, {c: c for c in range(k)}, columns, set(), len(labels)),
        owners=list(map(InputColumn, names)),
    )
    summary = {"algorithm": "em", "rows": len(labels), "rows_skipped": 0, "features": names}
    summary |= {"k_inferred": False, "history": []}
    return fit_report(summary, clusters, centres, points, labels, standardize=True)


def test_profiles_can_be_read_on_a_phone_and_opened_by_keyboard(browser, tmp_path):  # noqa: F811
    def press(*keys):
        webdriver.ActionChains(browser).send_keys(*keys).perform()
        return browser.switch_to.active_element

    screen = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    visit(browser, tmp_path / "report.html", segments(25))
    assert len(shown(browser, ".comparison")) == 15
    stops = [press(Keys.TAB).text.split()[:2] for _ in range(16)]
    assert stops == [["Cluster", str(c)] for c in range(16)]
    press(Keys.ENTER)
    tables = shown(browser, ".comparison")
    assert len(tables) == 16
    assert f"plan = {MARKUP[:30]}" in tables[-1].text
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 390
    assert min(each.size["width"] for each in shown(browser, ".comparison td:first-child")) >= 90
    assert not browser.find_elements(By.CSS_SELECTOR, 'img[src="x"]')

    shown(browser, "#search")[0].send_keys("missing")
    assert len(shown(browser, ".comparison")) == 16
    assert not browser.get_log("browser")
