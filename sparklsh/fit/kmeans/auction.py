"""Find the least prices at which no cluster is oversized, given a few choices for each row.

A row takes the cluster with the least squared distance plus price.
Each oversized cluster raises its price by the margin that sheds just its excess. Full clusters
that shed rows into each other would outbid each other for ever, in tiny steps, so they also bid
as one coalition, which sheds its joint excess at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sparklsh.arrays import Array

NEARLY_ONE = 0.999  # Rows are whole, so a cluster may pass its limit by this share of a row.
_MOST_BIDS = 2000  # Equal sizes take some hundreds of rounds, and embeddings a few dozen.
_OVERBID = 1.01  # A price rises by this factor of the margin, if no row is left to bound the rise.
_SETTLED = 0.005  # A cluster within this share of its limit is full, but not oversized.


@dataclass(eq=False)
class Auction:
    labels: Array  # (n, choices) each row's best clusters; -1 where it has fewer
    distances: Array  # (n, choices) squared; infinite where it has fewer
    weights: Array  # (n,)
    limits: Array  # (k,) the most weight that each cluster may hold
    row_weight: float  # a row's mean weight
    prices: Array  # (k,) to start from; they only rise

    def __post_init__(self) -> None:
        self.trapped = np.zeros(len(self.limits), bool)  # oversized, with no choice left outside
        self.homes = self._best(slice(None))  # (n,) each row's cluster at the present prices
        self.masses = np.bincount(self.homes, self.weights, len(self.limits))

    def run(self) -> None:
        """Raise the prices until no row moves."""
        k = len(self.limits)
        leeway = np.maximum(_SETTLED * self.limits, NEARLY_ONE * self.row_weight)
        trades = sparse.csr_array((k, k))  # how many rows each cluster has shed into each other
        for _ in range(_MOST_BIDS):
            sources, targets = self._bid(np.arange(k))
            if not len(sources):
                break
            trades += sparse.csr_array((np.ones(len(sources)), (sources, targets)), (k, k))
            is_full = self.masses > self.limits - leeway
            links = trades * is_full[:, None] * is_full
            links.eliminate_zeros()
            count, coalitions = connected_components(links, directed=False)
            if count < k:
                self._bid(coalitions)

    def _scores(self, rows: Array | slice) -> Array:
        return self.distances[rows] + self.prices[self.labels[rows]]

    def _best(self, rows: Array | slice) -> Array:
        places = self._scores(rows).argmin(axis=1)
        return np.take_along_axis(self.labels[rows], places[:, None], 1)[:, 0]

    def _bid(self, groups: Array) -> tuple[Array, Array]:
        """Raise the prices of each oversized group of clusters, until it sheds its excess.

        `groups` is (k,) each cluster's group. Returns the old and new clusters of the rows shed.
        """
        count = groups.max() + 1
        homes = self.homes
        limits = np.bincount(groups, np.where(self.trapped, np.inf, self.limits), count)
        excess = np.bincount(groups, self.masses, count) - limits
        is_over = excess > np.maximum(_SETTLED * self.limits.min(), NEARLY_ONE * self.row_weight)
        rows = np.flatnonzero(is_over[groups][homes])

        # A row's margin is the rise in price at which it would leave its group.
        owners = groups[homes[rows]]
        scores = self._scores(rows)
        inside = groups[self.labels[rows]] == owners[:, None]
        margins = np.where(inside, np.inf, scores).min(axis=1) - scores.min(axis=1)

        # In each group, rows leave in the order of their margins until the excess is gone.
        order = np.lexsort((margins, owners))
        rows, owners, margins = rows[order], owners[order], margins[order]
        weights = self.weights[rows]
        before = np.cumsum(weights) - weights
        leaving = before - before[np.searchsorted(owners, owners)] < excess[owners]
        # Copies that fill a cluster by themselves would only overfill the next.
        leaving &= (weights < 0.5 * self.limits[homes[rows]]) | (weights <= self.row_weight)

        shed = np.zeros(count)  # each group's largest margin among the rows that leave
        np.maximum.at(shed, owners[leaving], margins[leaving])
        stays = ~leaving & (margins > shed[owners])
        kept = np.full(count, np.inf)  # and its least among those that stay
        np.minimum.at(kept, owners[stays], margins[stays])
        # The price rises half way between the two, so that no rounding decides which rows go.
        rises = np.where(np.isinf(kept), _OVERBID * shed, (shed + kept) / 2)
        rises[np.bincount(owners[leaving], minlength=count) == 0] = 0
        self.trapped |= np.isinf(rises)[groups]
        self.prices += np.where(self.trapped, 0, rises[groups])

        rows = rows[margins <= rises[owners]]
        sources, targets = homes[rows], self._best(rows)
        self.masses += np.bincount(targets, self.weights[rows], len(self.limits))
        self.masses -= np.bincount(sources, self.weights[rows], len(self.limits))
        homes[rows] = targets
        return sources, targets
