"""Rows that ask for a cluster of their own, and thinning their requests on the driver."""

import numpy as np
from scipy.spatial.distance import cdist

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.search.hashing.content import rehash
from sparklsh.search.nearest import nearest

POOL_VALUES = 1 << 20  # of requests, which the driver compares with each other


def pool_size(dimension: int) -> int:
    return max(16, min(32_768, POOL_VALUES // dimension))


def requests(block: Block, asking: Array, merits: Array, salt: int) -> SumsByKey:
    """The asking rows with the smallest hashes: a sample that no partitioning changes."""
    sums = np.column_stack([block.weights[asking], merits])
    limit = pool_size(block.rows.shape[1])
    return SumsByKey(rehash(block.ids[asking], salt), sums, block.rows[asking], limit)


def leaders(rows: Array, squared_radius: float) -> Array:
    """The rows that are farther than the radius from every earlier leader."""
    chosen = rows[:0].astype(np.float64)
    for span in spans(len(rows), 512):
        batch = rows[span]
        if len(chosen):
            batch = batch[nearest(batch, chosen)[1] > squared_radius]
        covers = cdist(batch, batch, "sqeuclidean") <= squared_radius
        free, leads = np.ones(len(batch), bool), []
        while free.any():
            leads.append(int(free.argmax()))
            free &= ~covers[leads[-1]]
            free[leads[-1]] = False
        chosen = np.concatenate([chosen, batch[leads]])
    return chosen
