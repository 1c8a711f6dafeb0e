"""The same work as MLlib and scikit-learn: ten iterations."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from pyspark.ml import clustering
from sklearn.mixture import GaussianMixture

from benchmarks import mllib, workloads
from benchmarks.harness import TEN, Bench, table, timed
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.arrays import Array


def against_mllib(bench: Bench) -> None:
    """On patches as Vectors. MLlib's large fits are scaled from one iteration."""
    rows = bench.patches

    def row(kmeans: bool, k: int, trial_rows: int) -> tuple[Any, ...]:
        with bench.frame("patches", rows, as_vectors=True) as frame:
            seconds = timed((LSHKMeans if kmeans else LSHGaussianMixture)(k=k, **TEN).fit, frame)[1]
        slow = mllib.best_run(
            bench, "patches", rows, trial_rows, kmeans=kmeans, k=k, maxIter=10 if k == 16 else 1
        )
        theirs = slow.seconds if k == 16 else slow.scaled_from_one
        return "k-means" if kmeans else "mixture", k, seconds, theirs, slow.setting

    cases = (True, 16, 250_000), (False, 16, 40_000), (True, 16_384, 60_000), (False, 256, 10_000)
    table("algorithm, k, seconds, MLlib's, its best setting", (row(*case) for case in cases))
    print(f"scikit-learn's mixture, k=256, scaled: {_scikit_learn_seconds(rows, 256):.0f} s")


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
