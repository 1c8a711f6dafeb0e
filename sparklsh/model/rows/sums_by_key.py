"""A pass returns named tables of sums, which merge by adding the lines that have equal keys."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparklsh.arrays import Array, distinct, membership, spans

_WIDE = 8  # tables of so many columns are added in place, since concatenating would copy much
_TILE_VALUES = 1 << 16  # so many values stay in cache
_PENDING_BYTES = 8 << 20  # a task merges once it holds so much; less would cost too many calls
_HELD_BYTES = 32 << 20  # a task sends on any merged result that is larger, to bound its memory


@dataclass(frozen=True, eq=False)
class SumsByKey:
    """Holds a sparse table, such as the statistics of the clusters that a task has met."""

    keys: Array  # (n,) integers
    sums: Array  # (n, columns) float64, or integers that take as few bytes as they can
    payload: Array | None = None  # (n, ...) equal for equal keys, so it is kept and not added
    limit: int | None = None  # keep only this many of the smallest keys

    @classmethod
    def empty(cls, columns: int = 1) -> "SumsByKey":
        return cls(np.empty(0, np.int64), np.empty((0, columns)))

    @classmethod
    def total(cls, *values: float | Array) -> "SumsByKey":
        """Make a table of one line, whose key is 0."""
        return cls(np.zeros(1, np.int64), np.array([values], np.float64))

    @classmethod
    def nonzero_rows(cls, table: Array) -> "SumsByKey":
        """Keep the lines of a dense table whose first column, a count, is positive."""
        keys = np.flatnonzero(table[:, 0] > 0)
        return cls(keys, table.take(keys, axis=0))

    @classmethod
    def merge(cls, parts: list["SumsByKey"]) -> "SumsByKey":
        """Add up the tables. The result's keys are sorted and distinct."""
        head = parts[0]
        is_wide = head.payload is None and head.limit is None and head.sums.shape[1] >= _WIDE
        if is_wide and all((part.keys[1:] > part.keys[:-1]).all() for part in parts):
            return head if len(parts) == 1 else _added_in_place(parts)
        all_keys = np.concatenate([part.keys for part in parts])
        keys, first, places = np.unique(all_keys, return_index=True, return_inverse=True)
        values = head.sums if len(parts) == 1 else np.concatenate([part.sums for part in parts])
        sums = membership(places, np.ones(len(places)), len(keys)) @ values
        kept = slice(head.limit)
        payload = None if head.payload is None else _payload(parts, first[kept])
        return cls(keys[kept], sums[kept], payload, head.limit)

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.sums.nbytes + getattr(self.payload, "nbytes", 0)

    def take(self, which: Array | slice) -> "SumsByKey":
        payload = None if self.payload is None else self.payload[which]
        return SumsByKey(self.keys[which], self.sums[which], payload, self.limit)

    def dense(self, size: int) -> Array:
        """Return a merged table as (size, columns), with zeros for the keys that it lacks."""
        if len(self.keys) == size:
            return self.sums
        table = np.zeros((size, self.sums.shape[1]))
        table[self.keys] = self.sums
        return table


def _payload(parts: list[SumsByKey], sources: Array) -> Array:
    """Return `concatenate(payloads)[sources]`, without making the concatenation."""
    payloads = [part.payload for part in parts if part.payload is not None]
    kind = np.result_type(*{payload.dtype for payload in payloads})
    joined = np.empty((len(sources), *payloads[0].shape[1:]), kind)
    starts = np.cumsum([0, *map(len, payloads)])
    order = np.argsort(sources)
    edges = np.searchsorted(sources[order], starts)
    for number, payload in enumerate(payloads):
        targets = order[edges[number] : edges[number + 1]]
        joined[targets] = payload[sources[targets] - starts[number]]
    return joined


def _added_in_place(parts: list[SumsByKey]) -> SumsByKey:
    """Merge tables whose keys ascend. Integer sums get a type in which they cannot overflow."""
    keys = distinct(*(part.keys for part in parts))
    kind = np.dtype(np.float64)
    if all(part.sums.dtype.kind == "i" for part in parts):
        bounds = np.zeros(len(keys))
        for part in parts:
            largest = max(int(part.sums.max(initial=0)), -int(part.sums.min(initial=0)))
            bounds[np.searchsorted(keys, part.keys)] += largest
        kind = _narrowest_type(bounds.max(initial=0))
    sums = np.zeros((len(keys), parts[0].sums.shape[1]), kind)
    for part in parts:
        places = np.searchsorted(keys, part.keys)
        for span in spans(len(places), _TILE_VALUES // sums.shape[1]):
            sums[places[span]] += part.sums[span]
    return SumsByKey(keys, sums)


def _narrowest_type(magnitude: float) -> np.dtype:
    for kind in (np.int8, np.int16, np.int32):
        if magnitude <= np.iinfo(kind).max:
            return np.dtype(kind)
    return np.dtype(np.float64)


def in_smallest_types(keys: Array, sums: Array) -> Iterator[SumsByKey]:
    """Yield (n, columns) sums as one or two tables, in the smallest types that lose nothing."""
    whole = sums.astype(_narrowest_type(max(sums.max(), -sums.min())))
    if not np.array_equal(whole, sums):
        yield SumsByKey(keys, sums)
        return
    is_small = np.abs(whole).max(axis=1) <= np.iinfo(np.int8).max
    for picks, kind in ((is_small, np.dtype(np.int8)), (~is_small, whole.dtype)):
        if picks.any():
            yield SumsByKey(keys[picks], whole[picks].astype(kind, copy=False))


# A task's results by name. Each is a `SumsByKey`, or anything else with a `merge`, like a sketch.
Aggregates = dict[str, Any]


def merge_aggregates(parts: Iterable[Aggregates]) -> Aggregates:
    by_name = defaultdict(list)
    for part in parts:
        for name, by_key in part.items():
            by_name[name].append(by_key)
    return {name: type(found[0]).merge(found) for name, found in by_name.items()}


def combined(stream: Iterable[Aggregates]) -> Iterator[Aggregates]:
    """Merge a task's results as they come, just often enough to bound the task's memory."""
    parts: list[Aggregates] = []
    held, allowed = 0, _PENDING_BYTES
    for aggregates in stream:
        if isinstance(aggregates, Unbuffered):
            yield aggregates
            continue
        parts.append(aggregates)
        held += size_of(aggregates)
        if held > allowed:
            parts = [merge_aggregates(parts)]
            held = size_of(parts[0])
            if held > _HELD_BYTES:
                yield parts.pop()
                held = 0
            allowed = max(allowed, 3 * held)
    yield merge_aggregates(parts)


class Unbuffered(dict):
    """Marks aggregates whose keys will hardly recur in a task, so `combined` need not hold them."""


def size_of(aggregates: Aggregates) -> int:
    return sum(getattr(by_key, "nbytes", 0) for by_key in aggregates.values())
