"""A record is a byte string with an integer tag, held as one row of a DataFrame.

`Records` does for them what an RDD would: map partitions, shuffle, filter, cache and collect. It
uses only the DataFrame API, so it also works on Connect.
"""

import math
import pickle
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh.arrays import Array, spans
from sparklsh.spark.session import (
    KEPT,
    keep_singly,
    partition_number,
    result_budget,
    settle_worker,
)

T = TypeVar("T")
Tagged = tuple[int, bytes]  # the tag lets Spark pick out records, or send them to a partition
Producer = Callable[[Iterator[Any]], Iterable[Tagged]]  # from one partition's contents
_SCHEMA = "tag long, record binary"
_SENT_BYTES = 2 << 20  # records leave a worker in Arrow batches this large, to spread their cost
_FETCHED_BYTES = 128 << 20  # one job brings no more, since the driver's Java holds it meanwhile
_FETCHING_JOBS = 4  # these run at once, so that their fixed costs overlap


@dataclass(frozen=True)
class Records:
    """Wraps a DataFrame of records, or if `raw`, any DataFrame that `map` is to make records of."""

    frame: DataFrame
    partitions: int | None = None  # if that is known without running a job
    raw: bool = False

    @property
    def spark(self) -> SparkSession:
        return self.frame.sparkSession

    def map(self, producer: Producer) -> "Records":
        """Run a producer on each partition: on its records, or if `raw` on its Arrow batches."""

        # NumPy reads Arrow's lists in place, where pandas would make an object of each row.
        def over_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            settle_worker()
            for tags, records in _in_batches(producer(iter(batches))):
                columns = [pa.array(tags), pa.array(records, pa.binary())]
                yield pa.record_batch(columns, names=["tag", "record"])

        def over_records(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            settle_worker()
            given = (record for frame in frames for record in frame["record"])
            for tags, records in _in_batches(producer(given)):
                yield pd.DataFrame({"tag": tags, "record": records})

        if self.raw:
            return Records(self.frame.mapInArrow(over_batches, _SCHEMA), self.partitions)
        return Records(self.frame.mapInPandas(over_records, _SCHEMA), self.partitions)

    def exchange(self, partitions: int) -> "Records":
        """Send each record to the partition whose number is its tag."""
        labels = ", ".join(map(str, partition_labels(partitions)))
        label = sf.expr(f"array({labels})[int(tag)]")
        return Records(self.frame.repartition(partitions, label), partitions)

    def between(self, tags: range) -> "Records":
        """Keep the records whose tag is in the range. The others never leave Java."""
        return replace(
            self, frame=self.frame.where(f"tag between {tags.start} and {tags.stop - 1}")
        )

    def coalesce(self, partitions: int) -> "Records":
        return Records(self.frame.coalesce(partitions), partitions, self.raw)

    def cached(self, cleanup: ExitStack, level: StorageLevel = KEPT) -> "Records":
        """Cache the records until the cleanup runs. Spark recomputes any that it loses."""
        keep_singly(self.frame, cleanup, level)
        return self

    def sizes(self) -> list[tuple[int, int]]:
        """List each record's tag and its length in bytes."""
        return list(map(tuple, self.frame.select("tag", sf.length("record")).collect()))

    def collect(self) -> Iterator[Any]:
        """Bring the records to the driver now, in one job. They must be within `result_budget`.

        Each is let go once it has been read.
        """
        frame = self.frame.select("record")
        if hasattr(type(frame), "toArrow"):
            held = deque(value.as_buffer() for value in frame.toArrow().column(0))
        else:
            held = deque(row[0] for row in frame.collect())
        return (held.popleft() for _ in range(len(held)))

    def fetch(
        self, producer: Callable[[Iterator[Any]], Iterable[bytes]], most_bytes: float = math.inf
    ) -> Iterator[Any]:
        """Yield all that a producer makes, in order. It makes at most `most_bytes`.

        If that may be too much for one job, the records are cached on the executors' disks, and
        several jobs each bring some.
        """
        if most_bytes < result_budget(self.spark):
            yield from self.map(lambda part: ((0, record) for record in producer(part))).collect()
            return
        budget = min(result_budget(self.spark), _FETCHED_BYTES)

        def numbered(partition: Iterator[Any]) -> Iterator[Tagged]:
            # The tag is the partition's number, and a count that rises each quarter of the budget.
            made = 0
            for record in producer(partition):
                yield partition_number() << 32 | int(4 * made // budget), record
                made += len(record)

        with ExitStack() as cleanup, ThreadPoolExecutor(_FETCHING_JOBS) as pool:
            made = self.map(numbered).cached(cleanup, StorageLevel.DISK_ONLY)
            groups = _groups(made.sizes(), budget)
            for wave in spans(len(groups), _FETCHING_JOBS):
                for records in pool.map(lambda tags: made.between(tags).collect(), groups[wave]):
                    yield from records


def on_executors(
    spark: SparkSession, work: Callable[[int], T], count: int, tasks: int, most_bytes: float = 0
) -> list[T]:
    """Return `work(0)` to `work(count - 1)`, from so many tasks. Give the size of large results."""

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[bytes]:
        for batch in batches:
            for number in batch[0].to_pylist():
                yield pickle.dumps(work(number))

    numbers = Records(spark.range(0, count, 1, tasks), tasks, raw=True)
    return list(map(pickle.loads, numbers.fetch(run, most_bytes)))


def _groups(sizes: list[tuple[int, int]], budget: float) -> list[range]:
    """Cut the tags into consecutive ranges whose records are within the budget."""
    totals: Counter[int] = Counter()
    for tag, size in sizes:
        totals[tag] += size
    starts: list[int] = []
    room = 0.0
    for tag in sorted(totals):
        if totals[tag] > room or not starts:
            starts.append(tag)
            room = budget
        room -= totals[tag]
    end = max(totals, default=0) + 1
    return [range(start, stop) for start, stop in pairwise([*starts, end])]


def _in_batches(tagged: Iterable[Tagged]) -> Iterator[tuple[Array, list[bytes]]]:
    tags, records, held = [], [], 0
    for tag, record in tagged:
        tags.append(tag)
        records.append(record)
        held += len(record)
        if held >= _SENT_BYTES:
            yield np.array(tags, np.int64), records
            tags, records, held = [], [], 0
    if records:
        yield np.array(tags, np.int64), records


@cache
def partition_labels(count: int) -> list[int]:
    """Find integers that `repartition(count, column)` sends to partitions 0, 1, ...

    Plain 0, 1, ... would collide and leave a third of them empty. Bucketed tables depend on
    Spark's hash, so it does not change.
    """
    candidates = np.arange(32 * count + 64, dtype=np.uint32)
    labels = np.arange(count)
    labels[_murmur3(candidates).view(np.int32) % count] = candidates
    return labels.tolist()


def _murmur3(values: Array) -> Array:
    """Compute Spark's hash of an int column."""

    def rotate(words: Array, bits: int) -> Array:
        return words << np.uint32(bits) | words >> np.uint32(32 - bits)

    state = rotate(values * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593) ^ np.uint32(42)
    state = (rotate(state, 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ state >> np.uint32(shift)) * np.uint32(factor)
    return state
