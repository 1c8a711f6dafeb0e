"""Whole fits of ten iterations against MLlib, faiss, scikit-learn and SuperKMeans."""

import warnings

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
    mixture_score,
    stages,
    table,
    timed,
)
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.hashing.nearest import nearest

K = 16_384
_SCALED_ROWS = 100_000


def kmeans(bench: Bench) -> None:
    rows = bench.patches
    print("BLAS kernels:", {pool["prefix"]: pool.get("architecture") for pool in threadpool_info()})
    with bench.frame("patches", rows) as frame:
        ours, seconds = timed(LSHKMeans(k=K, initialCenters=rows[:K], **TEN).fit, frame)
        seeded, seeded_seconds = timed(LSHKMeans(k=K, **TEN).fit, frame)
        peer = faiss.Kmeans(64, K, niter=10, max_points_per_centroid=len(rows))
        faiss_seconds = timed(peer.train, rows, init_centroids=rows[:K])[1]
        exact, exact_seconds = timed(
            LSHKMeans(k=K, initialCenters=rows[:K], sampler="exact", **TEN).fit, frame
        )
        tree, tree_seconds = timed(SuperKMeans(K, 64, hierarchical=True).train, rows)
        tree_cost = cost(rows, tree)
        # An iteration's objective is the cost of the centres that the one before it left.
        costs = np.array(
            [record["objective"] for record in seeded.summary.history]
            + [seeded.summary.trainingCost]
        ) / len(rows)
        needed = int(np.argmax(costs < tree_cost)) if costs[-1] < tree_cost else 10
        short, short_seconds = timed(LSHKMeans(k=K, maxIter=needed, tol=0.0).fit, frame)
    slow = mllib.best_run(
        bench, "patches", rows[:_SCALED_ROWS], 60_000, kmeans=True, k=K, maxIter=2
    )
    results = [
        ("sparklsh", seconds, cost(rows, ours.clusterCenters())),
        ("sparklsh, exact", exact_seconds, cost(rows, exact.clusterCenters())),
        ("faiss", faiss_seconds, cost(rows, peer.centroids)),
        (
            f"MLlib ({slow.setting}), scaled",
            mllib.scaled_to_ten(slow, _SCALED_ROWS, len(rows)),
            np.nan,
        ),
        ("sparklsh, own seeding", seeded_seconds, cost(rows, seeded.clusterCenters())),
        (
            f"sparklsh, own seeding, {needed} iterations",
            short_seconds,
            cost(rows, short.clusterCenters()),
        ),
        ("SuperKMeans, hierarchical", tree_seconds, tree_cost),
    ]
    table(
        "system, seconds, times ours, cost a row",
        ((name, s, s / seconds, c) for name, s, c in results),
    )
    print(
        f"\nours: {stages(ours)}; least recall {least_recall(ours):.4f}\nown seeding: "
        f"{stages(seeded)}"
    )
    print(
        "an exact iteration takes "
        f"{iteration_seconds(exact) / iteration_seconds(ours):.1f} times ours"
    )
    before = sum(seeded._totals.seconds[stage] for stage in ("packing", "sampling", "seeding"))
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    panel = figure.subplots()
    panel.plot(
        before + np.cumsum([0] + [r["seconds"] for r in seeded.summary.history]),
        costs,
        marker=".",
        label="sparklsh, after each iteration",
    )
    for place, marker in ((6, "s"), (2, "^"), (1, "v")):
        panel.plot(*results[place][1:], marker, label=results[place][0])
    panel.set(
        xscale="log", xlabel="seconds", ylabel="cost a row", title="k-means, 1M patches, k=16,384"
    )
    panel.legend()
    bench.save(figure, "cost-against-time.png")


def mixture(bench: Bench) -> None:
    rows, unseen, k = bench.patches, workloads.patches(bench.options.images, 100_000, seed=1), 256
    with bench.frame("patches", rows) as frame:
        fits = [
            timed(LSHGaussianMixture(k=k, initialCenters=rows[:k], sampler=name, **TEN).fit, frame)
            for name in ("auto", "exact")
        ]
    (ours, seconds), (exact, _) = fits
    results = [
        (name, s, mixture_score(rows, model), mixture_score(unseen, model))
        for name, (model, s) in zip(("sparklsh", "sparklsh, exact"), fits, strict=True)
    ]
    slow = mllib.best_run(
        bench, "patches", rows[: _SCALED_ROWS // 2], 10_000, kmeans=False, k=k, maxIter=2
    )
    results.append(
        (
            f"MLlib ({slow.setting}), scaled",
            mllib.scaled_to_ten(slow, _SCALED_ROWS // 2, len(rows)),
            np.nan,
            np.nan,
        )
    )
    part, start = (
        rows[: _SCALED_ROWS // 4],
        {
            "weights_init": np.full(k, 1 / k),
            "means_init": rows[:k],
            "precisions_init": np.tile(30 * np.eye(64, dtype=np.float32), (k, 1, 1)),
        },
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it rightly says that it has not converged
        one, three = (
            timed(GaussianMixture(k, max_iter=steps, tol=0, reg_covar=1e-5, **start).fit, part)[1]
            for steps in (1, 3)
        )
    results.append(
        (
            "scikit-learn, scaled",
            (one + 4.5 * (three - one)) * len(rows) / len(part),
            np.nan,
            np.nan,
        )
    )
    table(
        "system, seconds, times ours, log-likelihood a row, on held-out rows",
        ((name, s, s / seconds, f"{a:.3f}", f"{b:.3f}") for name, s, a, b in results),
    )
    print(f"\nours: {stages(ours)}; least recall {least_recall(ours):.4f}")
    print(
        "an exact iteration takes "
        f"{iteration_seconds(exact) / iteration_seconds(ours):.1f} times ours"
    )


def images(bench: Bench) -> None:
    rows, k, results = workloads.images(bench.options.images), 2048, []
    for measure in ("euclidean", "cosine"):
        with bench.frame("images", rows) as frame:
            fitter = LSHKMeans(k=k, initialCenters=rows[:k], distanceMeasure=measure, **TEN)
            (ours, seconds), (exact, exact_seconds) = (
                timed(fitter.fit, frame),
                timed(fitter.setSampler("exact").fit, frame),
            )
        slow = mllib.best_run(
            bench, "images", rows, 20_000, kmeans=True, k=k, maxIter=10, distanceMeasure=measure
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
        means, means_seconds = timed(LSHKMeans(k=16, **TEN).fit, frame)
        mixed, mixed_seconds = timed(LSHGaussianMixture(k=16, **TEN).fit, frame)
    slow_means = mllib.best_run(bench, "patches", rows, 250_000, kmeans=True, k=16, maxIter=10)
    slow_mixed = mllib.best_run(bench, "patches", rows, 10_000, kmeans=False, k=16, maxIter=10)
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
    slow = mllib.transform_seconds(bench, "unseen", unseen[:30_000], K) * len(unseen) / 30_000
    table(
        "our seconds, MLlib's (scaled), times ours, agreement with exact",
        [(seconds, slow, slow / seconds, float(agreement))],
    )
