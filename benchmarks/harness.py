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
from sparklsh.model.rows.blocks import unit_rows
from sparklsh.search.nearest import nearest
from sparklsh.spark.features import list_array

ROOT = Path(__file__).resolve().parents[1]
T = TypeVar("T")
_SCORED_ROWS = 65_000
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


class Bench:
    def __init__(self, scratch: Path, options: argparse.Namespace) -> None:
        self.scratch, self.options = scratch, options

    @property
    def releases(self) -> list[str | None]:
        """This checkout, as None, and the commit to run beside it, if one was named."""
        return list(dict.fromkeys([None, self.options.release]))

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
    def windows(self) -> Path:
        """A folder of Parquet files, 125,000 rows each."""
        count, step = self.options.windows, 125_000
        folder = self.options.cache / f"windows-{count}"
        if not (folder / "_SUCCESS").exists():
            folder.mkdir(parents=True, exist_ok=True)
            parts = workloads.windows(self.options.dictionaries, count, step)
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
        package, order = ROOT, self.scratch / f"order-{os.getpid()}.json"
        if release:
            package = self.scratch / release
            archive = subprocess.check_output(["git", "archive", release, "sparklsh"], cwd=ROOT)
            package.mkdir(exist_ok=True)
            subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
        wanted = {"heap": heap, "settings": settings or {}, "warm": warm, "runs": runs}
        order.write_text(json.dumps(wanted, default=str))
        job = ROOT / "benchmarks/job.py"
        paths = os.pathsep.join([str(package), os.environ.get("PYTHONPATH", "")])
        cache = {} if warm else {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=self.scratch)}
        found = []
        with subprocess.Popen(
            [*submit, job, order],
            cwd=package,  # Spark's workers look there first
            env=os.environ | {"PYTHONPATH": paths} | cache,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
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


def cost(rows: Array, centres: Any, cosine: bool = False) -> float:
    """Per row, to the exact nearest centre; over the same evenly spaced rows for every system."""
    centres, rows = np.asarray(centres, np.float64), rows[:: max(1, len(rows) // _SCORED_ROWS)]
    if cosine:
        return float(nearest(unit_rows(rows), unit_rows(centres))[1].mean() / 2)
    return float(nearest(rows, centres)[1].mean())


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
