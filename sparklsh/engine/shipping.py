"""Getting a value to the executors, as one copy that all workers of an executor share.

Spark writes a broadcast to one file on each executor. The value's arrays lie there as they do in
memory, so workers map the file and copy nothing.
"""

import io
import mmap
import pickle
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from pyspark import Broadcast, cloudpickle
from pyspark.sql import SparkSession

from sparklsh.arrays import aligned_empty, read_only
from sparklsh.engine.session import is_connect, message_limit
from sparklsh.errors import InputError, human_bytes
from sparklsh.kernels.layout import Tiles

T = TypeVar("T")
_ALIGNMENT = 64  # a cache line
# The file must be a pickle, in case Spark encrypts it: this opens one of a single byte string.
_OPENING = struct.Struct("<3sQ")


class _Flat(Broadcast):
    """Its value is a list of (place in the file, bytes)."""

    def dump(self, value: list[tuple[int, memoryview]], f: Any) -> None:
        end = value[-1][0] + value[-1][1].nbytes
        f.write(_OPENING.pack(pickle.PROTO + b"\x05" + pickle.BINBYTES8, end - _OPENING.size))
        written = _OPENING.size
        for place, data in value:
            f.write(bytes(place - written))
            f.write(data)
            written = place + data.nbytes
        f.write(pickle.STOP)
        f.close()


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
        buffers: list[pickle.PickleBuffer] = []
        head = cloudpickle.dumps(value, 5, buffers.append)
        parts, end = [], _OPENING.size
        for data in (memoryview(head), *(buffer.raw() for buffer in buffers)):
            place = end + -end % _ALIGNMENT
            parts.append((place, data))
            end = place + data.nbytes
        self._spans = [slice(place, place + data.nbytes) for place, data in parts]
        context: Any = spark.sparkContext
        self._broadcast = _Flat(context, parts, context._pickled_broadcast_vars)

    def __call__(self) -> T:
        if self._broadcast is None:
            return self._unpickled
        # A worker keeps its broadcasts between tasks, and with them what it has worked out.
        if not hasattr(self._broadcast, "opened"):
            content = _content(self._broadcast)
            head, *buffers = (content[span] for span in self._spans)
            self._broadcast.opened = pickle.loads(head, buffers=buffers)
        return self._broadcast.opened

    @cached_property
    def _unpickled(self) -> T:
        return pickle.loads(self._pickled)

    def destroy(self) -> None:
        if self._broadcast is not None:
            self._broadcast.destroy()


def _content(broadcast: Any) -> memoryview:
    if path := getattr(broadcast, "_path", None):
        with open(path, "rb") as file:
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    # With spark.io.encryption there is no plain file, so each worker has a copy.
    content = aligned_empty((_OPENING.size + len(broadcast.value),), np.dtype(np.uint8))
    content[_OPENING.size :] = np.frombuffer(broadcast.value, np.uint8)
    return read_only(content).data


def _for_message(spark: SparkSession, value: Any) -> bytes:
    buffer = io.BytesIO()
    _Lean(buffer, 5).dump(value)
    if buffer.tell() > (limit := message_limit(spark)):
        raise InputError(
            f"the model takes {human_bytes(buffer.tell())} to send, and Spark Connect allows "
            f"{human_bytes(limit)}; raise spark.connect.grpc.maxInboundMessageSize on the server, "
            "or use spark-submit"
        )
    return buffer.getvalue()


@contextmanager
def shipped(spark: SparkSession, value: T) -> Iterator[Parcel[T]]:
    parcel = Parcel(spark, value)
    try:
        yield parcel
    finally:
        parcel.destroy()
