"""The passes over the edges: MinHash signatures, block counts, and the reassignment of nodes."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array, membership
from sparklsh.coclustering.graph import Adjacency, Graph
from sparklsh.coclustering.partition import Partition
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey, merge_aggregates
from sparklsh.search.hashing import banding

_SIGNATURE_LENGTH = 64  # the driver holds so many MinHashes for each node
_PRIOR_EDGES = 1.0  # are added to each block, so that a cluster less one node still has densities
_PROFILE_PRIOR_EDGES = 0.5  # are added to each block of a profile, so that zero has a logarithm

# Gives n nodes new labels, from their (n, l) edges to the other side's clusters and their labels.
Chooser = Callable[[sparse.csr_array, Array], Array]


def signatures(graph: Graph, side: int, seed: int) -> Array:
    """Return the (n, 64) MinHashes of the sets of neighbours of one side's nodes."""
    size = graph.shape[side] * (4 * _SIGNATURE_LENGTH + 16)
    return graph.aggregate(side, partial(_sign, seed), size)["signatures"].payload


def _sign(seed: int, blocks: Iterable[Adjacency]) -> Aggregates:
    parts = []
    for block in blocks:
        hashes = banding.signatures(block.starts, block.neighbours, _SIGNATURE_LENGTH, seed)
        parts.append({"signatures": SumsByKey(block.nodes, np.zeros((len(hashes), 1)), hashes)})
    return merge_aggregates(parts)


def count_blocks(graph: Graph, rows: Array, columns: Array) -> Partition:
    """Count the edges in each block, given the labels of the rows and the columns."""
    uncounted = Partition(rows, columns, np.zeros((rows.max() + 1, columns.max() + 1)))
    return _relabel(graph, 0, uncounted, lambda counts, labels: labels)


def reassign_by_bits(graph: Graph, side: int, partition: Partition) -> Partition:
    """Move each node of one side to the cluster that describes its edges in the fewest bits.

    A node's own cluster is judged without that node. In a small cluster its own edges would
    otherwise always vote for staying, and descriptions would be up to 1.4% longer.
    """
    return _relabel(graph, side, partition, _FewestBits(partition))


def reassign_by_profile(graph: Graph, side: int, partition: Partition) -> Partition:
    """Move each node to the cluster whose edges are shared out most as its own are."""
    smoothed = partition.edges + _PROFILE_PRIOR_EDGES
    log_profiles = np.log(smoothed / smoothed.sum(axis=1, keepdims=True))
    return _relabel(graph, side, partition, lambda counts, _: (counts @ log_profiles.T).argmax(1))


def _relabel(graph: Graph, side: int, partition: Partition, choose: Chooser) -> Partition:
    size = partition.edges.nbytes + 16 * len(partition.own)
    found = graph.aggregate(side, partial(_relabel_blocks, partition, choose), size)
    labels = found["labels"].sums[:, 0].astype(np.int32)
    return Partition.compacted(labels, partition.other, found["edges"].sums)


def _relabel_blocks(
    partition: Partition, choose: Chooser, blocks: Iterable[Adjacency]
) -> Aggregates:
    edges = np.zeros_like(partition.edges, order="C")
    parts = []
    for block in blocks:
        clusters = partition.other[block.neighbours]
        shape = (len(block.nodes), edges.shape[1])
        counts = sparse.csr_array((np.ones(len(clusters)), clusters, block.starts.copy()), shape)
        counts.sum_duplicates()
        labels = choose(counts, partition.own[block.nodes])
        edges += (membership(labels, np.ones(len(labels)), len(edges)) @ counts).toarray()
        parts.append({"labels": SumsByKey(block.nodes, labels[:, None].astype(np.float64))})
    return merge_aggregates(parts) | {"edges": SumsByKey(np.arange(len(edges)), edges)}


class _FewestBits:
    """Chooses the cluster with the highest posterior, where each block is a Bernoulli density."""

    def __init__(self, partition: Partition) -> None:
        self.edges = partition.edges
        self.own_sizes, self.other_sizes = partition.sizes()

    def __call__(self, counts: sparse.csr_array, labels: Array) -> Array:
        densities = self._densities(self.edges, self.own_sizes)
        log_absent = np.log1p(-densities)
        log_odds = np.log(densities) - log_absent
        # (n, k): the sum over blocks of ones log p + zeros log(1 - p), and the log prior
        scores = counts @ log_odds.T + log_absent @ self.other_sizes + np.log(self.own_sizes)
        # Score each node's own cluster again, with the node left out.
        ones = counts.toarray()
        sizes = self.own_sizes[labels] - 1
        own = self._densities(self.edges[labels] - ones, sizes)
        fit = (ones * np.log(own) + (self.other_sizes - ones) * np.log1p(-own)).sum(axis=1)
        scores[np.arange(len(labels)), labels] = fit + np.log(np.maximum(sizes, 0.5))
        return scores.argmax(axis=1)

    def _densities(self, edges: Array, sizes: Array) -> Array:
        """Return (k, l) block densities, smoothed toward what the degrees alone would give."""
        column_shares = self.edges.sum(axis=0) / self.edges.sum()
        degrees = (edges.sum(axis=1) + self.edges.sum() / self.own_sizes.sum()) / (sizes + 1)
        expected = np.minimum(np.outer(degrees, column_shares / self.other_sizes), 0.5)
        cells = np.outer(sizes, self.other_sizes)
        return (edges + _PRIOR_EDGES) / (cells + _PRIOR_EDGES / expected)
