"""Telling a new subject from the tail of an old cluster.

A tail is a small part of its cluster, and it thins out, so no valley lies between the two.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, pdtrc

from sparklsh.arrays import Array, squared_norms
from sparklsh.model.families import Components, Summable

_VALLEY = 0.45, 0.75  # of the way from an old centre to a group, clear of the rows of both
_PEAK = 1.2  # deviations either side of a group's middle, which hold three quarters of its rows
_PEAK_CHANCE = 0.01  # that rows of even density make such a peak; a thinning tail hardly ever does
_GATHERING_CHANCE = 1e-4  # that one cluster has so many of the far rows, in whatever direction
_LARGEST_TAIL = 0.25  # of the rows that its cluster has without it
_CHANCE_ROWS = 12  # a tail may have so many, however few rows its cluster has


def without_tails(
    old: Components, rows: Array, labels: Array, homes: Array, groups: Array, unseen: float
) -> Array:
    """Return those of `groups` that cannot be tails.

    The (n,) `labels` are the rows' groups, and `homes` their nearest old centres. Rows within
    `unseen` of those centres may be missing.
    """
    offsets = rows - old.means[homes]
    distances = np.sqrt(squared_norms(offsets))
    # A tail may have been cut in pieces, and each piece that falls shows the next for what it is.
    while True:
        is_old = ~np.isin(labels, groups)
        known = _OldRows(old, offsets[is_old], distances[is_old], homes[is_old], unseen)
        members = (np.flatnonzero(labels == group) for group in groups)
        are_tails = [known.may_have_tail(rows[own], homes[own]) for own in members]
        if not any(are_tails):
            return groups
        groups = groups[np.logical_not(are_tails)]


@dataclass(frozen=True, eq=False)
class _OldRows:
    """The rows that belong to the old clusters."""

    clusters: Components
    offsets: Array  # (n, d) from their centres
    distances: Array  # (n,) the lengths of those
    homes: Array  # (n,) their clusters
    unseen: float

    def may_have_tail(self, rows: Array, homes: Array) -> bool:
        """Tell whether these rows may be a tail of the cluster that is nearest to most of them."""
        home = int(np.bincount(homes).argmax())
        own, others = rows - self.clusters.means[home], self.offsets[self.homes == home]
        if not self.unseen and len(own) > max(_CHANCE_ROWS, _LARGEST_TAIL * len(others)):
            return False
        gap = own.mean(axis=0)
        distance, axis = float(np.linalg.norm(gap)), self._axis(home, gap)
        places, other_places = own @ axis, others @ axis
        middle = np.median(places)
        low, high = max(_VALLEY[0] * middle, self.unseen / distance), _VALLEY[1] * middle
        if high <= low:
            return True
        # The old cluster's deviation is the least, since a few rows may lie close by chance.
        reach = _PEAK * max(places.std(), self._deviation(home, gap))
        in_peak = np.count_nonzero(np.abs(places - middle) <= reach)
        every = np.concatenate([places, other_places])
        in_valley = np.count_nonzero((every > low) & (every < high))
        peak_share = 2 * reach / (2 * reach + high - low)
        if bdtrc(in_peak - 1, in_peak + in_valley, peak_share) < _PEAK_CHANCE:
            return False
        # Too few rows to prove a valley will do, if no cluster has a tail that reaches so far.
        has_valley = 2 * in_valley < in_peak
        expected = self._expected_beyond(home, np.sqrt(squared_norms(own).min()))
        chance = pdtrc(len(own) - 1, expected)
        return not (has_valley and chance < _GATHERING_CHANCE)

    def _axis(self, home: int, gap: Array) -> Array:
        """Return the direction that best parts a cluster from a point, scaled to put that at 1."""
        axis = gap
        if isinstance(self.clusters, Summable):
            axis = self.clusters.solve(self.clusters.covariances[home, None], gap[None])[0]
        return axis / (gap @ axis)

    def _deviation(self, home: int, gap: Array) -> float:
        """Return a cluster's standard deviation toward a point, as a share of the way there."""
        cluster = self.clusters.take(np.array([home]))
        drop = cluster.log_peaks[0] - cluster.log_joint(cluster.means + gap)[0, 0]
        return float(2 * drop) ** -0.5

    def _expected_beyond(self, home: int, distance: float) -> float:
        """Return how many rows a cluster should have so far out, by its own or by all clusters'."""
        homes = self.homes[self.distances > distance]
        by_all = (len(homes) + 1) * float(self.clusters.weights[home])
        return max(int(np.count_nonzero(homes == home)), by_all)
