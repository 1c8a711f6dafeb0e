"""The one score by which clusterings of a sample are compared, however they were found.

A clustering's *separation* is how clear of the borders the rows lie, times how much more often than
by chance a row's neighbours are in its cluster. Two clusters are easier to separate than twenty, so
the score is the separation times a root of one plus the clusters' entropy, which rewards detail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from sparklsh.arrays import Array, pair_distances
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Query
from sparklsh.fit.choose_k.evidence import FEW_ROWS
from sparklsh.fit.kmeans.seeding import lloyd, seed_centres
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.search.nearest import NearestSearch

_JUDGES = 4096  # rows, which give a clearance to within half a percent
_NEIGHBOURLY_JUDGES = 1024  # of them; each brings its neighbours to be labelled too
_NEIGHBOURS = 20  # enough to see past a few near copies
_ROWS_PER_NEIGHBOUR = 8  # in a small table, so that neighbours are still near
_CLEAR = 2 / 3  # of the way from a border to the row's mean; noise alone decides beyond that
_ROOT = 1 / 2  # of one plus the entropy; from a third to 0.6, clear classes get much the same k
_MURKY_ROOT = 2 / 3  # more of it, for each unit by which the best separation falls short of one
_SIGNIFICANT = 1.65  # standard errors: one side of a test at 5%
_FEWER_NEAR_BORDERS = 0.1  # than by chance; how clusters happen to tile a box does less than that
_EVEN_ROWS_EACH = 20  # of an even cloud, for each cluster that it is cut into
_EVEN_STEPS = 10  # of Lloyd's, after which its borders hardly move


@dataclass(frozen=True, eq=False)
class Judges:
    sample: Block
    company: Array  # the rows that judge neighbourhoods, and all their neighbours
    places: Array  # (n, 1 + neighbours) of each such row and its neighbours, in the company

    @classmethod
    def of(cls, sample: Block) -> "Judges":
        rows = sample.rows
        count = int(np.clip(len(rows) // _ROWS_PER_NEIGHBOUR, 1, _NEIGHBOURS))
        nearest = NearestSearch(rows).ranked(rows[:_NEIGHBOURLY_JUDGES], 1 + count).labels
        company, places = np.unique(nearest, return_inverse=True)
        return cls(sample, rows[company], places.reshape(nearest.shape))

    @property
    def noise(self) -> float:
        """About the standard error of the ratio of two scores."""
        return 0.5 / min(len(self.sample), _JUDGES) ** 0.5

    def separation(self, clusters: Components) -> float:
        if clusters.k == 1:
            return 0.0
        labels = labels_in(clusters, self.company)[self.places]
        weights = self.sample.weights[: len(labels)]
        # A small cluster cannot hold all of a row's neighbours.
        room = np.maximum(clusters.weights[labels[:, :1]] * len(self.sample) - 1, 1)
        counted = np.arange(1, labels.shape[1]) < room + 0.5
        agreeing = (counted & (labels[:, 1:] == labels[:, :1])).sum(axis=1) / counted.sum(axis=1)
        agreement = np.average(agreeing, weights=weights)
        chance = min(float(clusters.weights @ clusters.weights), 1 - 1e-9)
        return float(self._clearance(clusters)[0] * max(0, agreement - chance) / (1 - chance))

    def score(self, clusters: Components, separation: float, best_separation: float) -> float:
        """Where classes overlap, each new border costs much separation, so detail is worth more."""
        # That goes most for a small sample, in which a row's neighbours lie far around it.
        scarcity = min(1, _JUDGES / len(self.sample))
        root = _ROOT + _MURKY_ROOT * scarcity * (1 - best_separation)
        # A few stray rows that have a centre to themselves are no detail.
        shares = clusters.weights[clusters.weights * len(self.sample) > FEW_ROWS]
        return float(separation * (1 + entr(shares).sum()) ** root)

    def _clearance(self, clusters: Components) -> tuple[float, float]:
        rows = self.sample.rows[:_JUDGES]
        if clusters.shares_variance:
            margins = _margins(rows, clusters.means, clusters.weights * len(self.sample))
        else:
            margins = _shaped_margins(rows, clusters, clusters.weights * len(self.sample))
        return _mean_clearance(margins, self.sample.weights[:_JUDGES])

    def beats_chance(
        self, clusters: Components, rng: np.random.Generator, times: float = 1
    ) -> bool:
        """Whether its borders are clearer than those of an evenly filled box of the same spread.

        That is the gap statistic's reference, after Tibshirani, Walther and Hastie.
        """
        rows, k = self.sample.rows, clusters.k
        centred = rows[:_JUDGES] - rows[:_JUDGES].mean(axis=0, dtype=np.float64)
        narrow = centred if len(centred) > centred.shape[1] else centred.T
        variances = np.maximum(np.linalg.eigvalsh(narrow.T @ narrow / len(centred)), 0)
        count = min(len(rows), max(2 * _JUDGES, _EVEN_ROWS_EACH * k))
        boxes = [_even_clearance(variances, count, k, rng) for _ in range(-(-_JUDGES // count))]
        chance, its_error = np.mean(boxes, axis=0) / [1, len(boxes) ** 0.5]
        if clusters.shares_variance:
            ours, error = _settled_clearance(
                rows[:count], self.sample.weights[:count], clusters.means
            )
        else:
            ours, error = self._clearance(clusters)
        doubt = _SIGNIFICANT * np.hypot(error, its_error)
        return bool(ours - chance > times * max(doubt, _FEWER_NEAR_BORDERS * (1 - chance)))


def _even_clearance(
    variances: Array, count: int, k: int, rng: np.random.Generator
) -> tuple[float, float]:
    even = (rng.random((count, len(variances))) - 0.5) * np.sqrt(12 * variances / variances.max())
    even, ones = even.astype(np.float32), np.ones(count)
    return _settled_clearance(even, ones, seed_centres(even, ones, k, rng))


def _settled_clearance(rows: Array, weights: Array, means: Array) -> tuple[float, float]:
    means, labels = lloyd(rows, weights, means, _EVEN_STEPS)
    margins = _margins(rows[:_JUDGES], means, np.bincount(labels, minlength=len(means)))
    return _mean_clearance(margins, weights[:_JUDGES])


def labels_in(clusters: Components, rows: Array) -> Array:
    if clusters.shares_variance:
        return clusters.search.find(rows)
    return ExactSampler(clusters).assign(Query(rows, "best")).labels


def leaning(sizes: Array) -> Array:
    """Times a row's squared distance to its cluster's mean, that to the mean of the other rows."""
    others = np.maximum(sizes - 1, 1)
    return ((others + 1) / others) ** 2


def _margins(rows: Array, means: Array, sizes: Array) -> Array:
    """Where each row lies between its nearest border, at 0, and its mean, at 1."""
    nearest = NearestSearch(means).ranked(rows, 2)
    own, other = nearest.labels.T
    distances = nearest.scores[:, 0] * leaning(sizes[own])
    return (nearest.scores[:, 1] - distances) / np.maximum(
        pair_distances(means, own, other), 1e-300
    )


def _shaped_margins(rows: Array, clusters: Components, sizes: Array) -> Array:
    """Margins in log odds, which equal the plain ones for round clusters of one size."""
    joint, at_means = clusters.log_joint(rows), clusters.log_joint(clusters.means)
    own, other = np.argsort(-joint, axis=0)[:2]
    everyone = np.arange(len(rows))
    drops = (clusters.log_peaks[own] - joint[own, everyone]) * leaning(sizes[own])
    odds = clusters.log_peaks[own] - drops - joint[other, everyone]
    return odds / np.maximum(at_means[own, own] - at_means[other, own], 1e-9)


def _mean_clearance(margins: Array, weights: Array) -> tuple[float, float]:
    """The rows' mean clearance, and its standard error."""
    clearances, shares = np.clip(margins / _CLEAR, 0, 1), weights / weights.sum()
    mean = shares @ clearances
    return float(mean), float(np.linalg.norm(shares * (clearances - mean)))
