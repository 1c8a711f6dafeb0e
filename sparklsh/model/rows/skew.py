"""A measure of how unevenly weights, or copies, divide the weight among the distinct rows."""

import math
from dataclasses import dataclass, field

import numpy as np

from sparklsh.arrays import Array
from sparklsh.model.rows.blocks import Block
from sparklsh.search.hashing.content import rehash, salt

_BUCKETS = 1 << 14  # so many buckets give the sum of squares to within about 1%


@dataclass(frozen=True, eq=False)
class WeightSketch:
    """In this count sketch, a row's hash chooses the bucket and the sign of its weight.

    Copies of a row add up and other rows tend to cancel. So the buckets have about the same sum
    of squares as the distinct rows' total weights, and a heavy row stands out in its bucket.
    """

    buckets: Array = field(default_factory=lambda: np.zeros(_BUCKETS))

    def add(self, block: Block) -> None:
        hashes = rehash(block.ids, salt("weights"))
        signed = np.where(hashes >> np.uint64(63), block.weights, -block.weights)
        np.add.at(self.buckets, (hashes % np.uint64(_BUCKETS)).astype(np.intp), signed)

    @classmethod
    def merge(cls, parts: list["WeightSketch"]) -> "WeightSketch":
        return cls(np.sum([part.buckets for part in parts], axis=0))

    def skew(self, weight: float, distinct: int, k: int) -> int:
        """Return how many distinct rows tell as much about k means as one would at equal weights.

        This is Kish's design effect within a cluster, so one heavy row spoils only its own. It is
        rounded down to a power of two, so that neither chance nor rounding changes a fit's plan.
        """
        shares = np.abs(self.buckets) / weight
        # The share of its cluster's weight that a row has, averaged by weight: k / n if even.
        own = float(shares @ (shares / (shares + 1 / k)))
        return 2 ** math.floor(math.log2(max(1, own * distinct / k)))
