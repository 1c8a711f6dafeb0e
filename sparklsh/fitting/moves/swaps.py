"""Mending a start at fixed k: the sample that it came from cannot show the smallest clusters.

The first passes pool the rows that lie farthest from their centres. Groups of them get a component
each, for as long as that saves more k-means cost than merging two neighbours adds.
"""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import (
    Array,
    group_means,
    match_pairs,
    pair_distances,
    spans,
    squared_norms,
    with_ones,
)
from sparklsh.components import Components
from sparklsh.fitting.assign.passes import Probe
from sparklsh.fitting.moves.births import born, row_costs
from sparklsh.fitting.moves.edits import Edit, merged
from sparklsh.fitting.rows.blocks import Block
from sparklsh.fitting.rows.tallies import Tally
from sparklsh.hashing.anchors import neighbour_pairs
from sparklsh.samplers.base import Assignment
from sparklsh.search.nearest import NearestSearch

_MOST_POOLED, _MOST_POOLED_VALUES = 4096, 1 << 23
_ISOLATED = 4
_TOGETHER = 0.8  # two rows are, if their squared distance is under this share of their costs
_CLEAR, _TIGHT = 1.5, 10  # times its own variance that a group must lie from all centres, squared


@dataclass(frozen=True)
class FarProbe(Probe):
    """The farthest of the rows whose squared distance to their centre is above a bar."""

    bar: float
    limit: int

    @classmethod
    def around(cls, components: Components, times: float, batches: int = 1) -> "FarProbe":
        limit = max(64, min(_MOST_POOLED, _MOST_POOLED_VALUES // components.dimension) // batches)
        return cls(times * components.typical_cost, limit)

    def result_bytes(self, components: Components) -> int:
        return 8 * self.limit * components.dimension

    def observe(self, block: Block, components: Components, found: Assignment) -> Tally:
        costs = row_costs(block, components, found)
        far = np.flatnonzero(costs > self.bar)
        # The bits of a positive float sort as it does; inverted, the farthest come first.
        ranks = (~costs[far].astype(np.float32).view(np.uint32)).astype(np.uint64)
        keys = ranks << np.uint64(32) | block.ids[far] >> np.uint64(32)
        if len(far) > self.limit:
            kept = keys <= np.unique(keys)[: self.limit][-1]
            far, keys = far[kept], keys[kept]
        return Tally(keys, block.weights[far, None], block.rows[far], self.limit)


@dataclass(frozen=True, eq=False)
class Groups:
    """Of far rows that lie together, the most gainful first."""

    weights: Array
    means: Array
    sizes: Array  # distinct rows
    gains: Array  # the k-means cost that a centre at each mean would save


def far_groups(components: Components, pool: Tally, *, tight: bool = False) -> Groups:
    """A `tight` group is much farther from all centres than it is wide, which no mere tail is."""
    assert pool.payload is not None
    rows, weights = pool.payload, pool.sums[:, 0]
    if not len(rows):
        return Groups(weights, rows, weights, weights)
    costs = components.search.ranked(rows, 1).scores[:, 0]
    table, leaders = NearestSearch(rows).table(rows.dtype), np.arange(len(rows))
    bars = (_TOGETHER * costs - squared_norms(rows)) / 2
    for span in spans(len(rows), 256):
        close = with_ones(rows[span]) @ table[: span.stop].T < bars[span, None].astype(rows.dtype)
        close[np.arange(len(close)), leaders[span]] = True
        leaders[span] = close.argmax(axis=1)
    labels = np.unique(leaders[leaders], return_inverse=True)[1]
    masses, means = group_means(rows, weights, labels, labels.max() + 1)
    sizes, before = np.bincount(labels), np.bincount(labels, weights * costs)
    # A mean is closer to the rows that made it than to others like them.
    after = np.bincount(labels, weights * squared_norms(rows - means[labels]))
    after = after * sizes / np.maximum(sizes - 1, 1)
    if tight:
        # Far rows between them and the cluster show that they only end its tail.
        nearest = np.full(len(sizes), np.inf)
        np.minimum.at(nearest, labels, costs)
        after[nearest < _CLEAR * components.typical_cost * _ISOLATED] = np.inf
    gains = np.where(
        (sizes > 1) & (before > (_TIGHT if tight else _CLEAR) * after), before - after, 0
    )
    order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
    return Groups(masses[order], means[order], sizes[order], gains[order])


def swapped(
    components: Components,
    groups: Groups,
    total_weight: float,
    floor: float,
    rng: np.random.Generator,
) -> Edit:
    if not len(groups.gains) or components.k < 2:
        return Edit.none(components)
    first, second = neighbour_pairs(components.means, 2, rng)
    masses = total_weight / (1 / components.weights[first] + 1 / components.weights[second])
    costs = masses * pair_distances(components.means, first, second)
    cheapest = match_pairs(first, second, costs)[: len(groups.gains)]
    count = np.count_nonzero(groups.gains[: len(cheapest)] > costs[cheapest])
    if not count:
        return Edit.none(components)
    edit = born(components, groups.weights[:count] / total_weight, groups.means[:count])
    gone = cheapest[:count]
    return edit.then(merged(edit.components, first[gone], second[gone], floor))
