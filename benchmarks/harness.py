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
from pyspark.ml.functions import array_to_vector
from pyspark.sql import DataFrame, SparkSession

from benchmarks import embedding, workloads
from sparklsh import LSHGaussianMixture, LSHKMeans
from sparklsh.arrays import Array, spans
from sparklsh.cli.launch import start_spark
from sparklsh.components import Full
from sparklsh.engine.features import list_array
from sparklsh.passes.exact import ExactSampler
from sparklsh.passes.queries import Query
from sparklsh.rows.blocks import unit_rows
from sparklsh.search.nearest import nearest

T = TypeVar("T")
_SCORED_ROWS = 65_000
TEN = {"maxIter": 10, "tol": 0.0}


def session(memory: str = "9g") -> SparkSession:
    """The heap is touched at the start: on a virtual machine, first touches cost seconds a GiB."""
    os.environ["SPARK_DRIVER_MEMORY"] = memory
    os.environ["SPARK_SUBMIT_OPTS"] = (
        f"-XX:+UseParallelGC -Xms{memory} -XX:+AlwaysPreTouch -XX:+UseTransparentHugePages"
    )
    return SparkSession.getActiveSession() or start_spark("local[2]")


def warm_session(memory: str = "9g") -> SparkSession:
    spark = session(memory)
    values = "transform(sequence(1, 64), i -> float(sin(id * i))) as features"
    frame = spark.range(0, 40_000, 1, 2).selectExpr(values).cache()
    LSHKMeans(k=2100, sampler="signs", miniBatches=4, maxIter=2).fit(frame).transform(frame).count()
    LSHGaussianMixture(k=4, maxIter=4, tol=0.0).fit(frame)
    frame.unpersist()
    return spark


def fresh_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@contextmanager
def cached_vectors(
    spark: SparkSession, folder: Path, *, ids: bool = False, as_vectors: bool = False
) -> Iterator[DataFrame]:
    """Arrays of floats, as embeddings are stored; MLlib's estimators get Vectors."""
    frame = spark.read.parquet(str(folder)).coalesce(2)
    features = array_to_vector(frame.features).alias("features") if as_vectors else frame.features
    frame = frame.select(features, *["id"] * ids)
    frame.cache().count()
    try:
        yield frame
    finally:
        frame.unpersist(blocking=True)


def write_rows(path: Path, rows: Array, first_id: int) -> None:
    columns = {"id": first_id + np.arange(len(rows)), "features": list_array(rows)}
    pq.write_table(pa.table(columns), path, 10_000, use_dictionary=False, compression="none")


class Bench:
    def __init__(self, scratch: Path, options: argparse.Namespace) -> None:
        self.scratch, self.options = scratch, options

    @cached_property
    def spark(self) -> SparkSession:
        return warm_session()

    @cached_property
    def patches(self) -> Array:
        return self.cached("patches", lambda: workloads.patches(self.options.images, 1_000_000))

    @cached_property
    def passages(self) -> Array:
        return self.cached("passages", lambda: embedding.wordllama(self._pieces()))

    @cached_property
    def phrases(self) -> Array:
        return self.cached("phrases", lambda: embedding.minilm(self._pieces()[:140_000]))

    @cached_property
    def windows(self) -> Path:
        """A folder of Parquet files, 125,000 rows each."""
        folder, step = self.options.cache / "windows", 125_000
        if not (folder / "_SUCCESS").exists():
            folder.mkdir(parents=True, exist_ok=True)
            parts = workloads.windows(self.options.dictionaries, 8_000_000, step)
            for number, rows in enumerate(parts):
                write_rows(folder / f"{number:02}.parquet", rows, number * step)
            (folder / "_SUCCESS").touch()
        return folder

    def _pieces(self) -> list[str]:
        return workloads.pieces(self.options.dictionaries)

    def cached(self, name: str, make: Callable[..., Array]) -> Array:
        path = self.options.cache / f"{name}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, make())
        return np.load(path, mmap_mode="r").view(np.ndarray)

    def stored(self, name: str, rows: Array) -> Path:
        """The rows as Parquet, in two equal files."""
        folder = self.scratch / f"{name}-{len(rows)}-{rows.shape[1]}"
        if not folder.exists():
            folder.mkdir()
            for span in spans(len(rows), -(-len(rows) // 2)):
                write_rows(folder / f"{span.start:09}.parquet", rows[span], span.start)
        return folder

    def frame(self, name: str, rows: Array, **options: bool) -> Any:
        return cached_vectors(self.spark, self.stored(name, rows), **options)


def timed(function: Callable[..., T], *arguments: Any, **keywords: Any) -> tuple[T, float]:
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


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
    """Per row, to the exact nearest centre; over the same evenly spaced rows for every system."""
    centres, rows = np.asarray(centres, np.float64), rows[:: max(1, len(rows) // _SCORED_ROWS)]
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
