"""Additive sufficient statistics, and the components that they imply."""

import numpy as np

from sparklsh.arrays import Array, membership, order_by, per_item, spans
from sparklsh.components.base import Components

_CHUNK_VALUES = 1 << 17


class Statistics:
    """Weight, sum and scatter of each component's rows, in float64.

    They are taken about the component's current mean, so that little cancels in the update.
    """

    def __init__(self, family: type[Components], reference: Array) -> None:
        self.family, self.reference = family, reference
        k, dimension = reference.shape
        self.table = np.zeros((k, 1 + dimension + dimension**family.spread_rank))

    @property
    def counts(self) -> Array:
        return self.table[:, 0]

    def add(self, rows: Array, members: Array, weights: Array, picks: Array | None = None) -> None:
        """Credit each row, or `rows[picks]`, to its entry in `members`."""
        dimension = rows.shape[1]
        step = _CHUNK_VALUES // dimension
        if self.family.spread_rank == 2:
            # In order, each chunk touches few of the table's long rows.
            order, step = order_by(members), max(step, 4 * dimension)
            members, weights, picks = (
                members[order],
                weights[order],
                order if picks is None else picks[order],
            )
        for span in spans(len(members), step):
            labels = members[span]
            present = np.bincount(labels) > 0
            touched, local = np.flatnonzero(present), (np.cumsum(present) - 1)[labels]
            residuals = self.reference.take(labels, axis=0)
            chosen = rows[span] if picks is None else rows.take(picks[span], axis=0)
            np.subtract(chosen, residuals, out=residuals)
            groups = membership(local, weights[span], len(touched))
            scatter = self.family.scatter(residuals, groups).reshape(len(touched), -1)
            self.table[touched, 0] += np.bincount(local, weights[span])
            self.table[touched, 1 : 1 + dimension] += groups @ residuals
            self.table[touched, 1 + dimension :] += scatter

    def moments(self) -> tuple[Array, Array]:
        """Each component's mean and unconstrained spread; an empty one keeps its mean."""
        k, dimension = self.reference.shape
        counts = np.where(self.counts > 0, self.counts, 1)
        shifts = self.table[:, 1 : 1 + dimension] / counts[:, None]
        scatter = self.table[:, 1 + dimension :].reshape(k, *self.family.spread_shape(dimension))
        return self.reference + shifts, scatter / per_item(counts, scatter) - self.family.outer(
            shifts
        )

    def estimate(self, floor: float) -> Components:
        """The maximum-likelihood weights, means and covariances, eigenvalues held in range."""
        return self.family.constrained(self.counts, *self.moments(), floor)


def from_labels(
    family: type[Components], rows: Array, weights: Array, labels: Array, means: Array, floor: float
) -> Components:
    """Starting components at `means`, shaped by the rows labelled with each."""
    statistics = Statistics(family, means)
    statistics.add(rows, labels, weights)
    counts = np.maximum(statistics.counts / weights.mean(), 0.5)
    components = family.constrained(counts, means, statistics.moments()[1], floor)
    return components.shrunk(counts, means.shape[1] + 2)
