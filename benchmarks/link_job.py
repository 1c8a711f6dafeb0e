"""Fits on the driver's host for `link.py`, and reads the link's counters after each pass."""

import json
import logging
import sys
from pathlib import Path

import numpy as np
from pyspark.sql import SparkSession

from sparklsh import LSHKMeans
from sparklsh.arrays import Array


def megabytes() -> Array:
    """Return what this host has sent and received, headers included."""
    counters = Path("/proc/net/dev").read_text().split("eth0:")[1].split()
    return np.array([int(counters[8]), int(counters[0])]) / 1e6


class AfterEachPass(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.readings: list[Array] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("iteration"):
            self.readings.append(megabytes())


def main(batches: int, fits: list[tuple[int, str]]) -> None:
    spark = SparkSession.builder.getOrCreate()
    passes, log = AfterEachPass(), logging.getLogger("sparklsh")
    log.addHandler(passes)
    log.setLevel(logging.INFO)
    for k, path in fits:
        before = megabytes()
        LSHKMeans(k=k, sampler="signs", miniBatches=batches, maxIter=2).fit(
            spark.read.parquet(path)
        )
        step = (passes.readings[-1] - passes.readings[-2]) / batches
        print("\nfacts", json.dumps([k, *step, *(megabytes() - before)]), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), json.loads(sys.argv[2]))
