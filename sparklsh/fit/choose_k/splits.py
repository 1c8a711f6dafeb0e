"""Splitting a component whose rows show two modes along its widest direction."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from sparklsh.arrays import Array, membership, per_item, spans, squared_norms
from sparklsh.assign.queries import Assignment, Responsibilities
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.choose_k.evidence import Line, Prior
from sparklsh.fit.mixture.renumbering import Renumbering, appended
from sparklsh.model.families import Components, Summable
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey

BINS = 40  # a fifth of a standard deviation each
_REACH = 4.0  # the histogram spans this many standard deviations each way
_POINTS = (np.arange(BINS) + 0.5) * (2 * _REACH / BINS) - _REACH
_MIN_VARIANCE = (2 * _REACH / BINS) ** 2 / 2  # no Gaussian may hide in one bin
_GAP_SIGMAS = 4.0  # chance gives such a gap in one histogram of thousands
_DEEP_VALLEY = 0.7  # well under what joins a pair, so that splits and merges do not alternate


def random_axes(components: Summable, rng: np.random.Generator) -> Array:
    """(k, d) directions, each scaled so that its component has unit variance along it."""
    axes = rng.standard_normal(components.means.shape)
    for _ in range(4):
        axes = components.apply(components.covariances, axes)
        axes /= np.sqrt(squared_norms(axes))[:, None]
    variances = np.einsum("kd,kd->k", axes, components.apply(components.covariances, axes))
    return axes / np.sqrt(variances)[:, None]


@dataclass(frozen=True, eq=False)
class SplitStatistics(ExtraStatistics):
    axes: Array

    def result_bytes(self, components: Components) -> int:
        return self.axes.nbytes + 8 * BINS * len(self.axes)

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        return _profile_rows(block, components.means, self.axes, found.as_responsibilities())


def _profile_rows(block: Block, means: Array, axes: Array, shares: Responsibilities) -> SumsByKey:
    """By component: weight, a histogram along its axis, and one step of the power method."""
    table = np.zeros((len(means), 1 + BINS + means.shape[1]))
    for span in spans(len(shares.rows), (1 << 19) // means.shape[1]):
        members, picks = shares.members[span], shares.rows[span]
        weights = block.weights[picks] * shares.values[span]
        residuals = block.rows.take(picks, axis=0) - means.take(members, axis=0)
        along = np.einsum("nd,nd->n", residuals, axes.take(members, axis=0))
        inside = np.abs(along) < _REACH
        bins = ((along[inside] + _REACH) * (BINS / 2 / _REACH)).astype(np.intp).clip(max=BINS - 1)
        table[:, 0] += np.bincount(members, weights, len(means))
        cells = np.bincount(members[inside] * BINS + bins, weights[inside], len(means) * BINS)
        table[:, 1 : 1 + BINS] += cells.reshape(-1, BINS)
        table[:, 1 + BINS :] += membership(members, weights * along, len(means)) @ residuals
    return SumsByKey.nonzero_rows(table)


@dataclass(frozen=True, eq=False)
class Profiles:
    axes: Array  # (k, d) what the rows were projected on
    histograms: Array  # (k, BINS) shares of each component's weight
    pulls: Array  # (k, d) covariance times axis

    @classmethod
    def of(cls, axes: Array, table: Array) -> "Profiles":
        table = table[:, 1:] / np.maximum(table[:, :1], 1e-300)
        return cls(axes, table[:, :BINS], table[:, BINS:])

    def next_axes(self) -> Array:
        """Nearer to each principal axis, and scaled by the variance now known along it."""
        lengths = np.sqrt(squared_norms(self.pulls))
        rayleigh = np.einsum("kd,kd->k", self.pulls, self.axes)
        usable = rayleigh > 1e-12
        scales = np.sqrt(np.abs(rayleigh)) / np.where(usable, lengths, 1) ** 2
        return np.where(usable[:, None], self.pulls * scales[:, None], self.axes)


def find_splits(
    components: Summable, profiles: Profiles, prior: Prior, barred: Array
) -> tuple[Array, Line]:
    """The components worth splitting, best first, and the two Gaussians seen in each."""
    histograms = profiles.histograms + 1e-12
    counts = components.weights * prior.rows * histograms.sum(axis=1)
    histograms /= histograms.sum(axis=1, keepdims=True)
    line = _fit_two(histograms)
    variance = np.maximum(histograms @ _POINTS**2 - (histograms @ _POINTS) ** 2, _MIN_VARIANCE)
    gain = (histograms * line.log_density(_POINTS)).sum(axis=1) + 0.5 * np.log(
        2 * np.pi * np.e * variance
    )
    margin = counts * gain - prior.price(counts) - np.log(prior.rows)
    margin[(line.valley() >= _DEEP_VALLEY) | (line.shares.min(axis=0) * counts <= 2)] = 0
    # Three or more modes can defeat the fit of two, but not a count of the rows in a gap.
    depth, cut = _deepest_gap(histograms, counts)
    gapped = (margin <= 0) & (depth > _GAP_SIGMAS)
    for mine, theirs in zip(
        vars(line).values(), vars(_moments(_halves(histograms, cut))).values(), strict=True
    ):
        mine[:, gapped] = theirs[:, gapped]
    margin[gapped] = depth[gapped]
    margin[barred] = 0
    wanted = np.flatnonzero(margin > 0)
    wanted = wanted[np.argsort(-margin[wanted], kind="stable")]
    return wanted, Line(line.shares[:, wanted], line.centres[:, wanted], line.variances[:, wanted])


def _deepest_gap(histograms: Array, counts: Array) -> tuple[Array, Array]:
    """How many standard errors a bin lies below a third of the peaks either side, and which."""
    rows = convolve1d(histograms, np.ones(3), axis=1, mode="constant") * counts[:, None]
    right = np.maximum.accumulate(rows[:, ::-1], axis=1)[:, ::-1]
    peaks = np.minimum(np.maximum.accumulate(rows, axis=1), right)
    depths = (peaks / 3 - rows) / np.sqrt(peaks / 9 + rows + 1)
    return depths.max(axis=1), depths.argmax(axis=1)


def _halves(histograms: Array, cuts: Array) -> Array:
    left = np.arange(BINS) <= cuts[:, None]
    return np.stack([left, ~left]) * histograms


def _moments(masses: Array) -> Line:
    shares = masses.sum(axis=2) + 1e-300
    centres = masses @ _POINTS / shares
    return Line(
        shares, centres, np.maximum(masses @ _POINTS**2 / shares - centres**2, _MIN_VARIANCE)
    )


def _fit_two(histograms: Array) -> Line:
    """EM on each histogram, from the threshold that separates it best."""
    below = np.cumsum(histograms, axis=1)[:, :-1]
    moments = np.cumsum(histograms * _POINTS, axis=1)
    between = (moments[:, -1:] * below - moments[:, :-1]) ** 2 / (below * (1 - below) + 1e-9)
    masses = _halves(histograms, between.argmax(axis=1))
    for _ in range(12):
        line = _moments(masses)
        joints = line.log_joints(_POINTS)
        odds = np.exp(joints - joints.max(axis=0))
        masses = odds * (histograms / odds.sum(axis=0))
    return line


def split(components: Summable, parents: Array, line: Line, profiles: Profiles) -> Renumbering:
    """The larger part keeps its parent's number. `line` may hold more pairs than `parents`."""
    columns = np.arange(len(parents))
    larger = line.shares.argmax(axis=0)[columns]
    axes, pulls = profiles.axes[parents], profiles.pulls[parents]
    directions = pulls / np.einsum("kd,kd->k", pulls, axes)[:, None]
    centres = line.centres - (line.shares * line.centres).sum(axis=0)
    weights, means, covariances = (
        a.copy() for a in (components.weights, components.means, components.covariances)
    )
    if components.covariance_parameters(components.dimension):
        # Taking a share of C a a' C / a' C a from C always leaves it positive definite.
        stretched = components.apply(covariances[parents], axes)
        explained = (line.between() / (line.between() + line.within()))[columns]
        explained /= np.einsum("kd,kd->k", stretched, axes)
        covariances[parents] -= per_item(explained, covariances) * components.outer(stretched)
    else:
        explained = line.between()[columns] * components.outer(directions)
        covariances -= min(weights[parents] @ explained, 0.99 * covariances[0])
    new_means = means[parents] + centres[1 - larger, columns, None] * directions
    new_weights = weights[parents] * line.shares[1 - larger, columns]
    means[parents] += centres[larger, columns, None] * directions
    weights[parents] -= new_weights
    return appended(
        type(components)(weights, means, covariances), new_weights, new_means, covariances[parents]
    )
