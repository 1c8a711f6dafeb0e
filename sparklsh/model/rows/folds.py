"""Rows are chosen by a hash of their content, so that no partitioning changes the choice.

The hash gives each row a *position* in [0, 1). A *fold* is a fixed range of positions. Each cached
block holds rows of one fold, so a sample or a mini-batch reads only its own blocks.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, order_by, runs
from sparklsh.model.rows.blocks import Block
from sparklsh.search.hashing.content import rehash, salt

# There are sixteen folds in each of [1/2, 1), [1/4, 1/2) and so on. They get finer toward 0,
# because samples start at 0 and are a smaller share of a larger table.
_OCTAVES = np.outer(2.0 ** np.arange(-12, 0), np.arange(16, 32) / 16)
FOLD_EDGES = np.concatenate([[0], _OCTAVES.flat, [1]])
FOLDS = len(FOLD_EDGES) - 1


def position_hashes(ids: Array, seed: int) -> Array:
    """Return (n,) uint64 hashes, whose top 53 bits are the rows' positions."""
    return rehash(ids, salt(seed, "sample"))


def positions(ids: Array, seed: int) -> Array:
    return (position_hashes(ids, seed) >> np.uint64(11)) * 2.0**-53


def by_fold(block: Block, seed: int) -> Iterator[tuple[int, Block]]:
    """Split a block, and yield each fold's number with its rows."""
    folds = np.searchsorted(FOLD_EDGES, positions(block.ids, seed), side="right") - 1
    order = order_by(folds)
    for fold, run in runs(folds[order]):
        yield fold, block.take(order[run])


def in_whole_folds(share: float) -> float:
    """Round a share of the rows up to the end of a fold."""
    return float(FOLD_EDGES[np.searchsorted(FOLD_EDGES, min(share, 1))])


@dataclass(frozen=True)
class HashRange:
    """Selects the rows whose positions lie in [low, high)."""

    low: float = 0.0
    high: float = 1.0

    @property
    def share(self) -> float:
        return self.high - self.low

    @property
    def folds(self) -> range:
        """Return the numbers of the folds that hold any of these rows."""
        first = np.searchsorted(FOLD_EDGES, self.low, side="right") - 1
        return range(first, np.searchsorted(FOLD_EDGES, self.high))

    def piece(self, number: int, count: int) -> "HashRange":
        """Return one of `count` nearly equal mini-batches, numbered from the highest positions.

        The cuts move to the nearest edges of folds, unless that would leave a mini-batch empty.
        """
        edges = np.linspace(self.high, self.low, count + 1)
        nearest = FOLD_EDGES[np.abs(FOLD_EDGES - edges[:, None]).argmin(axis=1)]
        if (np.diff(nearest) < 0).all():
            edges[1:-1] = nearest[1:-1]
        return HashRange(float(edges[number + 1]), float(edges[number]))

    def of(self, blocks: Iterable[Block], seed: int) -> Iterator[Block]:
        """Yield the selected rows of each block that has any."""
        for block in blocks:
            if self.share == 1:
                yield block
                continue
            places = positions(block.ids, seed)
            inside = np.flatnonzero((places >= self.low) & (places < self.high))
            if len(inside):
                yield block if len(inside) == len(block) else block.take(inside)


WHOLE = HashRange()
