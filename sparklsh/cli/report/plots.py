"""Draw the figures. They hold no text of the user's, so no font or markup can mangle it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sparklsh.arrays import Array


def _panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, height), layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def scatter(points: Array, labels: Array, colours: Array, named: list[int]) -> Figure:
    """Plot points (n, 2) in their clusters' colours (k,), and number the `named` clusters."""
    figure, (panel,) = _panels(1, 4.8)
    size = float(np.clip(8000 / len(points), 4, 22))
    panel.scatter(points[:, 0], points[:, 1], c=colours[labels], s=size, linewidths=0)
    for name in named:
        if (labels == name).any():
            box = {"boxstyle": "round", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
            x, y = np.median(points[labels == name], axis=0)
            panel.text(x, y, str(name), ha="center", va="center", bbox=box)
    panel.set(xticks=[], yticks=[])
    return figure


def sizes(counts: Array, clusters: Array, colours: Array) -> Figure:
    """Plot the clusters' sizes. `counts` (k,) and `clusters` (k,) start with the largest."""
    figure, (panel,) = _panels(1, 2.4)
    if len(counts) <= 30:
        panel.bar(list(map(str, clusters)), counts, color=colours[clusters])
        panel.set(xlabel="cluster", ylabel="rows")
    else:
        panel.plot(np.arange(1, len(counts) + 1), counts)
        panel.set_yscale("symlog", linthresh=1)
        panel.set(xlabel="clusters, largest first", ylabel="rows", ylim=(0, 2 * counts.max()))
    return figure


def progress(history: list[dict[str, float]], titles: dict[str, str]) -> Figure:
    """Plot, against the iteration, each value of the history that `titles` names."""
    figure, panels = _panels(len(titles), 2.4)
    for panel, (key, title) in zip(panels, titles.items(), strict=True):
        values = [record[key] for record in history]
        panel.plot([record["iteration"] for record in history], values, marker=".")
        panel.set(title=title, xlabel="iteration")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        panel.ticklabel_format(axis="y", useOffset=False)
        if key == "recall":
            panel.set_ylim(min(0.98, *values) - 0.002, 1.002)
        elif isinstance(values[0], int):
            panel.set_ylim(0, 1.2 * max(values))
            panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def matrix(density: Array, row_sizes: list[int], column_sizes: list[int]) -> Figure:
    """Show a reordered matrix as an image, with lines between its clusters if they are few."""
    figure, (panel,) = _panels(1, 6)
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
