"""How well k is inferred."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from benchmarks import embedding, workloads
from benchmarks.harness import Bench, table, timed
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.arrays import Array
from sparklsh.fit.fitted import Fitted, Totals
from sparklsh.fit.stages import fit
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData, census_of
from sparklsh.model.settings import WIDE

_MANY_VALUES = 150_000
_HEADER = "set, classes, k-means k, ARI, mixture k, ARI, told k ARI"


def labels_of(fitted: Fitted, rows: Array) -> Array:
    return fitted.assign(rows, fitted.components.labelling_mode)[0].labels


def held_data(estimator: Any, rows: Array) -> MemoryData:
    settings = estimator._settings()
    block = Block.of(rows, None, settings.cosine)
    return MemoryData(block, settings.seed, census_of(block, settings.cosine))


def fit_here(estimator: Any, rows: Array) -> tuple[Fitted, Totals]:
    """A fit without Spark, which would give the same model later."""
    return fit(held_data(estimator, rows), estimator._settings())


def _ours(estimator: Any, rows: Array, truth: Array, seeds: int) -> tuple[str, float]:
    """The range of k and the least ARI."""
    fits = [fit_here(estimator.setSeed(seed), rows)[0] for seed in range(seeds)]
    ks = [fitted.components.k for fitted in fits]
    least = min(adjusted_rand_score(truth, labels_of(fitted, rows)) for fitted in fits)
    return "-".join(map(str, sorted({min(ks), max(ks)}))), round(least, 3)


def _row(bench: Bench, name: str, rows: Array, truth: Array, text: bool) -> tuple[Any, ...]:
    """The mixture is the command's: of low rank where the rows are wide."""
    k, seeds = len(set(truth)), bench.options.seeds
    starts = 1 if rows.size > _MANY_VALUES else 10
    told = KMeans(k, n_init=starts, random_state=0).fit_predict(rows)
    means = _ours(LSHKMeans(distanceMeasure="cosine" if text else "euclidean"), rows, truth, seeds)
    family = LSHGaussianMixture(covarianceType="lowrank" if rows.shape[1] > WIDE else "full")
    mixed = _ours(family, rows, truth, 1 if rows.size > _MANY_VALUES else seeds)
    return name, k, *means, *mixed, round(adjusted_rand_score(truth, told), 3)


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

    table(_HEADER, (_row(bench, *each, text=False) for each in sets()))


def labelled_texts(bench: Bench) -> Iterator[tuple[str, Array, Array]]:
    for path in sorted(bench.options.data.glob("texts/*.csv*")):
        data, name = pd.read_csv(path), path.name.split(".")[0]
        rows = bench.cached(f"{name}.minilm", lambda data=data: embedding.minilm(list(data.text)))
        yield name, rows, pd.factorize(data.label)[0]


def texts(bench: Bench) -> None:
    """--data has texts/*.csv.gz, of `text` and `label`. Each gives subsets of its classes too."""

    def sets() -> Iterator[tuple[str, Array, Array]]:
        for name, rows, truth in labelled_texts(bench):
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

    table(_HEADER, (_row(bench, *each, text=True) for each in sets()))


def planted(bench: Bench) -> None:
    """Through Spark: 2,000 clusters of very unequal sizes."""
    rows, truth = workloads.separated(1_000_000, 2000, 32)
    with bench.frame("planted", rows) as frame:
        found = [timed(estimator.fit, frame) for estimator in (LSHKMeans(), LSHGaussianMixture())]
    table(
        "model, k found, ARI, seconds",
        (
            (
                type(m).__name__,
                m.summary.k,
                adjusted_rand_score(truth, labels_of(m._fitted, rows)),
                s,
            )
            for m, s in found
        ),
    )
