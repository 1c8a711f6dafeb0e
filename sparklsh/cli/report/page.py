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


class Tile(NamedTuple):
    """A labelled box on the map. It is a cluster, or without one the outline of a group."""

    box: Box
    lines: list[str]
    font: float  # in hundredths of the map's width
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

    def map(self, tiles: list[Tile], searched: str) -> None:
        """Add a map, a search box, and a note on what is searched. Each cluster needs a row."""
        self._has_map = True
        self._parts += [
            '<input id="search" type="search" placeholder="Search" aria-label="Search clusters">',
            '<small id="matches" role="status"></small>',
            f'<p id="searched"><small>{escape(searched)}</small></p>',
            '<div id="tip" hidden></div><div id="map">',
            *map(_tile, tiles),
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
    def folded(self, title: str, note: str) -> Iterator[None]:
        """Put what is added meanwhile in a section that opens on a click."""
        self._parts.append(
            f"<details><summary><b>{escape(title)}</b> <small>{escape(note)}</small></summary>"
        )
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

    def html(self) -> str:
        script = [f"<script>{_SCRIPT}</script>"] if self._has_map else []
        return "\n".join([*self._parts, *script, "</html>"])


def _tile(tile: Tile) -> str:
    left, top, width, height = tile.box
    tall = 100 / WHOLE_MAP.height
    style = f"left:{left:.2f}%;top:{top * tall:.2f}%;width:{width:.2f}%;height:{height * tall:.2f}%"
    if tile.lines:
        style += f";font-size:{tile.font:.2f}cqw"
    label = escape("\n".join(tile.lines))
    if tile.cluster is None:
        return f'<div style="{style}">{label}</div>'
    style += f";background:{tile.colour}"
    data = f'data-cluster="{tile.cluster}" data-words="{escape(" ".join(tile.searched))}"'
    role = f'role="link" tabindex="0" aria-label="Cluster {tile.cluster}: {label}"'
    return f'<a {data} {role} style="{style}">{label}</a>'


def _cell(cell: Cell) -> str:
    if isinstance(cell, str):
        return escape(cell)
    lines = "".join(f"<br><small>{escape(line)}</small>" for line in cell[1:])
    return f"<b>{escape(cell[0])}</b>{lines}"
