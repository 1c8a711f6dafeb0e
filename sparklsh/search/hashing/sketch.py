"""Count distinct items with a mergeable bottom-k sketch."""

from dataclasses import dataclass, field

import numpy as np

from sparklsh.arrays import Array, distinct
from sparklsh.search.hashing.content import rehash, salt

SIZE = 4096  # this many hashes give an error under 5%
COPIES = 5  # the median of this many estimates holds that error 99 times in 100


@dataclass
class DistinctSketch:
    """Keeps the `size` smallest hashes seen, under each of several independent hash functions.

    It is exact below `size` items. Above, Chebyshev's inequality puts one copy within 3 / sqrt(size
    - 2) of the truth 8 times in 9, and so the median of five 98.8% of the time.
    """

    size: int = SIZE
    copies: list[Array] = field(default_factory=lambda: [np.empty(0, np.uint64)] * COPIES)

    def add(self, ids: Array) -> None:
        self._absorb([rehash(ids, salt("sketch", copy)) for copy in range(len(self.copies))])

    @classmethod
    def merge(cls, parts: list["DistinctSketch"]) -> "DistinctSketch":
        whole = cls(parts[0].size)
        for part in parts:
            whole._absorb(part.copies)
        return whole

    def _absorb(self, hashes: list[Array]) -> None:
        for copy, (kept, new) in enumerate(zip(self.copies, hashes, strict=True)):
            small = new[new < kept[-1]] if len(kept) == self.size else new
            self.copies[copy] = distinct(kept, small)[: self.size]

    def estimate(self) -> int:
        if len(self.copies[0]) < self.size:
            return len(self.copies[0])
        guesses = [(self.size - 1) * 2.0**64 / float(kept[-1]) for kept in self.copies]
        return max(self.size, round(float(np.median(guesses))))
