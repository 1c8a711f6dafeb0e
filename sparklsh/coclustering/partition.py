"""A co-clustering, its description length in bits, and what a merge does to both."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from sparklsh.arrays import Array, membership


@dataclass(frozen=True, eq=False)
class Partition:
    """The clusters of both sides, as one side sees them. Only the `own` side is ever changed."""

    own: Array  # (n,) this side's labels, from 0 to k - 1
    other: Array  # (m,) the other side's labels, from 0 to l - 1
    edges: Array  # (k, l) the number of edges in each block

    @classmethod
    def compacted(cls, own: Array, other: Array, edges: Array) -> "Partition":
        """Drop the own clusters that are empty, and renumber the rest."""
        used = np.bincount(own, minlength=len(edges)) > 0
        return cls((np.cumsum(used) - 1)[own], other, edges[used])

    @property
    def k(self) -> int:
        return len(self.edges)

    def flipped(self) -> "Partition":
        return Partition(self.other, self.own, self.edges.T)

    def sizes(self) -> tuple[Array, Array]:
        return np.bincount(self.own).astype(np.float64), np.bincount(self.other).astype(np.float64)

    def bits(self) -> float:
        """Return the description length: of both cluster counts, all labels and all blocks."""
        own, other = self.sizes()
        counts = _log_star(len(own)) + _log_star(len(other))
        labels = _label_bits(own, len(self.own)).sum() + _label_bits(other, len(self.other)).sum()
        return float(counts + labels + _block_bits(self.edges, np.outer(own, other)).sum())

    def merge_changes(self, first: Array, second: Array) -> Array:
        """Return the bits that merging own clusters `first[i]` and `second[i]` would add."""
        own, other = self.sizes()

        def cluster_bits(edges: Array, sizes: Array) -> Array:
            blocks = _block_bits(edges, np.outer(sizes, other))
            return _label_bits(sizes, len(self.own)) + blocks.sum(axis=1)

        alone = cluster_bits(self.edges, own)
        joined = cluster_bits(self.edges[first] + self.edges[second], own[first] + own[second])
        changes = joined - alone[first] - alone[second]
        return changes + _log_star(max(1, self.k - 1)) - _log_star(self.k)

    def merged(self, first: Array, second: Array) -> "Partition":
        targets = np.arange(self.k)
        targets[second] = first
        edges = membership(targets, np.ones(self.k), self.k) @ self.edges
        return Partition.compacted(targets[self.own], self.other, edges)

    def largest_first(self) -> "Partition":
        order = np.argsort(-np.bincount(self.own), kind="stable")
        return Partition(np.argsort(order)[self.own], self.other, self.edges[order])


def _log_star(count: int) -> float:
    """Return log2 k + log2 log2 k + ..., over the positive terms."""
    total = 0.0
    term = math.log2(count)
    while term > 0:
        total += term
        term = math.log2(term)
    return total


def _block_bits(edges: Array, cells: Array) -> Array:
    """Return log2(cells + 1) + cells H(edges / cells): how many ones a block has, and where."""
    nats = xlogy(cells, cells) - xlogy(edges, edges) - xlogy(cells - edges, cells - edges)
    return np.log2(cells + 1) + nats / math.log(2)


def _label_bits(sizes: Array, total: float) -> Array:
    return sizes * np.log2(total / sizes)
