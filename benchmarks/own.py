"""sparklsh against itself: samplers and seeding."""

import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from sklearn.cluster import kmeans_plusplus

from benchmarks import workloads
from benchmarks.harness import (
    TEN,
    Bench,
    cost,
    table,
    timed,
)
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.arrays import Array
from sparklsh.errors import InputError


def seeding(bench: Bench) -> None:
    """Smaller than the headline case, at which scikit-learn's k-means++ alone takes too long."""

    def compare(name: str, rows: Array, k: int) -> Iterator[tuple[Any, ...]]:
        (start, _), start_seconds = timed(kmeans_plusplus, rows, k, random_state=0)
        with bench.frame(name, rows) as frame:
            ours = LSHKMeans(k=k, **TEN).fit(frame)
            theirs = LSHKMeans(k=k, initialCenters=start, **TEN).fit(frame)
        yield name, "ours", ours._totals.seconds["seeding"], cost(rows, ours.clusterCenters())
        yield name, "greedy k-means++", start_seconds, cost(rows, theirs.clusterCenters())

    table(
        "rows, start, seconds, cost a row after ten iterations",
        chain(
            compare("patches", bench.patches[:125_000], 2048),
            compare("separated", workloads.separated(250_000, 1000, 32)[0], 1000),
        ),
    )


def samplers(bench: Bench) -> None:
    """The median of three passes that draw, from a model that has had a few iterations."""

    def passes(name: str, rows: Any, estimator: Any, k: int, names: tuple[str, ...]) -> Any:
        with bench.frame(name, rows) as frame, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = estimator(k=k, maxIter=3).fit(frame)
            for sampler in names:
                fitter = estimator(
                    k=k,
                    initialModel=start,
                    assignment="sample",
                    sampler=sampler,
                    maxIter=4,
                    tol=0.0,
                )
                try:
                    draws = fitter.fit(frame).summary.history[:3]
                    seconds: Any = float(np.median([record["seconds"] for record in draws]))
                except InputError:
                    seconds = "refused"
                yield (
                    f"{len(rows):,} x {rows.shape[1]}, {estimator.__name__}, k={k}",
                    sampler,
                    seconds,
                )

    header, low = "work, sampler, seconds a pass", workloads.separated(30_000, 200, 3)[0]
    table(
        header,
        passes(
            "patches",
            bench.patches,
            LSHGaussianMixture,
            256,
            ("exact", "buckets", "bounds", "collisions"),
        ),
    )
    table(
        header,
        passes("low", low, LSHGaussianMixture, 200, ("exact", "buckets", "bounds", "collisions")),
    )
    table(header, passes("low", low, LSHKMeans, 200, ("exact", "buckets", "tables")))
