"""Give centres to clusters that are too small for a sample to show, and far from every centre.

1. `FarRows`: during the E step, the executors collect the rows farthest from their centres.
2. `far_groups`: the driver groups those that lie together, and works out what a centre would save.
3. `FarMoves.choose`: the centres that are needed least go to the groups that save more.

A row's cost is its squared distance to its centre. A centre's loss is the cost of removing it.
"""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, group_means, pair_distances, spans, squared_norms, with_ones
from sparklsh.assign.planner import Step
from sparklsh.assign.queries import Assignment
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.kmeans.requests import greedy_cover
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch, nearest
from sparklsh.search.neighbours import neighbour_pairs

_FAR_COST_RATIO = 2  # A row is far if its cost is this many times the typical one.
ISOLATED = 6  # A far row of under this many typical costs may be just the tail of its cluster.
_MOST_ROWS = 4096  # A pass collects at most this many far rows, since all pairs are compared.
_LEAST_ROWS = 64  # Even the smallest mini-batch may collect this many, so as to show a group.
_MOST_VALUES = 1 << 23  # The far rows take at most 32 MiB in float32, however wide they are.
_TOGETHER = 0.8  # Rows lie together if their squared distance is under this share of their cost.
_LOOSE = 1.5  # A group's own centre must divide its cost by this, which chance seldom does.
_TIGHT = 10  # A tight group's must divide it by this, which no tail of a cluster allows.
_TWINS = 4  # Centres are twins if their squared distance is under this times the loss per row.


def row_costs(block: Block, components: Components, found: Assignment) -> Array:
    """Return (n,) each row's squared distance to the mean of its component."""
    if found.costs is not None:
        return found.costs
    return squared_norms(block.rows - components.means.take(found.labels, axis=0))


@dataclass(frozen=True)
class FarRows(ExtraStatistics):
    """Collects the `limit` costliest rows among those whose cost is above `threshold`.

    In the result, a row's key holds its cost, and its sums are its weight and its weight times
    its label. Copies of a row share a key, so they add up.
    """

    threshold: float
    limit: int

    @classmethod
    def around(cls, components: Components, share: float) -> "FarRows":
        """Return the collector for a step that reads this share of the rows."""
        most = min(_MOST_ROWS, _MOST_VALUES // components.dimension)
        return cls(_FAR_COST_RATIO * components.typical_cost, max(_LEAST_ROWS, int(share * most)))

    @classmethod
    def for_step(
        cls, training: Training, components: Components, step: Step
    ) -> tuple[ExtraStatistics, ...]:
        """Return one collector, or none if the user gave a start or bounded the sizes."""
        if training.settings.has_start or training.settings.max_size_ratio:
            return ()
        return (cls.around(components, step.part.share),)

    def result_bytes(self, components: Components) -> int:
        return 8 * self.limit * components.dimension

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        costs = row_costs(block, components, found)
        far = np.flatnonzero(costs > self.threshold)
        sums = np.column_stack([block.weights[far], block.weights[far] * found.labels[far]])
        return SumsByKey(_keys(costs[far], block.ids[far]), sums, block.rows[far], self.limit)


def _keys(costs: Array, ids: Array) -> Array:
    """Return keys that sort the costliest row first, since `SumsByKey` keeps the smallest keys."""
    # A positive float's bits sort as it does. Inverted, they are the high half; the id is the low.
    bits = np.minimum(costs, np.finfo(np.float32).max).astype(np.float32).view(np.uint32)
    return (~bits).astype(np.uint64) << np.uint64(32) | ids >> np.uint64(32)


def _costs_in(keys: Array) -> Array:
    bits = ~(keys >> np.uint64(32)).astype(np.uint32)
    return bits.view(np.float32).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Groups:
    """Describes groups of far rows, sorted by the cost that a new centre would save."""

    weights: Array  # (g,) the total weight of each group's rows
    means: Array  # (g, d)
    sizes: Array  # (g,) the number of its distinct rows
    gains: Array  # (g,) the k-means cost that a centre at its mean would save
    nearest: Array  # (g,) the present centre that is nearest to its mean
    members: Array  # (n,) the group of each far row, or -1

    @classmethod
    def none(cls, dimension: int) -> "Groups":
        values, numbers = np.empty(0), np.empty(0, int)
        return cls(values, np.empty((0, dimension)), values, values, numbers, numbers)

    def old_centres(self, far_rows: SumsByKey | None, chosen: Array) -> Array:
        """Return the components that the rows of the chosen groups were labelled with."""
        if far_rows is None:
            return np.empty(0, np.intp)
        weights, weighted_labels = far_rows.sums[np.flatnonzero(np.isin(self.members, chosen))].T
        return np.rint(weighted_labels / weights).astype(np.intp)


def far_groups(
    components: Components,
    far_rows: SumsByKey | None,
    *,
    tight: bool,
    typical_loss: float = 0,
    share: float = 1,
) -> Groups:
    """Group the rows that `FarRows` collected, and keep the groups that look like clusters.

    A `tight` group is much farther from all centres than it is wide. If the `typical_loss` of a
    centre is given, rows that could each repay a centre are grouped more finely. If only a `share`
    of the rows was read, the weights and gains are estimates for all rows.
    """
    if far_rows is None or not len(far_rows.keys):
        return Groups.none(components.dimension)
    assert far_rows.payload is not None
    rows = far_rows.payload
    weights = far_rows.sums[:, 0]
    costs = _costs_in(far_rows.keys)
    in_tail = costs < ISOLATED * components.typical_cost
    if tight and in_tail.all():  # as in most steps, which then need not compare all pairs
        return Groups.none(components.dimension)

    labels = _group_labels(rows, costs)
    if typical_loss:
        labels = _with_costly_rows_regrouped(labels, rows, weights, costs, typical_loss)
    masses, means = group_means(rows, weights, labels, labels.max() + 1)
    sizes = np.bincount(labels)

    # A group looks like a cluster if its cost would be much lower around its own mean.
    cost_now = np.bincount(labels, weights * costs)
    own_cost = np.bincount(labels, weights * squared_norms(rows - means[labels]))
    own_cost = own_cost * sizes / np.maximum(sizes - 1, 1)  # Bessel's correction
    is_cluster = cost_now > (_TIGHT if tight else _LOOSE) * own_cost
    # A row in the tail of a present cluster rules out a tight group, and is no group by itself.
    if not tight:
        in_tail &= sizes[labels] == 1
    is_cluster[labels[in_tail]] = False
    kept = np.flatnonzero(is_cluster)
    if not len(kept):
        return Groups.none(components.dimension)

    # The gain is less if a centre is nearer than the costs say, as when the search missed it.
    found = components.search.ranked(means[kept].astype(rows.dtype), 1)
    gains = np.minimum((cost_now - own_cost)[kept], masses[kept] * found.scores[:, 0])

    # A group is seen because of its first row, so only the others stand for rows that were not
    # read. Scaling that one too gives centres to lone outliers, and heavy tails cost 5% more.
    factors = (1 + (sizes - 1) / share) / sizes
    masses, gains = masses * factors, gains * factors[kept]

    order = np.argsort(-gains, kind="stable")
    kept = kept[order]
    numbers = np.full(len(masses), -1)
    numbers[kept] = np.arange(len(kept))
    return Groups(
        masses[kept],
        means[kept],
        sizes[kept],
        gains[order],
        found.labels[order, 0],
        numbers[labels],
    )


def _group_labels(rows: Array, costs: Array) -> Array:
    """Return (n,) a group for each of the (n, d) rows, which come costliest first.

    Each row links to the first row that it lies together with, which may be itself. Rows are a
    group if following the link twice leads them to the same row.
    """
    # |x - y|² < t is (|y|² / 2 - x·y) < (t - |x|²) / 2, whose left side is one matrix product.
    table = NearestSearch(rows).table(rows.dtype)
    limits = ((_TOGETHER * costs - squared_norms(rows)) / 2).astype(rows.dtype)
    links = np.arange(len(rows))
    for span in spans(len(rows), 256):
        is_together = with_ones(rows[span]) @ table[: span.stop].T < limits[span, None]
        is_together[np.arange(len(is_together)), links[span]] = True  # despite rounding
        links[span] = is_together.argmax(axis=1)
    return np.unique(links[links], return_inverse=True)[1]


def _with_costly_rows_regrouped(
    labels: Array, rows: Array, weights: Array, costs: Array, typical_loss: float
) -> Array:
    """Regroup the rows that each cost more than a typical centre saves.

    Rows at 1e7 and 1.1e7 lie together by the measure of their costs, yet each needs a centre.
    """
    costly = np.flatnonzero(weights * costs > typical_loss)
    if not len(costly):
        return labels
    seeds = greedy_cover(rows[costly], squared_radius=typical_loss / np.median(weights[costly]))
    labels = labels.copy()
    labels[costly] = len(rows) + nearest(rows[costly].astype(np.float64), seeds)[0]
    return np.unique(labels, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class FarMoves:
    """Says which centres move to which far groups."""

    centres: Array  # (m,) numbers of centres
    groups: Array  # (m,) numbers of groups

    @classmethod
    def choose(
        cls, groups: Groups, losses: Array, masses: Array, means: Array, least_gain: float = 0
    ) -> "FarMoves":
        """Pair the centres of least loss with the groups of most gain. Keep the pairs that pay.

        The (k,) losses and masses and the (k, d) means are those of the present centres.
        """
        if not len(groups.gains):
            return cls(np.empty(0, int), np.empty(0, int))
        # Rid of the group, its present centre moves toward its other rows, which gain too.
        # Without this, two tiny clusters can share one centre for good.
        others_share = 1 - groups.weights / masses[groups.nearest].clip(1e-300)
        gains = groups.gains / np.maximum(others_share, 0.5)
        # Any tail has lone rows, so one of those must save as much as a typical centre does.
        # Otherwise they keep a fit with heavy tails reading all rows again at its end.
        least_gains = np.where(groups.sizes > 1, least_gain, max(least_gain, np.median(losses)))
        wanted = np.flatnonzero(gains > least_gains)

        # Take twice as many centres as are wanted, since up to half may be twins.
        cheap = np.argsort(losses, kind="stable")[: min(2 * len(wanted), len(losses) - 1)]
        cheap = without_twins(cheap, losses, masses, means)[: len(wanted)]
        wanted = wanted[: len(cheap)]
        pays = gains[wanted] > losses[cheap]
        return cls(cheap[pays], wanted[pays])


def without_twins(candidates: Array, losses: Array, masses: Array, means: Array) -> Array:
    """Return the centres that might move, less the later one of each two that are close together.

    Either of such twins has a small loss only because the other is there, so only one may go.
    Without this, clusters of very unequal sizes end up to 1% dearer.
    """
    if len(candidates) < 2:
        return candidates
    first, second = neighbour_pairs(means[candidates], 1, np.random.default_rng(0), only_twins=True)
    row_losses = losses[candidates] / np.maximum(masses[candidates], 1e-300)
    distances = pair_distances(means, candidates[first], candidates[second])
    return np.delete(candidates, second[distances < _TWINS * row_losses[second]])
