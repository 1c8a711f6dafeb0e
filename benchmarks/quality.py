"""k-means: the time to a peer's cost, each system with its own start and method."""

from typing import Any

import numpy as np

from benchmarks.harness import Bench, cost, kmeans, table, timed
from sparklsh.arrays import Array, spans

K = 16_384
_TIMED_ROWS = 100_000
_HEADER = "system, seconds, with no job running, jobs, worker MiB, cost a row"


def _ours(
    bench: Bench, name: str, k: int, fits: list[dict[str, Any]], release: str | None = None
) -> list[tuple]:
    rows, paths = getattr(bench, name), [bench.scratch / f"{n}.npy" for n in range(len(fits))]
    folder = bench.stored(name, rows)
    runs = (
        kmeans(folder, {"k": k} | fit, centres=path) for fit, path in zip(fits, paths, strict=True)
    )
    return [
        (
            f"{release or 'sparklsh'} {fit}",
            *(facts[n] for n in ("seconds", "idle", "jobs", "worker")),
            cost(rows, np.load(path)),
        )
        for fit, path, facts in zip(fits, paths, bench.runs(*runs, release=release), strict=True)
    ]


def _with_release(bench: Bench, name: str, k: int, fits: list[dict[str, Any]]) -> list[tuple]:
    earlier = (
        _ours(bench, name, k, fits[:1], bench.options.release) if bench.options.release else []
    )
    return _ours(bench, name, k, fits) + earlier


def _products(rows: Array, centres: Array) -> None:
    halves = (centres**2).sum(axis=1) / 2
    for span in spans(len(rows), 256):
        (halves - rows[span] @ centres.T).argmin(axis=1)


def passages(bench: Bench) -> None:
    table(_HEADER, _with_release(bench, "passages", K, [{"maxIter": 3}, {}, {"maxIter": 1}]))


def passages_peers(bench: Bench) -> None:
    from faiss.contrib.e_means import NumpyEmeans
    from rabitqlib import QGKMeans

    rows = np.array(bench.passages)
    graph = QGKMeans(rows.shape[1], K, niter=10)
    found: list[tuple] = [("QGKMeans", timed(graph.train, rows)[1], cost(rows, graph.centroids))]
    (centres, _), seconds = timed(NumpyEmeans(rows.shape[1], K, nepochs=2).train, rows)
    found.append(("faiss e-means, two epochs", seconds, cost(rows, centres)))
    seconds = timed(_products, rows[-_TIMED_ROWS:], rows[:K])[1] * 10 * len(rows) / _TIMED_ROWS
    table(
        "system, seconds, cost a row",
        [*found, ("ten exact passes in NumPy, scaled", seconds, None)],
    )


def patches(bench: Bench) -> None:
    table(_HEADER, _with_release(bench, "patches", K, [{"maxIter": 4}]))


def small_k(bench: Bench) -> None:
    """Twice, since so short a time is noisy."""
    run = kmeans(bench.stored("patches", bench.patches), {"k": 16, "maxIter": 10, "tol": 0.0})
    found = {
        release: bench.runs(run, run, release=release) for release in {None, bench.options.release}
    }
    table(
        "release, seconds, cost a row",
        (
            (release or "this", f["seconds"], f["objective"])
            for release in found
            for f in found[release]
        ),
    )


def without_numba(bench: Bench) -> None:
    """Run it by itself: `python -m benchmarks` then hides Numba from the driver and executors."""
    table(_HEADER, _ours(bench, "passages", K, [{"maxIter": 3}]))
