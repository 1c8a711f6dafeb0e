"""How well k is inferred."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

from benchmarks import workloads
from benchmarks.harness import Bench, table, timed
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.arrays import Array
from sparklsh.fitting.rows.blocks import Block
from sparklsh.fitting.rows.data import MemoryData
from sparklsh.fitting.fitted import Fitted
from sparklsh.fitting.loop import fit

_PEER_ROWS = 20_000


def _labels(fitted: Fitted, rows: Array, kmeans: bool) -> Array:
    return fitted.assign(rows, "nearest" if kmeans else "best")[0].labels


def inference(bench: Bench) -> None:
    """Each CSV in --data has feature columns and `label`. Our ARI is the least of three seeds.

    The estimators' defaults run on the in-memory twin, which gives Spark's labels without its
    overhead on tables this small.
    """

    def ours(estimator: Any, rows: Array, truth: Array) -> tuple[str, float]:
        fits = [
            fit(MemoryData(Block.of(rows)), estimator(seed=seed)._settings())[0]
            for seed in range(3)
        ]
        scores = [
            adjusted_rand_score(truth, _labels(f, rows, estimator is LSHKMeans)) for f in fits
        ]
        return " ".join(str(f.components.k) for f in fits), round(min(scores), 3)

    def row(path: Path) -> tuple[Any, ...]:
        data = pd.read_csv(path)
        truth, rows = data.pop("label").to_numpy(), data.to_numpy(np.float64)
        k, part, part_truth = len(set(truth)), rows[:_PEER_ROWS], truth[:_PEER_ROWS]
        told = KMeans(k, n_init=10, random_state=0).fit_predict(part)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            bayes = BayesianGaussianMixture(
                n_components=max(20, 2 * k), max_iter=200, random_state=0
            ).fit_predict(part)
        peers = (
            round(adjusted_rand_score(part_truth, told), 3),
            len(set(bayes)),
            round(adjusted_rand_score(part_truth, bayes), 3),
        )
        return (
            path.name.split(".")[0],
            k,
            *ours(LSHGaussianMixture, rows, truth),
            *ours(LSHKMeans, rows, truth),
            *peers,
        )

    header = "set, classes, mixture k, ARI, k-means k, ARI, told k ARI, Bayesian mixture k, ARI"
    table(header, map(row, sorted(bench.options.data.glob("*.csv*"))))


def many_clusters(bench: Bench) -> None:
    rows, truth = workloads.separated(1_000_000, 2000, 32)

    def row(estimator: Any) -> tuple[Any, ...]:
        (told, told_seconds), (found, seconds) = (
            timed(estimator(k=k).fit, frame) for k in (2000, None)
        )
        scores = (
            adjusted_rand_score(truth, _labels(m._fitted, rows, estimator is LSHKMeans))
            for m in (found, told)
        )
        return (
            estimator.__name__,
            found.summary.k,
            *scores,
            seconds,
            told_seconds,
            seconds / told_seconds,
        )

    with bench.frame("separated", rows) as frame:
        table(
            "estimator, k found, ARI, ARI told k, seconds, seconds told k, ratio",
            map(row, (LSHKMeans, LSHGaussianMixture)),
        )
