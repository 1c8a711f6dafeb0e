"""The sufficient statistics that the E step adds up, and the moments that the M step reads."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, membership, order_by, spans
from sparklsh.model.families.base import Components, ExplicitComponents
from sparklsh.search.kernels import tuned

_CHUNK_VALUES = 1 << 17  # so many values stay in cache


@dataclass(frozen=True, eq=False)
class Moments:
    """Holds the weight, mean and covariance of each component's rows, before any constraint."""

    reference: Components  # the components that the E step used
    counts: Array  # (k,) the total weight of each component's rows
    means: Array  # (k, d); an empty component keeps its mean
    covariances: Array  # (k, ...) in the family's form

    @property
    def family(self) -> type[ExplicitComponents]:
        assert isinstance(self.reference, ExplicitComponents)
        return type(self.reference)

    def blurred(self, blur: Array) -> "Moments":
        """Add (d,) `blur` to the columns' variances."""
        return replace(self, covariances=self.family.blurred(self.covariances, blur))

    def estimated(self, rows: Array, floor: float, shape_rows: Array | float) -> Components:
        """Return the components that these moments give, if each has (k,) `rows` rows.

        The average shape of a covariance acts as a prior, which is worth `shape_rows` rows.
        """
        if not np.any(shape_rows):
            return self.family.constrained(rows, self.means, self.covariances, floor)
        return self.family.shrunk(rows, self.means, self.covariances, floor, shape_rows)

    def blended(self, weight: float) -> "Moments":
        """Pool a mini-batch with the reference, which stands for unread rows of this weight."""
        old = self.reference
        counts = self.counts + weight * old.weights
        shares = self.counts / np.where(counts > 0, counts, 1)
        gaps = self.means - old.means
        pooled = self.family.pooled_covariances(old.covariances, self.covariances, gaps, shares)
        return Moments(old, counts, old.means + shares[:, None] * gaps, pooled)


class Statistics:
    """Adds up each component's rows, in a float64 table of shape (k, 1 + d + covariance size).

    A line holds the sums of w, of w r and of w r r', for rows of weight w. The residual r is
    taken from the component's current mean, so that little cancels in the M step.
    """

    def __init__(self, reference: Components, table: Array | None = None) -> None:
        self.reference = reference
        self.table = np.zeros((reference.k, reference.bytes_each // 8)) if table is None else table

    @property
    def counts(self) -> Array:
        return self.table[:, 0]

    def add(self, rows: Array, members: Array, weights: Array, picks: Array) -> None:
        """Add row `picks[i]` of (n, d) `rows` to component `members[i]`, with `weights[i]`."""
        reference, dimension = self.reference, self.reference.dimension
        assert isinstance(reference, ExplicitComponents)
        in_float32 = rows.dtype == reference.means.dtype == np.float32
        if in_float32 and reference.covariance_axes < 2 and (kernel := tuned("densities")):
            rows = np.ascontiguousarray(rows)
            members = members.astype(np.intp)
            kernel.add_squares(rows, members, picks, reference.means, weights, self.table)
            return
        step = _CHUNK_VALUES // dimension
        if reference.covariance_axes == 2:
            # In order, each chunk touches few of the table's long lines.
            order = order_by(members)
            members, weights, picks = members[order], weights[order], picks[order]
            step = max(step, 4 * dimension)
        for span in spans(len(members), step):
            labels = members[span]
            present = np.bincount(labels) > 0
            touched = np.flatnonzero(present)
            local = (np.cumsum(present) - 1)[labels]  # each label's place in `touched`
            residuals = reference.means.take(labels, axis=0).astype(np.float64, copy=False)
            np.subtract(rows.take(picks[span], axis=0), residuals, out=residuals)
            groups = membership(local, weights[span], len(touched))
            scatter = reference.scatter(residuals, groups).reshape(len(touched), -1)
            self.table[touched, 0] += np.bincount(local, weights[span])
            self.table[touched, 1 : 1 + dimension] += groups @ residuals
            self.table[touched, 1 + dimension :] += scatter

    def moments(self) -> Moments:
        reference, dimension = self.reference, self.reference.dimension
        assert isinstance(reference, ExplicitComponents)
        counts = np.where(self.counts > 0, self.counts, 1)
        shifts = self.table[:, 1 : 1 + dimension] / counts[:, None]  # E[r]
        squares = self.table[:, 1 + dimension :] / counts[:, None]  # E[r r']
        covariances = squares.reshape(reference.covariances.shape)
        for span in spans(reference.k, _CHUNK_VALUES // covariances[0].size):
            covariances[span] -= reference.outer(shifts[span])  # C = E[r r'] - E[r] E[r]'
        return Moments(reference, self.counts, reference.means + shifts, covariances)


def from_labels(
    family: type[ExplicitComponents],
    rows: Array,
    weights: Array,
    labels: Array,
    means: Array,
    floor: float,
) -> ExplicitComponents:
    """Make components at (k, d) `means`, with the covariances of the rows labelled with each."""
    k, dimension = means.shape
    unshaped = np.broadcast_to(0.0, (k, *family.covariance_shape(dimension)))
    statistics = Statistics(family(np.full(k, 1 / k), means, unshaped))
    statistics.add(rows, labels, weights, np.arange(len(rows)))
    counts = np.maximum(statistics.counts / weights.mean(), 0.5)
    shape_rows = dimension + 2  # the weakest inverse-Wishart prior that has a mean
    return family.shrunk(counts, means, statistics.moments().covariances, floor, shape_rows)
