"""Sessions, cached inputs, timing, and the one exact score that every system is given."""

import argparse
import json
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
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
from sparklsh.search.nearest import nearest
from sparklsh.spark.features import list_array

ROOT = Path(__file__).resolve().parents[1]
T = TypeVar("T")
SCORED_ROWS = 65_000
TEN = {"maxIter": 10, "tol": 0.0}


def session(memory: str = "9g") -> SparkSession:
    os.environ["SPARK_DRIVER_MEMORY"] = memory
    return SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false").getOrCreate()


def warm_session(memory: str = "9g") -> SparkSession:
    spark = session(memory)
    values = "transform(sequence(1, 64), i -> float(sin(id * i))) as features"
    frame = spark.range(1, 40_000, 1, 2).selectExpr(values).cache()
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


def _halves(rows: Array) -> Iterator[Array]:
    return (rows[span] for span in spans(len(rows), -(-len(rows) // 2)))


def _written(folder: Path, parts: Iterator[Array]) -> Path:
    """Write a Parquet file of each part, unless the folder is there. It appears only when whole."""
    if not folder.exists():
        unfinished, first_id = folder.with_suffix(".unfinished"), 0
        unfinished.mkdir(parents=True, exist_ok=True)
        for number, rows in enumerate(parts):
            write_rows(unfinished / f"{number:02}.parquet", rows, first_id)
            first_id += len(rows)
        unfinished.rename(folder)
    return folder


class Bench:
    def __init__(self, scratch: Path, options: argparse.Namespace) -> None:
        self.scratch, self.options = scratch, options

    @property
    def releases(self) -> list[str | None]:
        """This checkout, as None, and the commit to run beside it, if one was named."""
        return list(dict.fromkeys([None, self.options.release]))

    def k(self, usual: int) -> int:
        return self.options.k or usual

    @cached_property
    def spark(self) -> SparkSession:
        return warm_session()

    @cached_property
    def patches(self) -> Array:
        return self.cached("patches", lambda: workloads.patches(self.options.images, 500_000))

    @cached_property
    def passages(self) -> Array:
        return self.cached("passages", lambda: embedding.wordllama(self._pieces()))

    @cached_property
    def phrases(self) -> Array:
        return self.cached("phrases", lambda: embedding.minilm(self._pieces()[:140_000]))

    @cached_property
    def hidden(self) -> Array:
        return self.cached("hidden", lambda: workloads.hidden(self.options.dictionaries, 400_000))

    def windows(self, count: int) -> Path:
        """A folder of Parquet files, 125,000 rows each."""
        parts = workloads.windows(self.options.dictionaries, count, 125_000)
        return _written(self.options.cache / f"windows-{count}", parts)

    def _pieces(self) -> list[str]:
        return workloads.pieces(self.options.dictionaries)

    def cached(self, name: str, make: Callable[..., Array]) -> Array:
        path = self.options.cache / f"{name}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, make())
        return np.load(path, mmap_mode="r").view(np.ndarray)

    def folder(self, name: str) -> Path:
        """A whole workload as Parquet, in two equal files that stay in the cache."""
        return _written(self.options.cache / name, _halves(getattr(self, name)))

    def stored(self, name: str, rows: Array) -> Path:
        """Any rows as Parquet, in two equal files that last for this run."""
        return _written(self.scratch / f"{name}-{len(rows)}-{rows.shape[1]}", _halves(rows))

    def started(
        self, arguments: list[Any], release: str | None, **variables: str
    ) -> subprocess.Popen[str]:
        """Start a program that imports sparklsh from this checkout, or from a commit of it."""
        package = self.scratch / release if release else ROOT
        if not package.exists():
            archive = ["git", "archive", str(release), "sparklsh"]
            files = subprocess.check_output(archive, cwd=ROOT)
            package.mkdir(parents=True)
            subprocess.run(["tar", "-x", "-C", package], input=files, check=True)
        paths = os.pathsep.join([str(package), os.environ.get("PYTHONPATH", "")])
        return subprocess.Popen(
            arguments,
            cwd=package,  # Spark's workers look there first
            env=os.environ | {"PYTHONPATH": paths} | variables,
            stdout=subprocess.PIPE,
            text=True,
        )

    def runs(
        self,
        *runs: dict[str, Any],
        heap: str = "9g",
        release: str | None = None,
        settings: dict[str, str] | None = None,
        submit: tuple[str, ...] = (sys.executable,),
        warm: bool = True,
    ) -> list[dict[str, Any]]:
        """The facts of some runs of `job.py`, in this checkout or in a commit of it.

        Unless it is `warm`, the session has run no fit before, and Numba's cache is empty.
        """
        order = self.scratch / f"order-{os.getpid()}.json"
        wanted = {"heap": heap, "settings": settings or {}, "warm": warm, "runs": runs}
        order.write_text(json.dumps(wanted, default=str))
        job = ROOT / "benchmarks/job.py"
        cache = {} if warm else {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=self.scratch)}
        found = []
        with self.started([*submit, job, order], release, **cache) as process:
            for line in process.stdout or ():
                if line.startswith("facts "):
                    found.append(json.loads(line.removeprefix("facts ")))
                    print(
                        release or "this",
                        json.dumps(runs[len(found) - 1]["params"]),
                        _brief(found[-1]),
                        file=sys.stderr,
                    )
        if len(found) < len(runs):
            raise SystemExit("a run failed")
        return found

    def frame(self, name: str, rows: Array, **options: bool) -> Any:
        return cached_vectors(self.spark, self.stored(name, rows), **options)


def kmeans(rows: Path, params: dict[str, Any], **more: Any) -> dict[str, Any]:
    """A run for `job.py`."""
    return {"stage": "LSHKMeans", "input": rows, "params": params} | more


def mixture(rows: Path, params: dict[str, Any], **more: Any) -> dict[str, Any]:
    return {"stage": "LSHGaussianMixture", "input": rows, "params": params} | more


def _brief(facts: Any) -> Any:
    if isinstance(facts, dict):
        return {name: _brief(value) for name, value in facts.items()}
    if isinstance(facts, list):
        return list(map(_brief, facts))
    return float(f"{facts:.5g}") if isinstance(facts, float) else facts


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


def cost(rows: Array, centres: Any, scored_rows: int = SCORED_ROWS) -> float:
    """Per row, to the exact nearest centre; over the same evenly spaced rows for every system."""
    scored = rows[:: max(1, len(rows) // scored_rows)]
    return float(nearest(scored, np.asarray(centres, np.float64))[1].mean())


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
