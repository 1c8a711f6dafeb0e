"""Which cells a row lives in and visits, and which shards hold those cells.

A duplicate may lie across a border, so a row also visits the cells that are nearly as close as its
own. How nearly is set from pairs that an exact search has found.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array, ranges, spans, squared_norms
from sparklsh.hashing.content import salt, uniforms
from sparklsh.rows.blocks import Block
from sparklsh.rows.data import Census
from sparklsh.search.cells import Cells

ROWS_PER_CELL = 400
_MOST_CELLS = 8192
_SHARD_BYTES, _LEAST_SHARD_BYTES, _FEW_SHARDS = 192 << 20, 32 << 20, 4
_OVERSIZED = 0.25  # of a shard: such a cell's rows are dealt out over several
_TILE_SCORES = 1 << 21


def cell_count(census: Census) -> int:
    return max(1, min(_MOST_CELLS, census.distinct // ROWS_PER_CELL))


@dataclass(frozen=True, eq=False)
class Router:
    """Nothing here depends on the partitions or the cluster, so neither does the result."""

    cells: Cells
    shares: Array  # (cells,) of the rows; the cells lie end to end on [0, 1), as the shards do
    shards: int
    reach: float = np.inf  # by how much a visited cell's score may exceed the row's best

    @classmethod
    def over(cls, cells: Cells, sample: Array, census: Census) -> "Router":
        sizes = 0.5 + np.bincount(cells.homes(sample), minlength=len(cells))
        size = 4 * census.distinct * census.dimension
        shards = max(
            math.ceil(size / _SHARD_BYTES), min(_FEW_SHARDS, size // _LEAST_SHARD_BYTES), 1
        )
        return cls(cells, sizes / sizes.sum(), shards)

    def gaps(self, rows: Array) -> Array:
        """(n, cells) how far each row must reach to visit each cell."""
        scores = self.cells.scores(rows)
        scores -= scores.min(axis=1, keepdims=True)
        return scores

    def reaching(self, needs: Array, missed: float) -> "Router":
        """With the least reach that loses at most this share of pairs with these needs."""
        if not missed or not len(needs):
            return self
        return replace(self, reach=float(np.quantile(needs, 1 - missed, method="higher")) + 1e-5)

    def send(self, block: Block, units: Array) -> Iterator[tuple[int, Block, Block]]:
        """Each shard, and the rows that live and that visit there.

        In place of its weight, a row takes along the worst score of a cell that it visits.
        """
        homes, bars, visits = [], [], []
        for span in spans(len(units), _TILE_SCORES // len(self.cells)):
            scores = self.cells.scores(units[span])
            homes.append(scores.argmin(axis=1))
            bars.append(scores.min(axis=1) + np.float32(self.reach))
            visits.append(within(scores, bars[-1]))
        block = replace(block, weights=np.concatenate(bars, dtype=np.float64))
        living = self._home_shards(block, np.concatenate(homes))
        visiting = (sparse.vstack(visits, "csr") @ self._holders()).tocsc()
        for shard in range(self.shards):
            visitors = visiting.indices[visiting.indptr[shard] : visiting.indptr[shard + 1]]
            yield shard, block.take(np.flatnonzero(living == shard)), block.take(visitors)

    def cells_of(self, shard: int) -> Cells:
        first, last = self._stretches()
        return replace(self.cells, anchors=self.cells.anchors[(first <= shard) & (shard <= last)])

    def _home_shards(self, block: Block, homes: Array) -> Array:
        first, last = self._stretches()
        draws = uniforms(block.ids, salt("shards"))
        return first[homes] + (draws * (last - first + 1)[homes]).astype(np.intp)

    def _holders(self) -> sparse.csr_array:
        """(cells, shards) where each cell's rows live."""
        first, last = self._stretches()
        shards, starts = ranges(first, last - first + 1), np.append(0, np.cumsum(last - first + 1))
        return sparse.csr_array(
            (np.ones(len(shards), bool), shards, starts), (len(first), self.shards)
        )

    def _stretches(self) -> tuple[Array, Array]:
        sizes = self.shares * self.shards
        middles, halves = np.cumsum(sizes) - sizes / 2, np.where(sizes > _OVERSIZED, sizes / 2, 0)
        first, last = (np.clip(middles + way * halves, 0, self.shards - 1) for way in (-1, 1))
        return first.astype(np.intp), last.astype(np.intp)


def within(scores: Array, bars: Array) -> sparse.csr_array:
    """Which of each row's scores reach its bar."""
    reached = np.flatnonzero(scores <= bars[:, None].astype(scores.dtype))
    return sparse.csr_array(
        (np.ones(len(reached), bool), np.divmod(reached, scores.shape[1])), scores.shape
    )


def worst_partners(rows: Array, others: Array, cosine: float) -> Array:
    """For each unit row, a made-up duplicate at just this cosine, in the direction of another."""
    sideways = others - rows * np.einsum("nd,nd->n", rows, others)[:, None]
    sideways /= np.maximum(np.sqrt(squared_norms(sideways)), 1e-30)[:, None]
    return (cosine * rows + (1 - cosine**2) ** 0.5 * sideways).astype(rows.dtype)
