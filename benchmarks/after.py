"""What comes after the fit: updates, subsets, nearest clusters, serving, IVF and a hierarchy."""

import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import entropy

import sparklsh
from benchmarks.harness import Bench, kmeans, table, timed
from benchmarks.inference import fit_here, held_data, labelled_texts, labels_of
from benchmarks.quality import K
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.arrays import Array, group_means
from sparklsh.fit.fitted import Fitted
from sparklsh.fit.subset import quotas
from sparklsh.fit.updating.update import update
from sparklsh.model.rows.blocks import unit_rows
from sparklsh.search.nearest import NearestSearch
from sparklsh.search.ward import ward_linkage

_CLASSES, _ABSENT, _ADDED, _WEEKS = 20, 3, 2, 10
_QUERIES = 2000


def _unlike(rows: Array, truth: Array, classes: Array) -> Array:
    """The other classes whose means are least like any of these."""
    means = unit_rows(group_means(rows, np.ones(len(rows)), truth, truth.max() + 1)[1])
    return np.argsort((means @ means[classes].T).max(axis=1))[:_ADDED]


def _weeks(estimator: Any, rows: Array, truth: Array, rng: np.random.Generator) -> tuple:
    def updated(earlier: Fitted, weight: float, some: Array) -> Fitted:
        return update(held_data(estimator, rows[some]), estimator._settings(), earlier, weight)[0]

    classes, is_early = rng.permutation(truth.max() + 1)[:_CLASSES], rng.random(len(rows)) < 0.5
    added, is_known = _unlike(rows, truth, classes), np.isin(truth, classes)
    first, ordinary = rows[is_early & is_known], np.flatnonzero(~is_early & is_known)
    later = np.flatnonzero(~is_early & np.isin(truth, [*classes[_ABSENT:], *added]))
    old = last = fit_here(estimator, first)[0]
    k, new = old.components.k, updated(old, len(first), later)
    for week in range(_WEEKS):
        some = rng.choice(ordinary, len(ordinary) // 3, replace=False)
        last = updated(last, len(first) + week * len(some), some)
    is_new = labels_of(new, rows[later]) >= k
    return (
        np.mean(labels_of(new, first) == labels_of(old, first)),
        min(is_new[truth[later] == each].mean() for each in added),
        is_new[~np.isin(truth[later], added)].mean(),
        updated(old, len(first), ordinary).components.k - k,
        last.components.k - k,
        np.mean(labels_of(last, first) == labels_of(old, first)),
    )


def updates(bench: Bench) -> None:
    """Half of the rows of 20 classes are fitted, and the other half are the later weeks."""
    estimators = LSHKMeans(distanceMeasure="cosine"), LSHGaussianMixture(covarianceType="lowrank")
    table(
        "set, model, first rows kept, least of a new class, others, added by an ordinary week, "
        "added by ten, first rows kept after ten",
        (
            (name, type(e).__name__, *_weeks(e.setSeed(s), rows, truth, np.random.default_rng(s)))
            for name, rows, truth in labelled_texts(bench)
            for e in estimators
            for s in range(bench.options.seeds)
        ),
    )


def subsets(bench: Bench) -> None:
    """A quarter of a pool of 20 classes that fall off as 1/rank; the expected effective classes."""

    def lines(name: str, rows: Array, truth: Array, seed: int) -> Iterator[tuple]:
        rng = np.random.default_rng(seed)
        members = [np.flatnonzero(truth == c) for c in rng.permutation(truth.max() + 1)[:_CLASSES]]
        members.sort(key=len, reverse=True)
        pool = np.concatenate([m[: len(members[0]) // rank] for rank, m in enumerate(members, 1)])
        before = np.exp(entropy(np.bincount(truth[pool])))
        for k in (None, 10 * _CLASSES):
            fitted = fit_here(LSHKMeans(k=k, distanceMeasure="cosine", seed=seed), rows[pool])[0]
            labels, means = labels_of(fitted, rows[pool]), fitted.components.means
            sizes = np.bincount(labels, minlength=len(means))
            chances = quotas(means, sizes, len(pool) // 4, rng)[labels] / sizes[labels]
            after = np.exp(entropy(np.bincount(truth[pool], chances)))
            yield name, len(means), before, after, (after - before) / (_CLASSES - before)

    seeds = range(bench.options.seeds)
    table(
        "set, k, the pool's classes, the subset's, share of the gap closed",
        (line for each in labelled_texts(bench) for s in seeds for line in lines(*each, s)),
    )


def nearest(bench: Bench) -> None:
    """`nearestCol` against a plain transform; and `sparklsh.load`, in a new process."""
    rows, model = bench.passages, bench.scratch / "model"
    folder = bench.folder("passages")
    (facts,) = bench.runs(kmeans(folder, {"k": K}, saved=model, transformed=folder, nearest=True))
    program = f"import sparklsh; sparklsh.load({str(model)!r})"
    loading = timed(subprocess.run, [sys.executable, "-c", program], check=True)[1]
    served, queries = sparklsh.load(model), rows[:_QUERIES]
    exact = NearestSearch(served.centers).ranked(queries, 8).labels
    recall = (served.nearest(queries, 8)[0][:, :, None] == exact[:, None]).any(axis=2).mean()
    times = facts["transform"]["seconds"], facts["nearest"]["seconds"]
    table("transform, with nearestCol, recall of eight, load", [(*times, recall, loading)])


def ivf(bench: Bench) -> None:
    """The share of ten neighbours that an IVF index of 1,024 lists finds with eight probes."""
    import faiss

    rows, queries = np.array(bench.passages[:250_000]), np.array(bench.passages[-_QUERIES:])
    exact, lists, width = faiss.knn(queries, rows, 10)[1], 1024, rows.shape[1]

    def recall(centres: Array | None) -> float:
        quantizer = faiss.IndexFlatL2(width)
        if centres is not None:
            quantizer.add(centres.astype(np.float32))
        index = faiss.IndexIVFFlat(quantizer, width, lists)
        index.train(rows)  # which leaves given centres alone
        index.add(rows)
        index.nprobe = 8
        return float((index.search(queries, 10)[1][:, :, None] == exact[:, None]).any(2).mean())

    ours = fit_here(LSHKMeans(k=lists), rows)[0].components.means
    table("centres, recall", [("sparklsh's", recall(ours)), ("faiss's own", recall(None))])


def hierarchy(bench: Bench) -> None:
    centres = bench.passages[:50_000].astype(float)
    table("k, seconds", [(len(centres), timed(ward_linkage, centres, np.ones(len(centres)))[1])])
