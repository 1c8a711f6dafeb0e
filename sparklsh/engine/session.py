"""What differs between Spark versions, and between classic and Connect sessions."""

import gc
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

T = TypeVar("T")

_batch_lock = threading.Lock()
_batch_users: dict[int, tuple[int, str | None]] = {}


def is_connect(spark: SparkSession) -> bool:
    return ".connect." in type(spark).__module__


def task_slots(spark: SparkSession) -> int | None:
    return None if is_connect(spark) else spark.sparkContext.defaultParallelism


@contextmanager
def shipped(spark: SparkSession, value: T) -> Iterator[Callable[[], T]]:
    """A function that gives executors the value: by broadcast, or on Connect by closure."""
    if is_connect(spark):
        yield lambda: value
        return
    broadcast = spark.sparkContext.broadcast(value)
    try:
        yield lambda: broadcast.value
    finally:
        broadcast.destroy()


def cached(frame: DataFrame, cleanup: ExitStack) -> DataFrame:
    """The frame, kept in memory or on disk until the cleanup runs, with its lineage intact."""
    spark, level = frame.sparkSession, StorageLevel.MEMORY_AND_DISK_DESER
    if is_connect(spark):
        cleanup.callback(frame.persist(level).unpersist, blocking=True)
        return frame
    # Cached as rows: Spark's columnar cache would decode every block again on every pass, and
    # have the whole plan behind it analysed again too.
    rows = frame._jdf.javaRDD().persist(spark.sparkContext._getJavaStorageLevel(level))
    cleanup.callback(rows.unpersist, True)
    return DataFrame(spark._jsparkSession.createDataFrame(rows, frame._jdf.schema()), spark)


@contextmanager
def small_batches(spark: SparkSession, *, of_blocks: bool = True) -> Iterator[None]:
    """Keep Arrow batches to a few MiB: faster, and by default one could hold a whole partition.

    The setting is the session's, so concurrent fits share it and the last one out restores it.
    """
    if not spark.version.startswith("3."):
        key, value = "spark.sql.execution.arrow.maxBytesPerBatch", str(2 << 20)
    elif of_blocks:
        key, value = "spark.sql.execution.arrow.maxRecordsPerBatch", "4"
    else:
        yield
        return
    with _batch_lock:
        users, previous = _batch_users.get(id(spark)) or (0, spark.conf.get(key, None))
        _batch_users[id(spark)] = (users + 1, previous)
        spark.conf.set(key, value)
    try:
        yield
    finally:
        with _batch_lock:
            users, previous = _batch_users.pop(id(spark))
            if users > 1:
                _batch_users[id(spark)] = (users - 1, previous)
            elif previous is None:
                spark.conf.unset(key)
            else:
                spark.conf.set(key, previous)


def result_budget(spark: SparkSession) -> float:
    """The bytes that one job may safely return under spark.driver.maxResultSize."""
    setting = spark.conf.get("spark.driver.maxResultSize", None) or "1g"
    number, unit = re.findall(r"(\d+)\s*([kmgt]?)", setting.lower())[0]
    return 0.4 * int(number) * 1024 ** " kmgt".index(unit or " ") or float("inf")


@cache
def settle_worker() -> None:
    """Spare a Python worker the tenth of a second that Spark's collection after each task takes.

    Almost all of it goes on the imported modules, which are frozen here, once.
    """
    gc.collect()
    gc.freeze()


def binary_values(batches: Iterable[pa.RecordBatch], column: str) -> Iterator[pa.Buffer]:
    for batch in batches:
        for value in batch.column(column):
            yield value.as_buffer()


def collect_bytes(frame: DataFrame, *, by_partition: bool = False) -> list[Any]:
    """The values of a DataFrame's one binary column, as bytes-like objects."""
    if by_partition:
        return [row[0] for row in frame.toLocalIterator()]
    if hasattr(type(frame), "toArrow"):
        return [value.as_buffer() for value in frame.toArrow().column(0)]
    return [row[0] for row in frame.collect()]
