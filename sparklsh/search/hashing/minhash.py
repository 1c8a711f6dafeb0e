"""MinHash: two sets agree on a hash with probability equal to their Jaccard similarity."""

import numpy as np

from sparklsh.arrays import Array
from sparklsh.search.hashing.content import rehash, salt


def signatures(starts: Array, items: Array, count: int, seed: int) -> Array:
    """(sets, count) uint32, for non-empty sets `items[starts[i]:starts[i + 1]]` of integers.

    The signature of a union is the element-wise minimum.
    """
    words = items.astype(np.uint64)
    result = np.empty((len(starts) - 1, count), np.uint32)
    for column in range(count):
        hashes = rehash(words, salt(seed, "minhash", column))
        result[:, column] = np.minimum.reduceat(hashes, starts[:-1]) >> np.uint64(32)
    return result
