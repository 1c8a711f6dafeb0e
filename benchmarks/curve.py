"""The headline's points, the file that keeps them, and their picture."""

from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

OURS = "sparklsh"
_STYLES = {
    OURS: ("#c2410c", "o"),
    "SuperKMeans-f32": ("#1d4ed8", "s"),
    "SuperKMeans-sq8": ("#0891b2", "P"),
    "SuperKMeans-rabitq": ("#1e3a8a", "X"),
    "QGKMeans": ("#047857", "D"),
    "faiss-e-means": ("#7e22ce", "^"),
    "faiss-k-means": ("#475569", "v"),
}
# Our second curve lies right of our first, and sq8's points can all but cover those of f32.
_LABELLED_LEFT = {OURS, "SuperKMeans-f32"}
_GAP = 6  # between a mark and its label, in points


class Point(NamedTuple):
    system: str
    setting: str
    k: int
    processor: str
    seconds: float
    with_summary: float | None  # the peers have none
    cost: float


def read(path: Path) -> list[Point]:
    return [Point(*row) for row in pd.read_csv(path).values] if path.exists() else []


def keep(point: Point, path: Path) -> None:
    """Add the point to the file, in place of an earlier run of the same work."""
    points = pd.DataFrame([*read(path), point])
    latest = points.drop_duplicates(["system", "setting", "k"], keep="last")
    latest.to_csv(path, index=False, float_format="%.5g")


def _plot(panel: Axes, points: list[Point], name: str) -> None:
    """Draw one system's points, which are in order of time."""
    system = points[0].system
    colour, marker = _STYLES[system]
    costs = [point.cost for point in points]
    seconds = [point.seconds for point in points]
    panel.plot(seconds, costs, color=colour, marker=marker, linewidth=1.2, label=name)
    if system == OURS:
        later = np.array([point.with_summary for point in points])
        panel.plot(later, costs, "o:", color=colour, mfc="white", label="with its summary read")
    is_left = system in _LABELLED_LEFT
    for point in points:
        panel.annotate(
            point.setting,
            (point.seconds, point.cost),
            (-_GAP, -_GAP / 2) if is_left else (_GAP, _GAP / 2),
            textcoords="offset points",
            horizontalalignment="right" if is_left else "left",
            verticalalignment="top" if is_left else "bottom",
            color=colour,
            fontsize=9,
        )


def draw(points: list[Point], path: Path) -> None:
    if not points:
        raise SystemExit(f"no points are kept for {path}; name some --systems")
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    panel = figure.subplots()
    processors = {point.processor for point in points}
    for system in _STYLES:
        if own := sorted((p for p in points if p.system == system), key=attrgetter("seconds")):
            _plot(panel, own, f"{system} ({own[0].processor})" if len(processors) > 1 else system)
    panel.set_xscale("log")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_minor_locator(NullLocator())
    panel.xaxis.set_major_formatter("{x:g}")
    panel.margins(x=0.17, y=0.08)  # for the labels
    panel.set_xlabel(f"seconds on two cores with {' or '.join(sorted(processors))}, log scale")
    panel.set_ylabel("cost a row")
    panel.set_title(f"k-means on 1M text embeddings at k={points[0].k:,}; lower left is better")
    figure.legend(frameon=False, loc="outside lower center", ncols=4, fontsize=9)
    panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
