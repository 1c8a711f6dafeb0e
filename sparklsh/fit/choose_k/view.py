"""The rows as inference looks at them: columns in comparable units, and rounding blurred away."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from sparklsh.arrays import Array
from sparklsh.model.families import Summable
from sparklsh.model.rows.blocks import Block
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt, uniforms

_JUDGED_ROWS = 4096  # show every value of a column that is coarse enough to matter
_BLUR = 0.55  # steps: from a half, two neighbouring values no longer make two modes
_VISIBLE_STEP = 0.02  # of a column's deviation; a finer one makes no modes
_LEAST_SIGNAL = 0.2  # of a blurred column; with less, as in a flag of under 8%, it is left out
_MEASURED_VALUES = 8  # a column with fewer is a flag, a count or a code
_ALIKE = 5  # times narrower than the widest column: so far, one may still be in the same unit
_MOSTLY = 0.7  # of the columns; an image's corners are far narrower than its middle
_QUANTILES = 256  # stand for a column's values
_MOST_MODES = 12  # in one column; more would have too few of those quantiles each
_LLOYD_STEPS = 4  # are enough where modes are sharp
_SHARP = 0.6  # of the deviation that cutting an even spread into as many parts would leave
_LEAST_MODE = 0.02  # of the rows; a smaller one is a few outliers


@dataclass(frozen=True, eq=False)
class View:
    factors: Array  # (d,) on the working coordinates; 0 for a column that is left out
    blur: Array  # (d,) deviations of the noise that is added first, in those coordinates

    @classmethod
    def choose(cls, training: Training) -> "View":
        sample, ones = training.sample.take(slice(_JUDGED_ROWS)), np.ones(training.census.dimension)
        if training.space.cosine:
            return cls(ones, 0 * ones)
        scale, origin = training.space.scale, training.space.origin
        blur = _BLUR * _steps(sample.rows.astype(np.float64), scale, origin)
        # A column counts by the share of it that is not blur, or a rare flag would drown the rest.
        variances = sample.rows.var(axis=0, dtype=np.float64)
        shares = np.divide(variances, variances + blur**2, out=ones.copy(), where=blur > 0)
        view = cls(np.where(shares < min(_LEAST_SIGNAL, shares.max()), 0, shares), blur)
        if not training.start_family.scales_columns:
            return view
        # Standardising would blow up the rare pixels of an image, or shrink the one telling column.
        varied = scale[np.ptp(sample.rows, axis=0) > 0]
        alike = len(varied) and np.mean(_ALIKE * varied > varied.max()) >= _MOSTLY
        factors = view.factors * (scale / varied.max() if alike else 1)
        factors[view.shown] /= _within_modes(view(sample))
        return replace(view, factors=factors)

    @property
    def shown(self) -> Array:
        return np.flatnonzero(self.factors)

    def __call__(self, block: Block) -> Block:
        rows, blurred = block.rows, np.flatnonzero(self.blur)
        if len(blurred):
            draws = uniforms(block.ids[:, None] + blurred.astype(np.uint64), salt("blur"))
            rows = rows.copy()
            rows[:, blurred] += self.blur[blurred] * ndtri(draws)
        if (self.factors != 1).any():
            rows = (rows * self.factors.astype(rows.dtype)).take(self.shown, axis=1)
        return replace(block, rows=rows)

    def inverse_transform(self, components: Summable, sample: Block) -> Summable:
        """In the working coordinates. In a column left out, each is like the whole sample."""
        factors, rank = self.factors[self.shown], components.covariance_axes
        means = np.tile(sample.rows.mean(axis=0, dtype=np.float64), (components.k, 1))
        means[:, self.shown] = components.means / factors
        covariances = components.covariances / components.outer(factors[None])[0]
        if rank and len(factors) < len(self.factors):
            whole = np.repeat(
                (np.diag(self.blur) if rank == 2 else self.blur)[None] ** 2, len(means), 0
            )
            whole[np.ix_(np.arange(len(means)), *[self.shown] * rank)] = covariances
            covariances = whole
        return replace(components, means=means, covariances=covariances)


def _steps(rows: Array, scale: Array, origin: Array) -> Array:
    """(d,) the step that each column is rounded to, or 0.

    Flags and counts have one only beside a measurement. Alone, their patterns are the clusters.
    """
    gaps = np.diff(np.sort(rows, axis=0), axis=0)
    gaps[gaps < 1e-5 * rows.std(axis=0)] = np.inf
    steps, values = gaps.min(axis=0, initial=np.inf), 1 + np.isfinite(gaps).sum(axis=0)
    raw = rows * scale + origin
    whole = (np.abs(raw - np.round(raw)) < 1e-4).all(axis=0) & (steps * scale > 0.5)
    steps = np.where(whole & (values < _MEASURED_VALUES), 1 / scale, steps)
    # On a grid most neighbouring values are one step apart; among a few separate points, one is.
    regular = (gaps < 1.01 * steps).sum(axis=0) >= 0.5 * (values - 1)
    measured = (values >= _MEASURED_VALUES) & (regular | (values > len(rows) / 2))
    if not (measured | (values > 8 * _MEASURED_VALUES)).any():
        return np.zeros(len(steps))
    return np.where(regular & (values > 1) & (steps > _VISIBLE_STEP * rows.std(axis=0)), steps, 0)


def _within_modes(sample: Block) -> Array:
    """(d,) for a column with sharp modes, the share of its deviation that lies within them."""
    order = np.argsort(sample.rows, axis=0)
    reached = np.cumsum(sample.weights[order], axis=0) / sample.weights.sum()
    marks = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    places = np.stack([np.searchsorted(column, marks) for column in reached.T], axis=1)
    values = np.take_along_axis(sample.rows, np.take_along_axis(order, places, 0), 0)
    deviations = values.std(axis=0)
    shares, sharpest = np.ones(len(deviations)), np.full(len(deviations), _SHARP)
    for count in range(2, min(_MOST_MODES, len(sample) // 20) + 1):
        centres = np.linspace(values[2], values[-3], count)
        for _ in range(_LLOYD_STEPS):
            labels = (values > ((centres[1:] + centres[:-1]) / 2)[:, None]).sum(axis=0)
            members = labels == np.arange(count)[:, None, None]
            sizes = members.sum(axis=1)
            centres = np.where(
                sizes, (members * values).sum(axis=1) / np.maximum(sizes, 1), centres
            )
        within = (values - np.take_along_axis(centres, labels, 0)) ** 2
        # By the widest mode, since one value that many rows share makes no column sharp.
        widest = np.sqrt(((members * within).sum(axis=1) / np.maximum(sizes, 1)).max(axis=0))
        share = widest / np.where(deviations > 0, deviations, np.inf)
        better = (
            (count * share < sharpest)
            & (share > 0)
            & (sizes.min(axis=0) > _LEAST_MODE * _QUANTILES)
        )
        shares[better], sharpest[better] = share[better], count * share[better]
    return shares
