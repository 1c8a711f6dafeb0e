"""Time against cost for k-means on the passages: sparklsh, and the fastest single-machine peers."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import curve, quality
from benchmarks.curve import Point
from benchmarks.harness import Bench, cost, fresh_process, table, timed
from benchmarks.processor import instruction_set
from sparklsh.arrays import Array

Train = Callable[[Array, int], Array]

# The defaults go first, so that they follow the warm-up as an earlier release's do. They run twice,
# since Java is still compiling Spark's code during a session's first large fit.
_AGAIN = "defaults again"
_OURS: dict[str, dict[str, Any]] = {
    "defaults": {},
    _AGAIN: {},
    "one pass": {"maxIter": 1},
    "four passes": {"maxIter": 4, "tol": 0.0},
}
_WARM_ROWS, _WARM_K = 20_000, 256  # enough to load a peer's libraries and start its threads


def _lloyd(rows: Array, k: int) -> Array:
    """Its usual 25 iterations would take the whole case's time twice over."""
    import faiss

    trainer = faiss.Kmeans(rows.shape[1], k, niter=2, max_points_per_centroid=len(rows))
    trainer.train(rows)
    return np.asarray(trainer.centroids)


def _e_means(rows: Array, k: int) -> Array:
    from faiss.contrib.e_means import NumpyEmeans

    return NumpyEmeans(rows.shape[1], k, nepochs=2).train(rows)[0]


def _graph(rows: Array, k: int) -> Array:
    from rabitqlib import QGKMeans

    trainer = QGKMeans(rows.shape[1], k, niter=10)
    trainer.train(rows)
    return np.asarray(trainer.centroids)


def _hierarchical(quantizer: str, refinements: int, rows: Array, k: int) -> Array:
    from superkmeans import SuperKMeans

    trainer = SuperKMeans(
        k,
        rows.shape[1],
        hierarchical=True,
        quantizer=quantizer,
        iters_refinement=refinements,
        full_precision_final_centroids=True,  # it lowers rabitq's cost, in about the same time
    )
    return trainer.train(rows)


_PEERS: dict[str, dict[str, Train]] = {
    "SuperKMeans-f32": {
        "f32": partial(_hierarchical, "f32", 0),
        "f32 refined": partial(_hierarchical, "f32", 1),
    },
    "SuperKMeans-sq8": {
        "sq8": partial(_hierarchical, "sq8", 0),
        "sq8 refined": partial(_hierarchical, "sq8", 1),
    },
    "SuperKMeans-rabitq": {"rabitq": partial(_hierarchical, "rabitq", 0)},
    "QGKMeans": {"ten iterations": _graph},
    "faiss-e-means": {"two epochs": _e_means},
    "faiss-k-means": {"two iterations": _lloyd},
}


def _trained(train: Train, path: Path, k: int) -> tuple[Array, float]:
    rows = np.load(path)
    train(rows[:_WARM_ROWS], _WARM_K)
    return timed(train, rows, k)


def _peer_points(bench: Bench, system: str, processor: str) -> Iterator[Point]:
    rows, path, k = bench.passages, bench.options.cache / "passages.npy", bench.k(quality.K)
    for setting, train in _PEERS[system].items():
        # Each brings its own threads and BLAS, which must not meet another's.
        with fresh_process() as pool:
            centres, seconds = pool.submit(_trained, train, path, k).result()
        yield Point(system, setting, k, processor, seconds, None, cost(rows, centres))


def _our_fits(bench: Bench, results: Path, processor: str) -> Iterator[quality.Fit]:
    """Keep the points of this checkout. An earlier release runs only its defaults."""
    k = bench.k(quality.K)
    fits = quality.measure(bench, "passages", k, list(_OURS.values()), None)
    for setting, fit in zip(_OURS, fits, strict=True):
        times = fit.seconds, fit.both_seconds
        if setting != _AGAIN:
            curve.keep(Point(curve.OURS, setting, k, processor, *times, fit.cost), results)
        yield fit
    if release := bench.options.release:
        yield from quality.measure(bench, "passages", k, [{}, {}], release)


def headline(bench: Bench) -> None:
    picture, systems = bench.options.picture, bench.options.systems
    results = picture.with_suffix(".csv")
    processor = instruction_set()

    def measured(peers: list[str]) -> Iterator[tuple[Any, ...]]:
        for system in peers:
            for point in _peer_points(bench, system, processor):
                curve.keep(point, results)
                yield point.system, point.setting, point.seconds, point.cost

    if curve.OURS in systems:
        quality.show(_our_fits(bench, results, processor))
    if peers := [system for system in systems if system != curve.OURS]:
        table("system, setting, seconds, cost a row", measured(peers))
    curve.draw([point for point in curve.read(results) if point.k == bench.k(quality.K)], picture)
