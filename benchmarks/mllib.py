"""MLlib at its best: every solver is tried with and without native BLAS, each in its own JVM."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyspark.ml.clustering import GaussianMixture, KMeans

from benchmarks.harness import Bench, cached_vectors, fresh_process, session, timed
from sparklsh.arrays import Array


@dataclass(frozen=True)
class Run:
    seconds: float
    last_iteration: float
    setting: str
    parameters: Any
    transform_seconds: float


def _fit(native: bool, folder: Path, params: dict[str, Any], transform: bool = False) -> Run:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # a thread per task, as Spark advises
    if not native:
        os.environ["JAVA_TOOL_OPTIONS"] = " ".join(
            f"-Ddev.ludovic.netlib.{lib}.nativeLib=none" for lib in ("blas", "lapack")
        )
    spark: Any = session()
    kmeans = "solver" in params
    estimator: Any = (
        KMeans(initMode="random", tol=0.0, seed=0, **params)
        if kmeans
        else GaussianMixture(tol=0.0, seed=0, **params)
    )
    with cached_vectors(spark, folder) as frame:
        model, seconds = timed(estimator.fit, frame)
        jobs = spark._jsc.sc().statusStore().jobsList(None)
        newest_first = (jobs.apply(place) for place in range(jobs.size()))
        job = next(
            j
            for j in newest_first
            if j.name().startswith(("collectAsMap at KMeans", "collect at GaussianMixture"))
        )
        last = (job.completionTime().get().getTime() - job.submissionTime().get().getTime()) / 1000
        applying = (
            timed(model.transform(frame).selectExpr("sum(prediction)").collect)[1]
            if transform
            else np.nan
        )
    if kmeans:
        parameters: Any = np.array(model.clusterCenters())
    else:
        parameters = (
            model.weights,
            [g.mean.toArray() for g in model.gaussians],
            [g.cov.toArray() for g in model.gaussians],
        )
    blas = spark._jvm.dev.ludovic.netlib.blas.BLAS.getInstance().getClass().getSimpleName()
    return Run(seconds, last, f"{params.get('solver', '')} {blas}".strip(), parameters, applying)


def _run(
    bench: Bench,
    native: bool,
    name: str,
    rows: Array,
    params: dict[str, Any],
    transform: bool = False,
) -> Run:
    if native not in bench.helpers:
        bench.helpers[native] = fresh_process()
        _run(bench, native, name, rows[:2000], {"k": 4, "maxIter": 5, "solver": "block"})
    return (
        bench.helpers[native]
        .submit(_fit, native, bench.stored(name, rows), params, transform)
        .result()
    )


def transform_seconds(bench: Bench, name: str, rows: Array, k: int) -> float:
    """MLlib predicts row by row without BLAS, so no setting changes this."""
    return _run(
        bench, False, name, rows, {"k": k, "maxIter": 1, "solver": "block"}, True
    ).transform_seconds


def best_run(
    bench: Bench, name: str, rows: Array, trial_rows: int, *, kmeans: bool, **params: Any
) -> Run:
    """Try each setting on a few rows, which also warms its JVM; then run the fastest."""
    solvers = [{"solver": "block"}, {"solver": "row"}] if kmeans else [{}]
    settings = [(native, params | solver) for native in (True, False) for solver in solvers]
    # With about as many centres as rows, the row solver's pruning would flatter it.
    trial = {"maxIter": 2, "k": min(params["k"], trial_rows // 10) if kmeans else params["k"]}
    trials = [
        _run(bench, native, name, rows[:trial_rows], chosen | trial) for native, chosen in settings
    ]
    print(
        "MLlib trials, seconds an iteration:",
        ", ".join(f"{t.setting} {t.last_iteration:.2f}" for t in trials),
        flush=True,
    )
    native, chosen = settings[int(np.argmin([trial.last_iteration for trial in trials]))]
    return _run(bench, native, name, rows, chosen)


def scaled_to_ten(run: Run, rows: int, all_rows: int) -> float:
    """From a fit of two iterations on some of the rows."""
    return (run.seconds + 8 * run.last_iteration) * all_rows / rows
