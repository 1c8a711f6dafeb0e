"""Stray rows, which lie so far outside their clusters that an update leaves them out."""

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

MANY_ROWS = 25  # distinct ones; fewer may all be faulty, and so say nothing of a cluster's width
_STRAY_DEVIATIONS = 20  # even log-normal tails have only one row in a thousand beyond this
_STRAY_DEVIATIONS_COSINE = 8  # directions are bounded, so they have no long tails
_NEIGHBOURHOOD = 2  # times the gap to the next centre; a cluster's own rows are mostly within it


@dataclass(frozen=True, eq=False)
class StrayRows(ExtraStatistics):
    """Counts the rows beyond their clusters' limits, and keeps them out of the statistics."""

    limits: Array  # (k,) squared Mahalanobis distances

    @classmethod
    def around(cls, training: Training, components: Components) -> "StrayRows":
        """Set limits from the model's shapes, widened where the sample shows them too narrow."""
        dimension = components.dimension
        beyond = _STRAY_DEVIATIONS**2
        if training.space.cosine:
            beyond = min(beyond, _STRAY_DEVIATIONS_COSINE**2 + 2 * dimension)
        labels, squares = _near_rows(training, components)
        widening = _widening(labels, squares / dimension, components.k)
        # The outer rows are at about `dimension`, or farther where tails are heavy, as in texts.
        outer = np.sort(squares)[: -max(MANY_ROWS, len(squares) // 10)].max(initial=0)
        return cls(2 * np.maximum(outer, dimension * widening) + beyond * widening)

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        return SumsByKey.total(self._is_stray(block, components, found).sum())

    def summed(self, block: Block, components: Components, found: Assignment) -> Block:
        is_stray = self._is_stray(block, components, found)
        if not is_stray.any():
            return block
        # Even with no weight, a huge value could overflow the sums.
        rows = block.rows.copy()
        rows[is_stray] = components.means[found.labels[is_stray]]
        return replace(block, rows=rows, weights=np.where(is_stray, 0, block.weights))

    def _is_stray(self, block: Block, components: Components, found: Assignment) -> Array:
        return _squared_deviations(block, components, found) > self.limits[found.labels]


def _squared_deviations(block: Block, components: Components, found: Assignment) -> Array:
    """Return each row's squared Mahalanobis distance in its cluster."""
    if found.log_density is None:
        return row_costs(block, components, found) / components.covariances[0]
    # The cluster has at least 1/k of the row's density, which is near enough.
    return 2 * (components.log_peaks[found.labels] - found.log_density)


def _near_rows(training: Training, components: Components) -> tuple[Array, Array]:
    """Return the sampled rows' clusters, and their squared Mahalanobis distances in those.

    Rows far beyond the neighbouring centres are left out, however many they are.
    """
    sample, distribute, means = training.sample, training.data.distribute, components.means
    if components.k == 1:
        return np.empty(0, int), np.empty(0)
    pair = components.pair_nanoseconds(components.labelling_mode)
    work = partial(_measured, components, sample)
    measures = distribute(work, len(sample), len(sample) * components.k * pair)
    labels, squares, costs = measures[:, 0].astype(int), measures[:, 1], measures[:, 2]
    met, places = np.unique(labels, return_inverse=True)
    neighbours = components.search.ranked_distributed(means[met], 2, distribute)[:, 1]
    reaches = _NEIGHBOURHOOD**2 * squared_norms(means[met] - means[neighbours])
    is_near = costs < reaches[places]
    return labels[is_near], squares[is_near]


def _measured(components: Components, sample: Block, span: slice) -> Array:
    """Return (n, 3) each row's cluster, and its squared Mahalanobis and plain distances."""
    block = sample.take(span)
    found = ExactSampler(components).assign(Query(block.rows, components.labelling_mode))
    squares = _squared_deviations(block, components, found)
    return np.column_stack([found.labels, squares, row_costs(block, components, found)])


def _widening(labels: Array, ratios: Array, k: int) -> Array:
    """Return (k,) how many times the model's variance each cluster's median row shows, or 1.

    k-means keeps one variance for all clusters, and a shape fitted to few rows is too narrow.
    """
    widening = np.full(k, np.median(ratios) if len(ratios) >= MANY_ROWS else 1.0)
    order = order_by(labels)
    for label, run in runs(labels[order]):
        if len(order[run]) >= MANY_ROWS:
            widening[label] = np.median(ratios[order[run]])
    return np.maximum(widening, 1)
