"""sparklsh against itself: samplers, hash families and seeding."""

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
    iteration_seconds,
    least_recall,
    median_fit,
    mixture_score,
    table,
    timed,
)
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.fitting.rows.blocks import Block
from sparklsh.fitting.rows.data import MemoryData
from sparklsh.fitting.loop import fit
from sparklsh.fitting.settings import Settings
from sparklsh.hashing.families import FAMILIES


def patches(bench: Bench) -> None:
    """`buckets` against `exact` from the same start, with no peer installed."""
    rows = bench.patches

    def compare(name: str, fitter: Any, score: Any) -> Any:
        for sampler in ("buckets", "exact"):
            model, seconds = timed(fitter.setSampler(sampler).fit, frame)
            yield (
                name,
                sampler,
                seconds,
                iteration_seconds(model),
                f"{score(model):.5f}",
                least_recall(model),
            )

    with bench.frame("patches", rows) as frame:
        header = "work, sampler, seconds, an iteration, objective a row, least recall"
        table(
            header,
            compare(
                "k-means",
                LSHKMeans(k=16_384, initialCenters=rows[:16_384], **TEN),
                lambda m: cost(rows, m.clusterCenters()),
            ),
        )
        table(
            header,
            compare(
                "mixture",
                LSHGaussianMixture(k=256, initialCenters=rows[:256], **TEN),
                lambda m: mixture_score(rows, m),
            ),
        )


def unstructured(bench: Bench) -> None:
    rows = workloads.unstructured(500_000)
    with bench.frame("unstructured", rows) as frame:
        fits = {
            name: median_fit(
                LSHKMeans(k=4096, initialCenters=rows[:4096], sampler=name, **TEN), frame
            )
            for name in ("auto", "exact")
        }
    table(
        "sampler, seconds, cost a row, least recall",
        (
            (name, s, cost(rows, m.clusterCenters()), least_recall(m))
            for name, (m, s) in fits.items()
        ),
    )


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


def hashes(bench: Bench) -> None:
    """In memory, since the family is not a public Param."""
    rows, k = bench.patches[:250_000], 4096

    def run(family: str) -> Any:
        settings = Settings(k=k, max_iter=4, tol=0, sampler="buckets", hash_family=family)
        history = fit(MemoryData(Block.of(rows)), settings, rows[:k].astype(np.float64))[1].history
        return (
            family,
            history[0]["candidates"],
            history[-1]["candidates"],
            min(record["recall"] for record in history),
        )

    table("family, candidates in pass 1, in pass 4, least recall", map(run, FAMILIES))
