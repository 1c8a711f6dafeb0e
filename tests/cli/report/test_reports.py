import re
import shlex
from dataclasses import replace

import numpy as np
import pytest

from sparklsh.cli.commands.fit import _other_levels
from sparklsh.cli.options import fit_command, parse
from sparklsh.cli.report.catalogue import tiled
from sparklsh.cli.report.changes import changes_table
from sparklsh.cli.report.clusters import Clusters
from sparklsh.cli.report.duplicates import compared
from sparklsh.cli.report.page import Box
from sparklsh.cli.report.profiles import Medians, Members, Profiles
from sparklsh.cli.report.reports import _principal_plane, cocluster_report, fit_report
from sparklsh.saved.preparation.columns import InputColumn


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
    assert html.count('src="data:image/png') == html.count("src=") == 5


def test_an_update_of_a_table_profiles_its_new_cluster_first_and_says_what_was_prepared():
    k = 25
    sizes = np.arange(40, 40 - k, -1)
    labels = np.repeat(np.arange(k), sizes)
    spend = 1000.0 * (labels + 1)
    medians = Medians.of("spend", spend, Members(labels, np.ones(len(labels)), k))
    clusters = Clusters(
        *(sizes, medians.own[:, None], ["spend"], spend.mean()[None], spend.std()[None]),
        profiles=Profiles(sizes, {c: c for c in range(k)}, [medians], set(), len(labels)),
        owners=[InputColumn("spend")],
    )
    changes = [
        {"cluster": c, "status": "going on", "moved": 12_345.0, "rows": sizes[c]} for c in range(k)
    ]
    changes[-1] |= {"status": "new", "moved": 0.0}
    summary = {"algorithm": "em", "rows": len(labels), "rows_skipped": 0, "features": ["spend"]}
    summary |= {"k_inferred": True, "history": [], "changes": changes}
    summary |= {"logged": ["spend"], "cells_imputed": 1200}
    html = fit_report(
        summary, clusters, clusters.centres, spend[:, None], labels, standardize=False
    )
    assert re.findall(r"<details open><summary><b>Cluster (\d+)", html)[:3] == ["24", "0", "1"]
    assert "<td>12,345</td>" in html
    assert "Fitted as logs, and shown in their own units: spend." in html
    assert "median: 1,200." in html
    assert all("of the new rows alone" in text for text in (html, changes_table(changes, clusters)))


@pytest.mark.parametrize("seed", range(4))
def test_the_features_that_lead_the_picture_grow_across_and_up(seed):
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((200, 4)) @ rng.standard_normal((4, 4))
    plane, _, leaders = _principal_plane(points, standardize=True)
    for places, leader in zip(plane.T, leaders, strict=True):
        assert np.corrcoef(places, points[:, leader])[0, 1] > 0


@pytest.mark.parametrize(("other_alpha", "is_unclear"), [(1.0, False), (5.0, True)])
def test_one_cluster_that_was_asked_for_is_no_verdict_on_the_rows(other_alpha, is_unclear):
    levels = [{"k": 6, "alpha": other_alpha, "command": "sparklsh fit"}]
    said = _other_levels(1, {"route": "modes", "levels": levels})
    assert ("no clear clusters" in said) == is_unclear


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


@pytest.mark.parametrize(
    "flags",
    [
        "--no-log-skewed --standardize --features 'a b,plan' --weight w --on-invalid impute",
        "--log-skewed --algorithm kmeans --seed 0 --project --format table --exclude x",
    ],
)
def test_a_printed_command_keeps_every_flag(flags):
    options = parse(shlex.split(f"fit in.csv --output 'my results' --alpha 4 {flags}"))
    assert vars(parse(shlex.split(fit_command(options))[1:])) == vars(options)
