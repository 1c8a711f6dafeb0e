"""What the sample looks like from close by: its intrinsic dimension, and valleys of density."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sparklsh.arrays import Array, group_means
from sparklsh.search.nearest import Nearest, NearestSearch

_PROBES, _NEIGHBOURS = 1000, 8
_BINS = 64
_SMOOTHING = 0.7  # times Silverman's bandwidth
_SHALLOW = 0.75  # of the lower peak
_SIGNIFICANT = 2.0  # standard errors


def neighbours(rows: Array, count: int) -> Nearest:
    """Some rows themselves, each followed by its nearest others."""
    return NearestSearch(rows).ranked(rows[:_PROBES], min(1 + count, len(rows)))


def intrinsic_dimension(rows: Array) -> float:
    """Levina and Bickel's estimate, from how fast the distances to a row's neighbours grow."""
    squares = neighbours(rows, _NEIGHBOURS).scores[:, 1:]
    squares = np.maximum(squares, 1e-12 * squares.mean() + 1e-300)
    return float(2 / max(np.log(squares[:, -1:] / squares[:, :-1]).mean(), 1e-6))


def gaussian_twin(rows: Array, labels: Array, rng: np.random.Generator) -> Array:
    """As many rows, from Gaussians at the labels' means that share the rows' covariance."""
    means = group_means(rows, np.ones(len(rows)), labels, labels.max() + 1)[1].astype(rows.dtype)
    residuals = (rows - means[labels])[: 8 * _PROBES]
    if len(residuals) < rows.shape[1]:
        mixing = residuals / len(residuals) ** 0.5
    else:
        values, vectors = np.linalg.eigh(residuals.T @ residuals / len(residuals))
        mixing = (vectors * np.sqrt(np.maximum(values, 0))).T
    return means[labels] + rng.standard_normal((len(rows), len(mixing)), rows.dtype) @ mixing


def has_valley(first: Array, second: Array) -> bool:
    """Whether the density dips between two groups of rows, along the line through their means."""
    axis = second.mean(axis=0) - first.mean(axis=0)
    groups = first @ axis, second @ axis
    width = _SMOOTHING * min(group.std() * len(group) ** -0.2 for group in groups)
    low, high = map(np.median, groups)
    if high <= low:
        return False
    width = max(width, (high - low) / 12)
    edges = np.linspace(low - (high - low), high + (high - low), 3 * _BINS + 1)
    counts = np.histogram(np.concatenate(groups), edges)[0].astype(float)
    bins = width / (edges[1] - edges[0])
    # Scaled to rows within the kernel, so that a height is its own variance.
    heights = gaussian_filter1d(counts, bins, mode="constant") * 2 * np.sqrt(np.pi) * bins
    peaks = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    deep = (heights < _SHALLOW * peaks) & (
        peaks - heights > _SIGNIFICANT * np.sqrt(peaks + heights)
    )
    return bool(deep[_BINS : 2 * _BINS].any())
