"""The border graph: fine clusters, linked by how many rows lie between them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sparklsh.arrays import Array, Distribute, group_means, pair_distances, squared_norms
from sparklsh.fit.kmeans.seeding import seed_centres
from sparklsh.model.rows.blocks import Block
from sparklsh.search.nearest import NearestSearch

_LINKS = 4  # from a row's nearest fine centre to its next nearest
_MEASURED_ROWS = 1024  # give a median to within a few percent
_SAME_PLACE = 1.5  # times that cost: a seed that has only itself lies about so far from its twin
_MOST_NEIGHBOURS = 64  # of a fine centre, on average; the time to find communities grows with them


@dataclass(frozen=True, eq=False)
class Borders:
    links: sparse.csr_matrix  # (m, m), symmetric
    masses: Array  # (m,) of the sample's rows
    means: Array  # (m, d)
    cost: float  # the median row's squared distance to its mean

    @classmethod
    def of(
        cls, sample: Block, count: int, rng: np.random.Generator, distribute: Distribute
    ) -> "Borders":
        seeds = seed_centres(sample.rows, sample.weights, count, rng)
        nearest = NearestSearch(seeds).ranked_distributed(
            sample.rows, min(1 + _LINKS, count), distribute
        )
        own = np.repeat(nearest[:, 0], nearest.shape[1] - 1)
        weights = np.repeat(sample.weights, nearest.shape[1] - 1)
        links = sparse.csr_matrix((weights, (own, nearest[:, 1:].ravel())), (count, count))
        links = thinned(links + links.T, _MOST_NEIGHBOURS, rng)
        masses, means = group_means(sample.rows, sample.weights, nearest[:, 0], count)
        gaps = sample.rows[:_MEASURED_ROWS] - means[nearest[:_MEASURED_ROWS, 0]]
        return cls(links, masses, means, float(np.median(squared_norms(gaps))))

    def distinct_groups(self) -> Array:
        """(m,) a label for each fine cluster. Those that part one tight group of rows share it."""
        first, second = self.links.nonzero()
        close = np.flatnonzero(pair_distances(self.means, first, second) < _SAME_PLACE * self.cost)
        twins = sparse.csr_array(
            (np.ones(len(close)), (first[close], second[close])), self.links.shape
        )
        return connected_components(twins, directed=False)[1]


def thinned(links: sparse.csr_matrix, degree: int, rng: np.random.Generator) -> sparse.csr_matrix:
    """Heavy links stay, and a draw of the light ones stands for them all: priority sampling."""
    upper, count = sparse.triu(links, format="coo"), degree * links.shape[0] // 2
    if upper.nnz <= count:
        return links
    priorities = upper.data / (1 - rng.random(upper.nnz))
    order = np.argpartition(-priorities, count)
    kept, bar = order[:count], priorities[order[count]]
    entries = np.maximum(upper.data[kept], bar), (upper.row[kept], upper.col[kept])
    half = sparse.csr_matrix(entries, links.shape)
    return half + half.T
