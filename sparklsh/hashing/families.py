"""Point hashes for the `buckets` sampler: every family gives bucket numbers and their anchors."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, group_means
from sparklsh.hashing.anchors import AnchorHash
from sparklsh.hashing.content import combine
from sparklsh.hashing.hyperplane import HyperplaneHash
from sparklsh.hashing.stable import StableHash


@dataclass(frozen=True, eq=False)
class CodeHash:
    """A bucket for each common code of a random family; a rare code joins its nearest bucket."""

    functions: StableHash | HyperplaneHash
    codes: Array
    anchors: Array

    @classmethod
    def train(cls, functions: StableHash | HyperplaneHash, rows: Array, count: int) -> "CodeHash":
        codes, labels = np.unique(combine(functions(rows)), return_inverse=True)
        sizes, means = group_means(rows, np.ones(len(rows)), labels, len(codes))
        common = np.sort(np.argsort(-sizes, kind="stable")[:count])
        return cls(functions, codes[common], means[common])

    def __call__(self, rows: Array) -> Array:
        codes = combine(self.functions(rows))
        buckets = np.searchsorted(self.codes, codes).clip(max=len(self.codes) - 1)
        rare = self.codes[buckets] != codes
        buckets[rare] = AnchorHash(self.anchors)(rows[rare])
        return buckets


PointHash = AnchorHash | CodeHash
FAMILIES = ("anchors", "stable", "hyperplane")


def train_hash(family: str, rows: Array, count: int, rng: np.random.Generator) -> PointHash:
    """A hash of about `count` buckets for centred rows like these."""
    if family == "anchors":
        return AnchorHash.train(rows, count, rng)
    bits, dimension = max(1, round(np.log2(count))), rows.shape[1]
    if family == "hyperplane":
        return CodeHash.train(HyperplaneHash.draw(dimension, bits, rng), rows, count)
    # A cell of twice the rows' spread makes each function worth about one bit.
    width = 2 * float(np.sqrt(rows.var(axis=0).sum())) or 1.0
    return CodeHash.train(StableHash.draw(dimension, bits, width, rng), rows, count)
