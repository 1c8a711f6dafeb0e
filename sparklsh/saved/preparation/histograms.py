"""Counts a column's values in bounded space, for its median and its skew.

A sample that is drawn by the rows' content takes all copies of a row or none, so it misjudges
counts and columns of many zeros. A histogram counts every row, and does not depend on partitioning.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sparklsh.arrays import Array


@dataclass(frozen=True, eq=False)
class Histogram:
    """Is exact for up to `limit` distinct values. Beyond that, a bin ignores their last bits."""

    values: Array  # (bins,) the least of each bin, ascending
    counts: Array  # (bins,)
    limit: int
    ignored_bits: int = 0

    @classmethod
    def of(cls, column: Array, limit: int) -> Self:
        """Count the finite values of an (n,) column."""
        values = np.sort(column[np.isfinite(column)].astype(np.float64) + 0.0)  # -0.0 becomes 0.0
        return cls._binned(values, np.ones(len(values), np.int64), limit, 0)

    @classmethod
    def merge(cls, parts: list[Self]) -> Self:
        values = np.concatenate([part.values for part in parts])
        counts = np.concatenate([part.counts for part in parts])
        order = np.argsort(values, kind="stable")
        ignored_bits = max(part.ignored_bits for part in parts)
        return cls._binned(values[order], counts[order], parts[0].limit, ignored_bits)

    @classmethod
    def _binned(cls, values: Array, counts: Array, limit: int, ignored_bits: int) -> Self:
        """Join ascending values, ignoring as few more bits as leave at most `limit` bins."""
        if not len(values):
            return cls(values, counts, limit)
        bits = values.view(np.uint64)
        changes = bits[1:] ^ bits[:-1]
        if len(changes) >= limit:
            largest_ignored = np.partition(changes, -limit)[-limit]
            ignored_bits = max(ignored_bits, int(largest_ignored).bit_length())
        starts = np.append(0, np.flatnonzero(changes >> np.uint64(ignored_bits)) + 1)
        return cls(values[starts], np.add.reduceat(counts, starts), limit, ignored_bits)

    @property
    def total(self) -> int:
        return int(self.counts.sum())


def median(values: Array, counts: Array) -> float:
    """Return the median of (n,) values, each of which occurs so many times."""
    order = np.argsort(values)
    ends = np.cumsum(counts[order])
    middle = np.searchsorted(ends, [(ends[-1] - 1) // 2, ends[-1] // 2], side="right")
    return float(values[order[middle]].mean())
