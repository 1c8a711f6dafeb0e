"""Takes logs of skewed amounts, whose long tails a mixture would otherwise tile with clusters."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array, weighted_quantile
from sparklsh.saved.preparation.histograms import Histogram, median
from sparklsh.search.hashing.projection import Matrix

_SKEWED = 1.5  # a log-normal has this skew where one deviation is a factor of 1.5
_SKEW_LEFT = 0.9  # logs that leave more of the skew than this share are nearly a straight line
_LINEAR_SHARE = 0.1  # asinh is linear below this share of the median, so 0 and debts have logs
_LINEAR_STEPS = 4  # and for so many steps of a count, whose first values would be far apart
_FEW = 0.05  # and as far as all but this share of rows cross 0, or it would part them there
_QUANTILES = 256  # so many stand for a column
_GAUSSIANS = 4  # enough for a column's main groups, and too few to tile a long tail
_EM_STEPS = 30  # enough to settle four Gaussians on a line
_NOISE = 0.01  # nats a row; with a few hundred rows, two fits differ so much by chance
_LARGEST = 1e100  # its square does not overflow


@dataclass(frozen=True, eq=False)
class Logs:
    """Replaces x by asinh(x / unit) in some features."""

    places: Array  # (m,) of those features
    units: Array  # (m,)

    @classmethod
    def of(cls, histograms: dict[int, Histogram]) -> Self | None:
        """Choose among the features at these places. Returns None if none needs logs."""
        found = {place: _unit(each.values, each.counts) for place, each in histograms.items()}
        units = {place: unit for place, unit in found.items() if unit}
        return cls(np.array(list(units)), np.array(list(units.values()))) if units else None

    def __call__(self, rows: Matrix) -> Array:
        logged = np.array(rows.toarray() if isinstance(rows, sparse.sparray) else rows, np.float64)
        logged[:, self.places] = np.arcsinh(logged[:, self.places] / self.units)
        return logged

    def undone(self, points: Array) -> Array:
        amounts = points.astype(np.float64)
        amounts[..., self.places] = np.sinh(amounts[..., self.places]) * self.units
        return amounts


def _unit(values: Array, counts: Array) -> float | None:
    """Return a column's unit if it needs logs, and otherwise None."""
    # Many zeros are a group of their own, and no sign of a tail.
    amounts, copies = values[values != 0], counts[values != 0]
    if len(amounts) <= 2:  # no function changes the skew of two values
        return None
    skew = _skew(amounts, copies)
    if abs(skew) <= _SKEWED:
        return None
    typical = median(np.abs(amounts), copies)
    step = np.diff(values).min()
    across_zero = -weighted_quantile(np.sign(skew) * values, counts, _FEW)
    unit = float(max(_LINEAR_SHARE * typical, _LINEAR_STEPS * step, across_zero))
    if weighted_quantile(np.abs(amounts), copies, 1 - _FEW) <= unit:  # as a small count is
        return None
    if abs(_skew(np.arcsinh(amounts / unit), copies) / skew) > _SKEW_LEFT:
        return None
    return None if _is_gaussian_already(_quantiles(values / unit, counts)) else unit


def _is_gaussian_already(amounts: Array) -> bool:
    """Say whether a few Gaussians fit the (n,) ascending amounts better than they fit their logs.

    A small, far cluster makes a column skewed too, and logs would only bend the other clusters.
    """
    amounts = np.clip(amounts, -_LARGEST, _LARGEST)
    log_slope = -np.log(np.hypot(1, amounts)).mean()  # of asinh, so that the densities compare
    return bool(_log_density(amounts) > _log_density(np.arcsinh(amounts)) + log_slope + _NOISE)


def _quantiles(values: Array, counts: Array) -> Array:
    """Return evenly spaced quantiles. Copies of a value are spread halfway to its neighbours."""
    edges = np.concatenate([values[:1], values[:-1] / 2 + values[1:] / 2, values[-1:]])
    shares = np.append(0, np.cumsum(counts)) / counts.sum()
    return np.interp((np.arange(_QUANTILES) + 0.5) / _QUANTILES, shares, edges)


def _log_density(points: Array) -> float:
    """Fit a few Gaussians to (n,) ascending points by EM, and return their mean log density.

    It starts twice: from groups of equal size, and from groups that end at the widest gaps.
    """
    evenly = np.arange(1, _GAUSSIANS) * len(points) // _GAUSSIANS
    at_gaps = 1 + np.sort(np.argsort(np.diff(points))[1 - _GAUSSIANS :])
    places = np.arange(len(points))
    groups = np.array([np.searchsorted(cuts, places, "right") for cuts in (evenly, at_gaps)])
    shares = groups[:, None] == np.arange(_GAUSSIANS)[:, None]  # (starts, Gaussians, n)
    # No Gaussian is narrower than the gaps around its points, or a lone one would be a spike.
    blur = np.gradient(points) ** 2 + np.finfo(float).tiny ** 0.5
    for _ in range(_EM_STEPS):
        sizes = shares.sum(axis=2, keepdims=True) + 1e-9
        squares = (points - shares @ points[:, None] / sizes) ** 2
        variances = ((shares * (squares + blur)).sum(axis=2, keepdims=True) + blur.min()) / sizes
        joint = np.log(sizes / len(points)) - (np.log(variances) + squares / variances) / 2
        densities = np.logaddexp.reduce(joint, axis=1, keepdims=True)
        shares = np.exp(joint - densities)
    return float(densities.mean(axis=2).max())


def _skew(values: Array, counts: Array) -> float:
    offsets = values - np.average(values, weights=counts)
    offsets /= np.abs(offsets).max()  # so that no cube overflows
    variance = np.average(offsets**2, weights=counts)
    return float(np.average(offsets**3, weights=counts) / variance**1.5)
