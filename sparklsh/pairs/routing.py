"""Putting each row in its few nearest cells, and the cells in shards.

The cells are those of an inverted index, and two rows are compared if they share one. A row joins
each cell whose `gap * sqrt(rank)` is within the router's `reach`. The gap is how much worse the
cell's centroid scores than the row's best, and the best has rank 1. So a row near many borders
joins more cells, and yet their number hardly grows with the table.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, Distribute, here, order_by, runs
from sparklsh.pairs.routed import shards_of_cells
from sparklsh.search.cells import Cells
from sparklsh.search.lists import SignIndex, SignSearch
from sparklsh.search.nearest import NearestSearch
from sparklsh.search.neighbours import locality_order

ROWS_PER_CELL = 300  # smaller cells would cost more in routing than they save in pairs
MOST_CELLS_PER_ROW = 24  # where rows need more, comparing all pairs is not much dearer
EVERY_CELL = float(np.finfo(np.float32).max)  # the reach at which a row joins all of those 24
LEAST_SHARD_BYTES = 16 << 20  # a smaller shard does not repay a task
_SHARD_BYTES = 256 << 20  # counted before rows are copied; a shard's file is then about a GiB
_FEW_SHARDS = 4  # a table gets so many if it can fill them, so that several cores work
_MOST_SHARDS = 8192  # with more, a task would send each shard only a few rows
_MOST_CENTROID_VALUES = 1 << 28  # 1 GiB is broadcast at most; beyond that, cells grow
# The search among the centroids is approximate. It is tuned to find a row's 8 best cells for 98%
# of the rows, and the audit of recall sees what the other rows lose.
_SURE_CELLS = 8
_SURE_SHARE = 0.98
_CALIBRATION_ROWS = 1000  # each meets all centroids; so many measure that share to 0.5%
_SLACK = 1.5  # standard errors of a score estimated from signs; this loses about 2% too
_LOAD_SAMPLE_ROWS = 32_768  # enough to show how much work each shard would get


def cell_count(rows: int, dimension: int, rows_per_cell: int = ROWS_PER_CELL) -> int:
    return max(1, min(rows // rows_per_cell, _MOST_CENTROID_VALUES // dimension))


def shard_count(rows: int, dimension: int, least_bytes: int = LEAST_SHARD_BYTES) -> int:
    size = 4 * rows * dimension
    few = min(_FEW_SHARDS, size // least_bytes)
    return max(1, few, min(_MOST_SHARDS, round(size / _SHARD_BYTES)))


@dataclass(frozen=True, eq=False)
class Router:
    """Sends rows to cells and shards. It depends on neither the partitions nor the cluster."""

    search: SignSearch  # finds a row's nearest centroids
    shard_of_cell: Array  # (cells,) ascending
    reach: float = EVERY_CELL

    @classmethod
    def train(
        cls,
        sample: Array,
        cells: int,
        shards: int,
        rng: np.random.Generator,
        distribute: Distribute = here,
    ) -> "Router":
        """Train on (n, d) unit rows. The caller sets the reach afterwards."""
        centroids = _centroids(sample, cells, rng, distribute)
        search = _centroid_search(centroids, sample[-_CALIBRATION_ROWS:], rng, distribute)
        joined = search.find(sample[-_LOAD_SAMPLE_ROWS:], _SURE_CELLS, _SURE_CELLS).labels
        loads = 0.5 + np.bincount(joined[joined >= 0], minlength=len(centroids))
        return cls(search, shards_of_cells(loads, shards))

    @property
    def shards(self) -> int:
        return int(self.shard_of_cell[-1]) + 1

    def cells(self, units: Array) -> Array:
        """Return the (n, 24) cells that (n, d) unit rows join, best first, padded with -1."""
        cells, reaches = self._ranked(units)
        return np.where(reaches <= self.reach, cells, -1)

    def least_reach(self, units: Array, partners: Array) -> Array:
        """Return the least reach at which each row shares a cell with its partner, or infinity."""
        cells, reaches = self._ranked(units)
        partner_cells, partner_reaches = self._ranked(partners)
        is_shared = cells[:, :, None] == partner_cells[:, None]  # (n, 24, 24)
        both_join = np.maximum(reaches[:, :, None], partner_reaches[:, None])
        return np.where(is_shared, both_join, np.inf).min(axis=(1, 2))

    def _ranked(self, units: Array) -> tuple[Array, Array]:
        """Return each row's (n, 24) best cells, and the reach at which it joins each of them."""
        found = self.search.find(units, MOST_CELLS_PER_ROW, _SURE_CELLS)
        gaps = np.where(found.labels >= 0, found.scores - found.scores[:, :1], np.inf)
        ranks = np.arange(1, gaps.shape[1] + 1, dtype=np.float32)
        return found.labels, gaps * np.sqrt(ranks)


def _centroids(
    sample: Array, count: int, rng: np.random.Generator, distribute: Distribute
) -> Array:
    """Run k-means in two levels, so that it is not quadratic. Neighbours get near numbers."""
    regions = Cells.train(sample, max(1, math.isqrt(count) // 2), True, rng, distribute)
    regions = replace(regions, centroids=regions.centroids[locality_order(regions.centroids)])
    labels = regions.homes(sample, distribute)
    order = order_by(labels)
    parts = []
    for _, run in runs(labels[order]):
        rows = sample[order[run]]
        seeds = rows[: max(1, round(count * len(rows) / len(sample)))]
        cells = regions.around(seeds).settled(rows)
        parts.append(cells.places[locality_order(cells.centroids)])
    return np.concatenate(parts).astype(np.float32)


def _centroid_search(
    centroids: Array, rows: Array, rng: np.random.Generator, distribute: Distribute
) -> SignSearch:
    """Index the centroids, and calibrate the search on these rows against an exact one."""
    index = SignIndex.train(centroids, True, rng, distribute)
    count = min(_SURE_CELLS, len(centroids))
    last_wanted = NearestSearch(centroids).ranked_distributed(rows, count, distribute)[:, -1]
    reaches = index.required_margins(rows, centroids, last_wanted, np.zeros(len(rows)))[:, 0]
    reach = float(np.quantile(reaches, _SURE_SHARE))
    return SignSearch(
        replace(index, probe_margin=reach, cosine_margin=_SLACK * index.signs.error), centroids
    )


def partners_at_cosine(rows: Array, others: Array, cosine: float) -> Array:
    """Make up a duplicate of each (n, d) unit row, at just this cosine, towards one of `others`."""
    sideways = others - rows * np.einsum("nd,nd->n", rows, others)[:, None]
    sideways /= np.maximum(np.linalg.norm(sideways, axis=1, keepdims=True), 1e-30)
    return (cosine * rows + (1 - cosine**2) ** 0.5 * sideways).astype(rows.dtype)
