"""Build one self-contained HTML file. Everything that passes through here is escaped."""

import base64
import hashlib
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from html import escape
from importlib.resources import files
from typing import NamedTuple

from matplotlib.figure import Figure

from sparklsh.cli.report.words import FUNCTION_WORDS

Cell = str | tuple[str, ...]  # a tuple is a line in bold, and lines under it
Stretch = tuple[str, bool]  # some words, and whether they are to stand out

_STYLE, _SCRIPT = (
    files(__package__).joinpath(f"page.{kind}").read_text() for kind in ("css", "js")
)
# The browser then fetches nothing, and runs no script but this one.
_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-"
    f"{base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()}'"
)


class Box(NamedTuple):
    """A rectangle on the map, in hundredths of the map's width."""

    left: float
    top: float
    width: float
    height: float


WHOLE_MAP = Box(0, 0, 100, 62.5)  # in percent of the width, for a map of 16:10


class Place(NamedTuple):
    """Says where a tile lies on one layout of the map, and what is written on it there."""

    box: Box
    lines: list[str]
    font: float  # in hundredths of the map's width


class Tile(NamedTuple):
    """A labelled box on the map. It is a cluster, or without one the outline of a group."""

    wide: Place  # within WHOLE_MAP
    narrow: Place  # on a phone, where the map is taller
    cluster: int | None = None
    colour: str = ""
    searched: Sequence[str] = ()  # words that find it, besides those in its row


class Page:
    def __init__(self, title: str) -> None:
        self._parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
        ]
        self._has_map = False

    def map(self, tiles: list[Tile], narrow_map: Box, searched: str) -> None:
        """Add a map, a search box, and a note on what is searched. Each cluster needs a row."""
        self._has_map = True
        self._parts += [
            '<input id="search" type="search" placeholder="Search" aria-label="Search clusters" '
            f'autocomplete="off" data-function-words="{" ".join(sorted(FUNCTION_WORDS))}">',
            '<small id="matches" role="status"></small>',
            f'<p id="searched"><small>{escape(searched)}</small></p>',
            '<div id="tip" hidden></div>',
            f'<div id="map" style="--narrow-shape:{narrow_map.width / narrow_map.height:.4f}">',
            *(_tile(tile, narrow_map) for tile in tiles),
            "</div>",
        ]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def pair(self, title: str, sides: Sequence[tuple[str, Sequence[Stretch]]]) -> None:
        """Add texts one above the other, each under its label."""
        self._parts.append(f'<div class="pair"><b>{escape(title)}</b><dl>')
        for label, stretches in sides:
            text = " ".join(
                f"<mark>{escape(words)}</mark>" if differs else escape(words)
                for words, differs in stretches
            )
            self._parts.append(f"<dt>{escape(label)}</dt><dd>{text}</dd>")
        self._parts.append("</dl></div>")

    @contextmanager
    def folded(self, title: str, note: str, is_open: bool = False) -> Iterator[None]:
        """Put what is added meanwhile in a section that opens on a click."""
        summary = f"<summary><b>{escape(title)}</b> <small>{escape(note)}</small></summary>"
        self._parts.append(f"<details{' open' if is_open else ''}>{summary}")
        yield
        self._parts.append("</details>")

    @staticmethod
    def size_of(row: Sequence[Cell]) -> int:
        """Count the bytes that a table's row takes."""
        return sum(len(f"<td>{_cell(cell)}</td>".encode()) for cell in row)

    def figure(self, figure: Figure, description: str) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        data = base64.b64encode(image.getvalue()).decode()
        self._parts.append(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">')

    def table(
        self, header: list[str], rows: Sequence[Sequence[Cell]], colours: list[str] | None = None
    ) -> None:
        """Add a table. With `colours`, each row is a cluster's, and starts with its number."""
        titles = "".join(f"<th>{escape(cell)}</th>" for cell in header)
        self._parts.append(f"<table><tr>{titles}</tr>")
        for place, row in enumerate(rows):
            cells = list(map(_cell, row))
            start = "<tr>"
            if colours:
                start = f'<tr data-cluster="{cells[0]}" tabindex="-1">'
                cells[0] = f'<i style="background:{escape(colours[place])}"></i>{cells[0]}'
            self._parts.append(start + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
        self._parts.append("</table>")

    def comparison(self, header: list[str], rows: Sequence[Sequence[Cell]]) -> None:
        """Add a table in which each row has a name, which may be long, and then its figures."""
        titles = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in header)
        self._parts.append(f'<table class="comparison"><tr>{titles}</tr>')
        for row in rows:
            self._parts.append("<tr>" + "".join(f"<td>{_cell(c)}</td>" for c in row) + "</tr>")
        self._parts.append("</table>")

    def html(self) -> str:
        script = [f"<script>{_SCRIPT}</script>"] if self._has_map else []
        return "\n".join([*self._parts, *script, "</html>"])


def _tile(tile: Tile, narrow_map: Box) -> str:
    wide, narrow = _inset(tile.wide.box, WHOLE_MAP), _inset(tile.narrow.box, narrow_map)
    style = f"--wide:{wide};--narrow:{narrow}"
    labels = _label(tile.wide, "wide") + _label(tile.narrow, "narrow")
    if tile.cluster is None:
        return f'<div style="{style}">{labels}</div>'
    style += f";background:{tile.colour}"
    data = f'data-cluster="{tile.cluster}" data-words="{escape(" ".join(tile.searched))}"'
    name = escape(", ".join(tile.wide.lines))
    role = f'role="link" tabindex="0" aria-label="Cluster {tile.cluster}: {name}"'
    return f'<a {data} {role} style="{style}">{labels}</a>'


def _inset(box: Box, whole: Box) -> str:
    """Give the box's distances from the map's top, right, bottom and left, as CSS takes them."""
    top, bottom = box.top / whole.height, (box.top + box.height) / whole.height
    left, right = box.left / whole.width, (box.left + box.width) / whole.width
    return f"{top:.2%} {1 - right:.2%} {1 - bottom:.2%} {left:.2%}"


def _label(place: Place, layout: str) -> str:
    if not place.lines:
        return ""
    text = escape("\n".join(place.lines))
    return f'<span class="{layout}" style="font-size:{place.font:.2f}cqw">{text}</span>'


def _cell(cell: Cell) -> str:
    if isinstance(cell, str):
        return escape(cell)
    lines = "".join(f"<br><small>{escape(line)}</small>" for line in cell[1:])
    return f"<b>{escape(cell[0])}</b>{lines}"
