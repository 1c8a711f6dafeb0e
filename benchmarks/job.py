"""Timed runs in a session of their own, with Spark's and the JVM's defaults.

It needs only the public API, so any release can be on the path. The one argument is a JSON file of
`heap`, `settings`, `warm` and `runs`; a line of JSON follows each run.
"""

import json
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from pyspark.sql import DataFrame, SparkSession

import sparklsh

_LOOK_SECONDS = 0.5
_SHARD_SIZE = "spark.sparklsh.neighbors.shardSize"

_COUNT_BYTES = 1 << 16  # more than counting a table's rows shuffles, which is no merge


def _private_mib() -> float:
    """Of the largest Python worker. Mapped files, which workers share, do not count."""
    most = 0
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError, IndexError):
            if "pyspark.daemon" in process.cmdline():
                status = Path(f"/proc/{process.pid}/status").read_text()
                most = max(most, int(re.findall(r"RssAnon:\s*(\d+)", status)[0]))
    return most / 1024


def _listed(sequence: Any) -> list[Any]:
    return [sequence.apply(place) for place in range(sequence.size())]


@contextmanager
def watched(spark: SparkSession, facts: dict[str, Any]) -> Iterator[None]:
    """Adds the seconds, and what Spark's status records say of them."""
    done, peaks, cached, began = threading.Event(), [0.0], [0.0], time.time()
    context = spark._jsc.sc()  # type: ignore[union-attr]

    def look() -> None:
        while not done.wait(_LOOK_SECONDS):
            peaks.append(_private_mib())
            tables = context.getRDDStorageInfo()
            cached.append(sum(table.memSize() + table.diskSize() for table in tables) / 2**20)

    threading.Thread(target=look, daemon=True).start()
    yield
    ended = time.time()
    done.set()
    context.listenerBus().waitUntilEmpty()
    store = context.statusStore()
    jobs = [job for job in _listed(store.jobsList(None)) if job.submissionTime().isDefined()]
    jobs = [job for job in jobs if job.submissionTime().get().getTime() >= 1000 * began - 1]
    busy, reached = 0.0, began
    for job in reversed(jobs):
        start = job.submissionTime().get().getTime() / 1000
        stop = (
            job.completionTime().get().getTime() / 1000
            if job.completionTime().isDefined()
            else ended
        )
        busy += max(0, stop - max(start, reached))
        reached = max(reached, stop)
    numbers = {number for job in jobs for number in _listed(job.stageIds())}
    stages = [store.lastStageAttempt(number) for number in sorted(numbers)]
    shuffles = [stage.shuffleWriteBytes() / 2**20 for stage in stages]
    merges = [stage for stage in stages if stage.shuffleReadBytes() > _COUNT_BYTES]
    facts |= {
        "seconds": ended - began,
        "idle": ended - began - busy,
        "jobs": len(jobs),
        "shuffle": sum(shuffles),
        "largest_shuffle": max(shuffles, default=0),
        "fewest_merging": min((stage.numTasks() for stage in merges), default=None),
        "cached": max(cached),
        "worker": max(peaks),
        "driver": int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
        / 1024,
    }


def _read_summary(model: Any) -> dict[str, Any]:
    """Ask for the totals. A release that does not sum up in `fit` makes its last pass now."""
    summary = model.summary
    is_kmeans = isinstance(model, sparklsh.LSHKMeansModel)
    objective = summary.trainingCost if is_kmeans else summary.logLikelihood
    return {
        "objective": objective / summary.rows,
        "largest_over_mean": max(summary.clusterSizes) * summary.k / summary.rows,
        "history": summary.history,
    }


def _fit(spark: SparkSession, frame: DataFrame, run: dict[str, Any]) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    estimator = getattr(sparklsh, run["stage"])(**run["params"])
    if count := run.get("start_rows"):
        estimator.setInitialCenters([row.features for row in frame.head(count)])
    with watched(spark, facts):
        model = estimator.fit(frame)
    with watched(spark, facts.setdefault("summary", {})):
        facts |= _read_summary(model)
    # Not public, so a release may lack them. With the summary read, they force nothing.
    with suppress(AttributeError):
        facts["stages"] = model._totals.seconds
    if path := run.get("centres"):
        np.save(path, np.array(model.clusterCenters(), np.float32))
    if path := run.get("saved"):
        with watched(spark, facts.setdefault("save", {})):
            model.write().overwrite().save(path)
        kind, model = type(model), None
        with watched(spark, facts.setdefault("load", {})):
            model = kind.load(path)
    if path := run.get("transformed"):
        with watched(spark, facts.setdefault("transform", {})):
            model.transform(spark.read.parquet(path)).selectExpr("sum(prediction)").collect()
    if run.get("nearest"):
        with watched(spark, facts.setdefault("nearest", {})):
            listed = model.setNearestCol("nearest").transform(spark.read.parquet(run["input"]))
            listed.selectExpr("sum(hash(nearest))").collect()
    if path := run.get("held_out"):
        model.setLogDensityCol("density").setProbabilityCol("")
        for name, sampler in (("held_out_listed", "auto"), ("held_out", "exact")):
            scored = model.setSampler(sampler).transform(spark.read.parquet(path))
            facts[name] = scored.selectExpr("avg(density)").first()[0]
    return facts


def _deduplicate(spark: SparkSession, frame: DataFrame, run: dict[str, Any]) -> dict[str, Any]:
    finder, facts = sparklsh.LSHDeduplicator(**run["params"]), dict[str, Any]()
    reference = _frame(spark, run | {"input": run["reference"]}) if "reference" in run else None
    with watched(spark, facts):
        marked = finder.transform(frame) if reference is None else finder.match(frame, reference)
        pairs = marked.where("duplicateOf is not null").select("id", "duplicateOf")
        pairs.write.mode("overwrite").parquet(run["pairs"])
    return facts | vars(finder.summary)


def _find_neighbours(spark: SparkSession, frame: DataFrame, run: dict[str, Any]) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    spark.conf.unset(_SHARD_SIZE)
    if run["shard_size"]:
        spark.conf.set(_SHARD_SIZE, run["shard_size"])
    with watched(spark, facts):
        began = time.time()
        model = sparklsh.LSHNeighbors(**run["params"]).fit(frame)
        facts["fit"] = time.time() - began
        model.transform(frame).select("id", "neighbors").write.mode("overwrite").parquet(
            run["lists"]
        )
    return facts | vars(model.summary)


def _frame(spark: SparkSession, run: dict[str, Any]) -> DataFrame:
    frame = spark.read.parquet(run["input"])
    if run.get("cached", True):
        frame = frame.repartition(run["partitions"]) if "partitions" in run else frame.coalesce(2)
        frame.cache().count()
    return frame


def _rows_wanted(run: dict[str, Any]) -> tuple[Any, ...]:
    return run["input"], run.get("cached"), run.get("partitions"), run.get("reference")


def _warm_up(spark: SparkSession, runs: list[dict[str, Any]]) -> None:
    """Do each kind of work that the runs will, on a small table, and the same in any release."""
    values = "transform(sequence(1, 64), i -> float(sin(id * i))) as features"
    frame = spark.range(1, 40_000, 1, 2).selectExpr("id", values).cache()
    stages = {run["stage"] for run in runs}
    if "LSHDeduplicator" in stages:
        sparklsh.LSHDeduplicator().transform(frame).count()
        return
    if "LSHNeighbors" in stages:
        for run in runs:
            _find_neighbours(spark, frame, run | {"shard_size": run["shard_size"] and "8m"})
        return
    estimator = sparklsh.LSHKMeans(k=2100, maxIter=2, sampler="signs", miniBatches=4)
    model = estimator.fit(frame)
    _read_summary(model)
    model.transform(frame).selectExpr("sum(prediction)").collect()
    if any("maxSizeRatio" in run["params"] for run in runs):
        _read_summary(estimator.setMaxSizeRatio(2.0).fit(frame))
    if "LSHGaussianMixture" in stages:
        _read_summary(sparklsh.LSHGaussianMixture(k=4, maxIter=2).fit(frame))


def main() -> None:
    order = json.loads(Path(sys.argv[1]).read_text())
    builder = SparkSession.builder.config(map=order["settings"] | {"spark.ui.enabled": "false"})
    if "PYSPARK_GATEWAY_PORT" not in os.environ:  # spark-submit has chosen these
        builder = builder.master("local[2]").config("spark.driver.memory", order["heap"])
    spark = builder.config("spark.ui.showConsoleProgress", "false").getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    if order["warm"]:
        _warm_up(spark, order["runs"])
    for _, group in groupby(order["runs"], _rows_wanted):
        runs = list(group)
        spark.catalog.clearCache()
        frame = _frame(spark, runs[0])
        for run in runs:
            others = {"LSHDeduplicator": _deduplicate, "LSHNeighbors": _find_neighbours}
            work = others.get(run["stage"], _fit)
            print("facts", json.dumps(work(spark, frame, run)), flush=True)


if __name__ == "__main__":
    main()
