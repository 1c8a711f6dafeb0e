"""Byte strings spread over partitions: in a DataFrame, or, once cached, in an RDD.

An RDD hands its bytes to Python as they are, so a pass over it costs a third of one through Arrow.
Spark Connect has no RDDs, and stays with DataFrames.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from pyspark.serializers import NoOpSerializer
from pyspark.sql import DataFrame, SparkSession

from sparklsh.arrays import Array
from sparklsh.engine.session import KEPT, binary_values, is_connect, settle_worker

Producer = Callable[[Iterator[Any]], Iterable[bytes]]
Addresser = Callable[[Iterator[Any]], Iterable[tuple[int, bytes]]]


class Records(Protocol):
    @property
    def spark(self) -> SparkSession: ...

    @property
    def partitions(self) -> int | None:
        """How many there are, if that is known without running a job."""

    def map(self, producer: Producer) -> "Records": ...

    def exchange(self, addresser: Addresser, partitions: int) -> "Records":
        """Send each record to the partition whose number comes with it."""

    def coalesce(self, partitions: int) -> "Records": ...

    def cached(self, cleanup: ExitStack) -> "Records":
        """Kept in memory or on disk until the cleanup runs, with their lineage intact."""

    def collect(self, *, by_partition: bool = False) -> list[Any]: ...


def _read(batches: Iterable[pa.RecordBatch], binary: bool) -> Iterator[Any]:
    settle_worker()
    return binary_values(batches, "record") if binary else iter(batches)


@dataclass(frozen=True)
class FrameRecords:
    """A DataFrame's Arrow batches; or with `binary`, the values of its one column, `record`."""

    frame: DataFrame
    partitions: int | None = None
    binary: bool = False

    @property
    def spark(self) -> SparkSession:
        return self.frame.sparkSession

    def map(self, producer: Producer) -> "FrameRecords":
        binary = self.binary

        def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for record in producer(_read(batches, binary)):
                yield pa.RecordBatch.from_pydict({"record": [record]})

        return FrameRecords(self.frame.mapInArrow(run, "record binary"), self.partitions, True)

    def exchange(self, addresser: Addresser, partitions: int) -> "FrameRecords":
        binary = self.binary

        def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for target, record in addresser(_read(batches, binary)):
                label = pa.array([partition_labels(partitions)[target]], pa.int32())
                yield pa.RecordBatch.from_pydict({"label": label, "record": [record]})

        addressed = self.frame.mapInArrow(run, "label int, record binary")
        moved = addressed.repartition(partitions, "label").select("record")
        return FrameRecords(moved, partitions, True)

    def coalesce(self, partitions: int) -> "FrameRecords":
        return FrameRecords(self.frame.coalesce(partitions), partitions, self.binary)

    def cached(self, cleanup: ExitStack) -> Records:
        spark: Any = self.spark
        if is_connect(spark):
            cleanup.callback(self.frame.persist(KEPT).unpersist, blocking=True)
            return self
        from pyspark import RDD  # a Connect client has none

        as_bytes = getattr(self.frame._jdf, "as")(spark._jvm.org.apache.spark.sql.Encoders.BINARY())
        rdd: Any = RDD(as_bytes.javaRDD(), spark.sparkContext, NoOpSerializer())
        return RddRecords(spark, rdd).cached(cleanup)

    def collect(self, *, by_partition: bool = False) -> list[Any]:
        if by_partition:
            return [row[0] for row in self.frame.toLocalIterator()]
        if hasattr(type(self.frame), "toArrow"):
            return [value.as_buffer() for value in self.frame.toArrow().column(0)]
        return [row[0] for row in self.frame.collect()]


@dataclass(frozen=True)
class RddRecords:
    spark: SparkSession
    rdd: Any

    @property
    def partitions(self) -> int:
        return self.rdd.getNumPartitions()

    def _run(self, function: Producer | Addresser) -> Any:
        def run(records: Iterator[bytes]) -> Iterable[Any]:
            settle_worker()
            return function(records)

        return self.rdd.mapPartitions(run)

    def map(self, producer: Producer) -> "RddRecords":
        produced = self._run(producer)
        produced._bypass_serializer = True  # they are bytes already, and pickle would copy them
        return RddRecords(self.spark, produced)

    def exchange(self, addresser: Addresser, partitions: int) -> "RddRecords":
        moved = self._run(addresser).partitionBy(partitions, int).values()
        return RddRecords(self.spark, moved).map(iter)

    def coalesce(self, partitions: int) -> "RddRecords":
        return RddRecords(self.spark, self.rdd.coalesce(partitions))

    def cached(self, cleanup: ExitStack) -> "RddRecords":
        cleanup.callback(self.rdd.persist(KEPT).unpersist, blocking=True)
        return self

    def collect(self, *, by_partition: bool = False) -> list[bytes]:
        return list(self.rdd.toLocalIterator()) if by_partition else self.rdd.collect()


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
