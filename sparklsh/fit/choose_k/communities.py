"""Proposes clusterings that are communities of a graph of small clusters.

The sample is cut into many small clusters, which are the nodes. Each row links its nearest node to
its next few, so that nodes of one class are strongly linked, whatever the class's shape.
"""

import random
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sparklsh.arrays import Array, group_means, pair_distances, squared_norms
from sparklsh.errors import InputError
from sparklsh.fit.kmeans.seeding import seed_centres
from sparklsh.model.families import Centres
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch
from sparklsh.search.ward import merge_down

_LINKS_PER_ROW = 4
_MEAN_DEGREE = 64  # A denser graph is sparsified, since Leiden's time grows with the links.
_MEASURED_ROWS = 1024  # So many rows give their median cost to within a few percent.
_SAME_PLACE = 1.5  # Two nodes that share one tight group lie within so many median costs.
_RESOLUTIONS = 2 ** np.arange(-5, 9, 1 / 3)  # Each gives about a tenth more communities.
_MANY_LINKS = 100_000  # For each so many links, one more resolution is skipped between two tried.
_LEAST_NODES = 2.5  # Communities with fewer nodes, on average, are little more than the nodes.

_generator_lock = threading.Lock()  # igraph has one source of randomness for the whole process.


@dataclass(frozen=True, eq=False)
class ClusterGraph:
    links: sparse.csr_matrix  # (m, m) symmetric: the weight of the rows between two nodes
    masses: Array  # (m,) the weight of each node's rows
    means: Array  # (m, d)
    median_cost: float  # the median squared distance from a row to its node's mean

    @classmethod
    def of(cls, training: Training, nodes: int, rng: np.random.Generator) -> "ClusterGraph":
        rows, weights = training.sample.rows, training.sample.weights
        search = NearestSearch(seed_centres(rows, weights, nodes, rng))
        degree = min(_LINKS_PER_ROW, nodes - 1)
        nearest = search.ranked_distributed(rows, 1 + degree, training.data.distribute)
        labels = nearest[:, 0]
        ends = np.repeat(labels, degree), nearest[:, 1:].ravel()
        links = sparse.csr_matrix((np.repeat(weights, degree), ends), (nodes, nodes))
        masses, means = group_means(rows, weights, labels, nodes)
        costs = squared_norms(rows[:_MEASURED_ROWS] - means[labels[:_MEASURED_ROWS]])
        links = sparsified(links + links.T, _MEAN_DEGREE, rng)
        return cls(links, masses, means, float(np.median(costs)))

    def tight_groups(self) -> Centres:
        """Join the linked nodes that lie about as close together as a row does to its node."""
        first, second = self.links.nonzero()
        is_close = pair_distances(self.means, first, second) < _SAME_PLACE * self.median_cost
        entries = np.ones(is_close.sum()), (first[is_close], second[is_close])
        close = sparse.csr_array(entries, self.links.shape)
        return self._clusters(connected_components(close, directed=False)[1])

    def communities(self, seed: int, rng: np.random.Generator) -> list[Centres]:
        """Return clusterings from coarse to fine: the first is one cluster, the last the nodes."""
        found = [self._clusters(labels) for labels in _leiden(self.links, seed)]
        found.append(self._clusters(np.arange(len(self.masses))))
        # Leiden never joins parts that have no link, so Ward's criterion makes the coarsest.
        while (coarsest := found[0]).k > 1:
            means = merge_down(coarsest.weights, coarsest.means, int(coarsest.k / 1.5), rng)[0]
            found.insert(0, self._clusters(NearestSearch(means).find(self.means)))
        return found

    def _clusters(self, labels: Array) -> Centres:
        masses, means = group_means(self.means, self.masses, labels, labels.max() + 1)
        filled = masses > 0
        return Centres(masses[filled] / masses.sum(), means[filled], np.ones(filled.sum()))


def sparsified(
    links: sparse.csr_matrix, degree: int, rng: np.random.Generator
) -> sparse.csr_matrix:
    """Keep `degree` links a node by priority sampling, which keeps each cut's expected weight."""
    upper = sparse.triu(links, format="coo")
    count = degree * links.shape[0] // 2
    if upper.nnz <= count:
        return links
    priorities = upper.data / (1 - rng.random(upper.nnz))
    order = np.argpartition(-priorities, count)
    kept = order[:count]
    weights = np.maximum(upper.data[kept], priorities[order[count]])
    half = sparse.csr_matrix((weights, (upper.row[kept], upper.col[kept])), links.shape)
    return half + half.T


def _leiden(links: sparse.csr_matrix, seed: int) -> Iterator[Array]:
    """Yield (m,) each node's community, at each resolution that gives more of them than before."""
    try:
        import igraph  # only the driver needs it
    except ImportError:
        raise InputError("inferring k needs igraph on the driver; install it, or set k") from None
    upper = sparse.triu(links, format="coo")
    graph = igraph.Graph(links.shape[0], np.column_stack([upper.row, upper.col]).tolist())
    graph.es["weight"] = (upper.data / upper.data.mean()).tolist()
    most = 1
    for resolution in _RESOLUTIONS[:: 1 + upper.nnz // _MANY_LINKS]:
        with _generator_lock:
            igraph.set_random_number_generator(random.Random(seed))
            try:
                found = graph.community_leiden("modularity", "weight", float(resolution))
            finally:
                igraph.set_random_number_generator(random)
        if _LEAST_NODES * len(found) > links.shape[0]:
            return
        if len(found) > most:
            most = len(found)
            yield np.array(found.membership)
