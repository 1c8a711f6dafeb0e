"""How time and memory grow with the rows, with k and with the partitions; and a cold start."""

import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyspark

from benchmarks.harness import Bench, kmeans, table

_FACTS = ("seconds", "idle", "jobs", "shuffle", "cached", "worker", "driver")
_HEADER = "seconds, with no job running, jobs, shuffled MiB, cached MiB, worker MiB, driver MiB"


def _row(facts: dict) -> list:
    return [facts[name] for name in _FACTS]


def cold(bench: Bench) -> None:
    """The first three fits of a new session, in three sessions of each release."""
    run, lines = kmeans(bench.stored("passages", bench.passages[:300_000]), {"k": 8192}), []
    for release in bench.releases * 3:
        seconds = [f["seconds"] for f in bench.runs(run, run, run, release=release, warm=False)]
        lines.append((release or "this", *seconds, seconds[0] - seconds[2]))
    table("release, first, second, third, the first beyond the third", sorted(lines))


def windows(bench: Bench) -> None:
    """A default fit from Parquet, against `transform` and against six whole passes."""
    rows = bench.windows(bench.options.windows)
    default = kmeans(rows, {"k": 4096}, cached=False, transformed=rows)
    whole = kmeans(rows, {"k": 4096, "maxIter": 6, "tol": 0.0}, cached=False)
    found = bench.runs(default, whole, heap="10g")
    names = "default", "six whole passes"
    lines = [(n, *_row(f), f["objective"]) for n, f in zip(names, found, strict=True)]
    lines += [(f"the default's {n}", *_row(found[0][n]), None) for n in ("summary", "transform")]
    table(f"run, {_HEADER}, cost a row", lines)


def heaps(bench: Bench) -> None:
    run = kmeans(bench.windows(bench.options.windows), {"k": 4096}, cached=False)
    found = {heap: bench.runs(run, heap=heap)[0] for heap in ("2g", "6g")}
    table(f"heap, {_HEADER}, cost a row", ((h, *_row(f), f["objective"]) for h, f in found.items()))


def partitions(bench: Bench) -> None:
    """With as many tasks a pass as a cluster of 200 cores would run."""
    rows = bench.folder("passages")
    run = kmeans(rows, {"k": 16_384, "maxIter": 1, "miniBatches": 1}, partitions=200)
    settings = {"spark.driver.maxResultSize": "4m", "spark.default.parallelism": "200"}
    (facts,) = bench.runs(run, settings=settings)
    table(
        f"{_HEADER}, the largest shuffle, the rows' MiB, the fewest tasks of a merge",
        [
            (
                *_row(facts),
                facts["largest_shuffle"],
                bench.passages.nbytes / 2**20,
                facts["fewest_merging"],
            )
        ],
    )


def _free_port() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@contextmanager
def _standalone(folder: Path) -> Iterator[tuple[str, ...]]:
    """The spark-submit command for a master and a worker of two cores, on loopback."""
    programs, port = Path(pyspark.__file__).parent / "bin", _free_port()
    url = f"spark://127.0.0.1:{port}"
    os.environ["SPARK_HOME"] = str(programs.parent)
    os.environ["SPARK_MASTER_OPTS"] = "-Dspark.master.rest.enabled=false"
    nodes = (
        ("master.Master", "--port", port),
        (
            "worker.Worker",
            url,
            "--cores",
            "2",
            "--memory",
            "4g",
            "--work-dir",
            str(folder / "work"),
        ),
    )
    with ExitStack() as cleanup:
        for kind, *arguments in nodes:
            command = [str(programs / "spark-class"), f"org.apache.spark.deploy.{kind}", *arguments]
            command += ["--host", "127.0.0.1", "--webui-port", _free_port()]
            cleanup.callback(subprocess.Popen(command, stderr=subprocess.DEVNULL).terminate)
        memory = "--driver-memory", "7g", "--executor-memory", "3g"
        python = "--conf", f"spark.pyspark.python={sys.executable}"
        yield str(programs / "spark-submit"), "--master", url, *memory, *python


def million(bench: Bench) -> None:
    """k=1,048,576 on the windows, in one pass."""
    rows = bench.windows(bench.options.windows)
    more = {"saved": bench.scratch / "model", "transformed": rows / "00.parquet"}
    run = kmeans(rows, {"k": 1 << 20, "maxIter": 1}, cached=False, **more)
    with _standalone(bench.scratch) as submit:
        (facts,) = bench.runs(run, submit=submit)
    later = ((name, *_row(facts[name])) for name in ("summary", "save", "load", "transform"))
    table(f"stage, {_HEADER}", [("fit", *_row(facts)), *later])
