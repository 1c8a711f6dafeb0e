"""Picking rows by a hash of their content, so that no partitioning changes which they are.

The hash gives each row a *position* in [0, 1). Cached blocks hold one *fold*, a stretch of those,
so a sample or a mini-batch reads only its own blocks.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, order_by, runs
from sparklsh.model.rows.blocks import Block
from sparklsh.search.hashing.content import rehash, salt

# Sixteen to each halving, since samples and steps lie toward 0 and do not grow with the rows.
FOLD_EDGES = np.concatenate(
    [[0], np.outer(2.0 ** np.arange(-12, 0), np.arange(16, 32) / 16).flat, [1]]
)
FOLDS = len(FOLD_EDGES) - 1


def position_hashes(ids: Array, seed: int) -> Array:
    return rehash(ids, salt(seed, "sample"))


def positions(ids: Array, seed: int) -> Array:
    return (position_hashes(ids, seed) >> np.uint64(11)) * 2.0**-53


def folds_of(ids: Array, seed: int) -> Array:
    return np.searchsorted(FOLD_EDGES, positions(ids, seed), side="right") - 1


def by_fold(block: Block, seed: int) -> Iterator[tuple[int, Block]]:
    folds = folds_of(block.ids, seed)
    order = order_by(folds)
    for fold, run in runs(folds[order]):
        yield fold, block.take(order[run])


def in_whole_folds(share: float) -> float:
    """The least share of the rows that is no smaller, and ends where a fold does."""
    return float(FOLD_EDGES[np.searchsorted(FOLD_EDGES, min(share, 1))])


@dataclass(frozen=True)
class Part:
    """The rows whose positions lie in [low, high)."""

    low: float = 0.0
    high: float = 1.0

    @property
    def share(self) -> float:
        return self.high - self.low

    @property
    def folds(self) -> range:
        first = np.searchsorted(FOLD_EDGES, self.low, side="right") - 1
        return range(first, np.searchsorted(FOLD_EDGES, self.high))

    def piece(self, number: int, count: int) -> "Part":
        """One of so many about equal pieces, from the top down; of whole folds where they allow."""
        edges = np.linspace(self.high, self.low, count + 1)
        nearest = FOLD_EDGES[np.abs(FOLD_EDGES - edges[:, None]).argmin(axis=1)]
        if (np.diff(nearest) < 0).all():
            edges[1:-1] = nearest[1:-1]
        return Part(float(edges[number + 1]), float(edges[number]))

    def of(self, blocks: Iterable[Block], seed: int) -> Iterator[Block]:
        for block in blocks:
            if self.share == 1:
                yield block
                continue
            places = positions(block.ids, seed)
            inside = np.flatnonzero((places >= self.low) & (places < self.high))
            if len(inside):
                yield block if len(inside) == len(block) else block.take(inside)


WHOLE = Part()
