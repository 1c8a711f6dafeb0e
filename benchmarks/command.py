"""The command `sparklsh fit`, from its start to its exit, beside that of an earlier release."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sparklsh
from benchmarks.harness import Bench, cost, table, timed
from sparklsh.arrays import Array

_WINDOWS, _K = 2_000_000, 4096


def _fit(bench: Bench, release: str | None, source: Path, output: Path) -> None:
    arguments = ["fit", str(source), "--output", str(output), "--overwrite"]
    arguments += ["--features", "features", "--algorithm", "kmeans", "--k", str(bench.k(_K))]
    arguments += ["--master", "local[2]"]
    with bench.started([sys.executable, "-m", "sparklsh", *arguments], release) as process:
        process.communicate()
    if process.returncode:
        raise SystemExit("the command failed")


def command(bench: Bench) -> None:
    """A fit of one file goes first, so that neither release is timed while it compiles."""
    folder = bench.windows(_WINDOWS)
    files = sorted(folder.glob("*.parquet"))
    rows = np.stack(pd.read_parquet(files[0]).features)
    for file in files:
        file.read_bytes()  # or the first release alone would wait for the disk

    def figures(release: str | None) -> Array:
        _fit(bench, release, files[0], bench.scratch / "warm-up")
        written = bench.scratch / f"output-{release}"
        seconds = timed(_fit, bench, release, folder, written)[1]
        summary = json.loads((written / "summary.json").read_text())
        exact = cost(rows, sparklsh.load(written / "model").centers)
        return np.array([seconds, exact, summary["training_cost"] / summary["rows"]])

    def lines() -> Iterator[tuple[Any, ...]]:
        ours = figures(None)
        yield "this", *ours
        if release := bench.options.release:
            theirs = figures(release)
            yield release, *theirs
            yield f"this / {release}", *(ours / theirs)

    table("release, seconds, cost a row, by the summary", lines())
