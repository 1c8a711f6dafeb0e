"""Lends the executors' cores to work on arrays that the driver holds."""

import math
from collections.abc import Callable

import numpy as np
from pyspark.sql import SparkSession

from sparklsh import costs
from sparklsh.arrays import Array, in_threads, spans, thread_count
from sparklsh.spark.broadcast import broadcasting
from sparklsh.spark.records import on_executors
from sparklsh.spark.session import task_slots

_PIECES = 64  # work is cut into this many, so that no result depends on the cores
_ITEM_BYTES = 128  # it returns at most this much for an item: a few labels


def distribute(
    spark: SparkSession, work: Callable[[slice], Array], count: int, nanoseconds: float
) -> Array:
    """Have the executors do the work, unless one core would be done before a job had started."""
    if nanoseconds < costs.JOB:
        return work(slice(0, count))
    pieces = _pieces(count)
    slots = task_slots(spark) or len(pieces)
    tasks = min(len(pieces), slots, math.ceil(4 * nanoseconds / costs.JOB))
    with broadcasting(spark, work) as sent:
        size = count * _ITEM_BYTES
        parts = on_executors(spark, lambda n: sent()(pieces[n]), len(pieces), tasks, size)
    return np.concatenate(parts)


def wherever_sooner(
    spark: SparkSession,
    item_bytes: int,
    work: Callable[[slice], Array],
    count: int,
    nanoseconds: float,
) -> Array:
    """Share the work among the driver's threads, unless the executors repay sending its items."""
    slots = min(task_slots(spark) or _PIECES, _PIECES)
    sending = costs.JOB + count * item_bytes * costs.BROADCAST_BYTE
    if sending + nanoseconds / slots < nanoseconds / thread_count():
        return distribute(spark, work, count, nanoseconds)
    return np.concatenate(in_threads(work, _pieces(count)))


def _pieces(count: int) -> list[slice]:
    return list(spans(count, math.ceil(count / _PIECES)))
