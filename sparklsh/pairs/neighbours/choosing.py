"""Choose the cells of points, by a kernel where there is one and the cells go by direction.

A query probes each cell whose `gap * sqrt(rank)` is within a *reach*, as a row joins cells in the
search for duplicates. The gap is how much worse the cell scores than the query's best, which has
rank 1. On embeddings this probes a third fewer rows than a limit on the gap alone.
"""

from collections.abc import Iterator
from functools import cached_property
from types import ModuleType

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array, spans
from sparklsh.pairs.routed import RowCells
from sparklsh.search import tiles
from sparklsh.search.cells import Cells
from sparklsh.search.kernels import tuned
from sparklsh.search.kernels.layout import Centroids

_SPILL_WEIGHT = 2.5  # of `Cells.best_two`; at 1, queries probed a seventh more rows
_TILE_SCORES = 1 << 19  # this many scores of cells stay in a core's cache
_LEAST_TILE_ROWS = 128  # below this a product is bound by reading the centroids
_BYTE_COST = 0.3  # a product of bytes takes this share of the time of one in float32
_GAP_BITS = 19  # cells are put in order by so many leading bits of their gaps


class CellChooser:
    def __init__(self, cells: Cells) -> None:
        self.cells = cells

    @property
    def nanoseconds(self) -> float:
        """Estimate the time to score all cells for one point."""
        in_floats = len(self.cells) * costs.product(len(self.cells.origin))
        return _BYTE_COST * in_floats if self._kernel else in_floats

    def homes(self, points: Array, which: slice) -> Array:
        """Return the cells that some of the (n, d) points lie in."""
        if self._kernel is None:
            return self.cells.homes(points[which])
        return self._listed(points[which], 1)[:, 0]

    def best_two(self, points: Array) -> Array:
        """Return the (n, 2) cells that list each of (n, d) points."""
        if self._kernel is None:
            return self.cells.best_two(points, weight=_SPILL_WEIGHT)
        return self._listed(points, 2)

    def within_reach(self, points: Array, reach: float, sizes: Array, count: int) -> RowCells:
        """List the cells within each point's reach, and more until `count` rows lie in them."""
        if (kernel := self._kernel) is None:
            return self._in_numpy(points, reach, sizes, count)
        parts = []
        for span in self._spans(len(points)):
            units = self.cells.centred(points[span])
            parts.append(_sorted(*kernel.probed(units, self._centroids, reach)))
        probes = RowCells.joined(parts)
        short = np.flatnonzero(np.bincount(probes.rows, sizes[probes.cells]) < count)
        if not len(short):
            return probes
        places = np.arange(len(points))
        places[short] = len(points) + np.arange(len(short))
        more = self._in_numpy(points[short], reach, sizes, count)
        return RowCells.joined([probes, more]).take(places)

    def gaps(self, points: Array) -> Iterator[tuple[slice, Array]]:
        """Yield some of the points at a time, with their (m, cells) gaps."""
        for span in self._spans(len(points)):
            centred = self.cells.centred(points[span])
            if self.cells.by_direction:
                cosines = centred @ self.cells.centroids.T
                yield span, cosines.max(axis=1, keepdims=True) - cosines
            else:  # cells are as small as their rows are dense, so gaps are relative
                yield span, self.cells.probe_margins(centred)

    def _in_numpy(self, points: Array, reach: float, sizes: Array, count: int) -> RowCells:
        parts = []
        for _, gaps in self.gaps(points):
            ascending = np.sort(gaps, axis=1)
            roots = np.sqrt(np.arange(1, gaps.shape[1] + 1, dtype=gaps.dtype))
            last = np.count_nonzero(ascending <= reach / roots, axis=1) - 1
            short = np.flatnonzero(sizes[gaps.argmin(axis=1)] < count)
            held = np.cumsum(sizes[np.argsort(gaps[short], axis=1)], axis=1)
            last[short] = np.maximum(last[short], np.count_nonzero(held[:, :-1] < count, axis=1))
            limits = np.take_along_axis(ascending, last[:, None], axis=1)
            parts.append(best_first(gaps, gaps <= limits))
        return RowCells.joined(parts)

    def _spans(self, count: int) -> Iterator[slice]:
        return spans(count, max(_LEAST_TILE_ROWS, _TILE_SCORES // len(self.cells)))

    def _listed(self, points: Array, count: int) -> Array:
        assert self._kernel is not None
        given = self.cells.centred(points), self._centroids, self.cells.centroids
        return self._kernel.listed(*given, count, _SPILL_WEIGHT)

    @property
    def _kernel(self) -> ModuleType | None:
        return tuned("routing") if self.cells.by_direction else None

    @cached_property
    def _centroids(self) -> Centroids:
        return tiles.in_bytes(self.cells.centroids)


def reaches(gaps: Array) -> Array:
    """Return the (n, cells) least reaches at which points with these gaps probe each cell."""
    ranks = 1 + np.argsort(np.argsort(gaps, axis=1), axis=1)
    return gaps * np.sqrt(ranks)


def best_first(gaps: Array, is_probed: Array) -> RowCells:
    """List the probed cells of each row of (n, cells) gaps, in the order of those."""
    places = np.flatnonzero(is_probed)
    counts = np.bincount(places // gaps.shape[1], minlength=len(gaps))
    with np.errstate(over="ignore"):
        return _sorted(counts, places % gaps.shape[1], gaps.ravel()[places].astype(np.float32))


def _sorted(counts: Array, cells: Array, gaps: Array) -> RowCells:
    # Floats that are not negative sort as their bits do, and plain integers sort fastest.
    leading = gaps.view(np.uint32) >> np.uint32(31 - _GAP_BITS)
    cell_bits = int(cells.max(initial=0)).bit_length()
    codes = np.sort((RowCells(counts, cells).rows << _GAP_BITS | leading) << cell_bits | cells)
    return RowCells(counts, (codes & (1 << cell_bits) - 1).astype(np.int32))
