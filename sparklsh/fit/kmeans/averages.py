"""The running averages of each cluster, and the update of its centre, after faiss's e-means.

Each average becomes (1 - rate) times itself, plus the rate times the step's sum scaled to all rows.
"""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, in_threads, spans, weighted_quantile
from sparklsh.assign.result import PassResult
from sparklsh.assign.sums import COST, LOSS, MASS, WIDTH
from sparklsh.fit.kmeans.far import Groups, Rescue
from sparklsh.fit.kmeans.schedule import Stride
from sparklsh.model.families import Centres, Components
from sparklsh.model.families.base import EMPTY_SHARE

_TILE_VALUES = 1 << 18  # stay in cache; with fewer, threads mostly wait for the GIL
_RIVAL_QUANTILE = 0.9  # of the clusters' gains; about so few are halved in a step
_WORTH_FADING = 0.5  # so that a pass, in which a rare cluster shows again, leaves most of its worth
_AXIS_STEPS = 127  # in an axis's largest value, which a byte holds


@dataclass(eq=False)
class Averages:
    """Each array has an entry for each cluster."""

    masses: Array  # its rows' weight
    costs: Array  # their squared distances to the centre
    losses: Array  # what they would lose by going to their second-nearest centres
    widths: Array  # their squared distances along the axis
    axes: Array  # (k, d) bytes; the direction from one half's mean to the other's
    axis_units: Array  # turn the bytes into the average of that difference, weighted
    worths: Array  # the largest loss that a step has lately seen, for rows too rare to average
    plain_means: Array | None = None  # (k, d) of the rows that count, since the centre last moved
    plain_masses: Array | None = None

    @classmethod
    def start(cls, k: int, dimension: int, rng: np.random.Generator) -> "Averages":
        masses, costs, losses, widths, units, worths = np.zeros((6, k))
        axes = rng.integers(-_AXIS_STEPS, _AXIS_STEPS, (k, dimension), np.int8, endpoint=True)
        return cls(masses, costs, losses, widths, axes, units, worths)

    @property
    def gains(self) -> Array:
        """What halving each cluster across its axis would save, were it Gaussian."""
        return 2 / np.pi * self.widths

    @property
    def leaving_costs(self) -> Array:
        return np.maximum(self.losses, self.worths)

    @property
    def rival_gain(self) -> float:
        """What a spare centre could gain elsewhere, which a far group must beat."""
        if not self.widths.any():
            return float(np.median(self.losses))
        return float(np.quantile(self.gains, _RIVAL_QUANTILE))

    def rescue(self, groups: Groups, means: Array) -> Rescue:
        return Rescue.choose(groups, self.leaving_costs, self.masses, means, self.rival_gain)

    def weigh(self, result: PassResult, stride: Stride) -> None:
        """Take in the step's masses and losses, from which moves are chosen."""
        for average, column in ((self.masses, MASS), (self.losses, LOSS)):
            average += stride.rate * (result.by_label(column) / stride.step.part.share - average)
        fading = (1 - stride.step.part.share) ** _WORTH_FADING
        self.worths = np.maximum(fading * self.worths, result.by_label(LOSS))

    def updated(self, result: PassResult, stride: Stride, held: Array) -> Array:
        """Take in the step's other sums, and return the new means. The `held` ones stay."""
        means, share = result.components.means, stride.step.part.share
        rates = np.full(len(means), stride.rate)
        rates[held] = 0
        for average, column in ((self.costs, COST), (self.widths, WIDTH)):
            average += rates * (result.by_label(column) / share - average)
        masses = result.by_half[:, :, MASS] * (rates > 0)[:, None]
        if stride.counts:
            if self.plain_means is None or self.plain_masses is None:
                self.plain_means, self.plain_masses = means.copy(), np.zeros(len(means))
            self.plain_masses += masses.sum(axis=1)
        updated, pulls = np.empty_like(means), _ratio(rates / share, self.masses)

        def update(span: slice) -> None:
            halves = result.half_sums(span)
            sums = halves[:, 0] + halves[:, 1]
            updated[span] = means[span] + _column(pulls[span], sums) * sums
            self._turn_axes(span, halves, masses[span], rates[span])
            if stride.counts:
                self._count(span, means[span], sums, masses[span].sum(axis=1))

        in_threads(update, spans(len(means), _TILE_VALUES // means.shape[1]))
        return updated

    def _turn_axes(self, span: slice, halves: Array, masses: Array, rates: Array) -> None:
        """One step of two-means inside each cluster, which tends to its main axis."""
        shares = _ratio(masses, masses.sum(axis=1, keepdims=True)) * rates[:, None]
        axes = _column(shares[:, 0], halves) * halves[:, 1]
        axes -= _column(shares[:, 1], halves) * halves[:, 0]
        # Where all rows lie on one side, they show the way.
        lopsided = np.flatnonzero((masses == 0).any(axis=1) & (rates == 1))
        axes[lopsided] = halves[lopsided].sum(axis=1)
        axes += _column((1 - rates) * self.axis_units[span], halves) * self.axes[span]
        units = np.abs(axes).max(axis=1) / _AXIS_STEPS
        turned = units > np.finfo(units.dtype).tiny
        axes *= _ratio(np.ones_like(units), units * turned)[:, None]
        np.copyto(self.axes[span], np.rint(axes, out=axes), "unsafe", turned[:, None])
        self.axis_units[span] = units

    def _count(self, span: slice, means: Array, sums: Array, masses: Array) -> None:
        assert self.plain_means is not None
        assert self.plain_masses is not None
        plain, totals = self.plain_means[span], self.plain_masses[span]
        # A cluster that has had no row yet follows its centre.
        plain += _column(np.where(totals > 0, _ratio(masses, totals), 1), sums) * (means - plain)
        plain += _column(_ratio(masses > 0, totals), sums) * sums

    def restart(self, moved: Array, means: Array) -> None:
        """Forget the rows that count toward the plain means of centres that have moved."""
        if self.plain_means is not None and self.plain_masses is not None:
            self.plain_means[moved], self.plain_masses[moved] = means[moved], 0

    def centres(self, means: Array, stride: Stride, floor: float) -> Components:
        """The model after a step. Its variance is a median, which no wild row can inflate."""
        if stride.ends_plan:
            assert self.plain_means is not None
            means, self.plain_means, self.plain_masses = self.plain_means, None, None
        weights = self.masses / (self.masses.sum() or 1) + EMPTY_SHARE
        known = self.costs > 0
        each = _ratio(self.costs, self.masses)[known]
        typical = weighted_quantile(each, weights[known], 0.5) if known.any() else 0.0
        variances = np.full(len(means), max(typical / means.shape[1], floor))
        return Centres(weights / weights.sum(), means, variances)


def _ratio(numerators: Array, denominators: Array) -> Array:
    """Zero where the denominator is."""
    return numerators / np.where(denominators > 0, denominators, np.inf)


def _column(values: Array, like: Array) -> Array:
    return values.astype(like.dtype)[:, None]
