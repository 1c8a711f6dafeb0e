"""Whole fits of k-means, beside those of an earlier release."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import SCORED_ROWS, Bench, cost, kmeans, table

K = 16_384  # of the headline
_THIS = "this"


class Fit(NamedTuple):
    release: str
    setting: str
    seconds: float
    idle: float
    idle_share: float
    summary_seconds: float
    summary_idle: float
    both_seconds: float
    jobs: int
    worker: float
    driver: float
    driver_after_summary: float
    cost: float
    own_cost: float
    largest: float


_HEADER = (
    "release, setting, fit seconds, idle, idle share, summary seconds, idle, both, jobs, "
    "worker MiB, driver MiB, after the summary, cost a row, by the summary, largest over mean"
)


def measure(
    bench: Bench,
    name: str,
    k: int,
    settings: list[dict[str, Any]],
    release: str | None,
    scored_rows: int = SCORED_ROWS,
) -> Iterator[Fit]:
    """Fit the workload with each setting in one new session, and then score the centres."""
    folder = bench.folder(name)
    runs = [
        kmeans(folder, {"k": bench.k(k)} | params, centres=bench.scratch / f"centres-{number}.npy")
        for number, params in enumerate(settings)
    ]
    found = bench.runs(*runs, release=release)
    for params, run, facts in zip(settings, runs, found, strict=True):
        summary = facts["summary"]
        yield Fit(
            release=release or _THIS,
            setting=" ".join(f"{param}={value:g}" for param, value in params.items()) or "defaults",
            seconds=facts["seconds"],
            idle=facts["idle"],
            idle_share=facts["idle"] / facts["seconds"],
            summary_seconds=summary["seconds"],
            summary_idle=summary["idle"],
            both_seconds=facts["seconds"] + summary["seconds"],
            jobs=facts["jobs"],
            worker=facts["worker"],
            driver=facts["driver"],
            driver_after_summary=summary["driver"],
            cost=cost(getattr(bench, name), np.load(run["centres"]), scored_rows),
            own_cost=facts["objective"],
            largest=facts["largest_over_mean"],
        )


def _ratios(ours: Fit, theirs: Fit) -> list[Any]:
    """Leave out those of the seconds that a release may not spend at all."""
    wanted = {"seconds", "both_seconds", "driver", "driver_after_summary", "cost", "own_cost"}
    cells = [
        getattr(ours, field) / getattr(theirs, field) if field in wanted else None
        for field in Fit._fields[2:]
    ]
    return [f"{ours.release} / {theirs.release}", ours.setting, *cells]


def show(fits: Iterable[Fit]) -> None:
    """Print the fits as they come. Each of an earlier release is followed by our ratios to it."""

    def lines() -> Iterator[Iterable[Any]]:
        ours = defaultdict(list)
        for fit in fits:
            yield fit
            if fit.release == _THIS:
                ours[fit.setting].append(fit)
            else:
                yield _ratios(ours[fit.setting].pop(0), fit)

    table(_HEADER, lines())


def _compare(bench: Bench, name: str, k: int, settings: list[dict[str, Any]], **more: int) -> None:
    sessions = (measure(bench, name, k, settings, release, **more) for release in bench.releases)
    show(chain.from_iterable(sessions))


def passages(bench: Bench) -> None:
    _compare(bench, "passages", K, [{}])


def hidden(bench: Bench) -> None:
    _compare(bench, "hidden", 8192, [{}])


def patches(bench: Bench) -> None:
    _compare(bench, "patches", 8192, [{}])


def phrases(bench: Bench) -> None:
    _compare(bench, "phrases", 4096, [{}])


def bounded(bench: Bench) -> None:
    _compare(bench, "passages", 4096, [{}, {"maxSizeRatio": 1.2}])


def large_k(bench: Bench) -> None:
    """Fewer rows are scored, since each meets eight times the headline's centres."""
    _compare(bench, "passages", 8 * K, [{"maxIter": 2}], scored_rows=SCORED_ROWS // 8)


def small_k(bench: Bench) -> None:
    """Twice, since so short a time is noisy."""
    _compare(bench, "patches", 16, [{"maxIter": 10, "tol": 0.0}] * 2)


def without_numba(bench: Bench) -> None:
    """Run it by itself: `python -m benchmarks` then hides Numba from the driver and executors."""
    passages(bench)
