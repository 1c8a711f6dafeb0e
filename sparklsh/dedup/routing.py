"""Which cells a row lives in, and which shards hold those cells.

Every row lives in its few best cells, and two rows are compared if they share one. How many that
takes depends on the threshold, and hardly on the number of cells.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, Spread, distinct, here, order_by, runs
from sparklsh.search.cells import Cells
from sparklsh.search.lists import SignIndex, SignSearch
from sparklsh.search.nearest import NearestSearch
from sparklsh.search.neighbours import locality_order

ROWS_PER_CELL = 600  # whose best cell it is. Fewer would cost more in routing than in pairs
MOST_SPILL = 24  # cells a row. Where more are needed, comparing all pairs is not much dearer
_MOST_ANCHOR_VALUES = 1 << 28  # 1 GiB, which is broadcast; beyond it, cells grow
_SHARD_BYTES = 128 << 20  # of rows before copying, so that a shard is a few hundred MiB
_LEAST_SHARD_BYTES = 16 << 20  # less does not repay a task
_FEW_SHARDS = 4  # that a table gets if it can fill them, so that several cores work
_MOST_SHARDS = 8192  # with more, a task would send each one only a few rows
_SURE_CELLS = 4  # of a row's best, that the search is planned to find
_FOUND = 0.9  # the share of rows for which it does; the audit sees what the others lose
_PILOT_ROWS = 1000  # enough for that quantile
_LOADED_ROWS = 32_768  # show each shard's load well enough


def cell_count(rows: int, dimension: int) -> int:
    return max(1, min(rows // ROWS_PER_CELL, _MOST_ANCHOR_VALUES // dimension))


def shard_count(rows: int, dimension: int) -> int:
    size = 4 * rows * dimension
    few = min(_FEW_SHARDS, size // _LEAST_SHARD_BYTES)
    return max(1, few, min(_MOST_SHARDS, math.ceil(size / _SHARD_BYTES)))


@dataclass(frozen=True, eq=False)
class Router:
    """Nothing here depends on the partitions or the cluster, so neither does the result."""

    search: SignSearch  # among the cells' anchors
    homes: Array  # (cells,) each one's shard
    spill: int = MOST_SPILL  # the cells that a row lives in

    @classmethod
    def train(
        cls, sample: Array, cells: int, shards: int, rng: np.random.Generator, spread: Spread = here
    ) -> "Router":
        anchors = _anchors(sample, cells, rng, spread)
        index, pilot = SignIndex.train(anchors, True, rng, spread), sample[-_PILOT_ROWS:]
        wanted = NearestSearch(anchors).spread_ranked(pilot, min(_SURE_CELLS, len(anchors)), spread)
        reaches = index.needs(pilot, anchors[wanted[:, -1]], np.zeros(len(pilot)))[:, 0]
        index = replace(index, reach=float(np.quantile(reaches, _FOUND)), slack=index.signs.error)
        search = SignSearch(index, anchors)
        # The anchors are in an order of locality, so a row's cells lie in few shards.
        seen = search.find(sample[-_LOADED_ROWS:], _SURE_CELLS, _SURE_CELLS).labels
        loads = 0.5 + np.bincount(seen[seen >= 0], minlength=len(anchors))
        return cls(search, ((np.cumsum(loads) - loads / 2) * shards / loads.sum()).astype(np.int32))

    @property
    def shards(self) -> int:
        return int(self.homes[-1]) + 1

    def cells(self, units: Array) -> Array:
        """(n, spill) best first; -1 where fewer were found. A lower spill only cuts this short."""
        return self.search.find(units, MOST_SPILL, _SURE_CELLS).labels[:, : self.spill]

    def needs(self, units: Array, partners: Array) -> Array:
        """For each pair, the least spill at which the two share a cell."""
        mine, theirs = self.cells(units), self.cells(partners)
        shared = (mine[:, :, None] == theirs[:, None]) & (mine >= 0)[:, :, None]
        places = 1.0 + np.arange(self.spill)
        return np.where(shared, np.maximum.outer(places, places), np.inf).min(axis=(1, 2))

    def destinations(self, cells: Array) -> Iterator[tuple[int, Array]]:
        """Each shard, and the rows that go there; once, however many of their cells it holds."""
        rows, places = np.nonzero(cells >= 0)
        codes = distinct(self.homes[cells[rows, places]].astype(np.int64) << 32 | rows)
        for shard, run in runs(codes >> 32):
            yield shard, codes[run] & 0xFFFFFFFF


def _anchors(sample: Array, count: int, rng: np.random.Generator, spread: Spread) -> Array:
    """In two levels, so that training is not quadratic. Neighbouring cells get near numbers."""
    regions = Cells.train(sample, max(1, math.isqrt(count) // 2), True, rng, spread)
    regions = replace(regions, anchors=regions.anchors[locality_order(regions.anchors)])
    homes = regions.homes(sample, spread)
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
