from dataclasses import replace

import numpy as np
import pytest

from sparklsh.cli.report.catalogue import tiled
from sparklsh.cli.report.clusters import Clusters
from sparklsh.cli.report.duplicates import compared
from sparklsh.cli.report.page import Box
from sparklsh.cli.report.reports import cocluster_report, fit_report


@pytest.mark.parametrize("described", [False, True])
def test_the_report_stays_small_and_keeps_names_as_text(described):
    rng, k = np.random.default_rng(0), 50_000
    names = ["<script>alert(1)</script>", "$\\frac{$", "价格"]
    clusters = Clusters(
        rng.integers(0, 500, k), rng.standard_normal((k, 3)), names, np.zeros(3), np.ones(3)
    )
    if described:
        long = ["<\U0001f427>" * 200] * 3
        clusters = replace(
            clusters, words=dict.fromkeys(range(k), names), examples=dict.fromkeys(range(k), long)
        )
    history = [{"iteration": i, "objective": 9.0 - i, "k": k, "recall": 0.995} for i in range(1, 9)]
    summary = {
        "algorithm": "kmeans",
        "rows": 10**7,
        "rows_skipped": 0,
        "features": names,
        "k_inferred": False,
        "history": history,
    }
    html = fit_report(
        summary,
        clusters,
        clusters.centres,
        rng.standard_normal((4000, 3)),
        rng.integers(0, k, 4000),
        standardize=False,
    )
    assert len(html.encode()) < 5_000_000
    assert html.count("<script") == 1
    assert "<script>alert" not in html
    assert html.count("<details>") > 20
    assert html.count("<a data-cluster") == html.count("<tr data-cluster") - 20
    assert all(text in html for text in ("&lt;script&gt;", names[1], names[2]))
    assert html.count('src="data:image/png') == html.count("src=") == 3


def test_the_tiles_of_the_map_have_the_clusters_shares_and_do_not_overlap():
    sizes = np.random.default_rng(0).lognormal(0, 1, 60)
    left, top, width, height = np.array(tiled(sizes, Box(0, 0, 8, 5))).T
    np.testing.assert_allclose(width * height, 40 * sizes / sizes.sum())

    def shared(starts, lengths):
        ends = starts + lengths
        return (np.minimum.outer(ends, ends) - np.maximum.outer(starts, starts)).clip(0)

    assert (shared(left, width) * shared(top, height)).sum() == pytest.approx(40)


def test_long_texts_are_shown_where_they_differ():
    opening, ending = (" ".join(f"{stem}{n}" for n in range(300)) for stem in "ab")
    own, other = compared(f"{opening} on Monday {ending}", f"{opening} on Friday {ending}")
    assert [words for words, differs in own + other if differs] == ["Monday", "Friday"]
    shown = " ".join(words for words, _ in own)
    assert "a299 on Monday b0" in shown
    assert shown.count("\u2026") == 2
    assert len(shown) < 400


def test_the_report_of_a_coclustering_shows_the_matrix_and_its_densest_blocks():
    summary = {"row_cluster_sizes": [3, 2], "col_cluster_sizes": [2, 2], "rows": 5, "cols": 4}
    summary |= {"edges": 9, "edges_skipped": 0, "description_length": 20.0, "history": []}
    html = cocluster_report(summary, np.eye(4), np.array([[6, 0], [1, 2]]))
    assert html.count("<img") == 1
    assert "1 (50.0%) · 0 (25.0%)" in html
