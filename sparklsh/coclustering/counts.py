"""Coming down to counts that the user gave.

The description length would spend few clusters on telling busy nodes from quiet ones. So these
steps keep, instead, as much as they can of the information that an edge's two ends share.
"""

import numpy as np
from scipy import sparse
from scipy.special import entr

from sparklsh.arrays import Array, match_pairs
from sparklsh.coclustering import passes
from sparklsh.coclustering.graph import Graph
from sparklsh.coclustering.length import Partition

_MERGED_SHARE = 0.15  # of the clusters, between reassignments
_SETTLING_PASSES = 8  # by then few nodes still move
_SETTLED = 0.002  # of the nodes
_PRIOR_EDGES = 0.5  # in each block, so that an empty one has a logarithm


class _ByProfile:
    """Chooses the cluster whose edges are spread over the other side most as the node's are."""

    def __init__(self, edges: Array) -> None:
        smoothed = edges + _PRIOR_EDGES
        self.log_profiles = np.log(smoothed / smoothed.sum(axis=1, keepdims=True))

    def choose(self, counts: sparse.csr_array, labels: Array) -> Array:
        return (counts @ self.log_profiles.T).argmax(axis=1)


def _nats(edges: Array) -> Array:
    return entr(edges).sum(axis=-1) - entr(edges.sum(axis=-1))


def reduced(graph: Graph, side: int, partition: Partition, count: int) -> Partition:
    """Merge one side's clusters, those most alike first, until `count` are left."""
    while (excess := len(partition.edges) - count) > 0:
        alone, (first, second) = _nats(partition.edges), np.triu_indices(len(partition.edges), 1)
        unions = [_nats(own + partition.edges[n + 1 :]) for n, own in enumerate(partition.edges)]
        losses = np.concatenate(unions) - alone[first] - alone[second]
        most = min(excess, max(1, int(_MERGED_SHARE * len(alone))))
        chosen = match_pairs(first, second, losses)[:most]
        partition = _settled(graph, side, partition.merged(first[chosen], second[chosen]), count, 1)
    return _settled(graph, side, partition, count, _SETTLING_PASSES)


def _settled(graph: Graph, side: int, partition: Partition, count: int, most: int) -> Partition:
    for _ in range(most):
        moved = passes.relabel(graph, side, partition, _ByProfile(partition.edges))
        if len(moved.edges) < min(count, len(partition.edges)):
            break
        partition, before = moved, partition
        if np.mean(moved.own != before.own) < _SETTLED:
            break
    return partition
