"""Groups of rows that lie far from every centre: clusters too small for the sample to show."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, group_means, pair_distances, spans, squared_norms, with_ones
from sparklsh.assign.planner import Step
from sparklsh.assign.queries import Assignment
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.kmeans.requests import leaders
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch, nearest
from sparklsh.search.neighbours import neighbour_pairs

_FAR = 2  # times a row's typical cost; in many dimensions no cluster's own rows lie so far out
_MOST_POOLED = 4096  # rows, all pairs of which the driver compares
_LEAST_POOLED = 64  # so that the smallest mini-batch can still show a group
_POOLED_VALUES = 1 << 23  # 32 MiB, however wide the rows
_TOGETHER = 0.8  # of a row's cost; two strays lie farther from each other than from their centres
_CLEAR = 1.5  # times lower than now must a centre make their cost, which chance seldom does
_TIGHT = 10  # the same for a group that no mere tail of a cluster could give
_TWINS = 4  # times a row's mean loss: a centre that is no farther, squared, takes many of the rows
_ISOLATED = 6  # typical costs; a row that is nearer links the group to a cluster's tail


def row_costs(block: Block, components: Components, found: Assignment) -> Array:
    """Each row's squared distance to the mean of its component."""
    if found.costs is not None:
        return found.costs
    return squared_norms(block.rows - components.means.take(found.labels, axis=0))


@dataclass(frozen=True)
class FarRows(ExtraStatistics):
    """The pool: the farthest of the rows whose cost is above a bar, with that cost in their key.

    A row's sums are its weight, and its weight times its label.
    """

    bar: float
    limit: int

    @classmethod
    def around(cls, components: Components, share: float) -> "FarRows":
        most = min(_MOST_POOLED, _POOLED_VALUES // components.dimension)
        return cls(_FAR * components.typical_cost, max(_LEAST_POOLED, int(share * most)))

    @classmethod
    def for_step(
        cls, training: Training, components: Components, step: Step
    ) -> tuple[ExtraStatistics, ...]:
        """The probe at a fixed k; none after the user's start, or with bounded sizes."""
        if training.settings.has_start or training.settings.max_size_ratio:
            return ()
        return (cls.around(components, step.part.share),)

    def result_bytes(self, components: Components) -> int:
        return 8 * self.limit * components.dimension

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        costs = row_costs(block, components, found)
        far = np.flatnonzero(costs > self.bar)
        # The bits of a positive float sort as it does; inverted, the farthest come first.
        capped = np.minimum(costs[far], np.finfo(np.float32).max).astype(np.float32)
        ranks = (~capped.view(np.uint32)).astype(np.uint64)
        keys = ranks << np.uint64(32) | block.ids[far] >> np.uint64(32)
        sums = np.column_stack([block.weights[far], block.weights[far] * found.labels[far]])
        return SumsByKey(keys, sums, block.rows[far], self.limit)


@dataclass(frozen=True, eq=False)
class Groups:
    """Of far rows that lie together, the most gainful first."""

    weights: Array
    means: Array
    sizes: Array  # distinct rows
    gains: Array  # the k-means cost that a centre at each mean would save
    homes: Array  # the centre that is nearest to each mean
    members: Array  # (n,) the group of each row of the pool, or -1

    @classmethod
    def none(cls, dimension: int) -> "Groups":
        values, numbers = np.empty(0), np.empty(0, int)
        return cls(values, np.empty((0, dimension)), values, values, numbers, numbers)

    def pulled(self, pool: SumsByKey | None, chosen: Array) -> Array:
        """Return the components that the rows of the chosen groups were labelled with."""
        if pool is None:
            return np.empty(0, np.intp)
        weights, weighted_labels = pool.sums[np.flatnonzero(np.isin(self.members, chosen))].T
        return np.rint(weighted_labels / weights).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Rescue:
    """Centres that go to far groups."""

    movers: Array
    groups: Array

    @classmethod
    def choose(
        cls, groups: Groups, losses: Array, masses: Array, means: Array, least_gain: float = 0
    ) -> "Rescue":
        """The cheapest centres, for as long as the best groups left gain more than they lose."""
        if not len(groups.gains):
            return cls(groups.homes, groups.homes)
        # Any tail has lone rows, so one of those must be worth as much as a whole cluster.
        bars = np.where(groups.sizes > 1, least_gain, max(least_gain, np.median(losses)))
        # Without the group, its present centre moves to the rest of its rows, which gain too.
        gains = groups.gains / np.maximum(
            1 - groups.weights / masses[groups.homes].clip(1e-300), 0.5
        )
        wanted = np.flatnonzero(gains > bars)
        cheap = np.argsort(losses, kind="stable")[: min(2 * len(wanted), len(losses) - 1)]
        movers = without_twins(cheap, losses, masses, means)[: len(wanted)]
        wanted = wanted[: len(movers)]
        pays = gains[wanted] > losses[movers]
        return cls(movers[pays], wanted[pays])


def without_twins(movers: Array, losses: Array, masses: Array, means: Array) -> Array:
    """The movers less the dearer of each two neighbours, either of which counts on the other."""
    if len(movers) < 2:
        return movers
    first, second = neighbour_pairs(means[movers], 1, np.random.default_rng(0), only_twins=True)
    each = losses[movers] / np.maximum(masses[movers], 1e-300)
    are_twins = pair_distances(means, movers[first], movers[second]) < _TWINS * each[second]
    return np.delete(movers, second[are_twins])


def far_groups(
    components: Components, pool: SumsByKey | None, *, tight: bool, worth: float = 0
) -> Groups:
    """A `tight` group is much farther from all centres than it is wide.

    Given a typical centre's `worth`, rows share no group if that would cost them more.
    """
    if pool is None or not len(pool.keys):
        return Groups.none(components.dimension)
    assert pool.payload is not None
    rows, weights = pool.payload, pool.sums[:, 0]
    costs = (~(pool.keys >> np.uint64(32)).astype(np.uint32)).view(np.float32).astype(np.float64)
    labels = _gathered(rows, costs)
    if worth and len(wild := np.flatnonzero(weights * costs > worth)):
        firsts = leaders(rows[wild], worth / np.median(weights[wild]))
        labels[wild] = len(rows) + nearest(rows[wild].astype(np.float64), firsts)[0]
        labels = np.unique(labels, return_inverse=True)[1]
    masses, means = group_means(rows, weights, labels, labels.max() + 1)
    sizes = np.bincount(labels)
    before = np.bincount(labels, weights * costs)
    after = np.bincount(labels, weights * squared_norms(rows - means[labels]))
    # A mean is closer to its own rows than to new ones.
    after = after * sizes / np.maximum(sizes - 1, 1)
    clear = before > (_TIGHT if tight else _CLEAR) * after
    is_near = costs < _ISOLATED * components.typical_cost
    clear[labels[is_near & (tight | (sizes[labels] == 1))]] = False
    kept = np.flatnonzero(clear)
    if not len(kept):
        return Groups.none(components.dimension)
    # The update, or a centre that the sampler missed, may serve a group already.
    homes = components.search.ranked(means[kept].astype(rows.dtype), 1)
    gains = np.minimum((before - after)[kept], masses[kept] * homes.scores[:, 0])
    order = np.argsort(-gains, kind="stable")
    kept = kept[order]
    numbers = np.full(len(masses), -1)
    numbers[kept] = np.arange(len(kept))
    found = masses[kept], means[kept], sizes[kept], gains[order], homes.labels[order, 0]
    return Groups(*found, members=numbers[labels])


def _gathered(rows: Array, costs: Array) -> Array:
    """Each row follows the farthest row that is closer to it than its centre is."""
    table = NearestSearch(rows).table(rows.dtype)
    followed = np.arange(len(rows))
    bars = ((_TOGETHER * costs - squared_norms(rows)) / 2).astype(rows.dtype)
    for span in spans(len(rows), 256):
        close = with_ones(rows[span]) @ table[: span.stop].T < bars[span, None]
        close[np.arange(len(close)), followed[span]] = True
        followed[span] = close.argmax(axis=1)
    return np.unique(followed[followed], return_inverse=True)[1]
