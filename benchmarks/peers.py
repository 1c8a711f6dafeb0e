"""Whole fits of ten iterations against MLlib, faiss, scikit-learn and SuperKMeans."""

import warnings
from functools import partial
from typing import Any

import faiss
import numpy as np
from matplotlib.figure import Figure
from pyspark.ml.functions import vector_to_array
from sklearn.mixture import GaussianMixture
from superkmeans import SuperKMeans
from threadpoolctl import threadpool_info

from benchmarks import mllib, workloads
from benchmarks.harness import (
    TEN,
    Bench,
    cost,
    iteration_seconds,
    least_recall,
    log_likelihood,
    median_fit,
    mixture_score,
    stages,
    table,
    timed,
)
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.arrays import Array
from sparklsh.search.nearest import nearest

K = 16_384

Result = tuple[str, float, float | None]  # a system, its seconds and its cost a row


def kmeans(bench: Bench) -> None:
    rows = bench.patches
    print("BLAS kernels:", {pool["prefix"]: pool.get("architecture") for pool in threadpool_info()})
    fitter = LSHKMeans(k=K, initialCenters=rows[:K], **TEN)
    with bench.frame("patches", rows) as frame:
        ours, seconds = median_fit(fitter, frame)
        peer = faiss.Kmeans(64, K, niter=10, max_points_per_centroid=len(rows))
        faiss_seconds = timed(peer.train, rows, init_centroids=rows[:K])[1]
        seeded, seeded_seconds = median_fit(LSHKMeans(k=K, **TEN), frame)
        exact, exact_seconds = timed(fitter.setSampler("exact").fit, frame)
        tree, tree_seconds = timed(SuperKMeans(K, 64, hierarchical=True).train, rows)
        tree_cost, costs = cost(rows, tree), _costs_by_iteration(seeded)
        needed = int(np.argmax(costs < tree_cost)) if costs[-1] < tree_cost else 10
        short, short_seconds = median_fit(LSHKMeans(k=K, maxIter=needed, tol=0.0), frame)
    slow = mllib.best_run(bench, "patches", rows, 60_000, kmeans=True, k=K, maxIter=1)
    others: list[Result] = [
        ("SuperKMeans, hierarchical", tree_seconds, tree_cost),
        ("faiss", faiss_seconds, cost(rows, peer.centroids)),
        ("sparklsh, exact", exact_seconds, cost(rows, exact.clusterCenters())),
    ]
    results: list[Result] = [
        ("sparklsh", seconds, cost(rows, ours.clusterCenters())),
        ("sparklsh, own seeding", seeded_seconds, cost(rows, seeded.clusterCenters())),
        (f"the same, maxIter={needed}", short_seconds, cost(rows, short.clusterCenters())),
        *others,
        (f"MLlib ({slow.setting}), scaled", slow.scaled_from_one, None),
    ]
    header = "system, seconds, times ours, cost a row"
    table(header, ((name, s, s / seconds, c) for name, s, c in results))
    _explain(ours, exact)
    print(f"own seeding: {stages(seeded)}")
    bench.save(_cost_against_time(seeded, others), "cost-against-time.png")


def _costs_by_iteration(model: Any) -> Array:
    """An iteration's objective is the cost of the centres that the one before it left."""
    totals = [record["objective"] for record in model.summary.history]
    return np.array([*totals, model.summary.trainingCost]) / model.summary.rows


def _explain(ours: Any, exact: Any) -> None:
    ratio = iteration_seconds(exact) / iteration_seconds(ours)
    print(f"\nours: {stages(ours)}; least recall {least_recall(ours):.4f}")
    print(f"an exact iteration takes {ratio:.1f} times ours")


def _cost_against_time(seeded: Any, others: list[Result]) -> Figure:
    before = sum(seeded._totals.seconds[stage] for stage in ("packing", "sampling", "seeding"))
    times = before + np.cumsum([0] + [record["seconds"] for record in seeded.summary.history])
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    panel = figure.subplots()
    panel.plot(
        times, _costs_by_iteration(seeded), marker=".", label="sparklsh, after each iteration"
    )
    for (name, seconds, value), marker in zip(others, "s^v", strict=True):
        panel.plot(seconds, np.float64(value), marker, label=name)
    panel.set(
        xscale="log", xlabel="seconds", ylabel="cost a row", title="k-means, 1M patches, k=16,384"
    )
    panel.legend()
    return figure


def mixture(bench: Bench) -> None:
    rows, unseen, k = bench.patches, workloads.patches(bench.options.images, 100_000, seed=1), 256
    fitter = LSHGaussianMixture(k=k, initialCenters=rows[:k], **TEN)
    with bench.frame("patches", rows) as frame:
        ours, seconds = median_fit(fitter, frame)
        exact, exact_seconds = timed(fitter.setSampler("exact").fit, frame)
    results: list[tuple[str, float, str | None, str | None]] = [
        (name, s, f"{mixture_score(rows, model):.3f}", f"{mixture_score(unseen, model):.3f}")
        for name, s, model in (
            ("sparklsh", seconds, ours),
            ("sparklsh, exact", exact_seconds, exact),
        )
    ]
    _explain(ours, exact)
    results.append(("scikit-learn, scaled", _scikit_learn_seconds(rows, k), None, None))
    slow = mllib.best_run(bench, "patches", rows, 10_000, kmeans=False, k=k, maxIter=1)
    results.append((f"MLlib ({slow.setting}), scaled", slow.scaled_from_one, None, None))
    table(
        "system, seconds, times ours, log-likelihood a row, on held-out rows",
        ((name, s, s / seconds, *scores) for name, s, *scores in results),
    )


def _scikit_learn_seconds(rows: Array, k: int) -> float:
    """For ten iterations, from a fit of one: that is an E step, an M step and a last E step."""
    precisions = np.tile(30 * np.eye(rows.shape[1], dtype=np.float32), (k, 1, 1))
    start = {
        "weights_init": np.full(k, 1 / k),
        "means_init": rows[:k],
        "precisions_init": precisions,
    }
    peer, steps = GaussianMixture(k, max_iter=1, tol=0, reg_covar=1e-5, **start), dict[str, float]()

    def clocked(name: str, step: Any, *arguments: Any, **keywords: Any) -> Any:
        result, steps[name] = timed(step, *arguments, **keywords)
        return result

    for name in ("_e_step", "_m_step"):
        setattr(peer, name, partial(clocked, name, getattr(peer, name)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it rightly says that it has not converged
        seconds = timed(peer.fit, rows)[1]
    return seconds + 9 * sum(steps.values())


def images(bench: Bench) -> None:
    rows, k, results = workloads.images(bench.options.images), 2048, []
    for measure in ("euclidean", "cosine"):
        with bench.frame("images", rows) as frame:
            fitter = LSHKMeans(k=k, initialCenters=rows[:k], distanceMeasure=measure, **TEN)
            ours, seconds = median_fit(fitter, frame)
            exact, exact_seconds = median_fit(fitter.setSampler("exact"), frame)
        slow = mllib.best_run(
            bench, "images", rows, 10_000, kmeans=True, k=k, maxIter=10, distanceMeasure=measure
        )
        systems = [
            ("sparklsh", seconds, ours.clusterCenters()),
            ("sparklsh, exact", exact_seconds, exact.clusterCenters()),
            (f"MLlib ({slow.setting})", slow.seconds, slow.parameters),
        ]
        results += [
            (measure, name, s, s / seconds, cost(rows, centres, measure == "cosine"))
            for name, s, centres in systems
        ]
    table("distance, system, seconds, times ours, cost a row", results)


def small_k(bench: Bench) -> None:
    rows = bench.patches
    with bench.frame("patches", rows) as frame:
        means, means_seconds = median_fit(LSHKMeans(k=16, **TEN), frame)
        mixed, mixed_seconds = median_fit(LSHGaussianMixture(k=16, **TEN), frame)
    slow_means = mllib.best_run(bench, "patches", rows, 250_000, kmeans=True, k=16, maxIter=10)
    slow_mixed = mllib.best_run(bench, "patches", rows, 40_000, kmeans=False, k=16, maxIter=10)
    table(
        "algorithm, our seconds, MLlib's, times ours, our objective, MLlib's",
        [
            (
                f"k-means ({slow_means.setting})",
                means_seconds,
                slow_means.seconds,
                slow_means.seconds / means_seconds,
                cost(rows, means.clusterCenters()),
                cost(rows, slow_means.parameters),
            ),
            (
                f"mixture ({slow_mixed.setting})",
                mixed_seconds,
                slow_mixed.seconds,
                slow_mixed.seconds / mixed_seconds,
                mixture_score(rows, mixed),
                log_likelihood(rows, *slow_mixed.parameters),
            ),
        ],
    )


def transform(bench: Bench) -> None:
    with bench.frame("patches", bench.patches) as frame:
        model = LSHKMeans(k=K, **TEN).fit(frame)
    unseen = workloads.patches(bench.options.images, 1_000_000, seed=1)
    with bench.frame("unseen", unseen) as frame:
        seconds = timed(model.transform(frame).selectExpr("sum(prediction)").collect)[1]
        found = (
            model.transform(frame)
            .limit(100_000)
            .select(vector_to_array(frame.features).alias("row"), "prediction")
            .toPandas()
        )
    agreement = np.mean(
        nearest(np.stack(found.row), np.array(model.clusterCenters()))[0] == found.prediction
    )
    slow = mllib.transform_seconds(bench, "unseen", unseen, K)
    table(
        "our seconds, MLlib's, times ours, agreement with exact",
        [(seconds, slow, slow / seconds, float(agreement))],
    )
