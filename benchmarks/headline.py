"""Time against cost for k-means on the passages: sparklsh, and the fastest single-machine peers."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import Bench, cost, fresh_process, kmeans, table, timed
from sparklsh.arrays import Array

K = 16_384
_OURS: dict[str, dict[str, float]] = {
    "defaults": {},
    "four passes": {"maxIter": 4, "tol": 0.0},
}


class Point(NamedTuple):
    system: str
    setting: str
    seconds: float
    cost: float


def _lloyd(rows: Array) -> Array:
    """Its usual 25 iterations would take the whole case's time twice over."""
    import faiss

    trainer = faiss.Kmeans(rows.shape[1], K, niter=2, max_points_per_centroid=len(rows))
    trainer.train(rows)
    return np.asarray(trainer.centroids)


def _e_means(rows: Array) -> Array:
    from faiss.contrib.e_means import NumpyEmeans

    return NumpyEmeans(rows.shape[1], K, nepochs=2).train(rows)[0]


def _graph(rows: Array) -> Array:
    from rabitqlib import QGKMeans

    trainer = QGKMeans(rows.shape[1], K, niter=10)
    trainer.train(rows)
    return np.asarray(trainer.centroids)


def _hierarchical(rows: Array) -> Array:
    from superkmeans import SuperKMeans

    return SuperKMeans(K, rows.shape[1], hierarchical=True).train(rows)


_PEERS = {
    ("SuperKMeans", "hierarchical"): _hierarchical,
    ("QGKMeans", "ten iterations"): _graph,
    ("faiss e-means", "two epochs"): _e_means,
    ("faiss k-means", "two iterations"): _lloyd,
}


def _trained(train: Callable[[Array], Array], path: Path) -> tuple[Array, float]:
    return timed(train, np.load(path))


def _points(bench: Bench) -> Iterator[Point]:
    rows = bench.passages
    folder = bench.stored("passages", rows)
    paths = {setting: bench.scratch / f"{setting}.npy" for setting in _OURS}
    runs = (kmeans(folder, {"k": K} | _OURS[name], centres=paths[name]) for name in _OURS)
    for setting, facts in zip(_OURS, bench.runs(*runs), strict=True):
        yield Point("sparklsh", setting, facts["seconds"], cost(rows, np.load(paths[setting])))
    for names, train in _PEERS.items():
        # Each brings its own threads and BLAS, which must not meet another's.
        with fresh_process() as pool:
            job = pool.submit(_trained, train, bench.options.cache / "passages.npy")
            centres, seconds = job.result()
        yield Point(*names, seconds, cost(rows, centres))


def draw(points: list[Point], path: Path) -> None:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    panel = figure.subplots()
    for system in dict.fromkeys(point.system for point in points):
        own = [point for point in points if point.system == system]
        colour = "#c2410c" if system == "sparklsh" else "#475569"
        panel.plot([p.seconds for p in own], [p.cost for p in own], "o-", color=colour)
        for point in own:
            label = f"{system}, {point.setting}"
            place = point.seconds, point.cost
            panel.annotate(label, place, (6, 3), textcoords="offset points", color=colour)
    panel.set_xlim(0, 1.4 * max(point.seconds for point in points))
    panel.set_xlabel("seconds on two cores")
    panel.set_ylabel("cost a row")
    panel.set_title(f"k-means on 1M text embeddings at k={K:,}; lower left is better")
    panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def headline(bench: Bench) -> None:
    points: list[Point] = []

    def measured() -> Iterator[Point]:
        for point in _points(bench):
            points.append(point)
            yield point

    table("system, setting, seconds, cost a row", measured())
    draw(points, bench.options.picture)
