"""Sample the rows that could each open a cluster, and thin out those that lie close together."""

import numpy as np
from scipy.spatial.distance import cdist

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.search.hashing.content import rehash
from sparklsh.search.nearest import nearest

CANDIDATE_VALUES = 1 << 20  # The driver compares candidate rows of at most this many values in all.


def sample_rows(block: Block, asking: Array, merits: Array, salt: int) -> SumsByKey:
    """Return a sample of the rows numbered in `asking`, each with its weight and its merit.

    The sample is those with the smallest hashes, so no partitioning changes it.
    """
    sums = np.column_stack([block.weights[asking], merits])
    limit = int(np.clip(CANDIDATE_VALUES // block.rows.shape[1], 16, 32_768))
    return SumsByKey(rehash(block.ids[asking], salt), sums, block.rows[asking], limit)


def greedy_cover(rows: Array, squared_radius: float) -> Array:
    """Cover (n, d) rows greedily: return each that is beyond the radius of all chosen before it."""
    chosen = rows[:0].astype(np.float64)
    for span in spans(len(rows), 512):
        batch = rows[span]
        if len(chosen):
            batch = batch[nearest(batch, chosen)[1] > squared_radius]
        covers = cdist(batch, batch, "sqeuclidean") <= squared_radius
        is_covered = np.zeros(len(batch), bool)
        picks = []
        for row in range(len(batch)):
            if not is_covered[row]:
                picks.append(row)
                is_covered |= covers[row]
        chosen = np.concatenate([chosen, batch[picks]])
    return chosen
