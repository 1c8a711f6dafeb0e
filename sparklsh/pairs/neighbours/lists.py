"""Keep each query's nearest rows in order, with ties going to the lower key."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklsh.arrays import Array, order_by, ranges

LENGTH_BYTES = 4  # at the end of a key
NEIGHBOUR_BYTES = 128  # a listed neighbour takes about so much, with its key


class Pairs(NamedTuple):
    """Pairs queries with rows of one shard. Each field is (m,)."""

    queries: Array
    rows: Array
    distances: Array

    @classmethod
    def joined(cls, parts: list["Pairs"]) -> "Pairs":
        none = cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def take(self, which: Array) -> "Pairs":
        return Pairs(*(values[which] for values in self))


@dataclass(frozen=True, eq=False)
class Lists:
    """Holds each query's neighbours, query after query and the nearest first."""

    queries: Array  # (m,) ascending
    distances: Array  # (m,)
    keys: pa.Array  # (m,) large binary, of the reference's rows
    cells: Array  # (m, 2) the cells that list those rows; (m, 0) where nobody asks
    count: int  # the longest that a list may be

    @classmethod
    def joined(cls, parts: list["Lists"]) -> "Lists":
        """Put the parts end to end, and sort nothing."""
        return cls(
            np.concatenate([part.queries for part in parts]),
            np.concatenate([part.distances for part in parts]),
            pa.concat_arrays([part.keys for part in parts]),
            np.concatenate([part.cells for part in parts]),
            parts[0].count,
        )

    @classmethod
    def merge(cls, parts: list["Lists"]) -> "Lists":
        """Keep the nearest of all the parts' neighbours. Two parts may list the same row."""
        every = cls.joined(parts)
        return every.take(nearest(every.queries, every.distances, ranks(every.keys), every.count))

    @property
    def nbytes(self) -> int:
        return self.queries.nbytes + self.distances.nbytes + self.keys.nbytes + self.cells.nbytes

    def last_of_full_lists(self) -> tuple[Array, Array]:
        """Return the queries that have `count` neighbours, and the distance of each one's last."""
        lasts = np.arange(self.count - 1, len(self.queries))
        lasts = lasts[self.queries[lasts] == self.queries[: len(lasts)]]
        return self.queries[lasts], self.distances[lasts]

    def named_by_id(self) -> "Lists":
        """Cut each key down to the id that it carries. A key ends with that, and its length."""
        offsets = np.frombuffer(self.keys.buffers()[1], np.int64)
        ends = offsets[self.keys.offset + 1 :][: len(self.keys)] - LENGTH_BYTES
        data = np.frombuffer(self.keys.buffers()[2], np.uint8)
        lengths = data[ends[:, None] + np.arange(LENGTH_BYTES)].view(">i4")[:, 0].astype(np.int64)
        buffers = np.append(0, np.cumsum(lengths)), data[ranges(ends - lengths, lengths)]
        ids = pa.Array.from_buffers(self.keys.type, len(ends), [None, *map(pa.py_buffer, buffers)])
        return replace(self, keys=ids)

    def columns(self, queries: int, max_distance: float) -> tuple[pa.ListArray, pa.ListArray]:
        """Return for so many queries a list of ids each, and a list of distances."""
        near = self.take(np.flatnonzero(self.distances <= max_distance)).named_by_id()
        offsets = pa.array(np.searchsorted(near.queries, np.arange(queries + 1)), pa.int32())
        ids = pa.ListArray.from_arrays(offsets, near.keys.cast(pa.binary()))
        return ids, pa.ListArray.from_arrays(offsets, near.distances)

    def take(self, which: Array) -> "Lists":
        taken = self.queries[which], self.distances[which], self.keys.take(which), self.cells[which]
        return Lists(*taken, self.count)


def nearest(queries: Array, distances: Array, row_ranks: Array, count: int) -> Array:
    """Return the positions of each query's `count` nearest pairs, in order, each pair once.

    A rank identifies a row, and of two rows at one distance the lower rank comes first.
    """
    # Two hosts may round a pair's distance differently, so repeats are found without it.
    codes = queries.astype(np.int64) * (row_ranks.max(initial=0) + 1) + row_ranks
    order = np.argsort(codes)
    order = order[np.diff(codes[order], prepend=-1) > 0]
    order = order[np.argsort(distances[order], kind="stable")]
    order = order[order_by(queries[order])]
    return order[places_in_lists(queries[order]) < count]


def places_in_lists(queries: Array) -> Array:
    """Number the pairs of each query from zero. The queries ascend."""
    sizes = np.bincount(queries)
    return ranges(np.zeros_like(sizes), sizes)


def ranks(keys: pa.Array) -> Array:
    """Return (m,) integers that sort as the binary keys do, and are equal where those are."""
    coded = pc.dictionary_encode(keys)
    by_code = np.empty(len(coded.dictionary), np.int64)
    by_code[pc.sort_indices(coded.dictionary).to_numpy()] = np.arange(len(by_code))
    return by_code[coded.indices.to_numpy()]
