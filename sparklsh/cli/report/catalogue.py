"""Show the clusters in a report: on a map, in a table of the largest, and in groups that fold."""

from collections import Counter
from colorsys import hls_to_rgb
from unicodedata import east_asian_width

import numpy as np
from matplotlib.colors import to_hex
from scipy.cluster.hierarchy import fcluster, leaves_list

from sparklsh.arrays import Array
from sparklsh.cli.report.clusters import LISTED, SHOWN_CHARACTERS, Clusters, cluster_count, shorten
from sparklsh.cli.report.page import WHOLE_MAP, Box, Cell, Page, Tile
from sparklsh.search.ward import ward_linkage

LARGEST = 20  # colours can tell so many clusters apart
_MOST_BYTES = 2_500_000  # the tables take no more, so that the page stays under 5 MB
_TITLE_WORDS = 8  # so many words of a group's title fit on a line
_LABELLED_TILES = 400  # on a map of more tiles, the groups get the labels
_LEAST_FONT, _MOST_FONT = 0.8, 2.2  # in hundredths of the map's width
_LETTER, _LINE = 0.58, 1.2  # a letter's width and a line's height, in fonts
_GOLDEN_ANGLE = 137.5  # hues so many degrees apart make neighbouring groups differ
_SHADES = (0.68, 0.82, 0.75)  # these are light enough to carry dark text
_SATURATION = 0.65
_UNLISTED = "#c8ccd2"  # the grey of a cluster that the report does not list


def colours_of(clusters: Clusters, groups: list[Array]) -> Array:
    """Choose the colours (k,) for every picture and table. Among many, a group shares a hue."""
    colours = np.full(len(clusters.sizes), _UNLISTED)
    are_few = len(colours) <= LARGEST
    if are_few:
        groups = list(clusters.largest(LARGEST)[:, None])
    for number, group in enumerate(groups):
        hue = number * _GOLDEN_ANGLE % 360 / 360
        for place, c in enumerate(group):
            shade = _SHADES[(number // 8 if are_few else place) % len(_SHADES)]
            colours[c] = to_hex(hls_to_rgb(hue, shade, _SATURATION))
    return colours


def add_largest(page: Page, clusters: Clusters, colours: Array) -> None:
    which = "each cluster" if len(clusters.sizes) <= LARGEST else f"the {LARGEST} largest clusters"
    page.heading(f"What sets {which} apart")
    page.paragraph(
        "The centre's most unusual features, and their distance from the overall mean in "
        "standard deviations. For texts, --describe COLUMN shows words and examples instead."
        if clusters.words is None
        else "Words that are common in the cluster and rare outside it, and its most central rows."
    )
    _add_table(page, clusters, clusters.largest(LARGEST), colours)


def _add_table(page: Page, clusters: Clusters, listed: Array, colours: Array) -> None:
    rows = [_row(clusters, c) for c in listed]
    about = "features" if clusters.words is None else "words, and nearest rows"
    page.table(["cluster", "rows", "share", about], rows, colours[listed].tolist())


def grouped(clusters: Clusters, centres: Array) -> list[Array]:
    """Group as many of the largest clusters as a page can list, by Ward's hierarchy.

    `centres` (k, d) are in the model's own space, where near means alike.
    """
    listed = clusters.largest(LISTED)
    listed = listed[np.cumsum([Page.size_of(_row(clusters, c)) for c in listed]) < _MOST_BYTES]
    if len(listed) == 1:
        return [listed]
    linkage = ward_linkage(centres[listed], clusters.sizes[listed])
    order = leaves_list(linkage)
    labels = fcluster(linkage, int(1.5 * len(listed) ** 0.5), "maxclust")[order]
    return np.split(listed[order], np.flatnonzero(np.diff(labels)) + 1)


def add_map(page: Page, clusters: Clusters, groups: list[Array], colours: Array) -> None:
    areas = np.maximum(clusters.sizes, 0.5)
    tiles, outlines = [], []
    few = sum(map(len, groups)) <= _LABELLED_TILES
    boxes = tiled(np.array([areas[group].sum() for group in groups]), WHOLE_MAP)
    for group, box in zip(groups, boxes, strict=True):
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


def tiled(sizes: Array, box: Box) -> list[Box]:
    """Divide a box into a treemap whose areas follow the sizes (n,), and keep their order.

    The sizes are cut where they are most nearly halved, and the box across its longer side.
    """
    if len(sizes) == 1:
        return [box]
    shares = np.cumsum(sizes)[:-1] / sizes.sum()
    cut = int(np.abs(shares - 0.5).argmin())
    if box.width >= box.height:
        first = box._replace(width=box.width * shares[cut])
        second = box._replace(left=box.left + first.width, width=box.width - first.width)
    else:
        first = box._replace(height=box.height * shares[cut])
        second = box._replace(top=box.top + first.height, height=box.height - first.height)
    return tiled(sizes[: cut + 1], first) + tiled(sizes[cut + 1 :], second)


def _label(words: list[str], box: Box) -> tuple[list[str], float]:
    """Return up to three words that can be read in the box, a line each, and their font size."""
    for count in range(min(3, len(words)), 0, -1):
        letters = max(map(_width, words[:count]))
        font = min(box.width / (_LETTER * (letters + 1)), box.height / (_LINE * (count + 0.5)))
        if font >= _LEAST_FONT:
            return words[:count], min(font, _MOST_FONT)
    return [], 0


def _width(word: str) -> int:
    return sum(2 if east_asian_width(letter) in "WF" else 1 for letter in word)


def add_groups(page: Page, clusters: Clusters, groups: list[Array], colours: Array) -> None:
    if len(clusters.sizes) <= LARGEST:
        return
    listed = sum(map(len, groups))
    which = "All clusters" if listed == len(clusters.sizes) else f"The {listed:,} largest clusters"
    page.heading(f"{which}, in groups")
    page.paragraph(
        "Similar clusters are grouped by Ward's hierarchy. Open a group to see its clusters."
    )
    for group in sorted(groups, key=lambda group: -clusters.sizes[group].sum()):
        share = clusters.sizes[group].sum() / clusters.sizes.sum()
        note = f"{cluster_count(len(group))}, {share:.1%} of rows"
        with page.folded(_title(clusters, group), note):
            _add_table(page, clusters, group, colours)


def _row(clusters: Clusters, c: int) -> list[Cell]:
    about: Cell = " · ".join(clusters.traits(c)) or "close to the overall mean"
    if clusters.words is not None:
        examples = (shorten(text, SHOWN_CHARACTERS) for text in clusters.examples.get(c, []))
        about = (", ".join(clusters.words.get(c, [])), *examples)
    size = clusters.sizes[c]
    return [str(c), f"{size:,}", f"{size / clusters.sizes.sum():.1%}", about]


def _title(clusters: Clusters, group: Array) -> str:
    if clusters.words is None:
        centre = np.average(clusters.centres[group], axis=0, weights=clusters.sizes[group] + 1e-9)
        return " · ".join(clusters.traits_of(centre)) or "close to the overall mean"
    votes: Counter[str] = Counter()
    for c in group:
        for rank, word in enumerate(clusters.words.get(c, []), 1):
            votes[word] += clusters.sizes[c] / rank
    return ", ".join(word for word, _ in votes.most_common(_TITLE_WORDS)) or "no distinctive words"
