"""A fit works on rows that are centred, scaled, and in a float type that can resolve them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike

from sparklsh.arrays import LARGEST_VALUE, Array, in_threads, spans, squared_norms
from sparklsh.errors import InputError
from sparklsh.model.families import Components, ExplicitComponents, LowRank
from sparklsh.model.rows.blocks import Block, directions, unit_rows
from sparklsh.model.settings import Settings
from sparklsh.search.nearest import nearest

SMALL_TABLE_VALUES = 1 << 21  # On a table with fewer values, no short cut saves noticeable time.
FLOAT32_REACH = 1e12  # The square of a value up to this size still fits in float32.
_FLOAT32_GAP = 1e-5  # float32 blurs squared distances below this share of a row's squared length.
_VARIANCE_FLOOR = 1e-6  # No component is narrower than this share of the columns' variance.
# A row this many times farther out than 99% of the rows does not affect the scale. One of 1e15
# would raise the floor above the clusters' variances.
_WILD = 100
_TILE_VALUES = 1 << 18  # A tile of this many values stays in cache.


@dataclass(frozen=True, eq=False)
class Space:
    """Maps a row x to (x - origin) / scale, or under cosine to x / |x|, and then whitens it."""

    origin: Array  # (d,)
    scale: Array  # (d,) the same in every column for families with one variance
    cosine: bool
    dtype_name: str
    floor: float  # the least eigenvalue of a covariance, in this space
    whitening: Array | None = None  # (d, d) only for the low-rank family

    @classmethod
    def choose(
        cls, rows: Array, total_rows: int, largest: float, settings: Settings, wild: float = _WILD
    ) -> "Space":
        """Choose from an (n, d) sample of distinct rows, and the table's largest absolute value."""
        if largest > LARGEST_VALUE and not settings.cosine:
            raise InputError(f"the features hold {largest:g}, whose square overflows; rescale them")
        dimension = rows.shape[1]
        enough = np.clip(SMALL_TABLE_VALUES // dimension, 256, 8192)
        rows = rows[:enough].astype(np.float64)
        if settings.cosine:
            origin, scale = np.zeros(dimension), np.ones(dimension)
        else:
            # A median that is one of the values. Uncentred, an offset of 1e9 costs 20 times more.
            origin = np.sort(rows, axis=0)[len(rows) // 2]
            by_column = settings.start_family(dimension).scales_columns
            scale = _scale(_without_wild(rows - origin, wild), by_column)
        space = cls(origin, scale, settings.cosine, "float64", _VARIANCE_FLOOR)
        if len(rows) < 2:  # a lone row has no neighbour
            return space

        # The squared distances from some rows to their nearest neighbours show the finest detail.
        some, others = np.split(space.transform(rows), [min(512, len(rows) // 2)])
        gaps = nearest(some, others)[1]
        # Tight clusters far apart need a floor below their own size, not the columns'.
        floor = float(np.clip(0.01 * np.median(gaps) / dimension, 1e-26, _VARIANCE_FLOOR))

        # float32 is faster, but it blurs close rows, and huge values or scales make the cost NaN.
        is_large = total_rows * dimension > SMALL_TABLE_VALUES
        is_resolved = np.mean(gaps < _FLOAT32_GAP * squared_norms(some)) < 0.01
        rows_fit = settings.cosine or largest / FLOAT32_REACH < scale.min()
        scale_fits = np.abs(np.log(scale)).max() < np.log(FLOAT32_REACH)
        in_float32 = is_large and is_resolved and rows_fit and scale_fits
        return replace(space, dtype_name="float32" if in_float32 else "float64", floor=floor)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.dtype_name)

    @cached_property
    def log_volume(self) -> float:
        """Return what must be subtracted from a log density to put it in the data's units."""
        stretch = 0 if self.whitening is None else np.linalg.slogdet(self.whitening)[1]
        return float(np.log(self.scale).sum() - stretch)

    @cached_property
    def unwhitening(self) -> Array:
        """Return the (d, d) matrix that undoes the whitening and the scale."""
        assert self.whitening is not None
        return np.linalg.inv(self.whitening) * self.scale

    @cached_property
    def _whitening32(self) -> Array:
        return np.asarray(self.whitening, np.float32)

    def whiten(self, rows: Array) -> Array:
        if self.whitening is None:
            return rows
        return rows @ (self._whitening32 if rows.dtype == np.float32 else self.whitening)

    @cached_property
    def stretch(self) -> float:
        """Return the largest factor by which `transform` can lengthen a difference of rows."""
        whitening = 1 if self.whitening is None else np.linalg.norm(self.whitening, 2)
        return float(whitening / self.scale.min())

    def inverse_transform(self, points: Array) -> Array:
        """Return (n, d) points of this space in the data's units."""
        restored = points * self.scale if self.whitening is None else points @ self.unwhitening
        restored += self.origin
        return restored

    @property
    def cost_unit(self) -> float:
        """Return the k-means cost, in the data's units, of a squared distance of 1."""
        # Between unit vectors, 1 - cos(x, y) = |x - y|² / 2.
        return 0.5 if self.cosine else float(self.scale[0] ** 2)

    def transform(self, rows: Array, dtype: np.dtype | None = None) -> Array:
        """Return (n, d) rows in this space, in its float type unless another is given."""
        transformed = np.empty(rows.shape, self.dtype if dtype is None else dtype)
        to_unit_length = directions if transformed.dtype == np.float32 else unit_rows
        factors = (1 / self.scale).astype(transformed.dtype)
        origin = self.origin
        if rows.dtype == transformed.dtype and np.array_equal(origin.astype(rows.dtype), origin):
            origin = origin.astype(rows.dtype)  # the same result as in float64, sooner
        for span in spans(len(rows), (1 << 16) // rows.shape[1]):
            if self.cosine:
                transformed[span] = to_unit_length(rows[span])
            else:
                np.subtract(rows[span], origin, out=transformed[span], casting="same_kind")
                transformed[span] *= factors
        return self.whiten(transformed)

    def transform_block(self, block: Block) -> Block:
        return replace(block, rows=self.transform(block.rows))

    def transform_sample(self, sample: Block) -> Block:
        """Transform the driver's sample, on all of its cores."""
        return replace(sample, rows=_in_tiles(self.transform, sample.rows, self.dtype))

    def whiten_sample(self, sample: Block) -> Block:
        """Whiten a sample that is already centred and scaled."""
        return replace(sample, rows=_in_tiles(self.whiten, sample.rows, self.dtype))

    def transform_components(
        self, components: Components, dtype: DTypeLike = np.float64
    ) -> Components:
        """Return the components in this space. Their means are rounded to `dtype` at the end."""
        in_float64 = partial(self.transform, dtype=np.dtype(np.float64))
        means = _in_tiles(in_float64, components.means, dtype)
        if isinstance(components, LowRank):
            return replace(components, means=means, unwhitening=None)
        return self._scaled(components, means, np.divide)

    def inverse_transform_components(
        self, components: Components, order: Array | None = None
    ) -> Components:
        """Return the components in the data's units, and in this order if one is given."""
        means = _in_tiles(self.inverse_transform, components.means, order=order)
        if order is not None:  # the means are in order already, and too large to copy again
            components = replace(components, means=means[:, :0]).take(order)
        if isinstance(components, LowRank):
            return replace(components, means=means, unwhitening=self.unwhitening)
        return self._scaled(components, means, np.multiply)

    def _scaled(self, components: Components, means: Array, by: np.ufunc) -> Components:
        assert isinstance(components, ExplicitComponents)
        covariances = by(components.covariances, components.outer(self.scale[None])[0])
        prices = None if components.prices is None else by(components.prices, self.cost_unit)
        return replace(components, means=means, covariances=covariances, prices=prices)

    def normalised(self, components: Components) -> Components:
        """Return the components, under cosine with their means scaled to length one."""
        if not self.cosine:
            return components
        lengths = np.sqrt(squared_norms(components.means))
        means = components.means / np.where(lengths > 0, lengths, 1)[:, None]
        means[lengths == 0, 0] = 1
        return replace(components, means=means)

    def objective(
        self, family: type[Components], cost: float, log_likelihood: float | None, weight: float
    ) -> float:
        """Return a family's objective in the data's units, for rows of this total weight."""
        in_units = (log_likelihood or 0.0) - weight * self.log_volume
        return family.objective(cost * self.cost_unit, in_units)


def _in_tiles(
    change: Callable[[Array], Array],
    points: Array,
    dtype: DTypeLike = np.float64,
    order: Array | None = None,
) -> Array:
    """Apply `change` to (n, d) points, taken in any (n,) order, on all of the driver's cores."""
    changed = np.empty(points.shape, dtype)

    def fill(span: slice) -> None:
        changed[span] = change(points[span if order is None else order[span]])

    in_threads(fill, spans(len(points), _TILE_VALUES // points.shape[1]))
    return changed


def _without_wild(centred: Array, wild: float) -> Array:
    reaches = np.abs(centred).max(axis=1)
    usual = np.quantile(reaches, 0.99, method="higher")
    return centred[reaches <= wild * usual] if usual else centred


def _scale(centred: Array, by_column: bool) -> Array:
    """Return (d,) divisors: each column's standard deviation, or one for all columns."""
    reaches = np.abs(centred).max(axis=0)
    reach = reaches[reaches > 0].min(initial=np.inf) if by_column else reaches.max()
    if 0 < reach < 1 / LARGEST_VALUE:
        raise InputError(
            f"the features differ by only {reach:g}, whose square underflows; rescale them"
        )
    deviations = centred.std(axis=0)
    overall = float(np.sqrt(np.mean(deviations**2))) or 1.0
    if by_column:
        return np.where(deviations > 0, deviations, overall)
    # Dividing by a power of two rounds nothing.
    return np.full(len(deviations), 2.0 ** np.round(np.log2(overall)))
