"""Byte strings spread over the partitions of a DataFrame, and pandas UDFs that pass over them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from sparklsh.arrays import Array
from sparklsh.engine.session import KEPT, keep, settle_worker

Tagged = tuple[int, bytes]  # the tag lets Spark pick out records, or send them to a partition
Producer = Callable[[Iterator[Any]], Iterable[Tagged]]
_SCHEMA = "tag int, record binary"


@dataclass(frozen=True)
class Records:
    """The `record` column of a DataFrame; or, if `raw`, the Arrow batches of the user's columns."""

    frame: DataFrame
    partitions: int | None = None  # if that is known without running a job
    raw: bool = False

    @property
    def spark(self) -> SparkSession:
        return self.frame.sparkSession

    def map(self, producer: Producer) -> "Records":
        # NumPy reads Arrow's lists in place, where pandas would make an object of each row.
        def over_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            settle_worker()
            for tag, record in producer(iter(batches)):
                columns = [pa.array([tag], pa.int32()), _binary(record)]
                yield pa.record_batch(columns, names=["tag", "record"])

        def over_records(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            settle_worker()
            for tag, record in producer(record for frame in frames for record in frame["record"]):
                yield pd.DataFrame({"tag": np.array([tag], np.int32), "record": [record]})

        if self.raw:
            return Records(self.frame.mapInArrow(over_batches, _SCHEMA), self.partitions)
        return Records(self.frame.mapInPandas(over_records, _SCHEMA), self.partitions)

    def exchange(self, addresser: Producer, partitions: int) -> "Records":
        """Send each record to the partition whose number is its tag."""

        def labelled(records: Iterator[Any]) -> Iterator[Tagged]:
            labels = partition_labels(partitions)
            return ((labels[target], record) for target, record in addresser(records))

        return Records(self.map(labelled).frame.repartition(partitions, "tag"), partitions)

    def tagged(self, low: int, high: int) -> "Records":
        """Those whose tag is from `low` to `high`; the others never leave the JVM."""
        return replace(self, frame=self.frame.where(f"tag between {low} and {high}"))

    def coalesce(self, partitions: int) -> "Records":
        return Records(self.frame.coalesce(partitions), partitions)

    def cached(self, cleanup: ExitStack, level: StorageLevel = KEPT) -> "Records":
        """Kept in memory or on disk until the cleanup runs, with their lineage intact."""
        keep(self.frame, cleanup, level)
        return self

    def collect(self, *, by_partition: bool = False) -> Iterable[Any]:
        frame = self.frame.select("record")
        if by_partition:
            return (row[0] for row in frame.toLocalIterator())
        if hasattr(type(frame), "toArrow"):
            return [value.as_buffer() for value in frame.toArrow().column(0)]
        return [row[0] for row in frame.collect()]


def _binary(record: bytes) -> pa.Array:
    """An array of this one value, without a copy."""
    offsets = pa.py_buffer(np.array([0, len(record)], np.int32))
    return pa.Array.from_buffers(pa.binary(), 1, [None, offsets, pa.py_buffer(record)])


@cache
def partition_labels(count: int) -> list[int]:
    """Integers that `repartition(count, column)` sends to partitions 0, 1, ...

    Plain 0, 1, ... would collide and leave a third of them empty. Were Spark ever to change its
    hash, only the balance would suffer.
    """
    candidates = np.arange(32 * count + 64, dtype=np.uint32)
    labels = np.arange(count)
    labels[_murmur3(candidates).view(np.int32) % count] = candidates
    return labels.tolist()


def _murmur3(values: Array) -> Array:
    """Spark's hash of an int column."""

    def rotate(words: Array, bits: int) -> Array:
        return words << np.uint32(bits) | words >> np.uint32(32 - bits)

    state = rotate(values * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593) ^ np.uint32(42)
    state = (rotate(state, 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ state >> np.uint32(shift)) * np.uint32(factor)
    return state
