"""The working coordinates of a fit: centred, scaled, and in a float type that resolves the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike

from sparklsh.arrays import Array, in_threads, spans, squared_norms
from sparklsh.errors import InputError
from sparklsh.model.families import Components, LowRank, Summable
from sparklsh.model.rows.blocks import Block, directions, unit_rows
from sparklsh.model.settings import Settings
from sparklsh.search.nearest import nearest

SMALL_TABLE_VALUES = 1 << 21  # float64 costs nothing worth saving below this
_TILE_VALUES = 1 << 18  # stay in cache
_FLOAT32_GAP = 1e-5  # the least squared gap between rows, over their squared length
FLOAT32_REACH = 1e12  # its square still fits in float32
_VARIANCE_FLOOR = 1e-6  # of the columns' variance
_WILD = 100  # times farther out than 99 rows in 100: such a row would set the scale by itself
_LARGEST, _SMALLEST = 1e150, 1e-150  # their squares are still in float64's range


@dataclass(frozen=True, eq=False)
class Space:
    origin: Array  # (d,)
    scale: Array  # (d,); the same in every column for families with one variance
    cosine: bool
    dtype_name: str
    floor: float  # the least eigenvalue of a covariance, in these coordinates
    whitening: Array | None = None  # (d, d) applied last, for the low-rank family

    @classmethod
    def choose(
        cls, rows: Array, total_rows: int, largest: float, settings: Settings, wild: float = _WILD
    ) -> "Space":
        """From a sample of distinct rows, and the largest magnitude in all of the data."""
        if largest > _LARGEST and not settings.cosine:
            raise InputError(f"the features hold {largest:g}, whose square overflows; rescale them")
        rows = rows[: max(256, min(8192, (1 << 21) // rows.shape[1]))].astype(np.float64)
        if settings.cosine:
            origin, scale = np.zeros(rows.shape[1]), np.ones(rows.shape[1])
        else:
            origin = np.sort(rows, axis=0)[len(rows) // 2]
            scale = _spread(
                _tame(rows - origin, wild), settings.start_family(rows.shape[1]).scales_columns
            )
        chosen = cls(origin, scale, settings.cosine, "float64", _VARIANCE_FLOOR)
        rows = chosen.transform(rows)
        if len(rows) < 2:
            return chosen
        probes = min(512, len(rows) // 2)
        gaps = nearest(rows[:probes], rows[probes:])[1]
        # Tight clusters far apart need a floor below their own size, not the columns'.
        floor = np.clip(0.01 * np.median(gaps) / rows.shape[1], 1e-26, _VARIANCE_FLOOR)
        narrow = (
            total_rows * rows.shape[1] > SMALL_TABLE_VALUES
            and np.mean(gaps < _FLOAT32_GAP * squared_norms(rows[:probes])) < 0.01
            and (settings.cosine or largest / FLOAT32_REACH < scale.min())
            and np.abs(np.log(scale)).max() < np.log(FLOAT32_REACH)
        )
        return replace(chosen, dtype_name="float32" if narrow else "float64", floor=float(floor))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.dtype_name)

    @cached_property
    def log_volume(self) -> float:
        """Subtract this from a log density to put it in the data's units."""
        stretch = 0 if self.whitening is None else np.linalg.slogdet(self.whitening)[1]
        return float(np.log(self.scale).sum() - stretch)

    @cached_property
    def shape(self) -> Array:
        """(d, d) undoes the whitening and the scale."""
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
        """The most by which a difference in the data's units grows on entering."""
        whitening = 1 if self.whitening is None else np.linalg.norm(self.whitening, 2)
        return float(whitening / self.scale.min())

    def inverse_transform(self, points: Array) -> Array:
        left = points * self.scale if self.whitening is None else points @ self.shape
        left += self.origin
        return left

    @property
    def cost_unit(self) -> float:
        """Turns a squared distance into k-means cost; between unit vectors 1 - cos is half it."""
        return 0.5 if self.cosine else float(self.scale[0] ** 2)

    def transform(self, rows: Array, dtype: np.dtype | None = None) -> Array:
        transformed = np.empty(rows.shape, self.dtype if dtype is None else dtype)
        origin, factors = self.origin, (1 / self.scale).astype(transformed.dtype)
        if rows.dtype == transformed.dtype and np.array_equal(origin.astype(rows.dtype), origin):
            origin = origin.astype(rows.dtype)  # the same result as in float64, sooner
        for span in spans(len(rows), (1 << 16) // rows.shape[1]):
            if self.cosine:
                transformed[span] = (directions if transformed.dtype == np.float32 else unit_rows)(
                    rows[span]
                )
            else:
                np.subtract(rows[span], origin, out=transformed[span], casting="same_kind")
                transformed[span] *= factors
        return self.whiten(transformed)

    def transform_block(self, block: Block) -> Block:
        return replace(block, rows=self.transform(block.rows))

    def transform_sample(self, sample: Block) -> Block:
        """`enter_block` for the driver, on all of its cores."""
        return replace(sample, rows=_in_tiles(self.transform, sample.rows, self.dtype))

    def whiten_sample(self, sample: Block) -> Block:
        """Whiten a sample that has had the rest of `transform_sample`."""
        return replace(sample, rows=_in_tiles(self.whiten, sample.rows, self.dtype))

    def transform_components(self, components: Components) -> Components:
        means = _in_tiles(partial(self.transform, dtype=np.dtype(np.float64)), components.means)
        if isinstance(components, LowRank):
            return replace(components, means=means, shape=None)
        return self._scaled(components, means, np.divide)

    def inverse_transform_components(self, components: Components) -> Components:
        means = _in_tiles(self.inverse_transform, components.means)
        if isinstance(components, LowRank):
            return replace(components, means=means, shape=self.shape)
        return self._scaled(components, means, np.multiply)

    def _scaled(self, components: Components, means: Array, by: np.ufunc) -> Components:
        assert isinstance(components, Summable)
        covariances = by(components.covariances, components.outer(self.scale[None])[0])
        prices = None if components.prices is None else by(components.prices, self.cost_unit)
        return replace(components, means=means, covariances=covariances, prices=prices)

    def normalised(self, components: Components) -> Components:
        """Cosine k-means keeps its centres at length one."""
        if not self.cosine:
            return components
        lengths = np.sqrt(squared_norms(components.means))
        means = components.means / np.where(lengths > 0, lengths, 1)[:, None]
        means[lengths == 0, 0] = 1
        return replace(components, means=means)

    def objective(
        self, family: type[Components], cost: float, log_likelihood: float | None, weight: float
    ) -> float:
        """A family's objective in the data's units, for rows of this total weight."""
        in_units = (log_likelihood or 0.0) - weight * self.log_volume
        return family.objective(cost * self.cost_unit, in_units)


def _in_tiles(
    change: Callable[[Array], Array], points: Array, dtype: DTypeLike = np.float64
) -> Array:
    """Many points, changed on all of the driver's cores."""
    changed = np.empty(points.shape, dtype)

    def fill(span: slice) -> None:
        changed[span] = change(points[span])

    in_threads(fill, spans(len(points), _TILE_VALUES // points.shape[1]))
    return changed


def _tame(centred: Array, wild: float) -> Array:
    reaches = np.abs(centred).max(axis=1)
    usual = np.quantile(reaches, 0.99, method="higher")
    return centred[reaches <= wild * usual] if usual else centred


def _spread(centred: Array, by_column: bool) -> Array:
    reaches = np.abs(centred).max(axis=0)
    reach = reaches[reaches > 0].min(initial=np.inf) if by_column else reaches.max() or np.inf
    if reach < _SMALLEST:
        raise InputError(
            f"the features differ by only {reach:g}, whose square underflows; rescale them"
        )
    deviations = centred.std(axis=0)
    overall = float(np.sqrt(np.mean(deviations**2))) or 1.0
    if by_column:
        return np.where(deviations > 0, deviations, overall)
    # A power of two, so that scaling rounds nothing.
    return np.full(len(deviations), 2.0 ** np.round(np.log2(overall)))
