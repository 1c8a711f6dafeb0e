"""Time to a peer's cost, each system with its own start and method: the headline."""

from collections.abc import Callable
from functools import partial
from typing import Any

import faiss
import numpy as np
from rabitqlib import QGKMeans
from superkmeans import SuperKMeans
from threadpoolctl import threadpool_info

from benchmarks.harness import Bench, cost, least_recall, stages, table, timed
from sparklsh import LSHKMeans
from sparklsh.arrays import Array, spans

K = 16_384
_TIMED_ROWS = 100_000

Result = tuple[str, float, float | None]  # a system, its seconds and its cost a row


def _ours(frame: Any, rows: Array, k: int, **params: Any) -> Result:
    model, seconds = timed(LSHKMeans(k=k, **params).fit, frame)
    name = f"sparklsh, {', '.join(f'{n}={v}' for n, v in params.items()) or 'defaults'}"
    summary = model.summary
    print(
        f"{name}: {summary.sampler}, {summary.numIter} passes, least recall "
        f"{least_recall(model):.4f}; {stages(model)}",
        flush=True,
    )
    return name, seconds, cost(rows, model.clusterCenters())


def _products(rows: Array, centres: Array) -> None:
    halves = (centres**2).sum(axis=1) / 2
    for span in spans(len(rows), 256):
        (halves - rows[span] @ centres.T).argmin(axis=1)


def _faiss(bench: Bench, name: str, rows: Array, k: int) -> list[Result]:
    """Ten iterations; and ten passes of NumPy, in case faiss's kernels suit this processor ill."""
    print("BLAS kernels:", {pool["prefix"]: pool.get("architecture") for pool in threadpool_info()})
    some = rows[-_TIMED_ROWS:]
    scale, peer = 10 * len(rows) / len(some), partial(faiss.Kmeans, rows.shape[1], k)
    products: Result = "ten NumPy passes, scaled", scale * timed(_products, some, rows[:k])[1], None
    one = timed(peer(niter=1, min_points_per_centroid=1).train, some)[1]
    if scale * one > bench.options.patience:
        # The same algorithm from a like start gives the cost that faiss would reach.
        lloyd = {"initialCenters": rows[:k], "maxIter": 10, "tol": 0.0, "targetRecall": 0.998}
        with bench.frame(name, rows) as frame:
            centres = LSHKMeans(k=k, **lloyd).fit(frame).clusterCenters()
        return [("faiss, scaled", scale * one, cost(rows, centres)), products]
    whole = peer(niter=10, max_points_per_centroid=len(rows), min_points_per_centroid=1)
    seconds = timed(whole.train, rows)[1]
    return [("faiss", seconds, cost(rows, whole.centroids)), products]


def _others(rows: Array, k: int) -> list[Result]:
    graph = QGKMeans(rows.shape[1], k, niter=10)
    graph_seconds = timed(graph.train, rows)[1]
    tree, tree_seconds = timed(SuperKMeans(k, rows.shape[1], hierarchical=True).train, rows)
    return [
        ("QGKMeans", graph_seconds, cost(rows, graph.centroids)),
        ("SuperKMeans, hierarchical", tree_seconds, cost(rows, tree)),
    ]


def _compare(
    bench: Bench, name: str, k: int, fits: list[dict[str, Any]], more: Callable = lambda *_: []
) -> None:
    rows = getattr(bench, name)
    with bench.frame(name, rows) as frame:
        results = [_ours(frame, rows, k, **params) for params in fits]
    results += more(rows, k) + _faiss(bench, name, rows, k)
    table(
        "system, seconds, times the first, cost a row",
        ((n, s, s / results[0][1], c) for n, s, c in results),
    )


def passages(bench: Bench) -> None:
    _compare(bench, "passages", K, [{"maxIter": 3}, {}, {"maxIter": 1}], _others)


def phrases(bench: Bench) -> None:
    _compare(bench, "phrases", 8192, [{"maxIter": 3}])


def patches(bench: Bench) -> None:
    _compare(bench, "patches", K, [{"maxIter": 4}])


def without_numba(bench: Bench) -> None:
    """Run it by itself: `python -m benchmarks` then hides Numba from the driver and executors."""
    with bench.frame("passages", bench.passages) as frame:
        table("system, seconds, cost a row", [_ours(frame, bench.passages, K, maxIter=3)])


def transform(bench: Bench) -> None:
    """Of passages that the fit never saw."""
    training, fresh = np.split(bench.passages, [-250_000])
    with bench.frame("training", training) as frame:
        model = LSHKMeans(k=K, maxIter=2).fit(frame)
    with bench.frame("fresh", fresh) as frame:
        (found, seconds), (exact, exact_seconds) = (
            timed(model.setSampler(name).transform(frame).select("prediction").toPandas)
            for name in ("auto", "exact")
        )
    agreement = float(np.mean(found.prediction == exact.prediction))
    table(
        "seconds, exact, times ours, agreement",
        [(seconds, exact_seconds, exact_seconds / seconds, agreement)],
    )
