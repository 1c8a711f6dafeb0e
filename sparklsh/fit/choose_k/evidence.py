"""Do two neighbouring components describe two clusters, or one?

Judged along the pair's discriminant axis, where it is a question about two one-dimensional
Gaussians. So the answer needs no rows, and is not swamped by the d^2 covariance parameters.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from sparklsh.arrays import Array, per_item, spans, squared_norms
from sparklsh.model.families import Summable
from sparklsh.model.families.base import LOG_2PI
from sparklsh.model.training import Training
from sparklsh.search.neighbours import neighbour_pairs

APART = 6.0  # standard deviations: beyond this two components hardly overlap
FEW_ROWS = 2.5  # so few rows are a cluster only if they are far from everything else
_FAR = 10.0  # standard deviations, for so few; a heavy tail seldom reaches further
_NEIGHBOURS = 6  # as many as touch a cluster in the plane
_ONE_MODE_VALLEY = 0.95  # of the lower mode; a shallower dip is noise
_NODES, _NODE_WEIGHTS = hermegauss(16)  # enough to integrate a mixture of two


@dataclass(frozen=True)
class Prior:
    """The price, in nats, of one more cluster."""

    rows: float  # how many rows' worth of evidence the weights stand for
    dimension: int
    alpha: float

    @classmethod
    def of(cls, training: Training) -> "Prior":
        return cls(training.census.distinct, training.census.dimension, training.settings.alpha)

    def price(self, count: Array | float, contrast: Array | float = 1.0) -> Array:
        """Laplace's approximation for a mean, a weight and a size fitted to `count` rows.

        `contrast` is the variance between means over that within clusters, per dimension. Below
        one, as with close clusters in many dimensions, a mean has less room and costs less.
        """
        count = np.maximum(count, 2)
        mean = 0.5 * self.dimension * np.log(1 + count * np.clip(contrast, 1 / self.dimension, 1))
        return mean + np.log(count) - np.log(self.alpha)

    def shape_rows(self, family: type[Summable]) -> float:
        """While k is being decided, a shape needs as many rows as parameters to be half its own."""
        return max(1, family.covariance_parameters(self.dimension))

    def total_price(self, components: Summable) -> float:
        weights, shape = components.weights, components.covariance_parameters(self.dimension)
        between = weights @ squared_norms(components.means - weights @ components.means)
        contrast = between / (weights @ components.variances().sum(axis=1))
        counts = weights * self.rows
        # The overall mean is paid for by every model alike.
        means = self.price(counts, contrast).sum() * (1 - 1 / components.k)
        return float(means + (shape * counts / (counts + self.shape_rows(type(components)))).sum())


@dataclass(frozen=True, eq=False)
class Line:
    """Many two-Gaussian mixtures on a line; each field is (2, pairs)."""

    shares: Array
    centres: Array
    variances: Array

    def log_joints(self, points: Array) -> Array:
        """(2, pairs, m) at (pairs, m) points."""
        peaks = np.log(self.shares) - 0.5 * (np.log(self.variances) + LOG_2PI)
        gaps = points - self.centres[:, :, None]
        return peaks[:, :, None] - 0.5 * gaps**2 / self.variances[:, :, None]

    def log_density(self, points: Array) -> Array:
        return np.logaddexp(*self.log_joints(points))

    def between(self) -> Array:
        return self.shares.prod(axis=0) * (self.centres[1] - self.centres[0]) ** 2

    def within(self) -> Array:
        return (self.shares * self.variances).sum(axis=0)

    def valley(self) -> Array:
        """The lowest density between two modes over the lower mode's; 1 if there is one mode."""
        heights = self.log_density(np.linspace(self.centres[0], self.centres[1], 49, axis=1))
        left = np.maximum.accumulate(heights, axis=1)
        right = np.maximum.accumulate(heights[:, ::-1], axis=1)[:, ::-1]
        return np.exp((heights - np.minimum(left, right)).min(axis=1))

    def advantage(self) -> Array:
        """Nats a row by which the mixture beats one Gaussian, label entropy included."""
        mean_log_density = (
            sum(
                share
                * (
                    self.log_density(centre[:, None] + np.sqrt(variance)[:, None] * _NODES)
                    @ _NODE_WEIGHTS
                )
                for share, centre, variance in zip(
                    self.shares, self.centres, self.variances, strict=True
                )
            )
            / _NODE_WEIGHTS.sum()
        )
        return mean_log_density + 0.5 * (LOG_2PI + 1 + np.log(self.within() + self.between()))


@dataclass(frozen=True, eq=False)
class Verdicts:
    first: Array
    second: Array
    margin: Array  # nats in favour of two clusters
    separation: Array  # in standard deviations
    same: Array


def judge_neighbours(
    components: Summable, prior: Prior, join_modes: bool, rng: np.random.Generator
) -> Verdicts:
    first, second = neighbour_pairs(components.means, _NEIGHBOURS, rng)
    counts = components.weights * prior.rows
    pair_counts = counts[first] + counts[second]
    harmonic = counts[first] * counts[second] / pair_counts

    few = np.minimum(counts[first], counts[second]) < FEW_ROWS

    def plainly_apart(squared_separation: Array, which: Array | slice) -> Array:
        significant = 0.5 * harmonic[which] * squared_separation > prior.price(prior.rows)
        return significant & (squared_separation > np.where(few[which], _FAR, APART) ** 2)

    # No direction is wider than the trace, which spares most far pairs a linear solve.
    traces = components.variances().sum(axis=1)
    gaps = squared_norms(components.means[first] - components.means[second])
    close = np.flatnonzero(
        ~plainly_apart(gaps / np.maximum(traces[first], traces[second]), slice(None))
    )
    margin, separation, same = (
        np.empty(len(close)),
        np.empty(len(close)),
        np.empty(len(close), bool),
    )
    for span in spans(len(close), (1 << 21) // max(64, components.covariances[0].size)):
        pairs = close[span]
        line, pooled = _discriminant(components, first[pairs], second[pairs])
        gain = pair_counts[pairs] * line.advantage()
        if not join_modes:
            gain += pair_counts[pairs] * _shape_advantage(
                components, first[pairs], second[pairs], line, pooled
            )
        margin[span] = gain - prior.price(pair_counts[pairs], line.between() / prior.dimension)
        separation[span] = line.centres[1]
        doubtful = (margin[span] < 0) | (few[pairs] & (separation[span] < _FAR))
        one_mode = join_modes & (line.valley() > _ONE_MODE_VALLEY)
        same[span] = one_mode | (doubtful & ~plainly_apart(separation[span] ** 2, pairs))
    return Verdicts(first[close], second[close], margin, separation, same)


def _discriminant(components: Summable, first: Array, second: Array) -> tuple[Line, Array]:
    """Each pair along Fisher's axis, in pooled standard deviations, and its pooled spread."""
    both = np.stack([first, second])
    shares = components.weights[both] / components.weights[both].sum(axis=0)
    covariances = components.covariances[both]
    pooled = (
        per_item(shares[0], covariances[0]) * covariances[0]
        + per_item(shares[1], covariances[1]) * covariances[1]
    )
    gaps = components.means[second] - components.means[first]
    gaps[~gaps.any(axis=1), 0] = 1e-100
    axes = components.solve(pooled, gaps)
    separation = np.sqrt(np.einsum("pd,pd->p", axes, gaps))
    axes /= separation[:, None]
    variances = np.stack(
        [np.einsum("pd,pd->p", axes, components.apply(s, axes)) for s in covariances]
    )
    return Line(shares, np.stack([0 * separation, separation]), variances), pooled


def _shape_advantage(
    components: Summable, first: Array, second: Array, line: Line, pooled: Array
) -> Array:
    """An upper bound on the nats a row that two shapes gain over their average."""
    own = components.log_determinants()[np.stack([first, second])]
    union = type(components)(line.shares[0], components.means[first], pooled)
    return 0.5 * (union.log_determinants() - (line.shares * own).sum(axis=0))
