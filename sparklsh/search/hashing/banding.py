"""MinHash and banding find pairs of similar items without comparing all pairs.

Two sets agree on a MinHash with probability equal to their Jaccard similarity. Two items are
candidates when all the hashes of at least one band agree.
"""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, distinct_pairs
from sparklsh.search.hashing.content import combine, rehash, salt


@dataclass(frozen=True)
class Banding:
    bands: int
    rows: int  # hashes in each band

    @classmethod
    def for_threshold(cls, agreement: float, hashes: int) -> "Banding":
        """Choose the layout of at most `hashes` whose curve is nearest to a step at `agreement`.

        That is the chance of one hash agreeing: a Jaccard similarity, or 1 - angle / pi.
        """
        grid = (np.arange(200) + 0.5) / 200
        layouts = [cls(b, r) for r in range(1, hashes + 1) for b in range(1, hashes // r + 1)]
        return min(
            layouts, key=lambda layout: np.abs(layout.curve(grid) - (grid >= agreement)).sum()
        )

    def curve(self, agreement: Array | float) -> Array:
        """Return the chance that two items share a bucket: 1 - (1 - s^rows)^bands."""
        return 1 - (1 - np.power(agreement, self.rows)) ** self.bands

    def keys(self, signatures: Array, band: int) -> Array:
        return combine(signatures[:, band * self.rows : (band + 1) * self.rows])

    def candidates(
        self, signatures: Array, partners: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return pairs that share a bucket. In a large one, an item meets `partners` each way."""
        first = second = np.empty(0, np.int64)
        for band in range(self.bands):
            shuffled = rng.permutation(len(signatures))
            keys = self.keys(signatures, band)[shuffled]
            order = np.argsort(keys, kind="stable")
            keys, items = keys[order], shuffled[order]
            for gap in range(1, partners + 1):
                together = np.flatnonzero(keys[gap:] == keys[:-gap])
                first = np.append(first, items[together])
                second = np.append(second, items[together + gap])
        return distinct_pairs(first, second)


def signatures(starts: Array, items: Array, count: int, seed: int) -> Array:
    """Return (sets, count) MinHashes of the non-empty sets `items[starts[i]:starts[i + 1]]`.

    The signature of a union is the element-wise minimum.
    """
    words = items.astype(np.uint64)
    result = np.empty((len(starts) - 1, count), np.uint32)
    for column in range(count):
        hashes = rehash(words, salt(seed, "minhash", column))
        result[:, column] = np.minimum.reduceat(hashes, starts[:-1]) >> np.uint64(32)
    return result
