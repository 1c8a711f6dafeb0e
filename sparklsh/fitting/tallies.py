"""What a pass returns: named tables that merge by adding rows with equal keys."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparklsh.arrays import Array, membership


@dataclass(frozen=True, eq=False)
class Tally:
    keys: Array  # (n,) integers
    sums: Array  # (n, columns) float64
    payload: Array | None = None  # (n, ...) equal for equal keys, so it is kept and not added
    limit: int | None = None  # keep only this many of the smallest keys

    @classmethod
    def total(cls, *values: float | Array) -> "Tally":
        return cls(np.zeros(1, np.int64), np.array([values], np.float64))

    @classmethod
    def nonzero_rows(cls, table: Array) -> "Tally":
        """The rows of a dense table whose first column, a count, is positive."""
        keys = np.flatnonzero(table[:, 0] > 0)
        return cls(keys, table.take(keys, axis=0))

    @classmethod
    def merge(cls, parts: list["Tally"]) -> "Tally":
        """One tally with sorted, distinct keys."""
        every = np.concatenate([part.keys for part in parts])
        keys, first, places = np.unique(every, return_index=True, return_inverse=True)
        values = parts[0].sums if len(parts) == 1 else np.concatenate([p.sums for p in parts])
        sums = membership(places, np.ones(len(places)), len(keys)) @ values
        kept = slice(parts[0].limit)
        payloads = [part.payload for part in parts if part.payload is not None]
        payload = np.concatenate(payloads).take(first[kept], axis=0) if payloads else None
        return cls(keys[kept], sums[kept], payload, parts[0].limit)

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.sums.nbytes + getattr(self.payload, "nbytes", 0)

    def take(self, which: Array | slice) -> "Tally":
        payload = None if self.payload is None else self.payload[which]
        return Tally(self.keys[which], self.sums[which], payload, self.limit)

    def dense(self, size: int) -> Array:
        if len(self.keys) == size:
            return self.sums
        table = np.zeros((size, self.sums.shape[1]))
        table[self.keys] = self.sums
        return table


# Values are tallies, or anything else whose class merges a list of them, such as a sketch.
Tallies = dict[str, Any]


def merge_tallies(parts: Iterable[Tallies]) -> Tallies:
    by_name = defaultdict(list)
    for part in parts:
        for name, tally in part.items():
            by_name[name].append(tally)
    return {name: type(found[0]).merge(found) for name, found in by_name.items()}
