"""Scales the sample's columns, so that neither units nor rounding decide how many clusters it has.

Each value of a rounded column would pass for a mode, so such a column gets jitter: Gaussian noise
of about half a step.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from sparklsh.arrays import Array, weighted_quantile
from sparklsh.fit.choose_k.modes import ROWS_PER_CLUSTER, ModeSearch
from sparklsh.model.families import ExplicitComponents
from sparklsh.model.rows.blocks import Block
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt, uniforms

_EXAMINED_ROWS = 4096  # So many rows show every value of a column that is coarse enough to matter.
_COMPARED_ROWS = 8192  # So many show hundreds of round clusters, in about a second.
_JITTER = 0.55  # With a deviation of over half a step, two neighbouring values make one mode.
_FINEST_STEP = 0.02  # A step below this share of its column's deviation makes no modes.
_BENT = 1.25  # A bent grid's neighbouring steps differ by less, as one in nine random gaps do.
_WIDE_STEPS = 0.9  # Its jitter covers the steps of this share of the rows.
_LEAST_SIGNAL = 0.2  # A column with less signal is left out, as is a flag on under 8% of rows.
_MEASURED_VALUES = 8  # A column with fewer values is a flag, a count or a code.
_SAME_UNIT = 5  # A column up to so many times narrower than the widest may be in the same unit.
_MOST_COLUMNS = 0.7  # A table keeps its units if this share of its columns may be in the same one.
_QUANTILES = 256  # So many quantiles stand for a column's values.
_MOST_MODES = 12  # More modes in one column would have too few quantiles each.
_LLOYD_STEPS = 4  # These are enough where a column's modes are sharp.
_SHARP = 0.6  # A mode is sharp below this share of the width that equal slices would have.
_SMALLEST_MODE = 0.02  # A mode with a smaller share of the rows is only a few outliers.


@dataclass(frozen=True, eq=False)
class ColumnScaling:
    """Maps a row x of the working space to (x + noise) * factors, without the columns left out."""

    factors: Array  # (d,) 0 for a column that is left out
    jitter: Array  # (d,) the standard deviations of the noise

    @property
    def kept(self) -> Array:
        return np.flatnonzero(self.factors)

    def transform(self, block: Block) -> Block:
        rows = block.rows
        jittered = np.flatnonzero(self.jitter)
        if len(jittered):
            draws = uniforms(block.ids[:, None] + jittered.astype(np.uint64), salt("blur"))
            rows = rows.copy()
            rows[:, jittered] += self.jitter[jittered] * ndtri(draws)
        if (self.factors != 1).any():
            rows = (rows * self.factors.astype(rows.dtype)).take(self.kept, axis=1)
        return replace(block, rows=rows)

    def inverse_transform(
        self, components: ExplicitComponents, sample: Block
    ) -> ExplicitComponents:
        """Map components back. A column left out gets the sample's mean and the jitter's width."""
        k, axes = components.k, components.covariance_axes
        factors = self.factors[self.kept]
        means = np.tile(sample.rows.mean(axis=0, dtype=np.float64), (k, 1))
        means[:, self.kept] = components.means / factors
        covariances = components.covariances / components.outer(factors[None])[0]
        if axes and len(factors) < len(self.factors):
            noise = np.diag(self.jitter**2) if axes == 2 else self.jitter**2
            whole = np.repeat(noise[None], k, axis=0)  # (k, d) or (k, d, d)
            whole[np.ix_(np.arange(k), *[self.kept] * axes)] = covariances
            covariances = whole
        return replace(components, means=means, covariances=covariances)


def choose_scaling(training: Training) -> ColumnScaling:
    """Choose each column's jitter and factor. Only families that scale columns get new units."""
    sample = training.sample.take(slice(_EXAMINED_ROWS))
    space, dimension = training.space, training.census.dimension
    if space.cosine:
        return ColumnScaling(np.ones(dimension), np.zeros(dimension))
    jitter = _JITTER * _rounding_steps(sample.rows.astype(np.float64), space.scale, space.origin)
    # A column counts by its share of signal, or the jitter of a rare flag would drown the rest.
    variances = sample.rows.var(axis=0, dtype=np.float64)
    signal = np.divide(variances, variances + jitter**2, out=np.ones(dimension), where=jitter > 0)
    signal[signal < min(_LEAST_SIGNAL, signal.max())] = 0
    plain = ColumnScaling(signal, jitter)
    if not training.start_family.scales_columns:
        return plain

    # The working space is standardised, which blows up the rare pixels of an image.
    factors = signal.copy()
    varied = space.scale[np.ptp(sample.rows, axis=0) > 0]
    if len(varied) and np.mean(_SAME_UNIT * varied > varied.max()) >= _MOST_COLUMNS:
        factors *= space.scale / varied.max()
    # It also shrinks a column with sharp modes, until columns of noise hide them.
    factors[plain.kept] /= _width_of_modes(plain.transform(sample))
    return _or_original_units(training, ColumnScaling(factors, jitter))


def _or_original_units(training: Training, scaling: ColumnScaling) -> ColumnScaling:
    """Return the scaling, or the data's own units if round clusters are likelier in those.

    Standardising stretches round clusters that lie along a line, and the search then merges some.
    """
    scale, kept = training.space.scale, scaling.kept
    original = replace(scaling, factors=scale / scale.max() * (scaling.factors > 0))
    ratios = original.factors[kept] / scaling.factors[kept]
    if ratios.max() < 2 * ratios.min():  # both would show the same clusters
        return scaling

    def log_likelihood(candidate: ColumnScaling) -> float:
        sample = candidate.transform(training.sample.take(slice(_COMPARED_ROWS)))
        search = ModeSearch(replace(training, sample=sample))
        log_jacobian = len(sample) * np.log(candidate.factors[kept]).sum()
        return search.rough_fit(len(sample) // ROWS_PER_CLUSTER).score + log_jacobian

    return max(scaling, original, key=log_likelihood)


def _rounding_steps(rows: Array, scale: Array, origin: Array) -> Array:
    """Return (d,) the step that each column of the (n, d) rows is rounded to, or 0.

    Flags and counts get a step only beside a measurement. Alone, their patterns are the clusters.
    """
    deviations = rows.std(axis=0)
    gaps = np.diff(np.sort(rows, axis=0), axis=0)
    gaps[gaps < 1e-5 * deviations] = np.inf  # between equal values
    steps = gaps.min(axis=0, initial=np.inf)
    values = 1 + np.isfinite(gaps).sum(axis=0)
    raw = rows * scale + origin
    is_integer = (np.abs(raw - np.round(raw)) < 1e-4).all(axis=0) & (steps * scale > 0.5)
    steps = np.where(is_integer & (values < _MEASURED_VALUES), 1 / scale, steps)
    # On a grid most neighbouring values are one step apart; among a few separate points, one is.
    is_grid = (gaps < 1.01 * steps).sum(axis=0) >= 0.5 * (values - 1)
    for column in np.flatnonzero(~is_grid & (values > 2)):
        if step := _step_of_bent_grid(rows[:, column]):
            steps[column], is_grid[column] = step, True
    is_varied = values > min(len(rows) / 2, 8 * _MEASURED_VALUES)
    is_measurement = (values >= _MEASURED_VALUES) & (is_grid | is_varied)
    if not is_measurement.any():
        return np.zeros(len(steps))
    return np.where(is_grid & (values > 1) & (steps > _FINEST_STEP * deviations), steps, 0)


def _step_of_bent_grid(cells: Array) -> float:
    """Return the wider steps of a grid that a smooth function has bent, as logs do counts; or 0."""
    values, counts = np.unique(cells, return_counts=True)
    gaps = np.diff(values)
    wider, narrower = np.maximum(gaps[1:], gaps[:-1]), np.minimum(gaps[1:], gaps[:-1])
    is_smooth = wider < _BENT * narrower
    if counts[1:-1][is_smooth].sum() <= counts[1:-1].sum() / 2:
        return 0.0
    return weighted_quantile(wider[is_smooth], counts[1:-1][is_smooth], _WIDE_STEPS)


def _width_of_modes(sample: Block) -> Array:
    """Return (d,) each column's deviation within its sharp modes over its whole deviation, or 1."""
    order = np.argsort(sample.rows, axis=0)
    reached = np.cumsum(sample.weights[order], axis=0) / sample.weights.sum()
    marks = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    places = np.stack([np.searchsorted(column, marks) for column in reached.T], axis=1)
    quantiles = np.take_along_axis(sample.rows, np.take_along_axis(order, places, 0), 0)
    deviations = quantiles.std(axis=0)
    widths = np.ones(len(deviations))
    sharpest = np.full(len(deviations), _SHARP)
    for k in range(2, min(_MOST_MODES, len(sample) // 20) + 1):
        sizes, variances = _kmeans_by_column(quantiles, k)
        # The widest mode counts, since one value that many rows share makes no column sharp.
        width = np.sqrt(variances.max(axis=0)) / np.where(deviations > 0, deviations, np.inf)
        are_large = sizes.min(axis=0) > _SMALLEST_MODE * _QUANTILES
        is_sharper = are_large & (width > 0) & (k * width < sharpest)
        widths[is_sharper] = width[is_sharper]
        sharpest[is_sharper] = k * width[is_sharper]
    return widths


def _kmeans_by_column(values: Array, k: int) -> tuple[Array, Array]:
    """Cluster each sorted column of (n, d) values. Returns the (k, d) sizes and variances."""
    centres = np.linspace(values[2], values[-3], k)
    for _ in range(_LLOYD_STEPS):
        boundaries = (centres[1:] + centres[:-1]) / 2
        labels = (values > boundaries[:, None]).sum(axis=0)
        members = labels == np.arange(k)[:, None, None]  # (k, n, d)
        sizes = members.sum(axis=1)
        means = (members * values).sum(axis=1) / np.maximum(sizes, 1)
        centres = np.where(sizes, means, centres)
    squares = (values - np.take_along_axis(centres, labels, 0)) ** 2
    return sizes, (members * squares).sum(axis=1) / np.maximum(sizes, 1)
