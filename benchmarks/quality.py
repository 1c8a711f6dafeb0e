"""k-means with its defaults, beside an earlier release."""

import numpy as np

from benchmarks.harness import Bench, cost, kmeans, table
from benchmarks.headline import K

_HEADER = "release, seconds, with no job running, jobs, worker MiB, cost a row"


def _default_fit(bench: Bench, name: str, k: int, release: str | None = None) -> tuple:
    rows, path = getattr(bench, name), bench.scratch / "centres.npy"
    run = kmeans(bench.stored(name, rows), {"k": k}, centres=path)
    (facts,) = bench.runs(run, release=release)
    times = (facts[fact] for fact in ("seconds", "idle", "jobs", "worker"))
    return release or "this", *times, cost(rows, np.load(path))


def _with_release(bench: Bench, name: str, k: int) -> list[tuple]:
    return [_default_fit(bench, name, k, release) for release in bench.releases]


def passages(bench: Bench) -> None:
    table(_HEADER, _with_release(bench, "passages", K))


def patches(bench: Bench) -> None:
    table(_HEADER, _with_release(bench, "patches", 8192))


def phrases(bench: Bench) -> None:
    table(_HEADER, _with_release(bench, "phrases", 4096))


def small_k(bench: Bench) -> None:
    """Twice, since so short a time is noisy."""
    run = kmeans(bench.stored("patches", bench.patches), {"k": 16, "maxIter": 10, "tol": 0.0})
    found = {release: bench.runs(run, run, release=release) for release in bench.releases}
    table(
        "release, seconds, cost a row",
        (
            (release or "this", f["seconds"], f["objective"])
            for release in found
            for f in found[release]
        ),
    )


def without_numba(bench: Bench) -> None:
    """Run it by itself: `python -m benchmarks` then hides Numba from the driver and executors."""
    table(_HEADER, [_default_fit(bench, "passages", K)])
