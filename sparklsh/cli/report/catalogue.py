"""Show the clusters in a report: on a map, in a table of the largest, and in groups that fold."""

from collections import Counter
from colorsys import hls_to_rgb
from typing import NamedTuple
from unicodedata import east_asian_width

import numpy as np
from matplotlib.colors import to_hex
from scipy.cluster.hierarchy import fcluster, leaves_list

from sparklsh.arrays import Array
from sparklsh.cli.report.clusters import LISTED, SHOWN_CHARACTERS, Clusters, cluster_count, shorten
from sparklsh.cli.report.page import WHOLE_MAP, Box, Cell, Page, Place, Tile
from sparklsh.cli.report.writing import share
from sparklsh.search.ward import ward_linkage

LARGEST = 20  # colours can tell so many clusters apart
_MOST_BYTES = 2_500_000  # the tables take no more, so that the page stays under 5 MB
_TITLE_WORDS = 8  # so many words of a group's title fit on a line
_LETTER, _LINE = 0.58, 1.2  # a letter's width and a line's height, in fonts
_GOLDEN_ANGLE = 137.5  # hues so many degrees apart make neighbouring groups differ
_SHADES = (0.68, 0.82, 0.75)  # these are light enough to carry dark text
_SATURATION = 0.65
_UNLISTED = "#c8ccd2"  # the grey of a cluster that the report does not list
_ORDINARY = "close to the whole table"  # said of clusters that nothing sets apart


class _Layout(NamedTuple):
    """Fits the map to one kind of screen. Lengths are in hundredths of the map's width."""

    whole: Box
    labelled_tiles: int  # on a map of more tiles, the groups get the labels
    least_font: float
    most_font: float
    tile_shape: float  # the width over the height that tiles tend to


_WIDE = _Layout(WHOLE_MAP, labelled_tiles=400, least_font=0.8, most_font=2.2, tile_shape=1)
# On a screen of 390 px the fonts are 11 to 16 px. A word fits only in a tile that is flat.
_NARROW = _Layout(WHOLE_MAP, labelled_tiles=120, least_font=3.1, most_font=4.5, tile_shape=2)
_NARROW_HEIGHT_A_LABEL = 3.5  # a phone's map grows by this, so an average tile holds three words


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
    page.paragraph(clusters.legend)
    _add_table(page, clusters, clusters.largest(LARGEST), colours)


def _add_table(page: Page, clusters: Clusters, listed: Array, colours: Array) -> None:
    rows = [_row(clusters, c) for c in listed]
    about = "what sets it apart" if clusters.words is None else "words, and nearest rows"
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
    listed = np.concatenate(groups).tolist()
    labels = min(len(listed), _NARROW.labelled_tiles)
    height = max(WHOLE_MAP.height, _NARROW_HEIGHT_A_LABEL * labels)
    narrow = _NARROW._replace(whole=WHOLE_MAP._replace(height=height))
    wide_tiles, wide_outlines = _places(clusters, groups, _WIDE)
    narrow_tiles, narrow_outlines = _places(clusters, groups, narrow)
    tiles = [
        Tile(*places, c, colours[c], clusters.searched.get(c, []))
        for c, places in zip(listed, zip(wide_tiles, narrow_tiles, strict=True), strict=True)
    ]
    outlines = list(map(Tile, wide_outlines, narrow_outlines))
    page.paragraph(
        "Each tile is a cluster, as large as its share of the rows. Similar ones lie together. "
        "Point at a tile to see what it holds, or click it to go to its row."
    )
    searched = "The search looks at each cluster's number and the starts of the words in its row"
    if most := max(map(len, clusters.searched.values()), default=0):
        searched += f", and at the {most:,} most common words in a sample of its texts"
    page.map(tiles + outlines, narrow.whole, f"{searched}.")


def _places(
    clusters: Clusters, groups: list[Array], layout: _Layout
) -> tuple[list[Place], list[Place]]:
    """Place and label the clusters, in the order of their groups, and then the groups."""
    areas = np.maximum(clusters.sizes, 0.5)
    tiles, outlines = [], []
    few = sum(map(len, groups)) <= layout.labelled_tiles
    shape = layout.tile_shape
    boxes = tiled(np.array([areas[group].sum() for group in groups]), layout.whole, shape)
    for group, box in zip(groups, boxes, strict=True):
        for c, inner in zip(group.tolist(), tiled(areas[group], box, shape), strict=True):
            words = clusters.traits(c) if clusters.words else [str(c)]
            tiles.append(_labelled(inner, words if few else [], layout))
        words = [] if few or not clusters.words else _title(clusters, group).split(", ")
        outlines.append(_labelled(box, words, layout))
    return tiles, outlines


def tiled(sizes: Array, box: Box, shape: float = 1) -> list[Box]:
    """Divide a box into a treemap whose areas follow the sizes (n,), and keep their order.

    The sizes are cut where they are most nearly halved, and the box so that its parts come
    nearer to `shape`, a width over a height.
    """
    if len(sizes) == 1:
        return [box]
    shares = np.cumsum(sizes)[:-1] / sizes.sum()
    cut = int(np.abs(shares - 0.5).argmin())
    if box.width >= shape * box.height:
        first = box._replace(width=box.width * shares[cut])
        second = box._replace(left=box.left + first.width, width=box.width - first.width)
    else:
        first = box._replace(height=box.height * shares[cut])
        second = box._replace(top=box.top + first.height, height=box.height - first.height)
    return tiled(sizes[: cut + 1], first, shape) + tiled(sizes[cut + 1 :], second, shape)


def _labelled(box: Box, words: list[str], layout: _Layout) -> Place:
    """Write up to three words in the box, a line each, as large as they fit and can be read."""
    for count in range(min(3, len(words)), 0, -1):
        letters = max(map(_width, words[:count]))
        font = min(box.width / (_LETTER * (letters + 1)), box.height / (_LINE * (count + 0.5)))
        if font >= layout.least_font:
            return Place(box, words[:count], min(font, layout.most_font))
    return Place(box, [], 0)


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
        part = clusters.sizes[group].sum() / clusters.sizes.sum()
        note = f"{cluster_count(len(group))}, {share(part)} of rows"
        with page.folded(_title(clusters, group), note):
            _add_table(page, clusters, group, colours)


def _row(clusters: Clusters, c: int) -> list[Cell]:
    about: Cell = " · ".join(clusters.traits(c)) or _ORDINARY
    if clusters.words is not None:
        examples = (shorten(text, SHOWN_CHARACTERS) for text in clusters.examples.get(c, []))
        about = (", ".join(clusters.words.get(c, [])), *examples)
    size = clusters.sizes[c]
    return [str(c), f"{size:,}", share(size / clusters.sizes.sum()), about]


def _title(clusters: Clusters, group: Array) -> str:
    if clusters.words is None:
        return " · ".join(clusters.traits_of_group(group)) or _ORDINARY
    votes: Counter[str] = Counter()
    for c in group:
        for rank, word in enumerate(clusters.words.get(c, []), 1):
            votes[word] += clusters.sizes[c] / rank
    return ", ".join(word for word, _ in votes.most_common(_TITLE_WORDS)) or "no distinctive words"
