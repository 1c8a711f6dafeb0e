"""A block of rows, and its bytes in Spark's cache."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparklsh.arrays import Array, squared_norms
from sparklsh.search.hashing.content import row_ids

BLOCK_BYTES = 1 << 20  # a block of rows of this size stays in a core's cache
_HEADER_BYTES = 32


@dataclass(frozen=True, eq=False)
class Block:
    rows: Array  # (n, d) float32 or float64; or (n, d + 4) int8, after `rounding.in_bytes`
    weights: Array  # (n,) positive float64
    ids: Array  # (n,) uint64 hashes of the rows' content
    keys: Array | None = None  # (n,) byte strings that identify each row and give its rank

    @classmethod
    def of(cls, rows: Array, weights: Array | None = None, cosine: bool = False) -> "Block":
        """Hash the rows, and cast them to float32 if that loses nothing."""
        # Rounding makes the multiples of one vector hash alike under cosine.
        ids = row_ids(unit_rows(rows).astype(np.float32) if cosine else rows)
        with np.errstate(over="ignore"):
            narrow = rows.astype(np.float32, copy=False)
        if narrow is rows or np.array_equal(narrow, rows):
            rows = narrow
        return cls(rows, np.ones(len(rows)) if weights is None else weights, ids)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Array | slice) -> "Block":
        rows = self.rows[which] if isinstance(which, slice) else self.rows.take(which, axis=0)
        keys = None if self.keys is None else self.keys[which]
        return Block(rows, self.weights[which], self.ids[which], keys)

    def to_bytes(self) -> bytes:
        """Lay out a header, the weights, the ids, the rows and any keys, end to end.

        The header is four int64: n, d, the rows' type code, and the keys' bytes (-1 for no keys).
        """
        parts: list[Any] = [self.weights, self.ids, self.rows]
        key_bytes = -1
        if self.keys is not None:
            keys = pa.array(self.keys, pa.binary())
            ends = np.frombuffer(keys.buffers()[1], np.int32, len(keys) + 1)
            key_bytes = int(ends[-1])
            parts += [ends, np.frombuffer(keys.buffers()[2], np.uint8, key_bytes)]
        header = np.array([*self.rows.shape, ord(self.rows.dtype.char), key_bytes], np.int64)
        # Padding keeps the next block aligned when Arrow lays them end to end.
        parts.append(np.zeros(-sum(part.nbytes for part in parts) % 8, np.uint8))
        return b"".join(np.ascontiguousarray(part).data for part in (header, *parts))

    @classmethod
    def from_bytes(cls, data: Any) -> "Block":
        """Read what `to_bytes` wrote. The numeric arrays are views of `data`."""
        count, width, type_code, key_bytes = np.frombuffer(data, np.int64, 4).tolist()
        weights, ids = np.frombuffer(data, np.uint64, 2 * count, _HEADER_BYTES).reshape(2, count)
        rows_start = _HEADER_BYTES + weights.nbytes + ids.nbytes
        rows = np.frombuffer(data, chr(type_code), count * width, rows_start)
        keys = None
        if key_bytes >= 0:
            rest = pa.py_buffer(data)[rows_start + rows.nbytes :]
            buffers = [None, rest, rest[4 * (count + 1) :]]  # no nulls, int32 offsets, the bytes
            keys = pa.Array.from_buffers(pa.binary(), count, buffers).to_numpy(zero_copy_only=False)
        return cls(rows.reshape(count, width), weights.view(np.float64), ids, keys)


def join_blocks(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    keys = [block.keys for block in blocks if block.keys is not None]
    return Block(
        np.concatenate([block.rows for block in blocks]),
        np.concatenate([block.weights for block in blocks]),
        np.concatenate([block.ids for block in blocks]),
        np.concatenate(keys) if keys else None,
    )


def batched(blocks: Iterable[Block], size: float) -> Iterator[list[Block]]:
    """Group consecutive blocks into lists with at least `size` bytes of rows, but for the last."""
    pending, held = [], 0
    for block in blocks:
        pending.append(block)
        held += block.rows.nbytes
        if held >= size:
            yield pending
            pending, held = [], 0
    if pending:
        yield pending


def unit_rows(rows: Array) -> Array:
    """Return (n, d) float64 unit rows. Dividing by the largest entry first avoids overflow."""
    scaled = np.divide(rows, np.abs(rows).max(axis=1, keepdims=True), dtype=np.float64)
    scaled /= np.sqrt(squared_norms(scaled))[:, None]
    return scaled


def directions(rows: Array) -> Array:
    """Return (n, d) float32 unit rows, quickly. No row's result depends on the other rows."""
    with np.errstate(all="ignore"):
        squares = squared_norms(rows)
        units = (rows / np.sqrt(squares)[:, None]).astype(np.float32, copy=False)
    extreme = np.flatnonzero(~((squares > 1e-30) & (squares < 1e30)))
    if len(extreme):
        units[extreme] = unit_rows(rows[extreme])
    return units


def largest_value(rows: Array, cosine: bool) -> float:
    """Return the largest magnitude of a value. Under cosine, rows are normalised first."""
    rows = directions(rows) if cosine else rows
    return max(float(rows.max()), -float(rows.min()))
