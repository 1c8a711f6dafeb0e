"""From a simpler family's start to low-rank components, and the shape that they share."""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array, spans
from sparklsh.fit.kmeans.start import Initial
from sparklsh.fit.mixture.m_step import update_keeping
from sparklsh.model.families import Components, LowRank
from sparklsh.model.families.sketches import SketchStatistics
from sparklsh.model.rows.blocks import Block
from sparklsh.model.space import Space
from sparklsh.model.training import Training

_MOST_ROWS = 49_152  # of the sample; at d=384 the shape then loses under a nat a row
_TILE_ROWS = 4096  # whose residuals are held in float64 at once
_POWER_STEPS = 3  # bring the directions near the widest ones


def whitened(
    training: Training, start: Components, initial: Initial, blur: Array
) -> tuple[Space, Components]:
    """Return the space in which the typical cluster is round, and the start in that space."""
    space, dimension = training.space, start.dimension
    rank = min(training.settings.rank, dimension - 1)
    is_warm = isinstance(initial, LowRank) and initial.rank == rank and initial.k <= start.k
    earlier = initial if isinstance(initial, LowRank) and is_warm else None
    some = training.sample.take(slice(-_MOST_ROWS, None))
    labels = start.search.ranked_distributed(some.rows, 1, training.data.distribute)[:, 0]
    if earlier is None:
        whitening = _whitening(some, labels, start.means, blur, training.floor)
    else:
        assert earlier.shape is not None
        whitening = space.scale[:, None] * np.linalg.inv(earlier.shape)
    space = replace(space, whitening=whitening)

    sizes = start.mean_variances() * dimension / start.typical_cost
    rng = training.generator("directions")
    components: Components = LowRank.spherical(
        start.weights, start.means @ whitening, sizes, rank, rng
    )
    if earlier is not None:
        components.covariances[: earlier.k] = earlier.covariances
        components.weights[: earlier.k] = earlier.weights * start.weights[: earlier.k].sum()
    elif len(some) >= components.k * components.rows_needed:
        some = replace(some, rows=space.whiten(some.rows))
        components = _shaped(components, some, labels, training.floor)
    return space, components


def _whitening(sample: Block, labels: Array, means: Array, blur: Array, floor: float) -> Array:
    """Of the covariance within clusters. From few rows, only its diagonal can be trusted."""
    pooled, shares = np.diag(blur), sample.weights / sample.weights.sum()
    for span in spans(len(sample), _TILE_ROWS):
        residuals = sample.rows[span] - means[labels[span]]
        residuals *= np.sqrt(shares[span])[:, None]
        pooled += residuals.T @ residuals
    doubt = min(1, len(pooled) / len(sample)) ** 2
    pooled = (1 - doubt) * pooled + doubt * np.diag(pooled.diagonal())
    values, vectors = np.linalg.eigh(pooled)
    return vectors / np.sqrt(np.maximum(values, floor)) @ vectors.T


def _shaped(components: Components, sample: Block, labels: Array, floor: float) -> Components:
    """By the rows that are labelled with each."""
    for _ in range(_POWER_STEPS):
        statistics = SketchStatistics(components.narrowed(sample.rows.dtype))
        statistics.add(sample.rows, labels, sample.weights, np.arange(len(sample)))
        moments = SketchStatistics(components, statistics.table).moments()
        shaped = update_keeping(moments, floor, len(sample))
        components = replace(shaped, weights=components.weights)
    return components
