"""Picking rows by a hash of their content, so that no partitioning changes which they are.

The hash gives each row a *position* in [0, 1). Cached blocks hold one *lot*, a stretch of those,
so a sample or a mini-batch reads only its own blocks.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, order_by, runs
from sparklsh.hashing.content import rehash, salt
from sparklsh.rows.blocks import Block

# Ever finer toward 0, where samples and first batches lie, since those do not grow with the rows.
LOT_EDGES = np.concatenate([[0], 2.0 ** np.arange(-13, -3, 1 / 4), np.arange(4, 33) / 32])
LOTS = len(LOT_EDGES) - 1


def position_hashes(ids: Array, seed: int) -> Array:
    return rehash(ids, salt(seed, "sample"))


def positions(ids: Array, seed: int) -> Array:
    return (position_hashes(ids, seed) >> np.uint64(11)) * 2.0**-53


def lots_of(ids: Array, seed: int) -> Array:
    return np.searchsorted(LOT_EDGES, positions(ids, seed), side="right") - 1


def by_lot(block: Block, seed: int) -> Iterator[tuple[int, Block]]:
    lots = lots_of(block.ids, seed)
    order = order_by(lots)
    for lot, run in runs(lots[order]):
        yield lot, block.take(order[run])


@dataclass(frozen=True)
class Part:
    """The rows whose positions lie in [low, high). If `high` is the lower, it wraps around."""

    low: float = 0.0
    high: float = 1.0

    @property
    def share(self) -> float:
        return self.high - self.low + (self.high <= self.low)

    @property
    def lots(self) -> list[int]:
        return np.flatnonzero(
            self._joined(LOT_EDGES[1:] > self.low, LOT_EDGES[:-1] < self.high)
        ).tolist()

    def of(self, blocks: Iterable[Block], seed: int) -> Iterator[Block]:
        for block in blocks:
            if self.share == 1:
                yield block
                continue
            places = positions(block.ids, seed)
            inside = np.flatnonzero(self._joined(places >= self.low, places < self.high))
            if len(inside):
                yield block if len(inside) == len(block) else block.take(inside)

    def _joined(self, above_low: Array, below_high: Array) -> Array:
        return above_low & below_high if self.low < self.high else above_low | below_high


WHOLE = Part()
