"""Getting a value to the executors, as one copy that all workers of an executor share.

Spark writes each broadcast to a file on each executor. The value's arrays lie there as they do in
memory, so workers map the files and copy nothing.
"""

import io
import pickle
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from pyspark import cloudpickle
from pyspark.sql import SparkSession

from sparklsh.errors import CONNECT_ADVICE, InputError, human_bytes
from sparklsh.search.kernels.layout import Tiles
from sparklsh.spark.session import is_connect, message_limit

if TYPE_CHECKING:
    from sparklsh.spark.mapped_files import Pieces, Sent

T = TypeVar("T")
_sent: ContextVar["Sent | None"] = ContextVar("sent", default=None)


class _Lean(cloudpickle.CloudPickler):
    """For Connect, whose messages are limited: a search lays its centres out again itself."""

    def reducer_override(self, obj: Any) -> Any:
        return (type(None), ()) if isinstance(obj, Tiles) else super().reducer_override(obj)


class Broadcast(Generic[T]):
    """Call it on an executor to get the value, whose arrays are read-only there.

    Spark drops the broadcast once neither a parcel nor a DataFrame refers to it.
    """

    def __init__(self, spark: SparkSession, value: T, sent: "Sent | None" = None) -> None:
        self._places: list[Pieces] = []
        self._shares = sent is not None
        if is_connect(spark):  # which has no broadcast, so the value travels in each query
            self._pickled = _for_message(spark, value)
            return
        from sparklsh.spark import mapped_files as flat

        self._open = flat.opened
        self._places = flat.broadcast(spark.sparkContext, value, {} if sent is None else sent)

    def __call__(self) -> T:
        return self._open(self._places) if self._places else self._unpickled

    @cached_property
    def _unpickled(self) -> T:
        return pickle.loads(self._pickled)

    def destroy(self) -> None:
        """Its broadcasts, but for the large parts that it shares with others."""
        _destroy(self._places[:1] if self._shares else self._places)


def _destroy(parts: Iterable["Pieces"]) -> None:
    for broadcast in {piece.broadcast for pieces in parts for piece in pieces}:
        broadcast.destroy()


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
def unchanging() -> Iterator[None]:
    """While this lasts, a large array that is `shipped` again is not sent again."""
    sent: Sent = {}
    token = _sent.set(sent)
    try:
        yield
    finally:
        _sent.reset(token)
        _destroy(pieces for _, pieces in sent.values())


@contextmanager
def broadcasting(spark: SparkSession, value: T) -> Iterator[Broadcast[T]]:
    handle = Broadcast(spark, value, _sent.get())
    try:
        yield handle
    finally:
        handle.destroy()
