"""What differs between Spark versions, and between classic and Connect sessions."""

import gc
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel, TaskContext
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.utils import require_minimum_pyarrow_version

from sparklsh.errors import InputError
from sparklsh.machine import largest_model_bytes

KEPT = StorageLevel.MEMORY_AND_DISK_DESER
_RESULT_SHARE = 0.4  # results are larger in transit than their arrays
_HEAP_COPIES = 3  # Java holds a broadcast twice while it cuts it up, and results beside it
_JOIN_COPIES = 16  # a join's hash table is several times its rows, and must leave room for a cache
_ANY_HEAP_BYTES = 1 << 30  # allowed whatever the setting, which a running Java may never have seen
_CLIENT_MESSAGE_BYTES = 128 << 20  # PySpark's default
_MESSAGE_SHARE = 0.52  # of a k-means model's bytes, which travel in float32

_batch_lock = threading.Lock()
_batch_users: dict[int, tuple[int, str | None]] = {}
_NEWEST_JAVA_FOR_SPARK_3 = 20  # its Arrow reaches into a constructor that Java 21 changed


def is_connect(spark: SparkSession) -> bool:
    return ".connect." in type(spark).__module__


def task_slots(spark: SparkSession) -> int | None:
    """None where the session will not say, or the cluster grows with its work."""
    if is_connect(spark) or setting(spark, "spark.dynamicAllocation.enabled") == "true":
        return None
    return spark.sparkContext.defaultParallelism


def keep(frame: DataFrame, cleanup: ExitStack, level: StorageLevel = KEPT) -> None:
    """Cache a frame until the cleanup runs. Where a service refuses, it is computed each time."""
    with suppress(PySparkException):
        cleanup.callback(frame.persist(level).unpersist, blocking=True)


def keep_singly(frame: DataFrame, cleanup: ExitStack, level: StorageLevel) -> None:
    """Cache each row as a batch of its own. Spark notes the setting now, for this frame alone.

    Its usual batches of 4 MiB each take a whole region of Java's heap, up to twice what Spark
    counts, so the heap would run out before anything spills. And now a filter skips single rows.
    """
    spark, key = frame.sparkSession, "spark.sql.inMemoryColumnarStorage.batchSize"
    with _batch_lock:
        previous = setting(spark, key)
        configure(spark, key, "1")
        try:
            keep(frame, cleanup, level)
        finally:
            configure(spark, key, previous)


def is_kept(frame: DataFrame) -> bool:
    try:
        return frame.storageLevel.useMemory or frame.storageLevel.useDisk
    except PySparkException:
        return False


def setting(spark: SparkSession, key: str) -> str | None:
    """None if it is unset, or if the service will not say."""
    try:
        return spark.conf.get(key, None)
    except PySparkException:
        return None


def configure(spark: SparkSession, key: str, value: str | None) -> None:
    """Set or unset something that only helps, unless the service refuses."""
    with suppress(PySparkException):
        spark.conf.unset(key) if value is None else spark.conf.set(key, value)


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
        users, previous = _batch_users.get(id(spark)) or (0, setting(spark, key))
        _batch_users[id(spark)] = (users + 1, previous)
        configure(spark, key, value)
    try:
        yield
    finally:
        with _batch_lock:
            users, previous = _batch_users.pop(id(spark))
            if users > 1:
                _batch_users[id(spark)] = (users - 1, previous)
            else:
                configure(spark, key, previous)


def _size_setting(spark: SparkSession, key: str, plain_unit: str, default: str = "1g") -> int:
    number, unit = re.findall(r"(\d+)\s*([kmgt]?)", (setting(spark, key) or default).lower())[0]
    return int(number) * 1024 ** " kmgt".index(unit or plain_unit)


def result_budget(spark: SparkSession) -> float:
    """The bytes that one job may safely return under spark.driver.maxResultSize."""
    return _RESULT_SHARE * _size_setting(spark, "spark.driver.maxResultSize", " ") or float("inf")


def message_limit(spark: SparkSession) -> int:
    """The most bytes of a query on Connect, where the client has a limit as the server does."""
    server = _size_setting(spark, "spark.connect.grpc.maxInboundMessageSize", " ", "128m")
    options = dict(getattr(spark.client._builder, "_channel_options", ()))
    client = options.get("grpc.max_send_message_length", _CLIENT_MESSAGE_BYTES)
    return server if client < 0 else min(server, client)


def broadcast_budget(spark: SparkSession) -> float:
    """The bytes of a table that a join may broadcast."""
    heap = _size_setting(spark, "spark.driver.memory", "m")
    return min(result_budget(spark), heap / _JOIN_COPIES)


def model_budget(spark: SparkSession, in_float32: bool) -> int:
    """The most bytes of parameters: Python holds them, and Java or a message must carry them."""
    if is_connect(spark):
        carried = int(message_limit(spark) / (_MESSAGE_SHARE if in_float32 else 1))
    else:
        heap = _size_setting(spark, "spark.driver.memory", "m")
        carried = max(_ANY_HEAP_BYTES, heap // _HEAP_COPIES)
    return min(largest_model_bytes(), carried)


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


def check_versions(spark: SparkSession) -> None:
    try:
        require_minimum_pyarrow_version()
    except ImportError as error:
        raise InputError(
            f"PyArrow {pa.__version__} is too old for this PySpark; upgrade it ({error})"
        ) from None
    if not is_connect(spark) and spark.version.startswith("3."):
        check_java_for_spark(spark.version, spark._jvm.System.getProperty("java.version"))  # type: ignore[union-attr]


def check_java_for_spark(spark: str, java: str) -> None:
    major = int(re.findall(r"\d+", java)[0])
    if spark.startswith("3.") and major > _NEWEST_JAVA_FOR_SPARK_3:
        raise InputError(
            f"Spark {spark} cannot use Arrow on Java {major}. Point JAVA_HOME at Java 17, or "
            "upgrade to PySpark 4"
        )
