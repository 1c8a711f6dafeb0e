"""The driver's weighted sample of distinct rows, which is the same under any partitioning."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import Data, ReadPlan
from sparklsh.model.rows.folds import HashRange, position_hashes
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.search.hashing.content import rehash

_MAX_VALUES = 1 << 25  # a sample holds at most 128 MiB of float32, unless k needs more
_NEARLY_ALL = 1.1  # a table of up to so many times the sample's size is taken whole


def least_rows(k: int) -> int:
    """Return how many sampled rows are needed to seed k centres.

    The margins cover the error in the count of distinct rows, and the luck of the draw.
    """
    return int(1.15 * k + 8 * k**0.5) + 64


def sample_size(wanted: int, k: int, dimension: int) -> int:
    """Return as many rows as wanted if memory allows, and always enough to seed k centres."""
    return max(min(wanted, _MAX_VALUES // dimension), least_rows(k))


def draw_sample(data: Data, size: int, seed: int, least: int = 0) -> Block:
    """Draw about `size` rows in random order, or every distinct row if there are hardly more.

    Uneven weights can halve that number, but not below `least`. Each row's weight is divided by
    its chance of being drawn, so that sums over the sample estimate sums over the table.
    """
    census = data.census
    rate = np.inf if census.distinct <= _NEARLY_ALL * size else size / census.distinct
    picker = _Picker(rate, least / census.distinct, census.weight / census.rows, seed)
    row_bytes = 8 * census.dimension + 16
    # A row is drawn if its position is under its chance, so higher positions need not be read.
    part = HashRange(0, min(1, 1.000001 * float(picker.chances(census.heaviest))))
    size_bytes = _NEARLY_ALL * min(size, census.distinct) * row_bytes
    by_key = data.aggregate(picker, ReadPlan(size_bytes, part, row_bytes=row_bytes))["sample"]
    return Block(by_key.payload, by_key.sums[:, 0].copy(), by_key.keys)


@dataclass(frozen=True)
class _Picker:
    """Draws rows on the executors. Copies of a row have one key, so their weights add up."""

    rate: float  # the chance of a row of average weight
    least_rate: float  # the least chance of any row
    mean_weight: float
    seed: int

    def chances(self, weights: Array | float) -> Array:
        # Half by weight, so that heavy rows are never missed; half even, so that there are enough.
        mixed = self.rate * 0.5 * (1 + weights / self.mean_weight)
        return np.minimum(1, np.maximum(mixed, self.least_rate))

    def __call__(self, blocks: Iterable[Block]) -> Iterator[Aggregates]:
        for block in blocks:
            chances = self.chances(block.weights)
            hashes = position_hashes(block.ids, self.seed)
            picked = np.flatnonzero(hashes * 2.0**-64 <= chances)
            weights = (block.weights / chances)[picked, None]
            yield {"sample": SumsByKey(rehash(hashes[picked], 0), weights, block.rows[picked])}
