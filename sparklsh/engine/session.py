"""What differs between Spark versions, and between classic and Connect sessions."""

import gc
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel, TaskContext
from pyspark.sql import SparkSession

T = TypeVar("T")
KEPT = StorageLevel.MEMORY_AND_DISK_DESER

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


def partition_number() -> int:
    context = TaskContext.get()
    return context.partitionId() if context else 0


@contextmanager
def small_batches(spark: SparkSession) -> Iterator[None]:
    """Keep Arrow batches to a few MiB: faster, and by default one could hold a whole partition.

    The setting is the session's, so concurrent fits share it and the last one out restores it.
    Spark 3.5 ignores it.
    """
    key, value = "spark.sql.execution.arrow.maxBytesPerBatch", str(2 << 20)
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
    """Tune a Python worker for many short passes, once."""
    # Spark collects garbage after each task, and spends a tenth of a second on imported modules.
    gc.collect()
    gc.freeze()
    # Once it has freed this much at a time, glibc reuses large arrays' pages and faults no more in.
    np.empty(31 << 20, np.uint8)


def binary_values(batches: Iterable[pa.RecordBatch], column: str) -> Iterator[pa.Buffer]:
    for batch in batches:
        for value in batch.column(column):
            yield value.as_buffer()
