"""Splits a component whose rows show two modes along its principal axis.

Each pass makes a histogram of each component's rows along an axis, and turns that axis toward the
principal one by a step of the power method.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from sparklsh.arrays import Array, membership, per_item, spans, squared_norms
from sparklsh.assign.queries import Assignment
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.choose_k.merges import Prior, TwoGaussians, lower_peaks
from sparklsh.fit.mixture.renumbering import Renumbering, appended
from sparklsh.model.families import Components, ExplicitComponents
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey

_BINS = 40  # Each bin is then a fifth of a standard deviation wide.
_REACH = 4.0  # A histogram spans so many standard deviations each way.
_BIN_WIDTH = 2 * _REACH / _BINS
_MIDPOINTS = (np.arange(_BINS) + 0.5) * _BIN_WIDTH - _REACH
_LEAST_VARIANCE = _BIN_WIDTH**2 / 2  # No Gaussian may hide in one bin.
_GAP_ERRORS = 4.0  # Chance gives a gap so many standard errors deep in one histogram of thousands.
_DEEP_VALLEY = 0.7  # This is well below what merges a pair, so that the two do not alternate.


def random_axes(components: ExplicitComponents, rng: np.random.Generator) -> Array:
    """Return (k, d) rough principal axes, scaled so that the variance along each is 1."""
    axes = rng.standard_normal(components.means.shape)
    for _ in range(4):
        axes = components.apply(components.covariances, axes)
        axes /= np.sqrt(squared_norms(axes))[:, None]
    variances = np.einsum("kd,kd->k", axes, components.apply(components.covariances, axes))
    return axes / np.sqrt(variances)[:, None]


@dataclass(frozen=True, eq=False)
class SplitStatistics(ExtraStatistics):
    """Sums (k, 1 + bins + d) each component's weight, histogram, and covariance times axis."""

    axes: Array  # (k, d)

    def result_bytes(self, components: Components) -> int:
        return self.axes.nbytes + 8 * _BINS * len(self.axes)

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        k, dimension = self.axes.shape
        responsibilities = found.as_responsibilities()
        table = np.zeros((k, 1 + _BINS + dimension))
        for span in spans(len(responsibilities.rows), (1 << 19) // dimension):
            labels, picks = responsibilities.members[span], responsibilities.rows[span]
            weights = block.weights[picks] * responsibilities.values[span]
            residuals = block.rows.take(picks, axis=0) - components.means.take(labels, axis=0)
            along = np.einsum("nd,nd->n", residuals, self.axes.take(labels, axis=0))
            inside = np.abs(along) < _REACH
            bins = ((along[inside] + _REACH) / _BIN_WIDTH).astype(np.intp).clip(max=_BINS - 1)
            cells = np.bincount(labels[inside] * _BINS + bins, weights[inside], k * _BINS)
            table[:, 0] += np.bincount(labels, weights, k)
            table[:, 1 : 1 + _BINS] += cells.reshape(k, _BINS)
            table[:, 1 + _BINS :] += membership(labels, weights * along, k) @ residuals
        return SumsByKey.nonzero_rows(table)


@dataclass(frozen=True, eq=False)
class AxisHistograms:
    """Holds what `SplitStatistics` summed, divided by each component's weight."""

    axes: Array  # (k, d) a
    shares: Array  # (k, bins)
    products: Array  # (k, d) C a, where C is the covariance of the component's rows

    @classmethod
    def of(cls, axes: Array, table: Array) -> "AxisHistograms":
        table = table[:, 1:] / np.maximum(table[:, :1], 1e-300)
        return cls(axes, table[:, :_BINS], table[:, _BINS:])

    def next_axes(self) -> Array:
        """Return (k, d) the power method's next axes, scaled for a variance of about 1."""
        variances = np.einsum("kd,kd->k", self.products, self.axes)  # a' C a
        is_usable = variances > 1e-12
        scales = np.sqrt(np.abs(variances)) / np.where(is_usable, squared_norms(self.products), 1)
        return np.where(is_usable[:, None], self.products * scales[:, None], self.axes)


def find_splits(
    components: ExplicitComponents, histograms: AxisHistograms, prior: Prior, barred: Array
) -> tuple[Array, TwoGaussians]:
    """Return the components worth splitting, best first, and two halves for each of the k."""
    shares = histograms.shares + 1e-12
    counts = components.weights * prior.rows * shares.sum(axis=1)
    shares /= shares.sum(axis=1, keepdims=True)
    masses = _fit_two_gaussians(shares)
    halves = _moments(masses)
    variance = np.maximum(shares @ _MIDPOINTS**2 - (shares @ _MIDPOINTS) ** 2, _LEAST_VARIANCE)
    entropy_of_one = 0.5 * np.log(2 * np.pi * np.e * variance)
    gain = (shares * halves.log_density(_MIDPOINTS)).sum(axis=1) + entropy_of_one
    evidence = counts * gain - prior.penalty(counts) - np.log(prior.rows)
    evidence[halves.valley() >= _DEEP_VALLEY] = 0
    evidence[halves.weights.min(axis=0) * counts <= 2] = 0

    # Three or more modes can defeat the fit of two, but they still leave a gap with few rows.
    # Without this, a start that lumps ten blobs together may never be split.
    depths, cuts = _deepest_gaps(shares, counts)
    has_gap = (evidence <= 0) & (depths > _GAP_ERRORS)
    masses[:, has_gap] = _cut(shares, cuts)[:, has_gap]
    evidence[has_gap] = depths[has_gap]

    evidence[barred] = 0
    wanted = np.flatnonzero(evidence > 0)
    return wanted[np.argsort(-evidence[wanted], kind="stable")], _moments(masses)


def _deepest_gaps(shares: Array, counts: Array) -> tuple[Array, Array]:
    """Find the bin that lies most standard errors below a third of the peaks on both sides."""
    rows = convolve1d(shares, np.ones(3), axis=1, mode="constant") * counts[:, None]
    peaks = lower_peaks(rows)
    depths = (peaks / 3 - rows) / np.sqrt(peaks / 9 + rows + 1)
    return depths.max(axis=1), depths.argmax(axis=1)


def _cut(shares: Array, cuts: Array) -> Array:
    """Return (2, k, bins) the parts of the histograms up to these (k,) bins, and beyond them."""
    is_left = np.arange(_BINS) <= cuts[:, None]
    return np.stack([is_left, ~is_left]) * shares


def _moments(masses: Array) -> TwoGaussians:
    weights = masses.sum(axis=2) + 1e-300
    means = masses @ _MIDPOINTS / weights
    variances = masses @ _MIDPOINTS**2 / weights - means**2
    return TwoGaussians(weights, means, np.maximum(variances, _LEAST_VARIANCE))


def _fit_two_gaussians(shares: Array) -> Array:
    """Run EM on each histogram, from Otsu's threshold. Returns (2, k, bins) each half's mass."""
    below = np.cumsum(shares, axis=1)[:, :-1]
    sums = np.cumsum(shares * _MIDPOINTS, axis=1)
    between = (sums[:, -1:] * below - sums[:, :-1]) ** 2 / (below * (1 - below) + 1e-9)
    masses = _cut(shares, between.argmax(axis=1))
    for _ in range(11):
        joints = _moments(masses).log_joints(_MIDPOINTS)
        odds = np.exp(joints - joints.max(axis=0))
        masses = odds * (shares / odds.sum(axis=0))
    return masses


def split(
    components: ExplicitComponents, parents: Array, halves: TwoGaussians, histograms: AxisHistograms
) -> Renumbering:
    """Replace each parent by its larger half, and append the smaller halves."""
    if not len(parents):
        return Renumbering.none(components)
    halves = halves.take(parents)
    axes, products = histograms.axes[parents], histograms.products[parents]
    directions = products / np.einsum("kd,kd->k", products, axes)[:, None]  # C a / a' C a

    # The covariances lose the variance that now lies between the halves.
    covariances = components.covariances.copy()
    if components.covariance_parameters(components.dimension):
        # Taking a share of C a a' C / a' C a from C always leaves it positive definite.
        stretched = components.apply(covariances[parents], axes)
        explained = halves.variance_between() / halves.variance()
        explained /= np.einsum("kd,kd->k", stretched, axes)
        covariances[parents] -= per_item(explained, covariances) * components.outer(stretched)
    else:
        explained = halves.variance_between() * components.outer(directions)
        covariances -= min(components.weights[parents] @ explained, 0.99 * covariances[0])

    each = np.arange(len(parents))
    larger = halves.weights.argmax(axis=0)
    offsets = halves.means - (halves.weights * halves.means).sum(axis=0)
    weights, means = components.weights.copy(), components.means.copy()
    new_weights = weights[parents] * halves.weights[1 - larger, each]
    new_means = means[parents] + offsets[1 - larger, each, None] * directions
    weights[parents] -= new_weights
    means[parents] += offsets[larger, each, None] * directions
    shrunk = type(components)(weights, means, covariances)
    return appended(shrunk, new_weights, new_means, covariances[parents])
