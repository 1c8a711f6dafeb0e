"""The report's clusters: a map, a table of the largest, and all in groups that fold."""

from collections import Counter
from colorsys import hls_to_rgb
from unicodedata import east_asian_width

import numpy as np
from matplotlib.colors import to_hex
from scipy.cluster.hierarchy import fcluster, leaves_list

from sparklsh.arrays import Array
from sparklsh.cli.report.clusters import LISTED, SHOWN_CHARACTERS, Clusters, shorten
from sparklsh.cli.report.page import Cell, Page, Tile
from sparklsh.cli.report.tiling import WHOLE_MAP, Box, tiled
from sparklsh.search.ward import ward_linkage

LARGEST = 20  # as many as colours can tell apart
_MOST_CHARACTERS = 2_500_000  # of escaped cells, so that the page stays under 5 MB
_TITLE_WORDS = 8  # fit on a line
_LABELLED_TILES = 400  # among more, the groups get the labels
_LEAST_FONT, _MOST_FONT = 0.8, 2.2  # in hundredths of the map's width
_LETTER, _LINE = 0.58, 1.2  # a letter's width and a line's height, in fonts
_GOLDEN_ANGLE = 137.5  # degrees of hue, so that neighbouring groups differ
_SHADES, _SATURATION = (0.68, 0.82, 0.75), 0.65  # light enough to carry dark text
_UNLISTED = "#c8ccd2"


def colours_of(clusters: Clusters, members: list[Array]) -> Array:
    """Each cluster's one colour, for every picture and table. Among many, a group shares a hue."""
    colours = np.full(len(clusters.sizes), _UNLISTED)
    if len(colours) <= LARGEST:
        members = list(clusters.largest(LARGEST)[:, None])
    for number, group in enumerate(members):
        hue = number * _GOLDEN_ANGLE % 360 / 360
        for place, c in enumerate(group):
            shade = _SHADES[(place if len(colours) > LARGEST else number // 8) % len(_SHADES)]
            colours[c] = to_hex(hls_to_rgb(hue, shade, _SATURATION))
    return colours


def add_largest(page: Page, clusters: Clusters, colours: Array) -> None:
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
    _add_table(page, clusters, clusters.largest(LARGEST), colours)


def _add_table(page: Page, clusters: Clusters, listed: Array, colours: Array) -> None:
    rows = [_row(clusters, c) for c in listed]
    page.table(_header(clusters), rows, colours[listed].tolist(), of_clusters=True)


def grouped(clusters: Clusters, centres: Array) -> list[Array]:
    """As many of the largest clusters as a page can list, alike ones together.

    `centres` are the model's own, in which near means alike.
    """
    listed = clusters.largest(LISTED)
    listed = listed[np.cumsum([Page.size_of(_row(clusters, c)) for c in listed]) < _MOST_CHARACTERS]
    if len(listed) == 1:
        return [listed]
    linkage = ward_linkage(centres[listed], clusters.sizes[listed])
    order = leaves_list(linkage)
    groups = fcluster(linkage, int(1.5 * len(listed) ** 0.5), "maxclust")[order]
    return np.split(listed[order], np.flatnonzero(np.diff(groups)) + 1)


def add_map(page: Page, clusters: Clusters, members: list[Array], colours: Array) -> None:
    areas, tiles, outlines = np.maximum(clusters.sizes, 0.5), [], []
    few = sum(map(len, members)) <= _LABELLED_TILES
    boxes = tiled(np.array([areas[group].sum() for group in members]), WHOLE_MAP)
    for group, box in zip(members, boxes, strict=True):
        for c, inner in zip(group.tolist(), tiled(areas[group], box), strict=True):
            words = clusters.traits(c) if clusters.words else [str(c)]
            label = _label(words if few else [], inner)
            tiles.append(Tile(inner, *label, c, colours[c], clusters.searched.get(c, [])))
        words = [] if few or not clusters.words else _title(clusters, group).split(", ")
        outlines.append(Tile(box, *_label(words, box)))
    page.paragraph(
        "Each tile is a cluster, as large as its share of the rows. Similar ones lie together. "
        "Point at a tile to see what it holds, or click it to go to its row."
    )
    searched = "The search looks at each cluster's number and at its row in the tables"
    if most := max(map(len, clusters.searched.values()), default=0):
        searched += f", and at the {most:,} most common words in a sample of its texts"
    page.map(tiles + outlines, f"{searched}.")


def _label(words: list[str], box: Box) -> tuple[list[str], float]:
    """The first three words, a line each, or as many as can be read in the box; and their font."""
    for count in range(min(3, len(words)), 0, -1):
        letters = max(
            sum(1 + (east_asian_width(c) in "WF") for c in word) for word in words[:count]
        )
        font = min(box.width / (_LETTER * (letters + 1)), box.height / (_LINE * (count + 0.5)))
        if font >= _LEAST_FONT:
            return words[:count], min(font, _MOST_FONT)
    return [], 0


def add_groups(page: Page, clusters: Clusters, members: list[Array], colours: Array) -> None:
    if len(clusters.sizes) <= LARGEST:
        return
    listed = sum(map(len, members))
    which = "All clusters" if listed == len(clusters.sizes) else f"The {listed:,} largest clusters"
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
            _add_table(page, clusters, group, colours)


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
