"""One self-contained HTML file. Everything that passes through here is escaped."""

import base64
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from html import escape

from matplotlib.figure import Figure

Cell = str | tuple[str, ...]  # a tuple is a line in bold, and lines under it

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430;
       max-width: 1000px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em; margin-bottom: .2em } h2 { font-size: 1.15em; margin: 1.6em 0 .2em }
p { color: #4a5568; margin: .2em 0 .6em; overflow-wrap: anywhere } img { max-width: 100% }
table { border-collapse: collapse; width: 100% }
th, td { padding: .3em .7em; border-bottom: 1px solid #e2e8f0;
         text-align: right; white-space: pre; vertical-align: top }
th:last-child, td:last-child { text-align: left; white-space: pre-line;
                               width: 100%; overflow-wrap: anywhere }
details { border-bottom: 1px solid #e2e8f0; padding: .35em 0; overflow-wrap: anywhere }
summary { cursor: pointer } small { color: #4a5568; font-size: .9em }
i { display: inline-block; width: .8em; height: .8em; border-radius: 50%; margin-right: .5em }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
        ]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    @contextmanager
    def folded(self, title: str, note: str) -> Iterator[None]:
        self._parts.append(
            f"<details><summary><b>{escape(title)}</b> <small>{escape(note)}</small></summary>"
        )
        yield
        self._parts.append("</details>")

    @staticmethod
    def size_of(row: Sequence[Cell]) -> int:
        """The bytes that a table's row takes."""
        return sum(len(f"<td>{_cell(cell)}</td>".encode()) for cell in row)

    def figure(self, figure: Figure, description: str) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        data = base64.b64encode(image.getvalue()).decode()
        self._parts.append(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">')

    def table(
        self, header: list[str], rows: Sequence[Sequence[Cell]], colours: list[str] | None = None
    ) -> None:
        self._parts.append(
            "<table><tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "</tr>"
        )
        for place, row in enumerate(rows):
            cells = list(map(_cell, row))
            if colours:
                cells[0] = f'<i style="background:{escape(colours[place])}"></i>{cells[0]}'
            self._parts.append("<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
        self._parts.append("</table>")

    def html(self) -> str:
        return "\n".join([*self._parts, "</html>"])


def _cell(cell: Cell) -> str:
    if isinstance(cell, str):
        return escape(cell)
    return f"<b>{escape(cell[0])}</b>" + "".join(
        f"<br><small>{escape(line)}</small>" for line in cell[1:]
    )
