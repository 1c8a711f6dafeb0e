"""Keep running averages of each cluster's sums, and update its centre, as faiss's e-means does.

Each step sets average = (1 - rate) * average + rate * (the step's sum, scaled up to all rows).
"""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, in_threads, spans, weighted_quantile
from sparklsh.assign.result import PassResult
from sparklsh.assign.sums import COST, LOSS, MASS, WIDTH
from sparklsh.fit.kmeans.far import FarMoves, Groups
from sparklsh.fit.kmeans.schedule import KMeansStep
from sparklsh.model.families import Centres, Components
from sparklsh.model.families.base import EMPTY_SHARE

_TILE_VALUES = 1 << 18  # A tile stays in cache; with smaller ones, threads wait for the GIL.
_RIVAL_QUANTILE = 0.9  # About a tenth of the clusters, the widest, are split in a step.
_NOISE_SHARE = 0.4  # More gains little, and with all of it the sizes swing from step to step.
_LARGEST_BYTE = 127


@dataclass(eq=False)
class Averages:
    """Holds sums over each cluster's rows, weighted by the rows' weights.

    A cluster's axis estimates the direction in which it is widest. The E step sums the rows on
    either side of it apart, and the line between the means of those halves is the next axis.
    """

    masses: Array  # (k,) the weight of the rows
    costs: Array  # (k,) their squared distances to the centre
    losses: Array  # (k,) the rise in cost if they went to their second-nearest centres
    widths: Array  # (k,) their squared distances to the centre along the axis
    axes: Array  # (k, d) bytes, which are small to broadcast
    axis_units: Array  # (k,) an axis's bytes times this are its running average
    peak_losses: Array  # (k,) the largest loss that one step has lately seen
    plain_means: Array | None = None  # (k, d) the means of the rows of the last mini-batch pass
    plain_masses: Array | None = None  # (k,) the weight of those rows

    @classmethod
    def start(cls, k: int, dimension: int, rng: np.random.Generator) -> "Averages":
        masses, costs, losses, widths, units, peak_losses = np.zeros((6, k))
        axes = rng.integers(-_LARGEST_BYTE, _LARGEST_BYTE, (k, dimension), np.int8, endpoint=True)
        return cls(masses, costs, losses, widths, axes, units, peak_losses)

    @property
    def gains(self) -> Array:
        """Return (k,) the cost that splitting each cluster would save, if it were Gaussian."""
        return 2 / np.pi * self.widths

    @property
    def removal_costs(self) -> Array:
        """Return (k,) the cost of removing each centre.

        Most mini-batches miss a tiny cluster, so its average alone would let its centre leave.
        """
        return np.maximum(self.losses, self.peak_losses)

    @property
    def rival_gain(self) -> float:
        """Return what a spare centre could save by a split, which a far group must beat.

        Without this test, a table with many tiny far clusters ends about 0.3% dearer.
        """
        return float(np.quantile(self.gains, _RIVAL_QUANTILE))

    def noise_prices(self, step: KMeansStep, row_weight: float, typical_cost: float) -> Array:
        """Return (k,) prices that take the noise of each centre out of its distances.

        The mean of n rows seems farther than it is by 1/n of their cost, so small clusters starve.
        Hartigan's k-means allows for that too. Without it, embeddings end 0.2 to 1% dearer.
        """
        # A running average is as precise as the plain mean of (2 - rate) / rate mini-batches.
        rows = self.masses / row_weight * step.part.share * (2 - step.rate) / step.rate
        # The cap keeps a cluster with a wild row from drawing in all others.
        noises = np.minimum(_ratio(self.costs, self.masses), typical_cost) / (rows + 1)
        return _NOISE_SHARE * (noises.max() - noises)

    def update_losses(self, result: PassResult, step: KMeansStep) -> None:
        """Take in the step's masses and losses, which decide what centres move to far groups."""
        share = step.part.share
        for average, column in ((self.masses, MASS), (self.losses, LOSS)):
            average += step.rate * (result.by_label(column) / share - average)
        # Most of a loss is still remembered a pass later, when a tiny cluster's rows come again.
        fading = (1 - share) ** 0.5
        self.peak_losses = np.maximum(fading * self.peak_losses, result.by_label(LOSS))

    def update_means(self, result: PassResult, step: KMeansStep, frozen: Array) -> Array:
        """Take in the step's other sums, and return (k, d) new means. The `frozen` ones stay.

        A mini-batch overwrites the old means, since only Lloyd's stopping test looks back at them.
        """
        means, share = result.components.means, step.part.share
        rates = np.full(len(means), step.rate)
        rates[frozen] = 0
        for average, column in ((self.costs, COST), (self.widths, WIDTH)):
            average += rates * (result.by_label(column) / share - average)
        half_masses = result.by_half[:, :, MASS].copy()  # (k, 2)
        half_masses[frozen] = 0
        if step.in_plain_mean and self.plain_means is None:
            self.plain_means = means.copy()
            self.plain_masses = np.zeros(len(means))
        factors = _ratio(rates / share, self.masses)
        updated = means if step.is_nudge else np.empty_like(means)

        def update(span: slice) -> None:
            halves = result.half_sums(span)  # (m, 2, d) sums of (row - mean)
            sums = halves[:, 0] + halves[:, 1]
            self._update_axes(span, halves, half_masses[span], rates[span])
            if step.in_plain_mean:
                self._add_to_plain_means(span, means[span], sums, half_masses[span].sum(axis=1))
            # mean += rate * sum(row - mean) / (share * mass), which at rate 1 is Lloyd's update
            np.add(means[span], _times(factors[span], sums), out=updated[span])

        in_threads(update, spans(len(means), _TILE_VALUES // means.shape[1]))
        return updated

    def _update_axes(self, span: slice, halves: Array, masses: Array, rates: Array) -> None:
        """Make one step of 2-means inside each cluster, which tends to its widest direction."""
        # The step's axis is m0 * m1 / (m0 + m1) * (mean1 - mean0), for halves of masses m0 and m1.
        shares = _ratio(masses, masses.sum(axis=1, keepdims=True)) * rates[:, None]
        axes = _times(shares[:, 0], halves[:, 1])
        axes -= _times(shares[:, 1], halves[:, 0])
        kept = (1 - rates) * self.axis_units[span]
        axes += kept.astype(axes.dtype)[:, None] * self.axes[span]

        # Round each to bytes. An axis of length zero keeps its old direction.
        units = np.abs(axes).max(axis=1) / _LARGEST_BYTE
        has_length = units > np.finfo(units.dtype).tiny
        axes *= _ratio(np.ones_like(units), units * has_length)[:, None]
        np.rint(axes, out=axes)
        np.copyto(self.axes[span], axes, casting="unsafe", where=has_length[:, None])
        self.axis_units[span] = units

    def _add_to_plain_means(self, span: slice, means: Array, sums: Array, masses: Array) -> None:
        assert self.plain_means is not None
        assert self.plain_masses is not None
        self.plain_masses[span] += masses
        plain, totals = self.plain_means[span], self.plain_masses[span]
        # plain += (mass * (mean - plain) + sum) / total. With no row yet, it follows the centre.
        plain += _times(np.where(totals > 0, _ratio(masses, totals), 1), means - plain)
        plain += _times(_ratio(masses > 0, totals), sums)

    def restart_plain_means(self, moved: Array, means: Array) -> None:
        """Forget the rows that these centres had before they moved."""
        if self.plain_means is not None and self.plain_masses is not None:
            self.plain_means[moved] = means[moved]
            self.plain_masses[moved] = 0

    def pop_plain_means(self) -> Array:
        """Return the (k, d) plain means, which cost up to 0.2% less than the running ones."""
        means = self.plain_means
        assert means is not None
        self.plain_means = self.plain_masses = None
        return means

    def move_to_groups(self, means: Array, moves: FarMoves, groups: Groups) -> None:
        """Put the chosen centres at the means of their far groups, in place."""
        moved = moves.centres
        means[moved] = groups.means[moves.groups]
        self.masses[moved] = groups.weights[moves.groups]
        self.losses[moved] = self.peak_losses[moved] = groups.gains[moves.groups]
        self.costs[moved] = self.widths[moved] = self.axis_units[moved] = 0
        self.restart_plain_means(moved, means)

    def centres(self, means: Array, floor: float) -> Components:
        """Return the model at these means. Its variance is a median, which no wild row inflates."""
        weights = self.masses / (self.masses.sum() or 1) + EMPTY_SHARE
        has_cost = self.costs > 0
        mean_costs = _ratio(self.costs, self.masses)[has_cost]
        typical = weighted_quantile(mean_costs, weights[has_cost], 0.5) if has_cost.any() else 0.0
        variances = np.full(len(means), max(typical / means.shape[1], floor))
        return Centres(weights / weights.sum(), means, variances)


def _ratio(numerators: Array, denominators: Array) -> Array:
    """Divide, giving zero where the denominator is zero."""
    return numerators / np.where(denominators > 0, denominators, np.inf)


def _times(factors: Array, vectors: Array) -> Array:
    """Multiply (m, d) vectors by (m,) factors, in the vectors' float type."""
    return factors.astype(vectors.dtype)[:, None] * vectors
