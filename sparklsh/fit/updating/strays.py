"""Finds strays: rows so far outside their clusters that an update leaves them out.

All distances here are squared Mahalanobis distances, which are about d for a typical row.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparklsh.arrays import Array, order_by, runs, squared_norms
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Assignment, Query
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.kmeans.far import row_costs
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.training import Training

MANY_ROWS = 25  # Fewer distinct rows may all be faulty, so they prove nothing about a cluster.
_DEVIATIONS = 20  # Even a log-normal tail has only one row in a thousand beyond so many.
_DEVIATIONS_COSINE = 8  # Directions are bounded, so at 20 even a sentinel would be no stray.
_NEIGHBOURHOOD = 2  # A cluster's own rows lie within so many times the gap to the next centre.


@dataclass(frozen=True, eq=False)
class StrayRows(ExtraStatistics):
    """Counts the rows beyond their clusters' limits, and keeps them out of the statistics."""

    limits: Array  # (k,)

    @classmethod
    def around(cls, training: Training, components: Components) -> "StrayRows":
        """Set limits from the model's shapes, widened where the sample shows them too narrow."""
        dimension = components.dimension
        allowance = _DEVIATIONS**2
        if training.space.cosine:
            allowance = min(allowance, _DEVIATIONS_COSINE**2 + 2 * dimension)
        labels, distances = _plausible_rows(training, components)
        widening = _widening(labels, distances / dimension, components.k)
        # Where tails are heavy, as in texts, the 90th percentile lies far beyond d.
        inner = np.sort(distances)[: -max(MANY_ROWS, len(distances) // 10)]
        usual = np.maximum(inner.max(initial=0), dimension * widening)
        return cls(2 * usual + allowance * widening)

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        return SumsByKey.total(self._is_stray(block, components, found).sum())

    def summed(self, block: Block, components: Components, found: Assignment) -> Block:
        """Return the block for the M step to sum, in which the strays weigh nothing."""
        is_stray = self._is_stray(block, components, found)
        if not is_stray.any():
            return block
        # Even with no weight, a huge value could overflow the sums.
        rows = block.rows.copy()
        rows[is_stray] = components.means[found.labels[is_stray]]
        return replace(block, rows=rows, weights=np.where(is_stray, 0, block.weights))

    def _is_stray(self, block: Block, components: Components, found: Assignment) -> Array:
        return _distances(block, components, found) > self.limits[found.labels]


def _distances(block: Block, components: Components, found: Assignment) -> Array:
    """Return (n,) each row's distance in its cluster."""
    if found.log_density is None:
        return row_costs(block, components, found) / components.covariances[0]
    # The mixture's density stands in for the cluster's, which is at least 1/k of it.
    return 2 * (components.log_peaks[found.labels] - found.log_density)


def _plausible_rows(training: Training, components: Components) -> tuple[Array, Array]:
    """Return the clusters and distances of the sampled rows that may belong to their clusters.

    Rows far beyond the neighbouring centres are left out, or many strays would widen the limits.
    """
    if components.k == 1:
        return np.empty(0, int), np.empty(0)
    sample, distribute, means = training.sample, training.data.distribute, components.means
    pair_ns = components.pair_nanoseconds(components.labelling_mode)
    work = partial(_measure, components, sample)
    labels, distances, costs = distribute(work, len(sample), len(sample) * components.k * pair_ns).T
    labels = labels.astype(int)
    used, places = np.unique(labels, return_inverse=True)
    neighbours = components.search.ranked_distributed(means[used], 2, distribute)[:, 1]
    gaps = squared_norms(means[used] - means[neighbours])
    is_near = costs < _NEIGHBOURHOOD**2 * gaps[places]
    return labels[is_near], distances[is_near]


def _measure(components: Components, sample: Block, span: slice) -> Array:
    """Return (n, 3) each row's cluster, its distance, and its squared Euclidean distance."""
    block = sample.take(span)
    found = ExactSampler(components).assign(Query(block.rows, components.labelling_mode))
    distances = _distances(block, components, found)
    return np.column_stack([found.labels, distances, row_costs(block, components, found)])


def _widening(labels: Array, ratios: Array, k: int) -> Array:
    """Return (k,) the median of each cluster's (n,) ratios of seen to modelled variance, or 1.

    k-means keeps one variance for all clusters, and a shape fitted to few rows is too narrow.
    """
    widening = np.full(k, np.median(ratios) if len(ratios) >= MANY_ROWS else 1.0)
    order = order_by(labels)
    for label, run in runs(labels[order]):
        if len(order[run]) >= MANY_ROWS:
            widening[label] = np.median(ratios[order[run]])
    return np.maximum(widening, 1)
