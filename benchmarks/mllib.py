"""MLlib at its best: every solver is tried with and without native BLAS, each in its own JVM."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyspark.ml.clustering import GaussianMixture, KMeans

from benchmarks.harness import Bench, cached_vectors, fresh_process, session, timed
from sparklsh.arrays import Array

_TRIAL_ITERATIONS = 2
_SHORT_SECONDS = 60


@dataclass(frozen=True)
class Run:
    seconds: float
    last_iteration: float
    setting: str
    parameters: Any

    @property
    def scaled_from_one(self) -> float:
        """Seconds for ten iterations, where only one was run."""
        return self.seconds + 9 * self.last_iteration


def _session(native: bool) -> Any:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # a thread per task, as Spark advises
    if not native:
        os.environ["JAVA_TOOL_OPTIONS"] = " ".join(
            f"-Ddev.ludovic.netlib.{lib}.nativeLib=none" for lib in ("blas", "lapack")
        )
    return session("4g")


def _last_iteration(spark: Any) -> float:
    jobs = spark._jsc.sc().statusStore().jobsList(None)
    newest_first = (jobs.apply(place) for place in range(jobs.size()))
    names = ("collectAsMap at KMeans", "collect at GaussianMixture")
    job = next(job for job in newest_first if job.name().startswith(names))
    return (job.completionTime().get().getTime() - job.submissionTime().get().getTime()) / 1000


def _fit(native: bool, folder: Path, params: dict[str, Any]) -> Run:
    spark, kmeans = _session(native), "solver" in params
    estimator: Any = partial(KMeans, initMode="random") if kmeans else GaussianMixture
    with cached_vectors(spark, folder, as_vectors=True) as frame:
        model, seconds = timed(estimator(tol=0.0, seed=0, **params).fit, frame)
        last = _last_iteration(spark)
    if kmeans:
        parameters: Any = np.array(model.clusterCenters())
    else:
        means, covariances = zip(
            *((g.mean.toArray(), g.cov.toArray()) for g in model.gaussians), strict=True
        )
        parameters = (model.weights, means, covariances)
    blas = spark._jvm.dev.ludovic.netlib.blas.BLAS.getInstance().getClass().getSimpleName()
    return Run(seconds, last, f"{params.get('solver', '')} {blas}".strip(), parameters)


def best_run(
    bench: Bench, name: str, rows: Array, trial_rows: int, *, kmeans: bool, **params: Any
) -> Run:
    """Try each setting on some rows, which also warms its JVM; then run the fastest on all."""

    def run(native: bool, part: Array, chosen: dict[str, Any]) -> Run:
        return helpers[native].submit(_fit, native, bench.stored(name, part), chosen).result()

    solvers = [{"solver": "block"}, {"solver": "row"}] if kmeans else [{}]
    settings = [(native, params | solver) for native in (True, False) for solver in solvers]
    # With about as many centres as rows, the row solver's pruning would flatter it.
    k = min(params["k"], trial_rows // 10) if kmeans else params["k"]
    trial = {"maxIter": _TRIAL_ITERATIONS, "k": k}
    with fresh_process() as with_native, fresh_process() as without:
        helpers = {True: with_native, False: without}
        trials = [run(native, rows[:trial_rows], chosen | trial) for native, chosen in settings]
        tried = ", ".join(f"{t.setting} {t.last_iteration:.2f}" for t in trials)
        print(f"MLlib trials, seconds an iteration: {tried}", flush=True)
        native, chosen = settings[int(np.argmin([t.last_iteration for t in trials]))]
        runs = [run(native, rows, chosen)]
        if runs[0].seconds < _SHORT_SECONDS:
            runs += [run(native, rows, chosen) for _ in range(2)]
    print("MLlib, seconds:", ", ".join(f"{r.seconds:.1f}" for r in runs), flush=True)
    return sorted(runs, key=lambda r: r.seconds)[len(runs) // 2]
