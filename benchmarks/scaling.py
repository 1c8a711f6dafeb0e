"""How time and memory grow with k and with n."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from matplotlib.figure import Figure

from benchmarks import workloads
from benchmarks.harness import (
    TEN,
    Bench,
    cached_vectors,
    fresh_process,
    iteration_seconds,
    least_recall,
    peak_mib,
    stages,
    table,
    timed,
    warm_session,
    worker_peak_mib,
)
from sparklsh import LSHKMeans


def k_scaling(bench: Bench) -> None:
    ks = np.array([1024, 4096, 16_384, 65_536])
    with bench.frame("patches", bench.patches) as frame:
        models = [LSHKMeans(k=int(k), **TEN).fit(frame) for k in ks]
    seconds = np.array(list(map(iteration_seconds, models)))
    table(
        "k, seconds an iteration, candidates, least recall, seeding seconds",
        (
            (
                m.summary.k,
                iteration_seconds(m),
                m.summary.history[-1]["candidates"],
                least_recall(m),
                m._totals.seconds["seeding"],
            )
            for m in models
        ),
    )
    print(
        "\nexponent from end to end: "
        f"{np.log(seconds[-1] / seconds[0]) / np.log(ks[-1] / ks[0]):.2f}"
    )
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    panel = figure.subplots()
    panel.loglog(ks, seconds, marker="o", label="sparklsh")
    panel.loglog(ks, seconds[0] * (ks / ks[0]) ** 0.39, "--", label="k^0.39")
    panel.set(xlabel="k", ylabel="seconds an iteration", title="k-means, 1M patches")
    panel.legend()
    bench.save(figure, "time-against-k.png")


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
    with cached_vectors(spark, folder, as_arrays=True) as frame:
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
