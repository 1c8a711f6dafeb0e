"""Sums over a features column that never densify sparse rows."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf
from scipy import sparse

from sparklsh.arrays import Array, membership, squared_norms
from sparklsh.errors import InputError, human_bytes
from sparklsh.machine import largest_model_bytes
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.search.hashing.content import generator
from sparklsh.search.hashing.projection import Matrix
from sparklsh.spark.data import Source
from sparklsh.spark.features import FAULTS, Batch, feature_columns, quoted
from sparklsh.spark.packing import Survey
from sparklsh.spark.records import Records
from sparklsh.spark.reduce import aggregate
from sparklsh.spark.storage import to_table

_SAMPLE_VALUES = 1 << 23  # 64 MiB on the driver
_SURVEY_BYTES = 1 << 16  # of a task's counts, and the moments of some thousand columns
_EXACT_PCA_UP_TO = 2048  # columns, whose covariance takes 32 MiB
_PCA_BYTES = 128 << 20  # of the axes, which every task holds
_POWER_PASSES = 6  # more no longer change the variance explained

# Rows, their weights and their labels in; arrays to be summed over all rows out.
Summand = Callable[[Matrix, Array, Array], list[Array]]


@dataclass(frozen=True, eq=False)
class Rows:
    """The valid rows of a source."""

    source: Source
    count: int
    width: int
    stored_values: int
    collected: pa.Table | None = None  # `_columns`, where the caller knows that they are few

    @classmethod
    def of(cls, source: Source, few: bool = False, label: str | None = None) -> "Rows":
        """Raises on invalid rows, unless the source skips them. `few` rows cost just one job."""
        return cls._surveyed(source, few, label, moments=False)[0]

    @classmethod
    def with_moments(cls, source: Source, few: bool) -> tuple["Rows", Array, Array]:
        """And each column's mean and deviation, from the same one pass."""
        rows, aggregates = cls._surveyed(source, few, None, moments=True)
        found = aggregates[f"moments {rows.width}"]
        return rows, found.mean, np.sqrt(np.maximum(found.variance, 0))

    @classmethod
    def _surveyed(
        cls, source: Source, few: bool, label: str | None, moments: bool
    ) -> tuple["Rows", Aggregates]:
        rows = cls(source, 0, 0, 0, to_table(_columns(source, label), small=True) if few else None)
        survey = Survey(rows._aggregate(partial(_count, moments), _SURVEY_BYTES, label))
        width, count = survey.common_width(source.column, source.weight_column, source.skip)
        stored = int(survey.aggregates["stored"].sums[0, 0])
        return replace(rows, count=count, width=width, stored_values=stored), survey.aggregates

    def labelled(self, frame: DataFrame, label: str) -> "Rows":
        """The same rows, from a frame that also has their labels."""
        source = replace(self.source, frame=frame)
        few = self.collected is not None
        return Rows.of(source, few, label) if few else replace(self, source=source)

    def _aggregate(
        self, task: Callable[..., Aggregates], size: int, label: str | None
    ) -> Aggregates:
        if self.collected is not None:
            return task(self.collected.to_batches())
        return aggregate(
            Records(_columns(self.source, label), raw=True), lambda part: [task(part)], size
        )

    def sample(self, most: int, seed: int, label: str | None = None) -> tuple[Matrix, Array]:
        """Rows chosen by a hash of their content, and their labels."""
        size = max(16, min(most, _SAMPLE_VALUES * self.count // max(1, self.stored_values)))
        if self.collected is not None:
            arrays = [column.combine_chunks() for column in self.collected.columns]
            points, _, labels = _valid(arrays, self.width)
            picks = generator(seed, "rows").permutation(len(labels))[:size]
            return points[picks], labels[picks]
        columns = _columns(self.source, label).where(
            f"if(size >= 0, size, size(`values`)) = {self.width}"
        )
        table = to_table(
            columns.where("weight > 0 and label is not null")
            .orderBy(sf.xxhash64(sf.lit(seed), "values", "indices"))
            .limit(size)
        )
        assert table is not None
        points, _, labels = _valid(
            [column.combine_chunks() for column in table.columns], self.width
        )
        return points, labels

    def total(self, summand: Summand, result_bytes: int, label: str | None = None) -> list[Array]:
        if result_bytes > (limit := largest_model_bytes()):
            raise InputError(
                f"sums over {self.width:,} columns need {human_bytes(result_bytes)} of memory, and "
                f"the limit is {human_bytes(limit)}; ask for fewer clusters or dimensions"
            )
        found = self._aggregate(partial(_add_up, summand, self.width), result_bytes, label)
        return [found[str(place)].sums for place in range(len(found))]

    def centres(self, k: int, label: str | None = None, cosine: bool = False) -> Array:
        """(k, d) weighted means by label; under cosine, mean directions."""
        sums, weights = self.total(partial(_label_sums, k, cosine), 8 * k * self.width, label)
        divisors = np.sqrt(squared_norms(sums))[:, None] if cosine else weights
        return sums / np.where(divisors > 0, divisors, 1)

    def cost(self, centres: Array, label: str, cosine: bool = False) -> float:
        (total,) = self.total(partial(_cost, centres, squared_norms(centres), cosine), 8, label)
        return float(total[0, 0]) * (0.5 if cosine else 1)

    def principal_axes(self, count: int, rng: np.random.Generator) -> Array:
        """(d, count): exact for narrow rows, and by subspace iteration for wide ones."""
        mean, exact = self.centres(1)[0], self.width <= _EXACT_PCA_UP_TO
        columns = self.width if exact else min(self.width, count + 10)
        if (size := 8 * self.width * columns) > _PCA_BYTES:
            raise InputError(
                f"PCA from {self.width:,} to {count:,} dimensions needs matrices of "
                f"{human_bytes(size)}, and the "
                f"limit is {human_bytes(_PCA_BYTES)}; use a smaller dimension, or "
                "method 'gaussian'"
            )
        product = np.eye(self.width) if exact else rng.standard_normal((self.width, columns))
        for _ in range(1 if exact else _POWER_PASSES):
            basis = np.linalg.qr(product)[0]
            (product,) = self.total(partial(_scatter_times, mean, basis), size)
        axes = basis @ np.linalg.eigh(basis.T @ product)[1][:, ::-1][:, :count]
        return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(count)])


def _columns(source: Source, label: str | None) -> DataFrame:
    columns = feature_columns(source.frame, source.column, source.weight_column)
    return source.frame.select(*columns, (quoted(label) if label else sf.lit(0)).alias("label"))


@dataclass(frozen=True, eq=False)
class _Moments:
    weight: float
    mean: Array
    variance: Array

    @classmethod
    def of(cls, points: Matrix, weights: Array) -> "_Moments":
        shares = weights / weights.sum()
        mean = shares @ points
        if isinstance(points, np.ndarray):
            return cls(weights.sum(), mean, shares @ np.square(points - mean))
        return cls(weights.sum(), mean, shares @ points.power(2) - mean**2)

    @classmethod
    def merge(cls, parts: list["_Moments"]) -> "_Moments":
        weight = sum(part.weight for part in parts)
        mean = sum(part.weight / weight * part.mean for part in parts)
        variance = sum(p.weight / weight * (p.variance + (p.mean - mean) ** 2) for p in parts)
        return cls(weight, np.asarray(mean), np.asarray(variance))


def _count(moments: bool, batches: Iterable[pa.RecordBatch]) -> Aggregates:
    faults, widths, stored = np.zeros(len(FAULTS)), defaultdict[int, int](int), 0
    found: Aggregates = {}
    for arrow_batch in batches:
        batch = Batch.decode(arrow_batch.columns[:4])
        stored += len(batch.values)
        for width, picks in batch.valid_by_width(faults):
            widths[width] += len(picks)
            if moments:
                own = _Moments.of(batch.matrix(picks, width), batch.weights[picks])
                name = f"moments {width}"
                found[name] = _Moments.merge([found[name], own]) if name in found else own
    return Survey.validity(faults, widths) | {"stored": SumsByKey.total(stored)} | found


def _valid(columns: list[pa.Array], width: int) -> tuple[Matrix, Array, Array]:
    batch, labels = Batch.decode(columns[:4]), columns[4].fill_null(-1).to_numpy()
    picks = np.flatnonzero(
        (batch.faults() < 0) & (batch.widths == width) & (labels >= 0) & (batch.weights > 0)
    )
    points = batch.matrix(picks, width).astype(np.float64) if len(picks) else np.empty((0, width))
    return points, batch.weights[picks], labels[picks]


def _add_up(summand: Summand, width: int, batches: Iterator[pa.RecordBatch]) -> Aggregates:
    totals: list[Array] = []
    for batch in batches:
        points, weights, labels = _valid(batch.columns, width)
        if len(weights):
            parts = [np.atleast_2d(part) for part in summand(points, weights, labels)]
            totals = (
                [total + part for total, part in zip(totals, parts, strict=True)]
                if totals
                else parts
            )
    return {
        str(place): SumsByKey(np.arange(len(total)), total) for place, total in enumerate(totals)
    }


def _lengths(points: Matrix) -> Array:
    return squared_norms(points) if isinstance(points, np.ndarray) else points.power(2).sum(axis=1)


def _unit(points: Matrix) -> Matrix:
    return (
        membership(np.arange(points.shape[0]), _lengths(points) ** -0.5, points.shape[0]).tocsr()
        @ points
    )


def _label_sums(k: int, cosine: bool, points: Matrix, weights: Array, labels: Array) -> list[Array]:
    sums = membership(labels, weights, k) @ (_unit(points) if cosine else points)
    return [
        sums.toarray() if sparse.issparse(sums) else sums,
        np.bincount(labels, weights, k)[:, None],
    ]


def _cost(
    centres: Array,
    centre_lengths: Array,
    cosine: bool,
    points: Matrix,
    weights: Array,
    labels: Array,
) -> list[Array]:
    points = _unit(points) if cosine else points
    if isinstance(points, np.ndarray):
        return [weights @ squared_norms(points - centres[labels])]
    owners = np.repeat(np.arange(len(labels)), np.diff(points.indptr))
    products = np.bincount(
        owners, points.data * centres[labels[owners], points.indices], len(labels)
    )
    return [weights @ np.maximum(_lengths(points) - 2 * products + centre_lengths[labels], 0)]


def _scatter_times(
    mean: Array, basis: Array, points: Matrix, weights: Array, _: Array
) -> list[Array]:
    if isinstance(points, np.ndarray):
        return [(points - mean).T @ ((points - mean) @ basis)]
    along = points @ basis - mean @ basis
    return [points.T @ along - np.outer(mean, along.sum(axis=0))]
