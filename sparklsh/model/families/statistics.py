"""Additive sufficient statistics, and the components that they imply."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, membership, order_by, per_item, spans
from sparklsh.model.families.base import Components, Summable
from sparklsh.search.kernels import tuned

_CHUNK_VALUES = 1 << 17  # stay in cache


@dataclass(frozen=True, eq=False)
class Moments:
    """Each component's weight of rows, their mean, and their spread before any constraint."""

    reference: Components  # those that the rows met
    counts: Array
    means: Array  # an empty component keeps its mean
    covariances: Array

    @property
    def family(self) -> type[Summable]:
        assert isinstance(self.reference, Summable)
        return type(self.reference)

    def blurred(self, blur: Array) -> "Moments":
        """With (d,) more variance by column."""
        return replace(self, covariances=self.family.blurred(self.covariances, blur))

    def estimated(self, rows: Array, floor: float, shape_rows: Array | float) -> Components:
        """Components of so many rows each. The typical shape counts as `shape_rows` more."""
        if not np.any(shape_rows):
            return self.family.constrained(rows, self.means, self.covariances, floor)
        return self.family.shrunk(rows, self.means, self.covariances, floor, shape_rows)

    def blended(self, weight: float) -> "Moments":
        """With the reference counted as this much more weight, for a mini-batch."""
        earlier = self.reference
        counts = self.counts + weight * earlier.weights
        own, gaps = self.counts / np.where(counts > 0, counts, 1), self.means - earlier.means
        covariances = self.covariances + per_item(1 - own, self.covariances) * self.family.outer(
            gaps
        )
        covariances = earlier.covariances + per_item(own, covariances) * (
            covariances - earlier.covariances
        )
        return Moments(earlier, counts, earlier.means + own[:, None] * gaps, covariances)


class Statistics:
    """Weight, sum and scatter of each component's rows, in float64.

    They are taken about the component's current mean, so that little cancels in the update.
    """

    def __init__(self, reference: Components, table: Array | None = None) -> None:
        self.reference = reference
        self.table = np.zeros((reference.k, reference.bytes_each // 8)) if table is None else table

    @property
    def counts(self) -> Array:
        return self.table[:, 0]

    def add(self, rows: Array, members: Array, weights: Array, picks: Array) -> None:
        """Credit each of `rows[picks]` to its entry in `members`."""
        reference, dimension = self.reference, self.reference.dimension
        assert isinstance(reference, Summable)
        narrow = rows.dtype == reference.means.dtype == np.float32
        if narrow and reference.covariance_axes < 2 and (kernel := tuned("densities")):
            given = np.ascontiguousarray(rows), members.astype(np.intp), picks, reference.means
            kernel.add_squares(*given, weights, self.table)
            return
        step = _CHUNK_VALUES // dimension
        if reference.covariance_axes == 2:
            # In order, each chunk touches few of the table's long rows.
            order = order_by(members)
            members, weights, picks = members[order], weights[order], picks[order]
            step = max(step, 4 * dimension)
        for span in spans(len(members), step):
            labels = members[span]
            present = np.bincount(labels) > 0
            touched, local = np.flatnonzero(present), (np.cumsum(present) - 1)[labels]
            residuals = reference.means.take(labels, axis=0).astype(np.float64, copy=False)
            np.subtract(rows.take(picks[span], axis=0), residuals, out=residuals)
            groups = membership(local, weights[span], len(touched))
            scatter = reference.scatter(residuals, groups).reshape(len(touched), -1)
            self.table[touched, 0] += np.bincount(local, weights[span])
            self.table[touched, 1 : 1 + dimension] += groups @ residuals
            self.table[touched, 1 + dimension :] += scatter

    def moments(self) -> Moments:
        reference, dimension = self.reference, self.reference.dimension
        assert isinstance(reference, Summable)
        counts = np.where(self.counts > 0, self.counts, 1)
        shifts = self.table[:, 1 : 1 + dimension] / counts[:, None]
        covariances = (self.table[:, 1 + dimension :] / counts[:, None]).reshape(
            reference.covariances.shape
        )
        for span in spans(reference.k, _CHUNK_VALUES // covariances[0].size):
            covariances[span] -= reference.outer(shifts[span])
        return Moments(reference, self.counts, reference.means + shifts, covariances)


def from_labels(
    family: type[Summable], rows: Array, weights: Array, labels: Array, means: Array, floor: float
) -> Summable:
    """Starting components at `means`, shaped by the rows labelled with each."""
    k, dimension = means.shape
    unshaped = np.broadcast_to(0.0, (k, *family.covariance_shape(dimension)))
    statistics = Statistics(family(np.full(k, 1 / k), means, unshaped))
    statistics.add(rows, labels, weights, np.arange(len(rows)))
    counts = np.maximum(statistics.counts / weights.mean(), 0.5)
    return family.shrunk(counts, means, statistics.moments().covariances, floor, dimension + 2)
