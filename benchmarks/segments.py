"""Business tables through the command: whether it finds their segments, and at what cost."""

import json
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_rand_score

from benchmarks.harness import Bench, session, table, timed
from sparklsh.arrays import Array
from sparklsh.cli.main import main

_TABLES, _ROWS = 20, 4000
_APART = 5  # the least distance between two segments, in standard deviations
_NUMBERS = "age,income,spend,balance,visits,complaints"
_LARGE_FILES, _FILE_ROWS, _LARGE_COLUMNS = 10, 1_000_000, 20


def customers(seed: int) -> tuple[pd.DataFrame, Array]:
    """A table of three to six unequal segments, and each row's segment."""
    rng, k = np.random.default_rng(seed), 3 + seed % 4
    while pdist(centres := rng.uniform(0, 8, (k, 5))).min() < _APART:
        pass
    truth = rng.choice(k, _ROWS, p=rng.dirichlet(np.full(k, 5)))
    age, income, spend, balance, visits = (centres[truth] + rng.standard_normal((_ROWS, 5))).T
    rows = pd.DataFrame(
        {
            "age": (30 + 4 * age).round(),
            "income": np.exp(9.5 + 0.3 * income).round(-1),
            "spend": np.exp(3 + 0.5 * spend).round(2),
            "balance": np.exp(4 + 0.7 * balance).round(2),
            "visits": rng.poisson(np.exp(0.5 + 0.35 * visits)),
            "complaints": rng.poisson(0.7, _ROWS),
            "region": rng.choice(["north", "south", "east", "west"], _ROWS),
        }
    )
    for name in ("age", "income", "visits"):
        rows[name] = rows[name].mask(rng.random(_ROWS) < 0.02)
    return rows.rename_axis("id"), truth


def segments(bench: Bench) -> None:
    session()
    source, output = bench.scratch / "customers.csv", bench.scratch / "segments"

    def fit(truth: Array, flags: list[str]) -> tuple[bool, float]:
        paths = [str(source), "--output", str(output), "--overwrite"]
        with redirect_stdout(sys.stderr):
            if main(["fit", *paths, "--on-invalid", "impute", *flags]):
                raise SystemExit("the command failed")
        labels = pd.read_parquet(output / "assignments").sort_values("id").prediction
        k = json.loads((output / "summary.json").read_text())["k"]
        return k == len(set(truth)), adjusted_rand_score(truth, labels)

    def line(name: str, *flags: str) -> tuple[Any, ...]:
        found = []
        for seed in range(_TABLES):
            rows, truth = customers(seed)
            rows.to_csv(source)
            found.append(fit(truth, list(flags)))
        is_right, scores = np.transpose(found)
        return name, f"{is_right.sum():.0f} of {_TABLES}", scores.mean(), scores.min()

    def lines() -> Iterator[tuple[Any, ...]]:
        yield line("defaults")
        yield line("region as a feature", "--features", f"{_NUMBERS},region")
        yield line("no logs", "--no-log-skewed")

    table("flags, true k, mean ARI, least ARI", lines())


def _large_table(folder: Path) -> Path:
    folder.mkdir()
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, 8, (5, _LARGE_COLUMNS))
    for part in range(_LARGE_FILES):
        logs = rng.normal(centres[rng.integers(5, size=_FILE_ROWS)], 0.5)
        amounts = pd.DataFrame(np.exp(logs).round(2)).add_prefix("amount_")
        amounts.to_parquet(folder / f"{part}.parquet", index=False)
    return folder


def _from_event_log(folder: Path) -> tuple[float, float]:
    """The readings of the table's files, and the MiB that all tasks sent to the driver."""
    events = [json.loads(line) for log in folder.iterdir() for line in log.open()]
    tasks = [event["Task Metrics"] for event in events if "Task Metrics" in event]
    rows = sum(task["Input Metrics"]["Records Read"] for task in tasks)
    return rows / (_LARGE_FILES * _FILE_ROWS), sum(task["Result Size"] for task in tasks) / 2**20


def preparing(bench: Bench) -> None:
    """A mixture of five components, on 10M x 20 amounts in Parquet."""
    source = _large_table(bench.scratch / "amounts")

    def line(release: str | None) -> tuple[Any, ...]:
        logs = bench.scratch / f"events-{release}"
        logs.mkdir()
        settings = ["enabled=true", "compress=false", "rolling.enabled=false", f"dir={logs}"]
        submit = " ".join(f"--conf spark.eventLog.{each}" for each in settings)
        arguments = [sys.executable, "-m", "sparklsh", "fit", source, "--k", "5"]
        arguments += ["--output", bench.scratch / f"output-{release}", "--master", "local[2]"]
        process = bench.started(arguments, release, PYSPARK_SUBMIT_ARGS=f"{submit} pyspark-shell")
        seconds = timed(process.communicate)[1]
        if process.returncode:
            raise SystemExit("the command failed")
        return release or "this", seconds, *_from_event_log(logs)

    table("release, seconds, readings, MiB to the driver", map(line, bench.releases))
