"""Scores clusterings of the sample on one scale, however they were found.

    margin      how far the rows lie from the boundaries between clusters, from 0 to 1
    agreement   how many of a row's neighbours share its cluster, from 0 (chance) to 1
    separation  margin * agreement
    score       separation * (1 + entropy of the clusters' sizes) ** exponent

Two clusters are easier to separate than twenty, so the entropy is there to reward detail.
"""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.special import entr

from sparklsh.arrays import Array, group_means, pair_distances
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Query
from sparklsh.fit.choose_k.merges import FEW_ROWS
from sparklsh.fit.kmeans.seeding import lloyd, seed_centres
from sparklsh.model.families import Components, ExplicitComponents
from sparklsh.model.families.statistics import from_labels
from sparklsh.model.rows.blocks import Block
from sparklsh.search.nearest import NearestSearch

_MARGIN_ROWS = 4096  # So many rows give the mean margin to within half a percent.
_AGREEMENT_ROWS = 1024  # Fewer give the agreement, since their neighbours need labels too.
_NEIGHBOURS = 20  # So many see past a few near copies of a row.
_ROWS_PER_NEIGHBOUR = 8  # A small table has fewer neighbours, so that they are still near.
_FULL_MARGIN = 2 / 3  # Beyond this share of the way from a boundary to the mean, it is all noise.
_EXPONENT = 1 / 2  # From 1/3 to 0.6, well separated classes get much the same k.
_OVERLAP_EXPONENT = 2 / 3  # Up to this much is added where no clustering separates the rows.
_SIGNIFICANT = 1.65  # So many standard errors make a one-sided test at 5%.
_LEAST_LEAD = 0.1  # A lucky tiling of a box closes less than this share of the gap to margin 1.
_BOX_ROWS_PER_CLUSTER = 20  # With fewer, the chance gaps between rows raise the box's margin.
_LLOYD_STEPS = 10  # After so many steps, the boundaries in a box hardly move.


@dataclass(frozen=True, eq=False)
class Scorer:
    sample: Block
    rows: Array  # (m, d) the first rows of the sample, and their neighbours
    neighbourhoods: Array  # (n, 1 + neighbours) indices into `rows`: a row, then its neighbours

    @classmethod
    def of(cls, sample: Block, covariance: Array | None = None) -> "Scorer":
        """Find the rows' neighbours; by Mahalanobis's distance if a (d, d) covariance is given."""
        rows = points = sample.rows
        if covariance is not None and covariance.ndim == 2:
            points = np.linalg.solve(np.linalg.cholesky(covariance), rows.T).T.astype(rows.dtype)
        count = int(np.clip(len(rows) // _ROWS_PER_NEIGHBOUR, 1, _NEIGHBOURS))
        nearest = NearestSearch(points).ranked(points[:_AGREEMENT_ROWS], 1 + count).labels
        used, places = np.unique(nearest, return_inverse=True)
        return cls(sample, rows[used], places.reshape(nearest.shape))

    @property
    def relative_error(self) -> float:
        """Estimate the standard error of the ratio of two scores."""
        return 0.5 / min(len(self.sample), _MARGIN_ROWS) ** 0.5

    def score(self, clusters: Components, separation: float, best_separation: float) -> float:
        """Score a clustering, given its separation and the best one among its rivals."""
        # Where classes overlap, each boundary costs much separation, and they would be lumped
        # together. That goes most for a small sample, in which neighbours lie far apart.
        scarcity = min(1, _MARGIN_ROWS / len(self.sample))
        exponent = _EXPONENT + _OVERLAP_EXPONENT * scarcity * (1 - best_separation)
        # A few outliers that have a centre to themselves are no detail.
        shares = clusters.weights[clusters.weights * len(self.sample) > FEW_ROWS]
        return float(separation * (1 + entr(shares).sum()) ** exponent)

    def separation(self, clusters: Components) -> float:
        if clusters.k == 1:
            return 0.0
        return self._margin(clusters)[0] * self._agreement(clusters)

    def beats_chance(
        self, clusters: Components, rng: np.random.Generator, times: float = 1
    ) -> bool:
        """Say whether the margin leads that of structureless rows, by `times` the usual amount.

        Those rows fill a box uniformly, as in Tibshirani, Walther and Hastie's gap statistic.
        """
        rows, weights = self.sample.rows, self.sample.weights
        count = min(len(rows), max(2 * _MARGIN_ROWS, _BOX_ROWS_PER_CLUSTER * clusters.k))
        chance, chance_error = _margin_in_box(rows[:_MARGIN_ROWS], count, clusters.k, rng)
        if clusters.shares_variance:
            margin, error = _margin_after_lloyd(rows[:count], weights[:count], clusters.means)
        else:
            margin, error = self._margin(clusters)
        lead = max(_SIGNIFICANT * np.hypot(error, chance_error), _LEAST_LEAD * (1 - chance))
        return bool(margin - chance > times * lead)

    def held_out_fit(
        self, clusters: Components, family: type[ExplicitComponents], floor: float
    ) -> float:
        """Return the mean log density of rows in their clusters, if those are Gaussians.

        Each half of the rows is judged by shapes from the other half, so that clusters of a few
        rows gain nothing by fitting them closely.
        """
        sample = self.sample.take(slice(2 * _MARGIN_ROWS))
        labels = labels_in(clusters, sample.rows)
        total = 0.0
        for fitted, judged in permutations([slice(0, None, 2), slice(1, None, 2)]):
            shaped = from_groups(family, sample.take(fitted), labels[fitted], floor)
            total += sample.weights[judged] @ shaped.log_joint(sample.rows[judged]).max(axis=0)
        return float(total / sample.weights.sum())

    def _agreement(self, clusters: Components) -> float:
        labels = labels_in(clusters, self.rows)[self.neighbourhoods]
        own, neighbours = labels[:, :1], labels[:, 1:]
        # A small cluster cannot hold all of a row's neighbours, so only the nearest count.
        # Otherwise twelve blobs of six rows come out as five.
        room = np.maximum(clusters.weights[own] * len(self.sample) - 1, 1)
        is_counted = np.arange(1, labels.shape[1]) < room + 0.5
        agreeing = (is_counted & (neighbours == own)).sum(axis=1) / is_counted.sum(axis=1)
        observed = np.average(agreeing, weights=self.sample.weights[: len(labels)])
        chance = min(float(clusters.weights @ clusters.weights), 1 - 1e-9)
        return float(max(0, observed - chance) / (1 - chance))

    def _margin(self, clusters: Components) -> tuple[float, float]:
        rows = self.sample.rows[:_MARGIN_ROWS]
        sizes = clusters.weights * len(self.sample)
        if clusters.shares_variance:
            margins = _margins_by_distance(rows, clusters.means, sizes)
        else:  # by distance, the mixture would cut iris's three species in four
            margins = _margins_by_odds(rows, clusters, sizes)
        return _mean_and_error(margins, self.sample.weights[:_MARGIN_ROWS])


def labels_in(clusters: Components, rows: Array) -> Array:
    """Return (n,) the nearest or likeliest cluster of each of the (n, d) rows."""
    if clusters.shares_variance:
        return clusters.search.find(rows)
    return ExactSampler(clusters).assign(Query(rows, "best")).labels


def from_groups(
    family: type[ExplicitComponents], block: Block, labels: Array, floor: float
) -> ExplicitComponents:
    """Make a component of the rows of each label that occurs."""
    used, labels = np.unique(labels, return_inverse=True)
    means = group_means(block.rows, block.weights, labels, len(used))[1]
    return from_labels(family, block.rows, block.weights, labels, means, floor)


def leave_one_out_factors(sizes: Array) -> Array:
    """Return how much a row's squared distance to a mean of n rows grows if it is left out."""
    others = np.maximum(sizes - 1, 1)
    return ((others + 1) / others) ** 2  # (n / (n - 1))²


def _margin_in_box(
    rows: Array, count: int, k: int, rng: np.random.Generator
) -> tuple[float, float]:
    """Measure k-means's margin on `count` uniform rows that have these rows' principal widths."""
    centred = rows - rows.mean(axis=0, dtype=np.float64)
    tall = centred if len(centred) > centred.shape[1] else centred.T
    variances = np.maximum(np.linalg.eigvalsh(tall.T @ tall / len(centred)), 0)
    sides = np.sqrt(12 * variances / variances.max())
    weights = np.ones(count)
    trials = []
    for _ in range(math.ceil(_MARGIN_ROWS / count)):
        box = ((rng.random((count, len(sides))) - 0.5) * sides).astype(np.float32)
        trials.append(_margin_after_lloyd(box, weights, seed_centres(box, weights, k, rng)))
    margin, error = np.mean(trials, axis=0)
    return margin, error / len(trials) ** 0.5


def _margin_after_lloyd(rows: Array, weights: Array, means: Array) -> tuple[float, float]:
    means, labels = lloyd(rows, weights, means, _LLOYD_STEPS)
    sizes = np.bincount(labels, minlength=len(means))
    margins = _margins_by_distance(rows[:_MARGIN_ROWS], means, sizes)
    return _mean_and_error(margins, weights[:_MARGIN_ROWS])


def _margins_by_distance(rows: Array, means: Array, sizes: Array) -> Array:
    """Return (n,) where each row lies between its nearest boundary, at 0, and its mean, at 1."""
    nearest = NearestSearch(means).ranked(rows, 2)
    own, other = nearest.labels.T
    to_own = nearest.scores[:, 0] * leave_one_out_factors(sizes[own])
    between = np.maximum(pair_distances(means, own, other), 1e-300)
    return (nearest.scores[:, 1] - to_own) / between  # (|x - b|² - |x - a|²) / |a - b|²


def _margins_by_odds(rows: Array, clusters: Components, sizes: Array) -> Array:
    """Return (n,) each row's log odds for its cluster against the next, over those of its mean."""
    joint = clusters.log_joint(rows)  # (k, n)
    at_means = clusters.log_joint(clusters.means)  # (k, k)
    own, other = np.argsort(-joint, axis=0)[:2]
    each = np.arange(len(rows))
    drops = (clusters.log_peaks[own] - joint[own, each]) * leave_one_out_factors(sizes[own])
    odds = clusters.log_peaks[own] - drops - joint[other, each]
    return odds / np.maximum(at_means[own, own] - at_means[other, own], 1e-9)


def _mean_and_error(margins: Array, weights: Array) -> tuple[float, float]:
    """Return the weighted mean of the clipped margins, and its standard error."""
    clipped = np.clip(margins / _FULL_MARGIN, 0, 1)
    shares = weights / weights.sum()
    mean = shares @ clipped
    return float(mean), float(np.linalg.norm(shares * (clipped - mean)))
