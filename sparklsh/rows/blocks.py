"""A block of rows, and its bytes in Spark's cache."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.hashing.content import row_ids

BLOCK_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class Block:
    rows: Array  # (n, d) float32 or float64; in the cache, perhaps whole steps of a grid
    weights: Array  # (n,) positive float64
    ids: Array  # (n,) uint64 hashes of the rows' content
    keys: Array | None = None  # (n,) bucket numbers, or the ranks of the rows' ids

    @classmethod
    def of(cls, rows: Array, weights: Array | None = None, cosine: bool = False) -> "Block":
        """Hash the rows, and narrow them to float32 if that loses nothing."""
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
        header = np.array(
            [*self.rows.shape, ord(self.rows.dtype.char), self.keys is not None], np.int64
        )
        keys = [] if self.keys is None else [self.keys.astype(np.int64, copy=False)]
        # Padding keeps the next block aligned when Arrow lays them end to end.
        padding = np.zeros(-self.rows.nbytes % 8, np.uint8)
        parts = [header, self.weights, self.ids, *keys, self.rows, padding]
        return b"".join(np.ascontiguousarray(part).data for part in parts)

    @classmethod
    def from_bytes(cls, data: Any) -> "Block":
        count, width, kind, keyed = np.frombuffer(data, np.int64, 4).tolist()
        words = np.frombuffer(data, np.int64, (2 + keyed) * count, 32).reshape(2 + keyed, count)
        rows = np.frombuffer(data, chr(kind), count * width, 32 + words.nbytes)
        keys = words[2] if keyed else None
        return cls(rows.reshape(count, width), words[0].view("f8"), words[1].view("u8"), keys)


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
    """Consecutive blocks, until they hold at least `size` bytes of rows."""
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
    """Float64 rows of length one. Dividing by the largest entry first avoids overflow."""
    scaled = np.divide(rows, np.abs(rows).max(axis=1, keepdims=True), dtype=np.float64)
    scaled /= np.sqrt(np.einsum("ij,ij->i", scaled, scaled))[:, None]
    return scaled
