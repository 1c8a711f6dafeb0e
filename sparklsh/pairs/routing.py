"""Which cells a row lives in, and which shards hold those cells.

Every row lives in its few best cells, and two rows are compared if they share one. A cell is the
more remote from a row, the worse it scores than the row's best and the further down it ranks. So a
row near many borders lives in more cells, and yet their number hardly grows with the table.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, Distribute, here, order_by, runs
from sparklsh.search.cells import Cells
from sparklsh.search.lists import SignIndex, SignSearch
from sparklsh.search.nearest import NearestSearch
from sparklsh.search.neighbours import locality_order

ROWS_PER_CELL = 300  # whose best cell it is. Fewer would cost more in routing than in pairs
MOST_SPILL = 24  # cells a row. Where more are needed, comparing all pairs is not much dearer
EVERY_CELL = float(np.finfo(np.float32).max)  # a reach that takes all of those
_MOST_ANCHOR_VALUES = 1 << 28  # 1 GiB, which is broadcast; beyond it, cells grow
_SHARD_BYTES = 256 << 20  # of rows before copying, so that a shard's file is about a GiB
_LEAST_SHARD_BYTES = 16 << 20  # less does not repay a task
_FEW_SHARDS = 4  # that a table gets if it can fill them, so that several cores work
_MOST_SHARDS = 8192  # with more, a task would send each one only a few rows
_SURE_CELLS = 8  # of a row's best, that the search is planned to find
_FOUND = 0.98  # the share of rows for which it does; the audit sees what the others lose
_SLACK = 1.5  # standard errors of an estimate, which loses about as many
_CALIBRATION_ROWS = 1000  # enough for that quantile
_LOADED_ROWS = 32_768  # show each shard's load well enough


def cell_count(rows: int, dimension: int) -> int:
    return max(1, min(rows // ROWS_PER_CELL, _MOST_ANCHOR_VALUES // dimension))


def shard_count(rows: int, dimension: int) -> int:
    size = 4 * rows * dimension
    few = min(_FEW_SHARDS, size // _LEAST_SHARD_BYTES)
    return max(1, few, min(_MOST_SHARDS, round(size / _SHARD_BYTES)))


@dataclass(frozen=True, eq=False)
class Router:
    """Nothing here depends on the partitions or the cluster, so neither does the result."""

    search: SignSearch  # among the cells' anchors
    homes: Array  # (cells,) each one's shard
    reach: float = EVERY_CELL  # how remote a cell may be for a row to live in it

    @classmethod
    def train(
        cls,
        sample: Array,
        cells: int,
        shards: int,
        rng: np.random.Generator,
        distribute: Distribute = here,
    ) -> "Router":
        anchors = _anchors(sample, cells, rng, distribute)
        index, calibration_rows = (
            SignIndex.train(anchors, True, rng, distribute),
            sample[-_CALIBRATION_ROWS:],
        )
        wanted = NearestSearch(anchors).ranked_distributed(
            calibration_rows, min(_SURE_CELLS, len(anchors)), distribute
        )
        reaches = index.needs(
            calibration_rows, anchors[wanted[:, -1]], np.zeros(len(calibration_rows))
        )[:, 0]
        reach, slack = float(np.quantile(reaches, _FOUND)), _SLACK * index.signs.error
        search = SignSearch(replace(index, reach=reach, slack=slack), anchors)
        # The anchors are in an order of locality, so a row's cells lie in few shards.
        seen = search.find(sample[-_LOADED_ROWS:], _SURE_CELLS, _SURE_CELLS).labels
        loads = 0.5 + np.bincount(seen[seen >= 0], minlength=len(anchors))
        return cls(search, ((np.cumsum(loads) - loads / 2) * shards / loads.sum()).astype(np.int32))

    @property
    def shards(self) -> int:
        return int(self.homes[-1]) + 1

    def cells(self, units: Array) -> Array:
        """(n, MOST_SPILL) those within reach, best first, and then -1."""
        cells, remoteness = self._ranked(units)
        return np.where(remoteness <= self.reach, cells, -1)

    def needs(self, units: Array, partners: Array) -> Array:
        """For each pair, the least reach at which the two share a cell; infinite if none."""
        (mine, from_me), (theirs, from_them) = self._ranked(units), self._ranked(partners)
        reaches = np.maximum(from_me[:, :, None], from_them[:, None])
        return np.where(mine[:, :, None] == theirs[:, None], reaches, np.inf).min(axis=(1, 2))

    def _ranked(self, units: Array) -> tuple[Array, Array]:
        found = self.search.find(units, MOST_SPILL, _SURE_CELLS)
        gaps = np.where(found.labels >= 0, found.scores - found.scores[:, :1], np.inf)
        return found.labels, gaps * np.sqrt(np.arange(1, gaps.shape[1] + 1, dtype=np.float32))

    def destinations(self, cells: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        """Each shard, the rows that go there, how many cells each has there, and those cells."""
        rows, places = np.nonzero(cells >= 0)
        cells = cells[rows, places]
        order = order_by(self.homes[cells])
        for shard, run in runs(self.homes[cells[order]]):
            picks, counts = np.unique(rows[order[run]], return_counts=True)
            yield shard, picks, counts, cells[order[run]]


def _anchors(sample: Array, count: int, rng: np.random.Generator, distribute: Distribute) -> Array:
    """In two levels, so that training is not quadratic. Neighbouring cells get near numbers."""
    regions = Cells.train(sample, max(1, math.isqrt(count) // 2), True, rng, distribute)
    regions = replace(regions, anchors=regions.anchors[locality_order(regions.anchors)])
    homes = regions.homes(sample, distribute)
    order, parts = order_by(homes), []
    for _, run in runs(homes[order]):
        rows = sample[order[run]]
        start = regions.around(rows[: max(1, round(count * len(rows) / len(sample)))])
        cells = start.settled(rows)
        parts.append(cells.places[locality_order(cells.anchors)])
    return np.concatenate(parts).astype(np.float32)


def worst_partners(rows: Array, others: Array, cosine: float) -> Array:
    """For each unit row, a made-up duplicate at just this cosine, in the direction of another."""
    sideways = others - rows * np.einsum("nd,nd->n", rows, others)[:, None]
    sideways /= np.maximum(np.linalg.norm(sideways, axis=1, keepdims=True), 1e-30)
    return (cosine * rows + (1 - cosine**2) ** 0.5 * sideways).astype(rows.dtype)
