"""How well k is inferred."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from evoc import EVoC
from sklearn import datasets
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from benchmarks import embedding, workloads
from benchmarks.harness import Bench, table, timed
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.arrays import Array, group_means
from sparklsh.fitting.fitted import Fitted
from sparklsh.fitting.loop import fit
from sparklsh.rows.blocks import Block
from sparklsh.rows.data import MemoryData
from sparklsh.search.nearest import nearest

_PEER_ROWS = 20_000
_HDBSCAN_VALUES = 2_000_000  # it is quadratic on wide rows
_HEADER = "set, classes, k-means k, ARI, mixture k, ARI, told k ARI"


def _labels(fitted: Fitted, rows: Array) -> Array:
    return fitted.assign(rows, fitted.components.labelling_mode)[0].labels


def _ours(estimator: Any, rows: Array, truth: Array, seeds: int) -> tuple[str, float]:
    """The range of k and the least ARI. The in-memory twin gives Spark's labels, sooner."""
    ks, scores = [], []
    for seed in range(seeds):
        settings = estimator.setSeed(seed)._settings()
        fitted = fit(MemoryData(Block.of(rows, None, settings.cosine), seed), settings)[0]
        ks.append(fitted.components.k)
        scores.append(adjusted_rand_score(truth, _labels(fitted, rows)))
    return "-".join(map(str, sorted({min(ks), max(ks)}))), round(min(scores), 3)


def _peer(peer: Any, rows: Array, truth: Array) -> str:
    """The best of its layers, each with its noise as one cluster or given to the nearest mean."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        labels = peer.fit_predict(rows)
    layers = [layer for layer in getattr(peer, "cluster_layers_", [labels]) if layer.max() >= 0]
    options = [labels, *layers, *(_without_noise(rows, layer) for layer in layers)]
    score, k = max((adjusted_rand_score(truth, option), option.max() + 1) for option in options)
    return f"{k}, {score:.3f}"


def _without_noise(rows: Array, labels: Array) -> Array:
    kept = labels >= 0
    means = group_means(rows[kept], np.ones(kept.sum()), labels[kept], labels.max() + 1)[1]
    return np.where(kept, labels, nearest(rows, means)[0])


def _row(bench: Bench, name: str, rows: Array, truth: Array, text: bool) -> tuple[Any, ...]:
    k, seeds, (part, known) = (
        len(set(truth)),
        bench.options.seeds,
        (rows[:_PEER_ROWS], truth[:_PEER_ROWS]),
    )
    part, known = (rows, truth) if text else (part, known)
    told = KMeans(k, n_init=1 if part.size > _HDBSCAN_VALUES else 10, random_state=0).fit_predict(
        part
    )
    means = _ours(LSHKMeans(distanceMeasure="cosine" if text else "euclidean"), rows, truth, seeds)
    mixed = _ours(
        LSHGaussianMixture(), rows, truth, 1 if rows.size > _HDBSCAN_VALUES / 4 else seeds
    )
    peers = [_peer(HDBSCAN(), part, known) if part.size < _HDBSCAN_VALUES else None]
    peers += [_peer(EVoC(random_state=0), part, known)] if text else []
    return name, k, *means, *mixed, round(adjusted_rand_score(known, told), 3), *peers


def tables(bench: Bench) -> None:
    """--data has points/*.csv.gz, of feature columns and `label`."""

    def sets() -> Iterator[tuple[str, Array, Array]]:
        for path in sorted(bench.options.data.glob("points/*.csv*")):
            data = pd.read_csv(path)
            truth = data.pop("label").to_numpy()
            yield path.name.split(".")[0], data.to_numpy(np.float64), truth
        for name in ("wine", "breast_cancer"):
            rows, truth = getattr(datasets, f"load_{name}")(return_X_y=True)
            yield name, scale(rows), truth

    table(f"{_HEADER}, HDBSCAN", (_row(bench, *each, text=False) for each in sets()))


def _texts(bench: Bench) -> Iterator[tuple[str, Array, Array]]:
    for path in sorted(bench.options.data.glob("texts/*.csv*")):
        data, name = pd.read_csv(path), path.name.split(".")[0]
        rows = bench.cached(f"{name}.minilm", lambda data=data: embedding.minilm(list(data.text)))
        yield name, rows, pd.factorize(data.label)[0]


def texts(bench: Bench) -> None:
    """--data has texts/*.csv.gz, of `text` and `label`. Each gives subsets of its classes too."""

    def sets() -> Iterator[tuple[str, Array, Array]]:
        for name, rows, truth in _texts(bench):
            rng = np.random.default_rng(2026)
            yield name, rows, truth
            for count, spread in ((8, 1), (25, 1), (25, 100)):
                shares = zip(
                    rng.permutation(truth.max() + 1),
                    np.geomspace(1, 1 / spread, count),
                    strict=False,
                )
                members = ((np.flatnonzero(truth == c), share) for c, share in shares)
                kept = np.concatenate([m[: max(1, round(share * len(m)))] for m, share in members])
                yield "  sizes 1:100" if spread > 1 else "  subset", rows[kept], truth[kept]

    table(f"{_HEADER}, HDBSCAN, EVoC", (_row(bench, *each, text=True) for each in sets()))


def inference_time(bench: Bench) -> None:
    """Through Spark, against a fit that is told the k found."""

    def row(name: str, rows: Array, truth: Array | None, estimator: Any) -> tuple[Any, ...]:
        with bench.frame(name, rows) as frame:
            found, seconds = timed(estimator.fit, frame)
            is_mixture = isinstance(estimator, LSHGaussianMixture)
            told = None if is_mixture else timed(estimator.setK(found.summary.k).fit, frame)[1]
        score = None if truth is None else adjusted_rand_score(truth, _labels(found._fitted, rows))
        return name, type(estimator).__name__, found.summary.k, score, seconds, told

    cases: list[tuple[Any, ...]] = [
        (*each, estimator)
        for each in _texts(bench)
        for estimator in (LSHKMeans(distanceMeasure="cosine"), LSHGaussianMixture())
    ]
    cases.append(("passages", bench.passages, None, LSHKMeans(distanceMeasure="cosine")))
    planted = workloads.separated(1_000_000, 2000, 32)
    cases += [("planted", *planted, estimator) for estimator in (LSHKMeans(), LSHGaussianMixture())]
    table(
        "rows, estimator, k found, ARI, seconds, seconds told that k",
        (row(*case) for case in cases),
    )
