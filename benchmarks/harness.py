"""Sessions, cached inputs, timing, and the one exact score that every system is given."""

import argparse
import multiprocessing
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from matplotlib.figure import Figure
from pyspark.ml.functions import array_to_vector
from pyspark.sql import DataFrame, SparkSession

from benchmarks import workloads
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.arrays import Array, spans
from sparklsh.cli.launch import start_spark
from sparklsh.components import Full
from sparklsh.engine.features import list_array
from sparklsh.fitting.rows.blocks import unit_rows
from sparklsh.search.nearest import nearest
from sparklsh.samplers.base import Query
from sparklsh.samplers.exact import ExactSampler

T = TypeVar("T")
TEN = {"maxIter": 10, "tol": 0.0}


def session(memory: str = "6g") -> SparkSession:
    os.environ["SPARK_DRIVER_MEMORY"] = memory
    return SparkSession.getActiveSession() or start_spark("local[2]")


def warm_session(memory: str = "6g") -> SparkSession:
    spark = session(memory)
    rows = spark.range(0, 100_000, 1, 2).selectExpr(
        "transform(sequence(1, 64), i -> float(sin(id * i))) as row"
    )
    frame = rows.select(array_to_vector(rows.row).alias("features")).cache()
    LSHKMeans(k=300, sampler="buckets", maxIter=15, tol=0.0).fit(frame)
    LSHGaussianMixture(k=4, maxIter=15, tol=0.0).fit(frame)
    frame.unpersist()
    return spark


def fresh_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@contextmanager
def cached_vectors(
    spark: SparkSession, folder: Path, *, as_arrays: bool = False
) -> Iterator[DataFrame]:
    rows = spark.read.parquet(str(folder))
    frame = (
        rows
        if as_arrays
        else rows.select(array_to_vector(rows.features).alias("features")).coalesce(2)
    )
    frame.cache().count()
    try:
        yield frame
    finally:
        frame.unpersist(blocking=True)


class Bench:
    def __init__(self, scratch: Path, options: argparse.Namespace) -> None:
        self.scratch, self.options = scratch, options

    @cached_property
    def spark(self) -> SparkSession:
        return warm_session()

    @cached_property
    def patches(self) -> Array:
        return workloads.patches(self.options.images, 1_000_000)

    def stored(self, name: str, rows: Array) -> Path:
        """The rows as Parquet, in an even number of equal files."""
        folder = self.scratch / f"{name}-{len(rows)}"
        if not folder.exists():
            folder.mkdir()
            for number, part in enumerate(np.array_split(rows, 2 * max(1, len(rows) // 1_000_000))):
                pq.write_table(
                    pa.table({"features": list_array(part)}),
                    folder / f"{number}.parquet",
                    use_dictionary=False,
                    compression="none",
                )
        return folder

    def frame(self, name: str, rows: Array) -> Any:
        return cached_vectors(self.spark, self.stored(name, rows))

    def save(self, figure: Figure, name: str) -> None:
        self.options.plots.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.options.plots / name, dpi=110, metadata={"Software": None})


def timed(function: Callable[..., T], *arguments: Any, **keywords: Any) -> tuple[T, float]:
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def median_fit(estimator: Any, frame: DataFrame) -> tuple[Any, float]:
    """The middle one of three, for fits too short to average out the machine's noise."""
    fits = [timed(estimator.fit, frame) for _ in range(3)]
    print(
        f"{type(estimator).__name__}, seconds:", ", ".join(f"{s:.1f}" for _, s in fits), flush=True
    )
    return sorted(fits, key=lambda fit: fit[1])[1]


def peak_mib(process: psutil.Process) -> float:
    return (
        int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0])
        / 1024
    )


def worker_peak_mib() -> float:
    everyone = psutil.Process().children(recursive=True)
    family = [process for process in everyone if process.status() != psutil.STATUS_ZOMBIE]
    return max(peak_mib(process) for process in family if "pyspark.daemon" in process.cmdline())


def cost(rows: Array, centres: Any, cosine: bool = False) -> float:
    """Per row, to the exact nearest centre."""
    centres = np.asarray(centres, np.float64)
    if cosine:
        return float(nearest(unit_rows(rows), unit_rows(centres))[1].mean() / 2)
    return float(nearest(rows, centres)[1].mean())


def log_likelihood(rows: Array, weights: Any, means: Any, covariances: Any) -> float:
    """Per row, over all components."""
    sampler = ExactSampler(
        Full(*(np.asarray(part, np.float64) for part in (weights, means, covariances)))
    )
    found = (sampler.assign(Query(rows[span], "best")) for span in spans(len(rows), 1 << 16))
    return sum(
        float(np.sum(part.log_density)) for part in found if part.log_density is not None
    ) / len(rows)


def mixture_score(rows: Array, model: Any) -> float:
    return log_likelihood(rows, model.weights, model.means, model.covariances)


def iteration_seconds(model: Any) -> float:
    return float(np.median([record["seconds"] for record in model.summary.history]))


def least_recall(model: Any) -> float:
    return min(record["recall"] for record in model.summary.history)


def stages(model: Any) -> str:
    history = model.summary.history
    parts = model._totals.seconds | {
        "first iteration": history[0]["seconds"],
        "median iteration": iteration_seconds(model),
    }
    return ", ".join(f"{name} {seconds:.2f} s" for name, seconds in parts.items())


def table(header: str, rows: Iterable[Iterable[Any]]) -> None:
    def shown(cell: Any) -> str:
        return f"{cell:.5g}" if isinstance(cell, float) else "" if cell is None else str(cell)

    def line(cells: Iterable[Any]) -> None:
        print("|", " | ".join(map(shown, cells)), "|", flush=True)

    print()
    line(header.split(", "))
    line(["---"] * len(header.split(", ")))
    for row in rows:
        line(row)
