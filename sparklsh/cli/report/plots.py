"""Draw the figures. They show a user's text only where no font or markup can mangle it."""

from collections.abc import Callable
from typing import NamedTuple
from unicodedata import bidirectional

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import MaxNLocator

from sparklsh.arrays import Array
from sparklsh.cli.report.writing import number

_TICKS = 5  # so many long numbers fit side by side
_MOST_BARS = 20  # and so many clusters' numbers


class Axis(NamedTuple):
    """Says what one direction of a scatter plot shows."""

    label: str
    values: Array | None = None  # (n,) the points' values in the table's units, which ticks show
    write: Callable[[float], str] = number


def can_draw(text: str) -> bool:
    """Say whether the font has all of a text's letters, and they run from left to right."""
    font = get_font(findfont(FontProperties()))
    return all(font.get_char_index(ord(c)) and bidirectional(c) not in ("R", "AL") for c in text)


def _panel(width: float, height: float) -> tuple[Figure, Axes]:
    """Start a figure of so many inches. The narrower it is, the less a phone shrinks its labels."""
    figure = Figure(figsize=(width, height), layout="constrained")
    panel = figure.subplots()
    panel.spines[["top", "right"]].set_visible(False)
    return figure, panel


def scatter(
    points: Array, labels: Array, colours: Array, named: list[int], axes: list[Axis]
) -> Figure:
    """Plot points (n, 2) in their clusters' colours (k,), and number the `named` clusters."""
    figure, panel = _panel(6, 4.4)
    size = float(np.clip(6000 / len(points), 3, 18))
    panel.scatter(points[:, 0], points[:, 1], c=colours[labels], s=size, linewidths=0)
    for name in named:
        if (labels == name).any():
            box = {"boxstyle": "round", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
            x, y = np.median(points[labels == name], axis=0)
            panel.text(x, y, str(name), ha="center", va="center", bbox=box)
    for line, places, axis in zip((panel.xaxis, panel.yaxis), points.T, axes, strict=True):
        line.set_label_text(axis.label, parse_math=False, fontsize=12)
        line.set_ticks([])
        if axis.values is not None:
            ticks, values = _ticks(places, axis.values)
            line.set_ticks(ticks, list(map(axis.write, values)))
    return figure


def _ticks(places: Array, values: Array) -> tuple[Array, Array]:
    """Choose places and round values to mark, given where (n,) some values (n,) lie."""
    places, values = np.sort(places), np.sort(values)
    marked = np.interp(np.linspace(places[0], places[-1], _TICKS), places, values)
    if (np.diff(marked) > 0).all():
        # The scale may be logarithmic, so each tick is rounded by its own distance from the next.
        units = 10 ** np.floor(np.log10(np.gradient(marked) / 2))
        marked = np.round(marked / units) * units
        marked[0] += units[0] * (marked[0] < values[0])
        marked[-1] -= units[-1] * (marked[-1] > values[-1])
    marked = np.unique(marked)
    return np.interp(marked, values, places), marked


def sizes(counts: Array, clusters: Array, colours: Array) -> Figure:
    """Plot the clusters' sizes. `counts` (k,) and `clusters` (k,) start with the largest."""
    figure, panel = _panel(5, 2.2)
    if len(counts) <= _MOST_BARS:
        panel.bar(list(map(str, clusters)), counts, color=colours[clusters])
        panel.set(xlabel="cluster", ylabel="rows")
    else:
        panel.plot(np.arange(1, len(counts) + 1), counts)
        panel.set_yscale("symlog", linthresh=1)
        panel.set(xlabel="clusters, largest first", ylabel="rows", ylim=(0, 2 * counts.max()))
    return figure


def progress(history: list[dict[str, float]], key: str, title: str) -> Figure:
    """Plot one value of the history against the iteration."""
    figure, panel = _panel(2.5, 2)  # three fit across a page
    values = [record[key] for record in history]
    panel.plot([record["iteration"] for record in history], values, marker=".")
    panel.set(title=title, xlabel="iteration")
    panel.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-9, 15))
    if key == "recall":
        panel.set_ylim(min(0.98, *values) - 0.002, 1.002)
    elif isinstance(values[0], int):
        panel.set_ylim(0, 1.2 * max(values))
        panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def matrix(density: Array, row_sizes: list[int], column_sizes: list[int]) -> Figure:
    """Show a reordered matrix as an image, with lines between its clusters if they are few."""
    figure, panel = _panel(9, 6)
    top = float(np.quantile(density[density > 0], 0.98))
    extent = (0, sum(column_sizes), sum(row_sizes), 0)
    image = panel.imshow(
        density,
        cmap="Blues",
        norm=PowerNorm(0.6, 0, top),
        aspect="auto",
        extent=extent,
        interpolation="nearest",
    )
    for counts, line in ((row_sizes, panel.axhline), (column_sizes, panel.axvline)):
        if len(counts) <= 60:
            for edge in np.cumsum(counts)[:-1]:
                line(edge, color="#c53030", linewidth=0.4, alpha=0.6)
    panel.set(xlabel="columns, by cluster", ylabel="rows, by cluster")
    figure.colorbar(image, label="share of cells that are edges")
    return figure
