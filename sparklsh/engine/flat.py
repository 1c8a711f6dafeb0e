"""A broadcast whose file holds a value's arrays as they lie in memory.

Only classic sessions import this: the package pyspark-client has no broadcasts.
"""

import mmap
import pickle
import struct
from typing import Any

import numpy as np
from pyspark import Broadcast, cloudpickle

from sparklsh.arrays import aligned_empty, read_only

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


def broadcast(context: Any, value: Any) -> tuple[Broadcast, list[slice]]:
    """The value's broadcast, and where its parts lie in the file."""
    buffers: list[pickle.PickleBuffer] = []
    head = cloudpickle.dumps(value, 5, buffers.append)
    parts, end = [], _OPENING.size
    for data in (memoryview(head), *(buffer.raw() for buffer in buffers)):
        place = end + -end % _ALIGNMENT
        parts.append((place, data))
        end = place + data.nbytes
    places = [slice(place, place + data.nbytes) for place, data in parts]
    return _Flat(context, parts, context._pickled_broadcast_vars), places


def opened(broadcast: Any, places: list[slice]) -> Any:
    # A worker keeps its broadcasts between tasks, and with them what it has worked out.
    if not hasattr(broadcast, "opened"):
        content = _content(broadcast)
        head, *buffers = (content[place] for place in places)
        broadcast.opened = pickle.loads(head, buffers=buffers)
    return broadcast.opened


def _content(broadcast: Any) -> memoryview:
    if path := getattr(broadcast, "_path", None):
        with open(path, "rb") as file:
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    # With spark.io.encryption there is no plain file, so each worker has a copy.
    content = aligned_empty((_OPENING.size + len(broadcast.value),), np.dtype(np.uint8))
    content[_OPENING.size :] = np.frombuffer(broadcast.value, np.uint8)
    return read_only(content).data
