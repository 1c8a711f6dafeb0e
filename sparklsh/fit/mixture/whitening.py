"""The start of a low-rank fit, which whitens the rows and gives each component directions."""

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

_MOST_ROWS = 49_152  # at d=384, a covariance from so many rows loses under a nat a row
_TILE_ROWS = 4096  # the residuals of so many rows are held in float64 at once
# So many steps of subspace iteration on the sample bring random directions near the widest ones.
# Without them a fit needs more passes, and one that stops at once loses several nats a row.
_POWER_STEPS = 3


def whitened(
    training: Training, start: Components, initial: Initial, jitter_variances: Array
) -> tuple[Space, Components]:
    """Return the space in which the average cluster is round, and a low-rank start in that space.

    `start` is of a simpler family, and the columns gain the (d,) `jitter_variances`.
    If the user's `initial` model is low-rank too, its whitening and its covariances are kept.
    """
    space, dimension = training.space, start.dimension
    rank = min(training.settings.rank, dimension - 1)
    if isinstance(initial, LowRank) and initial.rank == rank and initial.k <= start.k:
        assert initial.unwhitening is not None
        whitening = space.scale[:, None] * np.linalg.inv(initial.unwhitening)
        components = _round_components(training, start, whitening, rank)
        components.covariances[: initial.k] = initial.covariances
        components.weights[: initial.k] = initial.weights * start.weights[: initial.k].sum()
        return replace(space, whitening=whitening), components

    some = training.sample.take(slice(-_MOST_ROWS, None))
    labels = start.search.ranked_distributed(some.rows, 1, training.data.distribute)[:, 0]
    whitening = _whitening(some, labels, start.means, jitter_variances, training.floor)
    space = replace(space, whitening=whitening)
    components = _round_components(training, start, whitening, rank)
    if len(some) >= components.k * components.rows_needed:
        some = replace(some, rows=space.whiten(some.rows))
        components = _with_directions(components, some, labels, training.floor)
    return space, components


def _round_components(
    training: Training, start: Components, whitening: Array, rank: int
) -> Components:
    """Keep the start's relative sizes. Equal ones fit clusters of unequal widths much worse."""
    sizes = start.mean_variances() * start.dimension / start.typical_cost
    rng = training.generator("directions")
    return LowRank.spherical(start.weights, start.means @ whitening, sizes, rank, rng)


def _whitening(
    sample: Block, labels: Array, means: Array, jitter_variances: Array, floor: float
) -> Array:
    """Return (d, d) C^-1/2, where C is the pooled covariance of the rows about their means."""
    pooled = np.diag(jitter_variances)
    shares = sample.weights / sample.weights.sum()
    for span in spans(len(sample), _TILE_ROWS):
        residuals = sample.rows[span] - means[labels[span]]
        residuals *= np.sqrt(shares[span])[:, None]
        pooled += residuals.T @ residuals
    # Shrink C toward its diagonal by (d / n)^2. Otherwise, with few rows for their width, C is
    # nearly singular and held-out rows lose hundreds of nats.
    shrinkage = min(1, len(pooled) / len(sample)) ** 2
    pooled = (1 - shrinkage) * pooled + shrinkage * np.diag(pooled.diagonal())
    values, vectors = np.linalg.eigh(pooled)
    return vectors / np.sqrt(np.maximum(values, floor)) @ vectors.T


def _with_directions(
    components: Components, sample: Block, labels: Array, floor: float
) -> Components:
    """Repeat the M step on the labelled sample, and keep the weights as they were."""
    for _ in range(_POWER_STEPS):
        statistics = SketchStatistics(components.astype(sample.rows.dtype))
        statistics.add(sample.rows, labels, sample.weights, np.arange(len(sample)))
        moments = SketchStatistics(components, statistics.table).moments()
        updated = update_keeping(moments, floor, len(sample))
        components = replace(updated, weights=components.weights)
    return components
