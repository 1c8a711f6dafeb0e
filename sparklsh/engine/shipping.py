"""Getting a value to the executors, as one copy that all workers of an executor share.

Spark writes a broadcast to one file on each executor. The value's arrays lie there as they do in
memory, so workers map the file and copy nothing.
"""

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Generic, TypeVar

from pyspark import cloudpickle
from pyspark.sql import SparkSession

from sparklsh.engine.session import is_connect, message_limit
from sparklsh.errors import CONNECT_ADVICE, InputError, human_bytes
from sparklsh.kernels.layout import Tiles

T = TypeVar("T")


class _Lean(cloudpickle.CloudPickler):
    """For Connect, whose messages are limited: a search lays its centres out again itself."""

    def reducer_override(self, obj: Any) -> Any:
        return (type(None), ()) if isinstance(obj, Tiles) else super().reducer_override(obj)


class Parcel(Generic[T]):
    """Call it on an executor to get the value, whose arrays are read-only there.

    Spark drops the broadcast once neither a parcel nor a DataFrame refers to it.
    """

    def __init__(self, spark: SparkSession, value: T) -> None:
        self._broadcast: Any = None
        if is_connect(spark):  # which has no broadcast, so the value travels in each query
            self._pickled = _for_message(spark, value)
            return
        from sparklsh.engine import flat

        self._open = flat.opened
        self._broadcast, self._places = flat.broadcast(spark.sparkContext, value)

    def __call__(self) -> T:
        if self._broadcast is None:
            return self._unpickled
        return self._open(self._broadcast, self._places)

    @cached_property
    def _unpickled(self) -> T:
        return pickle.loads(self._pickled)

    def destroy(self) -> None:
        if self._broadcast is not None:
            self._broadcast.destroy()


def _for_message(spark: SparkSession, value: Any) -> bytes:
    buffer = io.BytesIO()
    _Lean(buffer, 5).dump(value)
    if buffer.tell() > (limit := message_limit(spark)):
        raise InputError(
            f"the model takes {human_bytes(buffer.tell())} to send, and Spark Connect allows "
            f"{human_bytes(limit)}; {CONNECT_ADVICE}"
        )
    return buffer.getvalue()


@contextmanager
def shipped(spark: SparkSession, value: T) -> Iterator[Parcel[T]]:
    parcel = Parcel(spark, value)
    try:
        yield parcel
    finally:
        parcel.destroy()
