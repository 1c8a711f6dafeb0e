"""Sends a value to the executors, as one copy that all workers of an executor share.

A classic session uses `mapped_files`. Connect has no broadcast, so there the value travels inside
each query.
"""

import io
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar
from weakref import WeakKeyDictionary

from pyspark import cloudpickle
from pyspark.sql import SparkSession

from sparklsh.errors import CONNECT_ADVICE, InputError, human_bytes
from sparklsh.search.kernels.layout import Tiles
from sparklsh.spark.session import is_connect, message_limit

if TYPE_CHECKING:
    from sparklsh.spark.mapped_files import Pieces, Sent

T = TypeVar("T")
# Inside `unchanging`, this holds the large arrays that have been sent.
_sent: ContextVar["Sent | None"] = ContextVar("sent", default=None)
# For each model that `broadcast_once` has sent: the session or context, and the broadcast.
_lasting: WeakKeyDictionary[Any, tuple[Any, "Broadcast"]] = WeakKeyDictionary()


class _PicklerWithoutTiles(cloudpickle.CloudPickler):
    """Keeps Connect's messages small: a search can lay float centres out in tiles again."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Tiles) and len(obj.centres):
            return type(None), ()
        return super().reducer_override(obj)


class Broadcast(Generic[T]):
    """Stands for a value. Call it on an executor to get the value, with read-only arrays.

    Spark drops the broadcast once neither this nor a DataFrame refers to it.
    """

    def __init__(self, spark: SparkSession, value: T, sent: "Sent | None" = None) -> None:
        self._parts: list[Pieces] = []
        self._shares_large_parts = sent is not None
        if is_connect(spark):
            self._pickled = _for_message(spark, value)
            return
        from sparklsh.spark import mapped_files

        self._receive = mapped_files.receive
        self._parts = mapped_files.send(spark.sparkContext, value, {} if sent is None else sent)

    def __call__(self) -> T:
        return self._receive(self._parts) if self._parts else self._unpickled

    @cached_property
    def _unpickled(self) -> T:
        return pickle.loads(self._pickled)

    def destroy(self) -> None:
        """Release the value, except for large arrays that `unchanging` keeps for others."""
        _destroy(self._parts[:1] if self._shares_large_parts else self._parts)


def broadcast_once(spark: SparkSession, model: object, make: Callable[[], T]) -> Broadcast[T]:
    """Broadcast a model's value once for all its calls. It is released with the model."""
    owner = spark if is_connect(spark) else spark.sparkContext
    if model not in _lasting or _lasting[model][0] is not owner:
        _lasting[model] = owner, Broadcast(spark, make())
    return _lasting[model][1]


def _destroy(parts: Iterable["Pieces"]) -> None:
    for broadcast in {piece.broadcast for pieces in parts for piece in pieces}:
        broadcast.destroy()


def _for_message(spark: SparkSession, value: Any) -> bytes:
    buffer = io.BytesIO()
    _PicklerWithoutTiles(buffer, 5).dump(value)
    if buffer.tell() > (limit := message_limit(spark)):
        raise InputError(
            f"the model takes {human_bytes(buffer.tell())} to send, and Spark Connect allows "
            f"{human_bytes(limit)}; {CONNECT_ADVICE}"
        )
    return buffer.getvalue()


@contextmanager
def unchanging() -> Iterator[None]:
    """While this lasts, `broadcasting` sends each large array only once, so none may change."""
    sent: Sent = {}
    token = _sent.set(sent)
    try:
        yield
    finally:
        _sent.reset(token)
        _destroy(pieces for _, pieces in sent.values())


@contextmanager
def broadcasting(spark: SparkSession, value: T) -> Iterator[Broadcast[T]]:
    """Broadcast a value until the block ends."""
    handle = Broadcast(spark, value, _sent.get())
    try:
        yield handle
    finally:
        handle.destroy()
