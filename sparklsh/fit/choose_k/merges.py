"""Tests whether two neighbouring components describe two clusters, or one.

A pair is projected on its discriminant axis, where it is two Gaussians in one dimension. So the
test needs no rows, and the d² parameters of the covariances do not swamp it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from sparklsh.arrays import Array, match_pairs, per_item, spans, squared_norms
from sparklsh.model.families import ExplicitComponents
from sparklsh.model.families.base import LOG_2PI
from sparklsh.model.training import Training
from sparklsh.search.neighbours import neighbour_pairs

APART = 6.0  # Two components so many standard deviations apart hardly overlap.
FEW_ROWS = 2.5  # Fewer rows are a cluster only if they lie far from everything else.
_TAIL_DEVIATIONS = 10.0  # A heavy tail seldom reaches beyond so many standard deviations.
_NEIGHBOURS = 6  # So many clusters touch one in the plane.
_SHALLOW_VALLEY = 0.95  # A dip to this share of the lower mode's density is only noise.
_NODES, _NODE_WEIGHTS = hermegauss(16)  # Gauss-Hermite quadrature, exact enough for two Gaussians


@dataclass(frozen=True)
class Prior:
    """Says how many nats of log-likelihood a component must gain to be worth having."""

    rows: float  # the number of distinct rows, so that scaling all weights changes nothing
    dimension: int
    alpha: float  # the Dirichlet process's concentration

    @classmethod
    def of(cls, training: Training) -> "Prior":
        return cls(training.census.distinct, training.census.dimension, training.settings.alpha)

    def penalty(self, count: Array | float, contrast: Array | float = 1.0) -> Array:
        """Return Laplace's penalty for a mean, a weight and a size that `count` rows determine.

        `contrast` is the variance between means over that within clusters, per dimension. Below
        one, as with close clusters in many dimensions, a mean has less room and costs less.
        """
        count = np.maximum(count, 2)
        mean = 0.5 * self.dimension * np.log(1 + count * np.clip(contrast, 1 / self.dimension, 1))
        return mean + np.log(count) - np.log(self.alpha)

    def shrinkage_rows(self, family: type[ExplicitComponents]) -> float:
        """Return how many rows the typical covariance counts as in each, while k is undecided."""
        return max(1, family.covariance_parameters(self.dimension))

    def total_penalty(self, components: ExplicitComponents) -> float:
        weights, means = components.weights, components.means
        between = weights @ squared_norms(means - weights @ means)
        within = weights @ components.variances().sum(axis=1)
        counts = weights * self.rows
        # Every model pays alike for the overall mean, so that one is free.
        for_means = self.penalty(counts, between / within).sum() * (1 - 1 / components.k)
        parameters = components.covariance_parameters(self.dimension)
        for_shapes = parameters * counts / (counts + self.shrinkage_rows(type(components)))
        return float(for_means + for_shapes.sum())


@dataclass(frozen=True, eq=False)
class TwoGaussians:
    """Holds p mixtures, each of two Gaussians in one dimension."""

    weights: Array  # (2, p)
    means: Array  # (2, p)
    variances: Array  # (2, p)

    def take(self, which: Array) -> "TwoGaussians":
        return TwoGaussians(self.weights[:, which], self.means[:, which], self.variances[:, which])

    def log_joints(self, points: Array) -> Array:
        """Return (2, p, m) the log of weight times density at (p, m) or (m,) points."""
        peaks = np.log(self.weights) - 0.5 * (np.log(self.variances) + LOG_2PI)
        gaps = points - self.means[:, :, None]
        return peaks[:, :, None] - 0.5 * gaps**2 / self.variances[:, :, None]

    def log_density(self, points: Array) -> Array:
        return np.logaddexp(*self.log_joints(points))

    def variance_between(self) -> Array:
        return self.weights.prod(axis=0) * (self.means[1] - self.means[0]) ** 2

    def variance(self) -> Array:
        return (self.weights * self.variances).sum(axis=0) + self.variance_between()

    def valley(self) -> Array:
        """Return (p,) the least density between the modes over the lower mode's; 1 if unimodal."""
        heights = self.log_density(np.linspace(self.means[0], self.means[1], 49, axis=1))
        return np.exp((heights - lower_peaks(heights)).min(axis=1))

    def gain(self) -> Array:
        """Return (p,) the expected nats a row by which each mixture beats a single Gaussian."""
        points = self.means[:, :, None] + np.sqrt(self.variances)[:, :, None] * _NODES
        integrals = np.stack([self.log_density(each) @ _NODE_WEIGHTS for each in points])
        mean_log_density = (self.weights * integrals).sum(axis=0) / _NODE_WEIGHTS.sum()
        entropy_of_one = 0.5 * (LOG_2PI + 1 + np.log(self.variance()))
        return mean_log_density + entropy_of_one


def lower_peaks(curves: Array) -> Array:
    """Return (p, m) the lower of each curve's maxima to the left and to the right of each point."""
    left = np.maximum.accumulate(curves, axis=1)
    right = np.maximum.accumulate(curves[:, ::-1], axis=1)[:, ::-1]
    return np.minimum(left, right)


@dataclass(frozen=True, eq=False)
class MergeTests:
    """Holds the results for p pairs of neighbouring components."""

    first: Array  # (p,)
    second: Array  # (p,)
    evidence: Array  # (p,) nats in favour of two clusters
    distance: Array  # (p,) between the means, in standard deviations
    should_merge: Array  # (p,)

    def disjoint(self, is_wanted: Array, costs: Array) -> tuple[Array, Array]:
        """Return the members of wanted pairs that share no component, the cheapest pair first."""
        first, second = self.first[is_wanted], self.second[is_wanted]
        chosen = match_pairs(first, second, costs[is_wanted])
        return first[chosen], second[chosen]


def examine_neighbours(
    components: ExplicitComponents, prior: Prior, join_modes: bool, rng: np.random.Generator
) -> MergeTests:
    """Test each component against its neighbours, leaving out pairs that are plainly apart.

    A pair should merge if it gains less than the penalty or, with `join_modes`, has one mode.
    """
    first, second = neighbour_pairs(components.means, _NEIGHBOURS, rng)
    counts = components.weights * prior.rows
    totals = counts[first] + counts[second]
    is_tiny = np.minimum(counts[first], counts[second]) < FEW_ROWS
    # Beyond this squared distance, a pair neither overlaps nor lies apart by chance.
    significant = 2 * prior.penalty(prior.rows) * totals / (counts[first] * counts[second])
    plainly_apart = np.maximum(significant, np.where(is_tiny, _TAIL_DEVIATIONS, APART) ** 2)

    # No direction has more variance than the trace, which spares most far pairs a linear solve.
    traces = components.variances().sum(axis=1)
    gaps = squared_norms(components.means[first] - components.means[second])
    close = np.flatnonzero(gaps / np.maximum(traces[first], traces[second]) <= plainly_apart)

    evidence, distance, valley = np.empty((3, len(close)))
    for span in spans(len(close), (1 << 21) // max(64, components.covariances[0].size)):
        pairs = close[span]
        both = np.stack([first[pairs], second[pairs]])
        projected, pooled = _on_discriminant_axes(components, both)
        gain = projected.gain()
        if not join_modes:
            gain += _gain_of_shapes(components, both, projected.weights, pooled)
        contrast = projected.variance_between() / prior.dimension
        evidence[span] = totals[pairs] * gain - prior.penalty(totals[pairs], contrast)
        distance[span] = projected.means[1]
        valley[span] = projected.valley()
    is_doubtful = (evidence < 0) | (is_tiny[close] & (distance < _TAIL_DEVIATIONS))
    should_merge = is_doubtful & (distance**2 <= plainly_apart[close])
    if join_modes:
        should_merge |= valley > _SHALLOW_VALLEY
    return MergeTests(first[close], second[close], evidence, distance, should_merge)


def _on_discriminant_axes(
    components: ExplicitComponents, pairs: Array
) -> tuple[TwoGaussians, Array]:
    """Project (2, p) pairs on Fisher's axes. Also returns their p pooled covariances."""
    weights = components.weights[pairs] / components.weights[pairs].sum(axis=0)
    first, second = components.covariances[pairs]
    pooled = per_item(weights[0], first) * first + per_item(weights[1], second) * second
    gaps = components.means[pairs[1]] - components.means[pairs[0]]
    gaps[~gaps.any(axis=1), 0] = 1e-100
    axes = components.solve(pooled, gaps)  # C⁻¹ (b - a)
    distances = np.sqrt(np.einsum("pd,pd->p", axes, gaps))
    axes /= distances[:, None]  # so that the pooled variance along each is 1
    variances = [np.einsum("pd,pd->p", axes, components.apply(c, axes)) for c in (first, second)]
    means = np.stack([np.zeros_like(distances), distances])
    return TwoGaussians(weights, means, np.stack(variances)), pooled


def _gain_of_shapes(
    components: ExplicitComponents, pairs: Array, weights: Array, pooled: Array
) -> Array:
    """Return (p,) an upper bound on the nats a row that two covariances gain over a pooled one."""
    own = components.log_determinants()[pairs]
    union = type(components)(weights[0], components.means[pairs[0]], pooled)
    return 0.5 * (union.log_determinants() - (weights * own).sum(axis=0))
