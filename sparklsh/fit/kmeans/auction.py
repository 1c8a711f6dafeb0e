"""The least prices at which no cluster is oversized, given a few choices for each row.

Each oversized cluster raises its price by the margin that sheds just its excess. Full clusters
that shed rows into each other would outbid each other for ever, in tiny steps, so they also bid
as one coalition, which sheds its joint excess at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sparklsh.arrays import Array

_MOST_BIDS = 2000  # equal sizes take some hundreds, and embeddings a few dozen
_OVERBID = 1.01  # times the margin of a group's last row that can leave
_SETTLED = 0.005  # of a limit: a cluster within this of it is just full


@dataclass(eq=False)
class Auction:
    labels: Array  # (n, choices) of clusters; -1 where there are fewer
    distances: Array  # (n, choices) squared; infinite for no choice
    weights: Array  # (n,)
    limits: Array  # (k,) of weight
    row: float  # a row's mean weight
    prices: Array  # (k,) to start from; they only rise

    def __post_init__(self) -> None:
        self.trapped = np.zeros(len(self.limits), bool)  # oversized, with no choice left outside
        self.homes = self._best(slice(None))
        self.masses = np.bincount(self.homes, self.weights, len(self.limits))

    def run(self) -> None:
        k = len(self.limits)
        trades = sparse.csr_array((k, k))
        for _ in range(_MOST_BIDS):
            sources, targets = self._bid(np.arange(k))
            if not len(sources):
                break
            trades += sparse.csr_array((np.ones(len(sources)), (sources, targets)), (k, k))
            is_full = self.masses > self.limits - np.maximum(
                _SETTLED * self.limits, 0.999 * self.row
            )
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
        """By each oversized group of clusters. Returns the old and new homes of the rows shed."""
        count, homes = groups.max() + 1, self.homes
        limits = np.bincount(groups, np.where(self.trapped, np.inf, self.limits), count)
        excess = np.bincount(groups, self.masses, count) - limits
        is_over = excess > np.maximum(_SETTLED * self.limits.min(), 0.999 * self.row)
        rows = np.flatnonzero(is_over[groups][homes])
        owners, scores = groups[homes[rows]], self._scores(rows)
        inside = groups[self.labels[rows]] == owners[:, None]
        slack = np.where(inside, np.inf, scores).min(axis=1) - scores.min(axis=1)

        order = np.lexsort((slack, owners))
        rows, owners, slack = rows[order], owners[order], slack[order]
        weights = self.weights[rows]
        before = np.cumsum(weights) - weights
        leaving = before - before[np.searchsorted(owners, owners)] < excess[owners]
        # Copies that fill a cluster by themselves would only overfill the next.
        leaving &= (weights < 0.5 * self.limits[homes[rows]]) | (weights <= self.row)
        shed, kept = np.zeros(count), np.full(count, np.inf)
        np.maximum.at(shed, owners[leaving], slack[leaving])
        stays = ~leaving & (slack > shed[owners])
        np.minimum.at(kept, owners[stays], slack[stays])
        # Half way to the next row's margin, so that no rounding decides which rows go.
        rises = np.where(np.isinf(kept), _OVERBID * shed, (shed + kept) / 2)
        rises[np.bincount(owners[leaving], minlength=count) == 0] = 0
        self.trapped |= np.isinf(rises)[groups]
        self.prices += np.where(self.trapped, 0, rises[groups])

        rows = rows[slack <= rises[owners]]
        sources, targets, k = homes[rows], self._best(rows), len(self.limits)
        self.masses += np.bincount(targets, self.weights[rows], k)
        self.masses -= np.bincount(sources, self.weights[rows], k)
        homes[rows] = targets
        return sources, targets
