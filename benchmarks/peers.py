"""The same work as MLlib: ten iterations."""

from typing import Any

import numpy as np
from pyspark.ml import clustering

from benchmarks import mllib, workloads
from benchmarks.harness import TEN, Bench, table, timed
from sparklsh import LSHGaussianMixture, LSHKMeans


def against_mllib(bench: Bench) -> None:
    """On patches as Vectors. MLlib's fits are scaled from one iteration."""
    rows = bench.patches[:250_000]

    def row(kmeans: bool, k: int, trial_rows: int) -> tuple[Any, ...]:
        with bench.frame("patches", rows, as_vectors=True) as frame:
            estimator = (LSHKMeans if kmeans else LSHGaussianMixture)(k=k, **TEN)
            model, seconds = timed(estimator.fit, frame)
            both = seconds + timed(lambda: model.summary.clusterSizes)[1]
        slow = mllib.best_run(bench, "patches", rows, trial_rows, kmeans=kmeans, k=k, maxIter=1)
        theirs = slow.scaled_from_one
        return "k-means" if kmeans else "mixture", k, seconds, both, theirs, slow.setting

    cases = (True, 4096, 20_000), (False, 64, 5000)
    header = "algorithm, k, seconds, with the summary, MLlib's, its best setting"
    table(header, (row(*case) for case in cases))


def small_table(bench: Bench) -> None:
    """The median of seven warm fits of 300 rows."""
    rows = workloads.separated(300, 3, 4)[0]
    with bench.frame("small", rows, as_vectors=True) as frame:

        def seconds(estimator: Any) -> float:
            return float(np.median([timed(estimator.fit, frame)[1] for _ in range(9)][2:]))

        pairs = (LSHKMeans, clustering.KMeans), (LSHGaussianMixture, clustering.GaussianMixture)
        table(
            "estimator, seconds, k inferred, MLlib's",
            ((a.__name__, seconds(a(k=3)), seconds(a()), seconds(b(k=3))) for a, b in pairs),
        )
