"""The description length of a co-clustering, in bits, and what a merge does to it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from sparklsh.arrays import Array, membership


def log_star(count: int) -> float:
    """log2 k + log2 log2 k + ..., over the positive terms."""
    bits = math.log2(count)
    total = 0.0
    while bits > 0:
        total, bits = total + bits, math.log2(bits)
    return total


def block_bits(edges: Array, cells: Array) -> Array:
    """A block's count of ones, and then where they are."""
    nats = xlogy(cells, cells) - xlogy(edges, edges) - xlogy(cells - edges, cells - edges)
    return np.log2(cells + 1) + nats / math.log(2)


def label_bits(sizes: Array, total: float) -> Array:
    return sizes * np.log2(total / sizes)


@dataclass(frozen=True, eq=False)
class Partition:
    """Seen from one side: `own` labels its nodes, and `edges[a, b]` counts a block's ones."""

    own: Array
    other: Array
    edges: Array

    @classmethod
    def compacted(cls, own: Array, other: Array, edges: Array) -> "Partition":
        used = np.bincount(own, minlength=len(edges)) > 0
        return cls((np.cumsum(used) - 1)[own], other, edges[used])

    def flipped(self) -> "Partition":
        return Partition(self.other, self.own, self.edges.T)

    def sizes(self) -> tuple[Array, Array]:
        return np.bincount(self.own).astype(np.float64), np.bincount(self.other).astype(np.float64)

    def bits(self) -> float:
        own, other = self.sizes()
        labels = label_bits(own, len(self.own)).sum() + label_bits(other, len(self.other)).sum()
        return float(
            log_star(len(own))
            + log_star(len(other))
            + labels
            + block_bits(self.edges, np.outer(own, other)).sum()
        )

    def merge_changes(self, first: Array, second: Array) -> Array:
        """The bits that merging each pair of own clusters would add."""
        own, other = self.sizes()

        def cluster_bits(edges: Array, sizes: Array) -> Array:
            return label_bits(sizes, len(self.own)) + block_bits(edges, np.outer(sizes, other)).sum(
                axis=1
            )

        alone = cluster_bits(self.edges, own)
        joined = cluster_bits(self.edges[first] + self.edges[second], own[first] + own[second])
        return (
            joined
            - alone[first]
            - alone[second]
            + log_star(max(1, len(own) - 1))
            - log_star(len(own))
        )

    def merged(self, first: Array, second: Array) -> "Partition":
        targets = np.arange(len(self.edges))
        targets[second] = first
        edges = membership(targets, np.ones(len(targets)), len(targets)) @ self.edges
        return Partition.compacted(targets[self.own], self.other, edges)
