"""Broadcasts a value so that workers map its arrays from files, and copy nothing.

Spark writes each broadcast to a file on each executor. A value is split into parts: its arrays,
whose bytes go into such files as they lie in memory, and a pickle of all the rest.

Only classic sessions import this: the package pyspark-client has no broadcasts.
"""

import ctypes
import mmap
import os
import pickle
import struct
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from pyspark import Broadcast, cloudpickle

from sparklsh.arrays import aligned_empty, read_only, spans

_CACHE_LINE = 64  # bytes; BLAS and the kernels read arrays fastest from the start of one
_PAGE = 1 << 16  # bytes; a multiple of any executor's page size
_LARGE_BYTES = 16 << 20  # a larger part takes longer to send than a broadcast takes to set up
_MOST_PIECES = 32  # an array is cut into no more, since every task asks for each
_MAP_FIXED = 0x10  # on Linux and macOS; Python's mmap cannot place a mapping
# The file must be a pickle, in case Spark encrypts it: these bytes begin a pickled byte string.
_OPENING = struct.Struct("<3sQ")


class Piece(NamedTuple):
    """Points to some bytes in the file of one of Spark's broadcasts."""

    broadcast: Broadcast
    span: slice


Pieces = list[Piece]  # together they are one part of a value
# This finds a large part by its address and size. The part is kept, so no other gets its address.
Sent = dict[tuple[int, int], tuple[memoryview, Pieces]]


class _RawBroadcast(Broadcast):
    """Writes its value, a list of (offset, bytes), into its file at those offsets."""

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


def send(context: Any, value: Any, sent: Sent) -> list[Pieces]:
    """Broadcast a value, and return where each part lies. The first part is the pickle.

    The small parts share one broadcast with it.
    Java compresses a broadcast on one core, and an executor's heap must hold all of it. So large
    parts go in pieces, unless they have been `sent` already.
    """
    buffers: list[pickle.PickleBuffer] = []
    head = memoryview(cloudpickle.dumps(value, 5, buffers.append))
    parts = [buffer.raw() for buffer in buffers]
    large = {_identity(data): data for data in parts if data.nbytes >= _LARGE_BYTES}
    small = [data for data in parts if data.nbytes < _LARGE_BYTES]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        writing = {
            identity: [pool.submit(_written, context, [piece], _PAGE) for piece in _cut(data)]
            for identity, data in large.items()
            if identity not in sent
        }
        together = iter(_written(context, [head, *small], _CACHE_LINE))
    for identity, pieces in writing.items():
        sent[identity] = large[identity], [piece.result()[0] for piece in pieces]
    places = [[next(together)]]
    for data in parts:
        places.append([next(together)] if data.nbytes < _LARGE_BYTES else sent[_identity(data)][1])
    return places


def _identity(data: memoryview) -> tuple[int, int]:
    return np.frombuffer(data, np.uint8).ctypes.data, data.nbytes


def _cut(data: memoryview) -> list[memoryview]:
    """Cut a part into whole pages, so that the pieces can be mapped end to end."""
    size = max(_LARGE_BYTES, data.nbytes // _MOST_PIECES)
    return [data[span] for span in spans(data.nbytes, size + -size % _PAGE)]


def _written(context: Any, parts: list[memoryview], alignment: int) -> list[Piece]:
    """Write these parts to one broadcast, each at a multiple of the alignment."""
    placed = []
    end = _OPENING.size
    for data in parts:
        start = end + -end % alignment
        placed.append((start, data))
        end = start + data.nbytes
    whole = _RawBroadcast(context, placed, context._pickled_broadcast_vars)
    return [Piece(whole, slice(start, start + data.nbytes)) for start, data in placed]


def receive(parts: list[Pieces]) -> Any:
    """Rebuild on a worker the value that `send` broadcast."""
    # A worker keeps its broadcasts between tasks, and with them what it has worked out.
    first: Any = parts[0][0].broadcast
    if not hasattr(first, "opened"):
        small = _content(first)
        head, *buffers = (
            small[pieces[0].span] if pieces[0].broadcast is first else _large_part(pieces)
            for pieces in parts
        )
        first.opened = pickle.loads(head, buffers=buffers)
    return first.opened


def _large_part(pieces: Pieces) -> memoryview:
    """Open a large part, only once for all the values that share it."""
    first: Any = pieces[0].broadcast
    if not hasattr(first, "joined"):
        first.joined = _joined(pieces)
    return first.joined


def _content(broadcast: Any) -> memoryview:
    if path := getattr(broadcast, "_path", None):
        with open(path, "rb") as file:
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    # With spark.io.encryption there is no plain file, so each worker has a copy.
    content = aligned_empty((_OPENING.size + len(broadcast.value),), np.dtype(np.uint8))
    content[_OPENING.size :] = np.frombuffer(broadcast.value, np.uint8)
    return read_only(content).data


def _joined(pieces: Pieces) -> memoryview:
    """Map the pieces' files end to end, or where that is not possible, copy them."""
    size = sum(span.stop - span.start for _, span in pieces)
    if os.name != "posix" or not getattr(pieces[0].broadcast, "_path", None):
        copy = aligned_empty((size,), np.dtype(np.uint8))
        np.concatenate([_content(whole)[span] for whole, span in pieces], out=copy)
        return read_only(copy).data
    # This only reserves the addresses, and unmaps the files when it is dropped.
    joined = memoryview(mmap.mmap(-1, size, mmap.MAP_PRIVATE, mmap.PROT_READ))
    address, _ = _identity(joined)
    for whole, span in pieces:
        _map_at(address, whole._path, span)
        address += span.stop - span.start
    return joined


def _map_at(address: int, path: str, span: slice) -> None:
    map_file = ctypes.CDLL(None, use_errno=True).mmap
    map_file.restype = ctypes.c_void_p
    map_file.argtypes = ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long
    size, flags = span.stop - span.start, mmap.MAP_SHARED | _MAP_FIXED
    with open(path, "rb") as file:
        if map_file(address, size, mmap.PROT_READ, flags, file.fileno(), span.start) != address:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), path)
