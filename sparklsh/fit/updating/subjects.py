"""Finding the subjects of some new rows that a model lacks.

The rows are put in groups, and centres are compared: a centre is far less noisy than a row. A
group is a new subject if it lies outside the old clusters, and is neither a tail nor stray rows.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from sparklsh.arrays import Array, group_means, spans, squared_norms
from sparklsh.fit.choose_k.decide import infer
from sparklsh.fit.choose_k.evidence import FEW_ROWS
from sparklsh.fit.choose_k.score import labels_in, leaning
from sparklsh.fit.kmeans.far import far_groups
from sparklsh.fit.updating.strays import MANY_ROWS
from sparklsh.fit.updating.tails import without_tails
from sparklsh.model.families import Components, Diagonal
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.space import Space
from sparklsh.model.training import Training
from sparklsh.search.nearest import nearest

_OUTERMOST = 0.01  # of a Gaussian cluster's rows lie beyond the bar for a new centre
_DOUBT = 4.5  # over the root of a group's rows: so far out lie small groups of ordinary texts
_MEASURED_CENTRES = 256  # give the median gap to a neighbour
_TILE_SCORES = 1 << 22  # log densities or distances that are held at once
_HEAVIEST = 4  # times the weight of a heavy row; so few copies of a row are common in texts
_WILD = 100  # typical costs; a few rows beyond this would set the scale of a clustering
_COMPARED_ROWS = 4096  # among which a wild row's companions are counted
_LEAST_CLOSE = 5  # wild rows as close as a cluster's; faulty ones seldom are, by chance
_JUMP = 100  # times the cost of the row before; the rows beyond are clustered by themselves
_WIDEST = 5  # typical costs, for a small group; rows that share only a bad cell are wider
_NO_GROUP = -1


def subjects_in_sample(training: Training, old: Components, sample: Block) -> tuple[Array, Array]:
    """Return the shares and means of the new subjects that inference finds in the sample.

    `sample` is the problem's sample in the data's units.
    """
    # No few rows may outweigh a subject here. The pass then gives each row its whole weight.
    most = _HEAVIEST * np.quantile(sample.weights, 0.95, method="lower")
    sample, rows = replace(sample, weights=np.minimum(sample.weights, most)), training.sample.rows
    homes = old.search.ranked_distributed(rows, 1, training.data.distribute)[:, 0]
    labels = np.full(len(rows), _NO_GROUP)
    for picks in _by_magnitude(rows, squared_norms(rows - old.means[homes]), old.typical_cost):
        labels[picks] = labels.max() + 1 + _fresh_labels(training, sample.take(picks))
    sizes, means = _subjects(training, old, replace(sample, rows=rows), labels, homes)
    return sizes / len(rows), means


def subjects_in_pool(
    training: Training, old: Components, pool: SumsByKey | None
) -> tuple[Array, Array]:
    """Return the shares and means of the new subjects among the farthest rows of a pass."""
    means = far_groups(old, pool, tight=True).means
    if pool is None or pool.payload is None or not len(means):
        return np.empty(0), means
    block = Block(pool.payload, pool.sums[:, 0], pool.keys)
    homes, costs = nearest(block.rows, old.means)
    labels, gaps = nearest(block.rows, means)
    labels[gaps > costs / 4] = _NO_GROUP  # a tight group's rows are well within half the way
    unseen = np.sqrt(costs.min()) if len(block) == pool.limit else 0
    sampled_share = len(training.sample) / training.census.distinct
    sizes, means = _subjects(training, old, block, labels, homes, unseen, sampled_share)
    return sizes / training.census.distinct, means


def _by_magnitude(rows: Array, costs: Array, typical_cost: float) -> list[Array]:
    """Return the positions of sets of rows that can each be clustered on one scale.

    Wild rows with few companions are in none. If they are a subject, the pass will show it.
    """
    wild = np.flatnonzero(costs > _WILD * typical_cost)
    kept = np.delete(np.arange(len(rows)), wild[_are_lonely(rows[wild], costs[wild], typical_cost)])
    if not len(kept):
        return []
    kept = kept[np.argsort(costs[kept])]
    levels = np.maximum(costs[kept], _WILD * typical_cost)
    jumps = 1 + np.flatnonzero(levels[1:] > _JUMP * levels[:-1])
    return [np.sort(picks) for picks in np.split(kept, jumps)]


def _are_lonely(rows: Array, costs: Array, typical_cost: float) -> Array:
    """Return which rows have neither many others in their direction nor a few close by."""
    rows, is_lonely = rows.astype(np.float64), np.empty(len(rows), bool)
    others = rows[:_COMPARED_ROWS]
    lengths, share = squared_norms(others), len(others) / max(len(rows), 1)
    for span in spans(len(rows), _TILE_SCORES // _COMPARED_ROWS):
        gaps = squared_norms(rows[span])[:, None] - 2 * rows[span] @ others.T + lengths
        around = np.count_nonzero(gaps < costs[span, None] / 2, axis=1)
        close = np.count_nonzero(gaps < 2 * _WIDEST * typical_cost, axis=1)
        is_lonely[span] = (around < MANY_ROWS * share) & (close < _LEAST_CLOSE * share)
    return is_lonely


def _fresh_labels(training: Training, sample: Block) -> Array:
    """Return the clusters that inference finds in a sample that is in the data's units."""
    settings = replace(training.settings, k=None, join_modes=True, sampler="auto", sampled=False)
    census = training.census
    space = Space.choose(sample.rows, census.rows, census.largest, settings)
    transformed = space.transform_block(sample)
    alone = replace(training, space=space, sample=transformed).on_sample(settings)
    return labels_in(space.normalised(infer(alone, None).components), transformed.rows)


def _remoteness(components: Components, points: Array, rank: int = 0) -> Array:
    """Each point's squared Mahalanobis distance in the component where that is least, or next."""
    if components.shares_variance:
        plain = replace(components, prices=None).search
        return plain.ranked(points, 1 + rank).scores[:, rank] / components.covariances[0]
    tiles = spans(len(points), _TILE_SCORES // components.k)
    drops = (components.log_peaks[:, None] - components.log_joint(points[span]) for span in tiles)
    return 2 * np.concatenate([np.partition(drop, rank, axis=0)[rank] for drop in drops])


def _bars(old: Components, sizes: Array, cosine: bool) -> Array:
    """How remote the centres of groups of these sizes must be."""
    # A typical row is d away. In many dimensions, separate clusters may be closer than that.
    unit, some = float(old.dimension), old.means[:: 1 + old.k // _MEASURED_CENTRES]
    if cosine:  # the mean of unit rows is shorter than their centre
        some = some * (1 - old.typical_cost / 2)
    if old.k > 1:
        unit = min(unit, float(np.median(_remoteness(old, some, 1))) / 2)
    # Without directions, a shape cannot tell the outlying corners of its own cluster.
    doubt = _DOUBT / np.sqrt(np.maximum(sizes, 1)) * isinstance(old, Diagonal)
    return unit * np.maximum(chdtri(old.dimension, _OUTERMOST) / old.dimension, 1 + doubt)


def _subjects(
    training: Training,
    old: Components,
    block: Block,
    labels: Array,
    homes: Array,
    unseen: float = 0,
    sampled_share: float = 1,
) -> tuple[Array, Array]:
    """Return the sizes and means of the labelled groups that are new, the heaviest first.

    `homes` are the rows' nearest old centres. Rows within `unseen` of those may be missing.
    The sample holds `sampled_share` of such rows.
    """
    picks = np.flatnonzero(labels != _NO_GROUP)
    if not len(picks):
        return np.empty(0), old.means[:0]
    rows, groups, count = block.rows[picks], labels[picks], labels.max() + 1
    masses, means = group_means(rows, block.weights[picks], groups, count)
    sizes = np.bincount(groups, minlength=count)
    own, offsets = squared_norms(rows - means[groups]), rows - old.means[homes[picks]]
    is_nearer = leaning(sizes)[groups] * own < squared_norms(offsets)
    is_wanted = (sizes > FEW_ROWS) & (2 * np.bincount(groups, is_nearer, count) > sizes)
    is_outside = _remoteness(old, means) > _bars(old, sizes, training.space.cosine)
    # A small part of the sample must look like a cluster, and not like rows with a bad cell.
    is_large = sizes * sampled_share >= MANY_ROWS
    is_tight = np.bincount(groups, own, count) <= _WIDEST * old.typical_cost * (sizes - 1)
    is_sound = is_large | (is_tight & ~_share_a_sentinel(rows, offsets, groups))
    new = np.flatnonzero(is_wanted & is_outside & is_sound)
    new = without_tails(old, block.rows, labels, homes, new, unseen)
    new = new[np.argsort(-masses[new], kind="stable")]
    return sizes[new], means[new]


def _share_a_sentinel(rows: Array, offsets: Array, groups: Array) -> Array:
    """Return which groups owe most of their distance to cells that are the same in every row."""
    count = groups.max() + 1
    member = np.zeros(count, int)
    member[groups] = np.arange(len(rows))
    differing = group_means(1.0 * (rows != rows[member[groups]]), np.ones(len(rows)), groups, count)
    squares = np.square(offsets[member], dtype=np.float64)
    return np.sum(squares, axis=1, where=differing[1] == 0) > squares.sum(axis=1) / 2
