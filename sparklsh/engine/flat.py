"""Broadcasts whose files hold a value's arrays as they lie in memory.

Only classic sessions import this: the package pyspark-client has no broadcasts.
"""

import mmap
import pickle
import struct
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyspark import Broadcast, cloudpickle

from sparklsh.arrays import aligned_empty, read_only

_ALIGNMENT = 64  # a cache line
_LARGE_BYTES = 16 << 20  # take longer to send than a broadcast takes to set up
# The file must be a pickle, in case Spark encrypts it: this opens one of a single byte string.
_OPENING = struct.Struct("<3sQ")


class Place(NamedTuple):
    """Where one part of a value lies."""

    broadcast: Broadcast
    span: slice


# Large parts by their address and size. Each is kept, so that no other can take its address.
Sent = dict[tuple[int, int], tuple[memoryview, Place]]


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


def broadcast(context: Any, value: Any, sent: Sent | None) -> list[Place]:
    """The places of a value's parts. With `sent`, large ones go by themselves, and only once."""
    buffers: list[pickle.PickleBuffer] = []
    head = memoryview(cloudpickle.dumps(value, 5, buffers.append))
    parts = [buffer.raw() for buffer in buffers]
    is_apart = [sent is not None and data.nbytes >= _LARGE_BYTES for data in parts]
    together = [data for data, apart in zip(parts, is_apart, strict=True) if not apart]
    sent = {} if sent is None else sent
    large = {_identity(data): data for data, apart in zip(parts, is_apart, strict=True) if apart}
    unsent = [data for identity, data in large.items() if identity not in sent]
    # Java compresses a broadcast on one core, so several go at once.
    with ThreadPoolExecutor() as pool:
        written = pool.map(partial(_written, context), unsent)
        small = iter(_written(context, head, *together))
        for data, (place,) in zip(unsent, written, strict=True):
            sent[_identity(data)] = data, place
    places = [next(small)]
    for data, apart in zip(parts, is_apart, strict=True):
        places.append(sent[_identity(data)][1] if apart else next(small))
    return places


def _identity(data: memoryview) -> tuple[int, int]:
    return np.frombuffer(data, np.uint8).ctypes.data, data.nbytes


def _written(context: Any, *parts: memoryview) -> list[Place]:
    """In one broadcast."""
    placed, end = [], _OPENING.size
    for data in parts:
        start = end + -end % _ALIGNMENT
        placed.append((start, data))
        end = start + data.nbytes
    whole = _Flat(context, placed, context._pickled_broadcast_vars)
    return [Place(whole, slice(start, start + data.nbytes)) for start, data in placed]


def opened(places: list[Place]) -> Any:
    # A worker keeps its broadcasts between tasks, and with them what it has worked out.
    first: Any = places[0].broadcast
    if not hasattr(first, "opened"):
        contents = {whole: _content(whole) for whole in {place.broadcast for place in places}}
        head, *buffers = (contents[whole][span] for whole, span in places)
        first.opened = pickle.loads(head, buffers=buffers)
    return first.opened


def _content(broadcast: Any) -> memoryview:
    if path := getattr(broadcast, "_path", None):
        with open(path, "rb") as file:
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    # With spark.io.encryption there is no plain file, so each worker has a copy.
    content = aligned_empty((_OPENING.size + len(broadcast.value),), np.dtype(np.uint8))
    content[_OPENING.size :] = np.frombuffer(broadcast.value, np.uint8)
    return read_only(content).data
