"""The report's list of clusters: a table of the largest, and the rest in groups that fold."""

from collections import Counter

import numpy as np
from scipy.cluster.hierarchy import fcluster, leaves_list

from sparklsh.arrays import Array
from sparklsh.report import plots
from sparklsh.report.clusters import LISTED, SHOWN_CHARACTERS, Clusters, shorten
from sparklsh.report.page import Cell, Page
from sparklsh.search.ward import ward_linkage

LARGEST = 20
_MOST_CHARACTERS = 3_500_000  # of escaped cells, so that the page stays under 5 MB
_TITLE_WORDS = 8


def add_largest(page: Page, clusters: Clusters) -> None:
    k = len(clusters.sizes)
    page.heading(
        "What sets "
        + ("each cluster" if k <= LARGEST else f"the {LARGEST} largest clusters")
        + " apart"
    )
    page.paragraph(
        "The centre's most unusual features, and their distance from the overall mean in "
        "standard deviations. For texts, --describe COLUMN shows words and examples instead."
        if clusters.words is None
        else "Words that are common in the cluster and rare outside it, and its most central rows."
    )
    rows = [_row(clusters, c) for c in clusters.largest(LARGEST)]
    page.table(_header(clusters), rows, plots.PALETTE.tolist())


def add_groups(page: Page, clusters: Clusters, centres: Array) -> None:
    """`centres` are the model's own, in which near means alike."""
    if len(clusters.sizes) <= LARGEST:
        return
    listed = clusters.largest(LISTED)
    rows = {c: _row(clusters, c) for c in listed}
    listed = listed[np.cumsum([page.size_of(row) for row in rows.values()]) < _MOST_CHARACTERS]
    linkage = ward_linkage(centres[listed], clusters.sizes[listed])
    order = leaves_list(linkage)
    groups = fcluster(linkage, int(1.5 * len(listed) ** 0.5), "maxclust")[order]
    members = [listed[order[groups == group]] for group in np.unique(groups)]
    which = (
        "All clusters"
        if len(listed) == len(clusters.sizes)
        else f"The {len(listed):,} largest clusters"
    )
    page.heading(f"{which}, in groups")
    page.paragraph(
        "Similar clusters are grouped by Ward's hierarchy. Open a group to see its clusters."
    )
    for group in sorted(members, key=lambda group: -clusters.sizes[group].sum()):
        share = clusters.sizes[group].sum() / clusters.sizes.sum()
        with page.folded(
            _title(clusters, group),
            f"{len(group):,} cluster{'s' * (len(group) > 1)}, {share:.1%} of rows",
        ):
            page.table(_header(clusters), [rows[c] for c in group])


def _header(clusters: Clusters) -> list[str]:
    return [
        "cluster",
        "rows",
        "share",
        "features" if clusters.words is None else "words, and nearest rows",
    ]


def _row(clusters: Clusters, c: int) -> list[Cell]:
    about: Cell = " · ".join(clusters.traits(c)) or "close to the overall mean"
    if clusters.words is not None:
        about = (
            ", ".join(clusters.words.get(c, [])),
            *(shorten(e, SHOWN_CHARACTERS) for e in clusters.examples.get(c, [])),
        )
    return [
        str(c),
        f"{clusters.sizes[c]:,}",
        f"{clusters.sizes[c] / clusters.sizes.sum():.1%}",
        about,
    ]


def _title(clusters: Clusters, group: Array) -> str:
    if clusters.words is None:
        centre = np.average(clusters.centres[group], axis=0, weights=clusters.sizes[group] + 1e-9)
        return " · ".join(clusters.traits_of(centre)) or "close to the overall mean"
    votes: Counter[str] = Counter()
    for c in group:
        for rank, word in enumerate(clusters.words.get(c, []), 1):
            votes[word] += clusters.sizes[c] / rank
    return ", ".join(word for word, _ in votes.most_common(_TITLE_WORDS)) or "no distinctive words"
