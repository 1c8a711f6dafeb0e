"""The work that grows with the edges: signatures, block counts and reassignment."""

from collections.abc import Iterable
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array, membership
from sparklsh.coclustering.graph import Adjacency, Graph
from sparklsh.coclustering.length import Partition
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey, merge_aggregates
from sparklsh.search.hashing import banding

SIGNATURE_LENGTH = 64  # the driver holds so many words for each node
_PRIOR_EDGES = 1.0  # in each block, so that a cluster without the node still has densities


class Chooser(Protocol):
    def choose(self, counts: sparse.csr_array, labels: Array) -> Array:
        """New labels for some nodes, from their edges to each cluster of the other side."""


def signatures(graph: Graph, side: int, seed: int) -> Array:
    size = graph.shape[side] * (4 * SIGNATURE_LENGTH + 16)
    return graph.aggregate(side, partial(_sign, seed), size)["signatures"].payload


def _sign(seed: int, blocks: Iterable[Adjacency]) -> Aggregates:
    return merge_aggregates(
        {
            "signatures": SumsByKey(
                b.nodes,
                np.zeros((len(b.nodes), 1)),
                banding.signatures(b.starts, b.neighbours, SIGNATURE_LENGTH, seed),
            )
        }
        for b in blocks
    )


def count_blocks(graph: Graph, rows: Array, columns: Array) -> Partition:
    return relabel(
        graph, 0, Partition(rows, columns, np.zeros((rows.max() + 1, columns.max() + 1))), None
    )


def reassign(graph: Graph, side: int, partition: Partition, *, leave_out: bool) -> Partition:
    """Move each node of one side to the cluster that describes its edges in the fewest bits."""
    return relabel(graph, side, partition, _ByBits(partition, leave_out))


def relabel(graph: Graph, side: int, partition: Partition, chooser: Chooser | None) -> Partition:
    size = partition.edges.nbytes + 16 * len(partition.own)
    found = graph.aggregate(side, partial(_by_key, partition, chooser), size)
    labels = found["labels"].sums[:, 0].astype(np.int32)
    return Partition.compacted(labels, partition.other, found["edges"].sums)


def _by_key(
    partition: Partition, chooser: Chooser | None, blocks: Iterable[Adjacency]
) -> Aggregates:
    edges, parts = np.zeros_like(partition.edges, order="C"), []
    for block in blocks:
        shape = (len(block.nodes), edges.shape[1])
        counts = sparse.csr_array(
            (
                np.ones(len(block.neighbours)),
                partition.other[block.neighbours],
                block.starts.copy(),
            ),
            shape,
        )
        counts.sum_duplicates()
        labels = partition.own[block.nodes]
        labels = labels if chooser is None else chooser.choose(counts, labels)
        edges += (membership(labels, np.ones(len(labels)), len(edges)) @ counts).toarray()
        parts.append({"labels": SumsByKey(block.nodes, labels[:, None].astype(np.float64))})
    return merge_aggregates(parts) | {"edges": SumsByKey(np.arange(len(edges)), edges)}


class _ByBits:
    """With `leave_out`, a node's own cluster is judged without it.

    In a small cluster a node's own edges would otherwise always vote for staying.
    """

    def __init__(self, partition: Partition, leave_out: bool) -> None:
        self.edges, self.leave_out = partition.edges, leave_out
        self.own_sizes, self.other_sizes = partition.sizes()

    def _densities(self, edges: Array, sizes: Array) -> Array:
        """Smoothed toward what the two clusters' degrees alone would give."""
        column_shares = self.edges.sum(axis=0) / self.edges.sum()
        degrees = (edges.sum(axis=1) + self.edges.sum() / self.own_sizes.sum()) / (sizes + 1)
        expected = np.minimum(np.outer(degrees, column_shares / self.other_sizes), 0.5)
        strength = _PRIOR_EDGES if self.leave_out else 1e-3
        return (edges + strength) / (np.outer(sizes, self.other_sizes) + strength / expected)

    def choose(self, counts: sparse.csr_array, labels: Array) -> Array:
        densities = self._densities(self.edges, self.own_sizes)
        absent = np.log1p(-densities)
        scores = (
            counts @ (np.log(densities) - absent).T
            + absent @ self.other_sizes
            + np.log(self.own_sizes)
        )
        if self.leave_out:
            dense, others = counts.toarray(), self.own_sizes[labels] - 1
            own = self._densities(self.edges[labels] - dense, others)
            fit = (dense * np.log(own) + (self.other_sizes - dense) * np.log1p(-own)).sum(axis=1)
            scores[np.arange(len(labels)), labels] = fit + np.log(np.maximum(others, 0.5))
        return scores.argmax(axis=1)
