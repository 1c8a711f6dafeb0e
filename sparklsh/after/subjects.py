"""Which subjects of some new rows a model lacks.

The rows are clustered afresh, and centres are compared: a centre is far less noisy than a row.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from sparklsh.arrays import Array, group_means, spans, squared_norms
from sparklsh.components import Components, Diagonal
from sparklsh.infer.decide import infer
from sparklsh.infer.moves.evidence import FEW_ROWS
from sparklsh.infer.score import labels_in, leaning
from sparklsh.problem.coordinates import Coordinates
from sparklsh.problem.problem import Problem
from sparklsh.rows.blocks import Block

_OUTERMOST = 0.01  # of a Gaussian cluster's rows lie beyond the bar for a new centre
_DOUBT = 4.5  # over the root of a group's rows: so far out lie small groups of ordinary texts
_MEASURED_CENTRES = 256  # give the median gap to a neighbour
_TILE_SCORES = 1 << 22  # log densities that are held at once


def fresh_labels(problem: Problem, sample: Block) -> Array:
    """The clusters that inference finds in a sample that is in the data's units."""
    settings = replace(problem.settings, k=None, join_modes=True, sampler="auto", sampled=False)
    census = problem.census
    coordinates = Coordinates.choose(sample.rows, census.rows, census.largest, settings)
    entered = coordinates.enter_block(sample)
    alone = replace(problem, coordinates=coordinates, sample=entered).on_sample(settings)
    return labels_in(coordinates.normalised(infer(alone, None).components), entered.rows)


def _remoteness(components: Components, points: Array, rank: int = 0) -> Array:
    """Each point's squared Mahalanobis distance in the component where that is least, or next."""
    if components.shares_variance:
        plain = replace(components, prices=None).search
        return plain.ranked(points, 1 + rank).scores[:, rank] / components.spreads[0]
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


def newcomers(problem: Problem, old: Components, labels: Array) -> tuple[Array, Array]:
    """The shares and means of the labelled groups of the sample that are new, the largest first.

    A new group's centre lies outside every old cluster, and is nearer to its rows than those are.
    """
    sample, count = problem.sample, labels.max() + 1
    masses, means = group_means(sample.rows, sample.weights, labels, count)
    sizes = np.bincount(labels, minlength=count)
    homes = old.search.spread_ranked(sample.rows, 1, problem.data.spread)[:, 0]
    own = leaning(sizes)[labels] * squared_norms(sample.rows - means[labels])
    is_nearer = own < squared_norms(sample.rows - old.means[homes])
    is_wanted = (sizes > FEW_ROWS) & (2 * np.bincount(labels, is_nearer, count) > sizes)
    is_outside = _remoteness(old, means) > _bars(old, sizes, problem.coordinates.cosine)
    new = np.flatnonzero(is_wanted & is_outside)
    new = new[np.argsort(-masses[new], kind="stable")]
    return masses[new] / masses.sum(), means[new]
