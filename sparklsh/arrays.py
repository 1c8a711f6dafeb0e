"""Every layer shares these array routines."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
# distribute(work, count, nanoseconds) runs `work` on slices that cover range(count), and joins the
# results. Given the estimated time, Spark's version lets the executors do it if that is sooner.
Distribute: TypeAlias = Callable[[Callable[[slice], Array], int, float], Array]

LARGEST_VALUE = 1e150  # its square is still in float64's range
_LEAST_THREADED = 8  # with fewer parts than this, starting threads takes longer than it saves
_MOST_THREADS = 8  # more would only wait for memory


def here(work: Callable[[slice], Array], count: int, nanoseconds: float) -> Array:
    """Do all the work in this process. This is the simplest `Distribute`."""
    return work(slice(0, count))


def spans(count: int, step: int) -> Iterator[slice]:
    """Cover range(count) with slices of at most `step` items."""
    step = max(1, step)
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def runs(keys: Array) -> Iterator[tuple[int, slice]]:
    """Yield each key of a sorted array with the slice that it occupies."""
    if len(keys):
        edges = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]
        for start, stop in pairwise(edges):
            yield int(keys[start]), slice(start, stop)


def order_by(keys: Array) -> Array:
    """Return the stable argsort of non-negative integers. 16-bit keys get NumPy's radix sort."""
    small = len(keys) and keys.max() < 1 << 16
    return np.argsort(keys.astype(np.uint16) if small else keys, kind="stable")


def ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate range(start, start + length) over all pairs."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def in_range(values: Array) -> Array:
    """Say of each value whether it is a number whose square can be worked out."""
    if values.dtype != np.float64:
        return np.isfinite(values)
    return (values <= LARGEST_VALUE) & (values >= -LARGEST_VALUE)


def squared_norms(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def pair_distances(points: Array, first: Array, second: Array) -> Array:
    """Return the squared distances of these pairs, without an array of all the differences."""
    tiles = spans(len(first), (1 << 17) // points.shape[1])
    parts = [squared_norms(points[first[span]] - points[second[span]]) for span in tiles]
    return np.concatenate([np.empty(0), *parts])


def with_ones(rows: Array) -> Array:
    """Pad (n, d) rows to (n, d + 1) with ones, so that one matrix product also adds a bias."""
    padded = np.empty((len(rows), rows.shape[1] + 1), rows.dtype)
    padded[:, :-1] = rows
    padded[:, -1] = 1
    return padded


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Allocate on a cache line, where BLAS reads small matrices a fifth faster."""
    size = math.prod(shape) * dtype.itemsize
    spare = np.empty(size + 64, np.uint8)
    start = -spare.ctypes.data % 64
    return spare[start : start + size].view(dtype).reshape(shape)


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def fresh(dtype: np.dtype) -> np.dtype:
    """Return an equal dtype: `ufunc.at` is many times slower on one that came from a pickle."""
    return np.dtype(dtype.char)


def membership(labels: Array, weights: Array, groups: int) -> sparse.csc_array:
    """Return the (groups, n) matrix whose product with (n, d) values sums them by label."""
    count = len(labels)
    return sparse.csc_array((weights, labels, np.arange(count + 1)), shape=(groups, count))


def group_means(rows: Array, weights: Array, labels: Array, groups: int) -> tuple[Array, Array]:
    """Return (groups,) total weights and (groups, d) means. An empty group's mean is zero."""
    totals = np.bincount(labels, weights, groups)
    sums = membership(labels, weights, groups) @ rows
    return totals, sums / np.where(totals > 0, totals, 1)[:, None]


def per_item(values: Array, like: Array) -> Array:
    """Shape (k,) values so that they broadcast along the first axis of `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def match_pairs(first: Array, second: Array, costs: Array) -> Array:
    """Return the indices of a greedy matching, cheapest first: no item is in two pairs."""
    alive = np.argsort(costs, kind="stable")
    size = int(max(first.max(initial=0), second.max(initial=0))) + 1
    taken = np.zeros(size, bool)
    chosen = [alive[:0]]
    while len(alive):
        left, right = first[alive], second[alive]
        rank = np.arange(len(alive))
        best = np.full(size, len(alive))
        np.minimum.at(best, left, rank)
        np.minimum.at(best, right, rank)
        wins = (best[left] == rank) & (best[right] == rank)
        chosen.append(alive[wins])
        taken[left[wins]] = taken[right[wins]] = True
        alive = alive[~(taken[left] | taken[right])]
    matched = np.concatenate(chosen)
    return matched[np.argsort(costs[matched], kind="stable")]


def distinct(*parts: Array) -> Array:
    """Return the sorted union, many times faster than `np.unique` of NumPy 2.3 and later."""
    values = np.sort(np.concatenate(parts))
    return values[np.append(True, values[1:] != values[:-1])] if len(values) else values


def distinct_pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """Return each unordered pair of two different items once, the lower index first."""
    low, high = np.minimum(first, second).astype(np.int64), np.maximum(first, second)
    codes = distinct((low << 32 | high)[low != high])
    return codes >> 32, codes & 0xFFFFFFFF


def weighted_quantile(values: Array, weights: Array, share: float) -> float:
    order = np.argsort(values, kind="stable")
    reached = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(reached, share * reached[-1])]])


def thread_count() -> int:
    return min(os.cpu_count() or 1, _MOST_THREADS)


def in_threads(work: Callable[[slice], Any], parts: Iterable[slice]) -> list[Any]:
    """Run `work` on each part, on all the driver's cores. NumPy lets go of the GIL."""
    parts = list(parts)
    if len(parts) < _LEAST_THREADED:
        return list(map(work, parts))
    with ThreadPoolExecutor(thread_count()) as pool:
        return list(pool.map(work, parts))
