"""Finds the clusters among some new rows that a model lacks.

The rows are put in groups, whose means are far less noisy than single rows. A group is a new
cluster if its mean lies outside the old clusters, and it is neither a tail nor faulty rows.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from sparklsh.arrays import Array, group_means, spans, squared_norms
from sparklsh.fit.choose_k.decide import infer
from sparklsh.fit.choose_k.merges import FEW_ROWS
from sparklsh.fit.choose_k.score import labels_in, leave_one_out_factors
from sparklsh.fit.kmeans.far import far_groups
from sparklsh.fit.updating.strays import MANY_ROWS
from sparklsh.fit.updating.tails import without_tails
from sparklsh.model.families import Components, Diagonal
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.space import Space
from sparklsh.model.training import Training
from sparklsh.search.nearest import nearest

# A row's cost is its squared distance to the nearest old centre.
_HEAVIEST = 4  # Weights are capped at so many times their 95th percentile; texts have such copies.
_REMOTE = 100  # A few rows beyond so many typical costs would set the scale of a clustering.
_JUMP = 100  # Rows are clustered apart on either side of a jump in cost by this factor.
_COMPARED_ROWS = 4096  # A remote row's neighbours are counted among so many.
_LEAST_CLOSE = 5  # So many faulty rows are seldom as close together as a cluster's.
_WIDEST = 5  # A small cluster's mean cost is at most so many typical ones.
_OUTERMOST = 0.01  # A new mean must lie where only this share of a Gaussian's rows reach.
_SMALL_GROUP_EXCESS = 4.5  # Groups of n ordinary texts lie up to 1 + this / √n times as far out.
_MEASURED_CENTRES = 256  # So many give the median distance between neighbouring centres.
_TILE_SCORES = 1 << 22  # So many log densities or distances are held at once.
_NO_GROUP = -1


def new_in_sample(training: Training, old: Components, sample: Block) -> tuple[Array, Array]:
    """Cluster the sample afresh, and return the (m,) shares and (m, d) means of the new clusters.

    `sample` is `training.sample` in the data's own units.
    """
    # Three heavy rows would hide the new clusters here. The pass gives each its whole weight.
    most = _HEAVIEST * np.quantile(sample.weights, 0.95, method="lower")
    sample = replace(sample, weights=np.minimum(sample.weights, most))
    rows = training.sample.rows
    nearest_old = old.search.ranked_distributed(rows, 1, training.data.distribute)[:, 0]
    costs = squared_norms(rows - old.means[nearest_old])
    labels = np.full(len(rows), _NO_GROUP)
    for picks in _by_magnitude(rows, costs, old.typical_cost):
        labels[picks] = labels.max() + 1 + _inferred_labels(training, sample.take(picks))
    sizes, means = _new_groups(training, old, replace(sample, rows=rows), labels, nearest_old)
    return sizes / len(rows), means


def new_in_far_rows(
    training: Training, old: Components, pool: SumsByKey | None
) -> tuple[Array, Array]:
    """Return the shares and means of the new clusters among the farthest rows of a pass."""
    means = far_groups(old, pool, tight=True).means
    if pool is None or pool.payload is None or not len(means):
        return np.empty(0), means
    block = Block(pool.payload, pool.sums[:, 0], pool.keys)
    nearest_old, costs = nearest(block.rows, old.means)
    labels, to_group = nearest(block.rows, means)
    labels[to_group > costs / 4] = _NO_GROUP  # a tight group's rows are well within half the way
    unseen = np.sqrt(costs.min()) if len(block) == pool.limit else 0
    sampled_share = len(training.sample) / training.census.distinct
    sizes, means = _new_groups(training, old, block, labels, nearest_old, unseen, sampled_share)
    return sizes / training.census.distinct, means


def _by_magnitude(rows: Array, costs: Array, typical_cost: float) -> list[Array]:
    """Return the indices of sets of rows that can each be clustered on one scale.

    Remote rows with few neighbours are in no set, since a few dozen would hide all new clusters.
    If they are a cluster, the pass will show it.
    """
    remote = np.flatnonzero(costs > _REMOTE * typical_cost)
    isolated = remote[_are_isolated(rows[remote], costs[remote], typical_cost)]
    kept = np.delete(np.arange(len(rows)), isolated)
    if not len(kept):
        return []
    kept = kept[np.argsort(costs[kept])]
    ascending = np.maximum(costs[kept], _REMOTE * typical_cost)
    jumps = 1 + np.flatnonzero(ascending[1:] > _JUMP * ascending[:-1])
    return [np.sort(picks) for picks in np.split(kept, jumps)]


def _are_isolated(rows: Array, costs: Array, typical_cost: float) -> Array:
    """Return (n,) which rows have neither many others in their direction nor a few close by."""
    rows = rows.astype(np.float64)
    others = rows[:_COMPARED_ROWS]
    share = len(others) / max(len(rows), 1)
    lengths = squared_norms(others)
    is_isolated = np.empty(len(rows), bool)
    for span in spans(len(rows), _TILE_SCORES // _COMPARED_ROWS):
        gaps = squared_norms(rows[span])[:, None] - 2 * rows[span] @ others.T + lengths
        around = np.count_nonzero(gaps < costs[span, None] / 2, axis=1)
        close = np.count_nonzero(gaps < 2 * _WIDEST * typical_cost, axis=1)
        is_isolated[span] = (around < MANY_ROWS * share) & (close < _LEAST_CLOSE * share)
    return is_isolated


def _inferred_labels(training: Training, sample: Block) -> Array:
    """Infer k for a sample that is in the data's own units, and return its (n,) labels."""
    settings = replace(training.settings, k=None, join_modes=True, sampler="auto", sampled=False)
    space = Space.choose(sample.rows, training.census.rows, training.census.largest, settings)
    transformed = space.transform_block(sample)
    alone = replace(training, space=space, sample=transformed).on_sample(settings)
    return labels_in(space.normalised(infer(alone, None).components), transformed.rows)


def _new_groups(
    training: Training,
    old: Components,
    block: Block,
    labels: Array,
    nearest_old: Array,
    unseen: float = 0,
    sampled_share: float = 1,
) -> tuple[Array, Array]:
    """Return the sizes and means of the groups that are new clusters, the heaviest first.

    The (n,) `labels` are the rows' groups. Rows nearer than `unseen` to an old centre may be
    missing from the block. The sample holds `sampled_share` of the block's rows.
    """
    picks = np.flatnonzero(labels != _NO_GROUP)
    if not len(picks):
        return np.empty(0), old.means[:0]
    rows, groups = block.rows[picks], labels[picks]
    sizes = np.bincount(groups)
    masses, means = group_means(rows, block.weights[picks], groups, len(sizes))
    to_group = squared_norms(rows - means[groups])
    offsets = rows - old.means[nearest_old[picks]]

    # Most of the group's rows must be nearer to its mean than to any old one. Otherwise a piece of
    # a wide cluster passes for new, and the rest of it for strays.
    is_nearer = leave_one_out_factors(sizes)[groups] * to_group < squared_norms(offsets)
    is_preferred = (sizes > FEW_ROWS) & (2 * np.bincount(groups, is_nearer) > sizes)
    # Its mean must lie outside every old cluster, or each patch of a class would pass for new.
    is_outside = _mahalanobis(old, means) > _least_distances(old, sizes, training.space.cosine)
    # If it is small, it must look like a cluster, and not like rows that share a bad value or
    # that are in the wrong unit.
    is_large = sizes * sampled_share >= MANY_ROWS
    is_tight = np.bincount(groups, to_group) <= _WIDEST * old.typical_cost * (sizes - 1)
    is_sound = is_large | (is_tight & ~_share_a_sentinel(rows, offsets, groups))

    new = np.flatnonzero(is_preferred & is_outside & is_sound)
    new = without_tails(old, block.rows, labels, nearest_old, new, unseen)
    new = new[np.argsort(-masses[new], kind="stable")]
    return sizes[new], means[new]


def _mahalanobis(components: Components, points: Array, rank: int = 0) -> Array:
    """Return (n,) each point's least squared Mahalanobis distance, or at `rank` 1 its next."""
    if components.shares_variance:
        search = replace(components, prices=None).search
        return search.ranked(points, 1 + rank).scores[:, rank] / components.covariances[0]
    tiles = spans(len(points), _TILE_SCORES // components.k)
    drops = (components.log_peaks[:, None] - components.log_joint(points[span]) for span in tiles)
    return 2 * np.concatenate([np.partition(drop, rank, axis=0)[rank] for drop in drops])


def _least_distances(old: Components, sizes: Array, cosine: bool) -> Array:
    """Return the squared Mahalanobis distance beyond which a group of each size is outside."""
    # A typical row lies at d. In many dimensions, separate clusters may be closer than that.
    typical = float(old.dimension)
    if old.k > 1:
        means = old.means[:: 1 + old.k // _MEASURED_CENTRES]
        if (
            cosine
        ):  # the mean of unit rows is shorter than their centre, which would hide new classes
            means = means * (1 - old.typical_cost / 2)
        typical = min(typical, float(np.median(_mahalanobis(old, means, rank=1))) / 2)
    factor = chdtri(old.dimension, _OUTERMOST) / old.dimension
    if isinstance(old, Diagonal):
        # A shape without correlations takes the far corners of its own cluster for new ones.
        factor = np.maximum(factor, 1 + _SMALL_GROUP_EXCESS / np.sqrt(np.maximum(sizes, 1)))
    return np.broadcast_to(typical * factor, sizes.shape)


def _share_a_sentinel(rows: Array, offsets: Array, groups: Array) -> Array:
    """Return which groups owe most of their distance to columns that hold one value in all rows."""
    count = groups.max() + 1
    example = np.zeros(count, int)  # one row of each group
    example[groups] = np.arange(len(rows))
    differs = (rows != rows[example[groups]]).astype(np.float64)
    is_constant = group_means(differs, np.ones(len(rows)), groups, count)[1] == 0
    squares = np.square(offsets[example], dtype=np.float64)
    return np.sum(squares, axis=1, where=is_constant) > squares.sum(axis=1) / 2
