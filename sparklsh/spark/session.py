"""Asks a Spark session what it allows, and adjusts it, on any version and also on Connect.

In order: its kind and version, its settings, its limits on size, caching, and the Python workers.
A managed service may refuse a setting or a cache, so none of those is ever required.
"""

import gc
import re
import threading
from collections.abc import Iterator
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

KEPT = StorageLevel.MEMORY_AND_DISK_DESER  # how frames are cached, unless the user says otherwise
SHARD_SIZE = "spark.sparklsh.neighbors.shardSize"
_NEWEST_JAVA_FOR_SPARK_3 = 20  # its Arrow reaches into a constructor that Java 21 changed
_RESULT_SHARE = 0.4  # of spark.driver.maxResultSize, since results are larger in transit
_HEAP_COPIES = 3  # Java holds a broadcast twice while it cuts it up, and results beside it
_COLLECTED_COPIES = 8  # in local mode a result is also held by its task, and on its way
_JOIN_COPIES = 16  # a join's hash table is several times its rows, and must leave room for a cache
_ANY_HEAP_BYTES = 1 << 30  # always allowed, since a running Java may never have seen the setting
_CLIENT_MESSAGE_BYTES = 128 << 20  # PySpark's default limit on Connect
_FLOAT32_SHARE = 0.52  # a model that travels in float32 takes this share of its bytes

_settings_lock = threading.Lock()
# For each session that is in `small_batches`: how many fits use it, and the setting before them.
_batch_users: dict[int, tuple[int, str | None]] = {}


def is_connect(spark: SparkSession) -> bool:
    return ".connect." in type(spark).__module__


def check_versions(spark: SparkSession) -> None:
    """Refuse versions of PyArrow and Java that would fail deep inside a task."""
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


def setting(spark: SparkSession, key: str) -> str | None:
    """Return a setting, or None if it is unset or the service will not say."""
    try:
        return spark.conf.get(key, None)
    except PySparkException:
        return None


def configure(spark: SparkSession, key: str, value: str | None) -> None:
    """Set or unset something that only helps, unless the service refuses."""
    with suppress(PySparkException):
        if value is None:
            spark.conf.unset(key)
        else:
            spark.conf.set(key, value)


@contextmanager
def small_batches(spark: SparkSession) -> Iterator[None]:
    """Keep Arrow batches to a few MiB: faster, and by default one could hold a whole partition.

    The setting is the session's, so concurrent fits share it and the last one out restores it.
    Spark 3.5 ignores it.
    """
    key = "spark.sql.execution.arrow.maxBytesPerBatch"
    with _settings_lock:
        users, previous = _batch_users.get(id(spark)) or (0, setting(spark, key))
        _batch_users[id(spark)] = (users + 1, previous)
        configure(spark, key, str(2 << 20))
    try:
        yield
    finally:
        with _settings_lock:
            users, previous = _batch_users.pop(id(spark))
            if users > 1:
                _batch_users[id(spark)] = (users - 1, previous)
            else:
                configure(spark, key, previous)


def task_slots(spark: SparkSession) -> int | None:
    """Count the tasks that can run at once. Returns None on Connect, or if the cluster can grow."""
    if is_connect(spark) or setting(spark, "spark.dynamicAllocation.enabled") == "true":
        return None
    return spark.sparkContext.defaultParallelism


def result_budget(spark: SparkSession) -> float:
    """Return the bytes that one job may safely bring to the driver."""
    limit = _size_setting(spark, "spark.driver.maxResultSize", " ")
    return _RESULT_SHARE * limit if limit else float("inf")


def broadcast_budget(spark: SparkSession) -> float:
    """Return the most bytes of a table that a join may broadcast."""
    heap = _size_setting(spark, "spark.driver.memory", "m")
    return min(result_budget(spark), heap / _JOIN_COPIES)


def collect_budget(spark: SparkSession) -> float:
    """Return the most bytes of rows that the driver's Java can take from one job."""
    heap = _size_setting(spark, "spark.driver.memory", "m")
    return min(result_budget(spark), heap / _COLLECTED_COPIES)


def model_budget(spark: SparkSession, in_float32: bool) -> int:
    """Return the most bytes of a model that Python can hold, and Java or a message can carry."""
    if is_connect(spark):
        carried = int(message_limit(spark) / (_FLOAT32_SHARE if in_float32 else 1))
    else:
        heap = _size_setting(spark, "spark.driver.memory", "m")
        carried = max(_ANY_HEAP_BYTES, heap // _HEAP_COPIES)
    return min(largest_model_bytes(), carried)


def shard_size(spark: SparkSession) -> int:
    """Return the bytes of a neighbour index that one task should hold."""
    return max(1, _size_setting(spark, SHARD_SIZE, " "))


def index_budget(spark: SparkSession) -> int:
    """Return the most bytes of a neighbour index that is broadcast whole."""
    budget = model_budget(spark, in_float32=False)
    return min(budget, shard_size(spark)) if setting(spark, SHARD_SIZE) else budget


def message_limit(spark: SparkSession) -> int:
    """Return the most bytes of a query on Connect, which the client and the server both limit."""
    server = _size_setting(spark, "spark.connect.grpc.maxInboundMessageSize", " ", "128m")
    options = dict(getattr(spark.client._builder, "_channel_options", ()))
    client = options.get("grpc.max_send_message_length", _CLIENT_MESSAGE_BYTES)
    return server if client < 0 else min(server, client)


def _size_setting(spark: SparkSession, key: str, plain_unit: str, default: str = "1g") -> int:
    """Read a size such as 512m in bytes. A bare number is in `plain_unit`; a space means bytes."""
    text = setting(spark, key) or default
    size = re.fullmatch(r"(\d+)\s*([kmgtp]?)(b?)", text.strip().lower())
    if size is None:
        raise InputError(f"{key} is '{text}', but must be a whole number and a unit, as in 1500m")
    number, prefix, in_bytes = size.groups()
    return int(number) * 1024 ** " kmgtp".index(prefix or (" " if in_bytes else plain_unit))


def keep(frame: DataFrame, cleanup: ExitStack, level: StorageLevel = KEPT) -> None:
    """Cache a frame until the cleanup runs. Where a service refuses, it is computed each time."""
    with suppress(PySparkException):
        cleanup.callback(_release, frame.persist(level))


def _release(frame: DataFrame) -> None:
    # This times out if an executor has gone silent, which must not cost the job its result.
    with suppress(Exception):
        frame.unpersist(blocking=True)


def keep_singly(frame: DataFrame, cleanup: ExitStack, level: StorageLevel) -> None:
    """Cache a frame of large rows with each row in a batch of its own.

    Spark's usual batches of 4 MiB each take a whole region of Java's heap, up to twice what Spark
    counts, so the heap would run out before anything spills. A filter can also skip single rows.
    """
    spark = frame.sparkSession
    key = "spark.sql.inMemoryColumnarStorage.batchSize"
    with _settings_lock:
        previous = setting(spark, key)
        configure(spark, key, "1")
        try:
            keep(frame, cleanup, level)  # Spark reads the setting now, for this frame alone
        finally:
            configure(spark, key, previous)


def is_kept(frame: DataFrame) -> bool:
    try:
        return frame.storageLevel.useMemory or frame.storageLevel.useDisk
    except PySparkException:
        return False


@cache
def settle_worker() -> None:
    """Tune a Python worker for many short passes, once."""
    # Spark collects garbage after each task, and spends a tenth of a second on imported modules.
    gc.collect()
    gc.freeze()
    # Once glibc has freed a block this large, it keeps the pages of smaller arrays for reuse.
    np.empty(31 << 20, np.uint8)


def partition_number() -> int:
    context = TaskContext.get()
    return context.partitionId() if context else 0
