"""A weighted sample of distinct rows for the driver, the same under any partitioning."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from sparklsh.fitting.blocks import Block
from sparklsh.fitting.data import Data
from sparklsh.fitting.tallies import Tallies, Tally
from sparklsh.hashing.content import rehash, salt

_MAX_VALUES = 1 << 25


def sample_size(wanted: int, k: int, dimension: int) -> int:
    """As many rows as wanted if memory allows, and always enough to seed k centres."""
    return max(min(wanted, _MAX_VALUES // dimension), int(1.5 * k) + 64)


def draw_sample(data: Data, size: int, seed: int) -> Block:
    """About `size` rows in random order, or every distinct row if there are no more than that."""
    census = data.census
    rate = np.inf if census.distinct <= 1.1 * size else size / census.distinct
    task = partial(_pick, rate, census.weight / census.rows, salt(seed, "sample"))
    found = data.aggregate(
        task, int(1.1 * min(size, census.distinct) * (8 * census.dimension + 16))
    )
    tally = found["sample"]
    return Block(tally.payload, tally.sums[:, 0].copy(), tally.keys)


def _pick(rate: float, mean_weight: float, salt_value: int, blocks: Iterable[Block]) -> Tallies:
    parts = []
    for block in blocks:
        # Half by weight, so that heavy rows are never missed; half even, so that there are enough.
        chances = np.minimum(1, rate * 0.5 * (1 + block.weights / mean_weight))
        hashes = rehash(block.ids, salt_value)
        picked = np.flatnonzero(hashes * 2.0**-64 <= chances)
        weights = (block.weights / chances)[picked, None]
        parts.append(Tally.merge([Tally(rehash(hashes[picked], 0), weights, block.rows[picked])]))
    return {"sample": Tally.merge(parts)} if parts else {}
