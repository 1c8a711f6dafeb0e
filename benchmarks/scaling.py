"""How time and memory grow with k and with n."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import workloads
from benchmarks.harness import (
    TEN,
    Bench,
    cached_vectors,
    fresh_process,
    least_recall,
    peak_mib,
    session,
    stages,
    table,
    timed,
    warm_session,
    worker_peak_mib,
)
from sparklsh import LSHKMeans, LSHKMeansModel
from sparklsh.arrays import spans
from sparklsh.engine.features import list_array


def k_scaling(bench: Bench) -> None:
    """The first pass also rounds the rows, and has most mini-batches."""
    ks, seconds = (4096, 65_536), []
    with bench.frame("passages", bench.passages) as frame:
        for k in ks:
            model = LSHKMeans(k=k, maxIter=3).fit(frame)
            seconds.append([record["seconds"] for record in model.summary.history])
    table("k, first pass, second, third", ((k, *each) for k, each in zip(ks, seconds, strict=True)))
    exponents = np.log(np.array(seconds[1]) / seconds[0]) / np.log(ks[1] / ks[0])
    print("\nexponents:", exponents.round(2))


def huge_k(bench: Bench) -> None:
    """Run it by itself, for the sake of memory. The rows are passages, rotated into d=768."""
    spark, folder = session("5g"), bench.scratch / "wide"
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((768, 256)))[0].T
    folder.mkdir()
    for span in spans(1_000_000, 100_000):
        wide = pa.table(
            {"features": list_array(bench.passages[span] @ rotation.astype(np.float32))}
        )
        pq.write_table(
            wide, folder / f"{span.start}.parquet", 5000, use_dictionary=False, compression="none"
        )
    frame, path = spark.read.parquet(str(folder)), str(bench.scratch / "model")
    model, fitting = timed(LSHKMeans(k=262_144, maxIter=1).fit, frame)
    print(stages(model), flush=True)
    saving = timed(model.save, path)[1]
    del model
    model, loading = timed(LSHKMeansModel.load, path)
    some = spark.read.parquet(str(folder / "0.parquet"))
    applying = timed(model.transform(some).selectExpr("sum(prediction)").collect)[1]
    table(
        "fit, save, load, transform of 100,000 rows, driver MiB, worker MiB",
        [(fitting, saving, loading, applying, peak_mib(psutil.Process()), worker_peak_mib())],
    )


class _SpillWatch(logging.Handler):
    """Looks at Spark's storage whenever the fit logs an iteration."""

    def __init__(self, spark: Any) -> None:
        super().__init__()
        self._context, self.mib = spark._jsc.sc(), 0.0

    def emit(self, record: logging.LogRecord) -> None:
        newest = max(self._context.getRDDStorageInfo(), key=lambda cached: cached.id())
        self.mib = max(self.mib, newest.diskSize() / 2**20)


def _measure(folder: Path, memory: str) -> tuple[object, ...]:
    """In a process of its own, so that the peaks are this fit's."""
    spark, log = warm_session(memory), logging.getLogger("sparklsh")
    log.addHandler(spill := _SpillWatch(spark))
    log.setLevel(logging.INFO)
    with cached_vectors(spark, folder) as frame:
        model, seconds = timed(LSHKMeans(k=16_384, **TEN).fit, frame)
        peaks = peak_mib(psutil.Process()), worker_peak_mib(), spill.mib
    spark.stop()
    return (
        seconds,
        *peaks,
        least_recall(model),
        model.summary.trainingCost / model.summary.rows,
        stages(model),
    )


def n_scaling(bench: Bench) -> None:
    def run(count: int, memory: str) -> tuple[object, ...]:
        folder = bench.stored("scaled", workloads.patches(bench.options.images, count))
        with fresh_process() as process:
            return f"{count:,}", memory, *process.submit(_measure, folder, memory).result()

    # With 1g, Spark has under 450 MiB for storage.
    sizes = ((1_000_000, "11g"), (10_000_000, "11g"), (2_000_000, "1g"))
    table(
        "rows, JVM heap, seconds, driver MiB, worker MiB, spilled MiB, recall, cost a row, stages",
        (run(*size) for size in sizes),
    )
