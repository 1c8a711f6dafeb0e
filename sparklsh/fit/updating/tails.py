"""Tells a new cluster from the tail of an old one.

A tail is a small part of its cluster, and it thins out steadily. A new cluster is a peak, with a
valley before it. So the rows are counted along the line from the old centre to the group:

    0            0.45     0.75        1
    old centre    |-valley-|      |--peak--|
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, pdtrc

from sparklsh.arrays import Array, squared_norms
from sparklsh.model.families import Components, ExplicitComponents

_VALLEY_START, _VALLEY_END = 0.45, 0.75  # This stretch is clear of the rows at both ends.
_PEAK_DEVIATIONS = 1.2  # Three quarters of a group's rows lie within so many of its median.
_PEAK_P_VALUE = 0.01  # This is for rows of even density; a thinning tail is less likely still.
_REACH_P_VALUE = 1e-4  # This is for one cluster having so many far rows, in whatever direction.
_LARGEST_TAIL = 0.25  # A tail has at most this share of the rows that its cluster has without it.
_CHANCE_ROWS = 12  # A tail may have so many rows, however few its cluster has.


def without_tails(
    old: Components, rows: Array, labels: Array, nearest_old: Array, groups: Array, unseen: float
) -> Array:
    """Return those of `groups` that cannot be tails.

    The (n,) `labels` are the groups of the (n, d) rows, and `nearest_old` their old clusters. Rows
    that are nearer than `unseen` to an old centre may be missing.
    """
    offsets = rows - old.means[nearest_old]
    distances = np.sqrt(squared_norms(offsets))
    is_old = ~np.isin(labels, groups)
    known = _OldRows(old, offsets[is_old], distances[is_old], nearest_old[is_old], unseen)
    members = (np.flatnonzero(labels == group) for group in groups)
    are_tails = [known.may_be_tail(rows[own], nearest_old[own]) for own in members]
    return groups[np.logical_not(are_tails)]


@dataclass(frozen=True, eq=False)
class _OldRows:
    """Holds the rows that are in none of the groups, and so belong to the old clusters."""

    clusters: Components
    offsets: Array  # (n, d) from their centres
    distances: Array  # (n,) the lengths of the offsets
    labels: Array  # (n,) their clusters
    unseen: float

    def may_be_tail(self, rows: Array, nearest_old: Array) -> bool:
        """Say whether a group may be a tail of the cluster that is nearest to most of its rows."""
        cluster = int(np.bincount(nearest_old).argmax())
        group = rows - self.clusters.means[cluster]
        others = self.offsets[self.labels == cluster]
        # Classes that touch, as digits do, have no valley between them.
        if not self.unseen and len(group) > max(_CHANCE_ROWS, _LARGEST_TAIL * len(others)):
            return False

        gap = group.mean(axis=0)
        axis = self._discriminant_axis(cluster, gap)
        positions = group @ axis
        middle = np.median(positions)
        start = max(_VALLEY_START * middle, self.unseen / float(np.linalg.norm(gap)))
        end = _VALLEY_END * middle
        if end <= start:  # the valley's rows are missing
            return True
        # A few rows may lie close by chance, so the peak is at least as wide as the old cluster.
        radius = _PEAK_DEVIATIONS * max(positions.std(), self._deviation(cluster, gap))
        in_peak = np.count_nonzero(np.abs(positions - middle) <= radius)
        all_positions = np.concatenate([positions, others @ axis])
        in_valley = np.count_nonzero((all_positions > start) & (all_positions < end))

        # A binomial test: at even density, each of these rows is in the peak with this chance.
        chance = 2 * radius / (2 * radius + end - start)
        if bdtrc(in_peak - 1, in_peak + in_valley, chance) < _PEAK_P_VALUE:
            return False
        # A Poisson test, for a group too small to prove its valley: do tails reach so far at all?
        expected = self._expected_beyond(cluster, np.sqrt(squared_norms(group).min()))
        return bool(pdtrc(len(group) - 1, expected) >= _REACH_P_VALUE)

    def _discriminant_axis(self, cluster: int, gap: Array) -> Array:
        """Return (d,) the axis that best parts a cluster from the offset `gap`, which is at 1."""
        axis = gap  # enough for round clusters, but it misses a group beside a long, thin one
        if isinstance(self.clusters, ExplicitComponents):
            axis = self.clusters.solve(self.clusters.covariances[cluster, None], gap[None])[0]
        return axis / (gap @ axis)

    def _deviation(self, cluster: int, gap: Array) -> float:
        """Return a cluster's standard deviation along that axis."""
        alone = self.clusters.take(np.array([cluster]))
        drop = alone.log_peaks[0] - alone.log_joint(alone.means + gap)[0, 0]
        return float(2 * drop) ** -0.5  # 1 / the Mahalanobis length of the gap

    def _expected_beyond(self, cluster: int, distance: float) -> float:
        """Return a cluster's count of rows so far out, or its share of all such rows if more."""
        labels = self.labels[self.distances > distance]
        share = (len(labels) + 1) * float(self.clusters.weights[cluster])
        return max(int(np.count_nonzero(labels == cluster)), share)
