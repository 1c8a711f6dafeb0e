"""A weighted sample of distinct rows for the driver, the same under any partitioning."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import Data, Reading
from sparklsh.model.rows.folds import Part, position_hashes
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.search.hashing.content import rehash

_MAX_VALUES = 1 << 25  # 128 MiB, unless k needs more
_NEARLY_ALL = 1.1  # times the sample: so few distinct rows are all taken


def least_rows(k: int) -> int:
    """Enough to seed k centres."""
    return int(1.5 * k) + 64


def sample_size(wanted: int, k: int, dimension: int) -> int:
    """As many rows as wanted if memory allows, and always enough to seed k centres."""
    return max(min(wanted, _MAX_VALUES // dimension), least_rows(k))


def draw_sample(data: Data, size: int, seed: int, least: int = 0) -> Block:
    """About `size` rows in random order, or every distinct row if there are no more than that.

    Uneven weights can halve that number, but not below `least`.
    """
    census = data.census
    rate = np.inf if census.distinct <= _NEARLY_ALL * size else size / census.distinct
    picker = _Picker(rate, least / census.distinct, census.weight / census.rows, seed)
    row_bytes = 8 * census.dimension + 16
    part = Part(0, min(1, 1.000001 * float(picker.chances(census.heaviest))))
    size_bytes = _NEARLY_ALL * min(size, census.distinct) * row_bytes
    by_key = data.aggregate(picker, Reading(size_bytes, part, row_bytes=row_bytes))["sample"]
    return Block(by_key.payload, by_key.sums[:, 0].copy(), by_key.keys)


@dataclass(frozen=True)
class _Picker:
    rate: float
    least_rate: float
    mean_weight: float
    seed: int

    def chances(self, weights: Array | float) -> Array:
        # Half by weight, so that heavy rows are never missed; half even, so that there are enough.
        mixed = self.rate * 0.5 * (1 + weights / self.mean_weight)
        return np.minimum(1, np.maximum(mixed, self.least_rate))

    def __call__(self, blocks: Iterable[Block]) -> Iterator[Aggregates]:
        for block in blocks:
            chances, hashes = self.chances(block.weights), position_hashes(block.ids, self.seed)
            picked = np.flatnonzero(hashes * 2.0**-64 <= chances)
            weights = (block.weights / chances)[picked, None]
            yield {"sample": SumsByKey(rehash(hashes[picked], 0), weights, block.rows[picked])}
