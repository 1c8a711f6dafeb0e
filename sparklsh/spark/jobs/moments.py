"""Sums over a features column that never densify sparse rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from scipy import sparse

from sparklsh.arrays import Array, membership, squared_norms
from sparklsh.errors import InputError, human_bytes
from sparklsh.machine import largest_model_bytes
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey, merge_aggregates
from sparklsh.saved.preparation.logs import Logs
from sparklsh.search.hashing.content import generator
from sparklsh.search.hashing.projection import Matrix
from sparklsh.spark.batches import Batches
from sparklsh.spark.features import Batch, FeatureSource, RowCounts, feature_columns, quoted
from sparklsh.spark.storage import to_table

_SAMPLE_VALUES = 1 << 23  # a sample takes at most 64 MiB of the driver
_SURVEY_BYTES = 1 << 16  # holds a task's counts, and the moments of some thousand columns
_EXACT_PCA_UP_TO = 2048  # the covariance of so many columns takes 32 MiB
_PCA_BYTES = 128 << 20  # every task holds the axes, so they may take no more
_POWER_PASSES = 6  # more no longer change the variance explained

# Takes rows (n, d), weights (n,) and labels (n,), and returns arrays to be summed over all batches.
Summand = Callable[[Matrix, Array, Array], list[Array]]


@dataclass(frozen=True, eq=False)
class Rows:
    """The valid rows of a features column. Each has the label 0, until they are `labelled`."""

    source: FeatureSource
    batches: Batches  # the four `feature_columns`, and the label
    count: int
    width: int
    stored_values: int  # count x width, or fewer if the rows are sparse

    @classmethod
    def of(cls, source: FeatureSource) -> "Rows":
        """Count the rows. An invalid one is an error, unless the source skips those."""
        return cls._surveyed(source, unlabelled(source, is_small=False), False, None)[0]

    @classmethod
    def with_moments(
        cls, source: FeatureSource, batches: Batches, logs: Logs | None
    ) -> tuple["Rows", "ColumnMoments", "ColumnMoments"]:
        """Return the rows, and from the same pass their columns' moments before and after logs."""
        rows, found = cls._surveyed(source, batches, True, logs)
        moments = found[f"moments {rows.width}"]
        return rows, moments, found[f"logged {rows.width}"] if logs else moments

    @classmethod
    def _surveyed(
        cls, source: FeatureSource, batches: Batches, with_moments: bool, logs: Logs | None
    ) -> tuple["Rows", Aggregates]:
        found = batches.aggregate(partial(_survey, with_moments, logs), result_bytes=_SURVEY_BYTES)
        width, count = found.get("counts", RowCounts()).common_width(source)
        return cls(source, batches, count, width, int(found["stored"].sums[0, 0])), found

    def labelled(self, frame: DataFrame, label: str) -> "Rows":
        """Return the same rows, read from a frame that has their labels in the column `label`."""
        source = replace(self.source, frame=frame)
        batches = _batches(source, quoted(label), self.batches.is_on_driver)
        return replace(self, source=source, batches=batches)

    def sample(self, most: int, seed: int) -> tuple[Matrix, Array]:
        """Draw at most so many rows (n, d), the same ones each time, and their labels (n,)."""
        size = max(16, min(most, _SAMPLE_VALUES * self.count // max(1, self.stored_values)))
        data = self.batches.data
        if isinstance(data, pa.Table):
            points, _, labels = _valid(data, self.width)
            picks = generator(seed, "rows").permutation(len(labels))[:size]
            return points[picks], labels[picks]
        valid = data.where(f"if(size >= 0, size, size(`values`)) = {self.width}")
        valid = valid.where("weight > 0 and label is not null")
        chosen = valid.orderBy(sf.xxhash64(sf.lit(seed), "values", "indices")).limit(size)
        points, _, labels = _valid(to_table(chosen), self.width)
        return points, labels

    def _total(self, summand: Summand, result_bytes: int) -> list[Array]:
        if result_bytes > (limit := largest_model_bytes()):
            raise InputError(
                f"sums over {self.width:,} columns need {human_bytes(result_bytes)} of memory, and "
                f"the limit is {human_bytes(limit)}; ask for fewer clusters or dimensions"
            )
        task = partial(_add_up, summand, self.width)
        found = self.batches.aggregate(task, result_bytes=result_bytes)
        return [found[str(place)].sums for place in range(len(found))]

    def centres(self, k: int, cosine: bool = False) -> Array:
        """Return each label's weighted mean (k, d), or under cosine its mean direction."""
        sums, weights = self._total(partial(_label_sums, k, cosine), 8 * k * self.width)
        divisors = np.sqrt(squared_norms(sums))[:, None] if cosine else weights
        return sums / np.where(divisors > 0, divisors, 1)

    def cost(self, centres: Array, cosine: bool = False) -> float:
        """Return the k-means cost of the rows, each at the centre (k, d) of its label."""
        (total,) = self._total(partial(_cost, centres, squared_norms(centres), cosine), 8)
        return float(total[0, 0]) * (0.5 if cosine else 1)  # 1 - cos(x, c) = |x - c|^2 / 2

    def principal_axes(self, count: int, rng: np.random.Generator) -> Array:
        """Return the first axes (d, count): exact ones, or for wide rows by subspace iteration."""
        is_exact = self.width <= _EXACT_PCA_UP_TO
        columns = self.width if is_exact else min(self.width, count + 10)
        if (size := 8 * self.width * columns) > _PCA_BYTES:
            raise InputError(
                f"PCA from {self.width:,} to {count:,} dimensions needs matrices of "
                f"{human_bytes(size)}, and the limit is {human_bytes(_PCA_BYTES)}; use a smaller "
                "dimension, or method 'gaussian'"
            )
        mean = self.centres(1)[0]
        product = np.eye(self.width) if is_exact else rng.standard_normal((self.width, columns))
        for _ in range(1 if is_exact else _POWER_PASSES):
            basis = np.linalg.qr(product)[0]
            (product,) = self._total(partial(_scatter_times, mean, basis), size)
        axes = basis @ np.linalg.eigh(basis.T @ product)[1][:, ::-1][:, :count]
        # An eigenvector's sign is arbitrary, so its largest entry is made positive.
        return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(count)])


def unlabelled(source: FeatureSource, is_small: bool) -> Batches:
    return _batches(source, sf.lit(0), is_small)


def _batches(source: FeatureSource, label: Column, is_small: bool) -> Batches:
    columns = feature_columns(source.frame, source.column, source.weight_column)
    return Batches.of(source.frame.select(*columns, label.alias("label")), is_small)


@dataclass(frozen=True, eq=False)
class ColumnMoments:
    weight: float
    mean: Array  # (d,)
    variance: Array  # (d,)

    @property
    def deviation(self) -> Array:
        return np.sqrt(np.maximum(self.variance, 0))

    @classmethod
    def of(cls, points: Matrix, weights: Array) -> "ColumnMoments":
        shares = weights / weights.sum()
        mean = shares @ points
        if isinstance(points, np.ndarray):
            return cls(weights.sum(), mean, shares @ np.square(points - mean))
        return cls(weights.sum(), mean, shares @ points.power(2) - mean**2)

    @classmethod
    def merge(cls, parts: list["ColumnMoments"]) -> "ColumnMoments":
        weight = sum(part.weight for part in parts)
        mean = sum(part.weight / weight * part.mean for part in parts)
        variance = sum(p.weight / weight * (p.variance + (p.mean - mean) ** 2) for p in parts)
        return cls(weight, np.asarray(mean), np.asarray(variance))


def _survey(with_moments: bool, logs: Logs | None, batches: Iterable[pa.RecordBatch]) -> Aggregates:
    """Count the faults, the valid rows of each width, and the stored values."""
    counts = RowCounts()
    stored = 0
    found: Aggregates = {}
    for arrow_batch in batches:
        batch = Batch.decode(arrow_batch.columns[:4])
        stored += len(batch.values)
        for width, picks in counts.add(batch):
            if not with_moments:
                continue
            points, weights = batch.matrix(picks, width), batch.weights[picks]
            own = {f"moments {width}": ColumnMoments.of(points, weights)}
            if logs:
                own[f"logged {width}"] = ColumnMoments.of(logs(points), weights)
            found = merge_aggregates([found, own])
    return {"counts": counts, "stored": SumsByKey.total(stored)} | found


def _valid(rows: pa.RecordBatch | pa.Table, width: int) -> tuple[Matrix, Array, Array]:
    """Return the valid rows (n, d), their weights (n,) and their labels (n,)."""
    columns = (
        [c.combine_chunks() for c in rows.columns] if isinstance(rows, pa.Table) else rows.columns
    )
    batch = Batch.decode(columns[:4])
    labels = columns[4].fill_null(-1).to_numpy()
    picks = np.flatnonzero(
        (batch.faults() < 0) & (batch.widths == width) & (labels >= 0) & (batch.weights > 0)
    )
    points = batch.matrix(picks, width).astype(np.float64)
    return points, batch.weights[picks], labels[picks]


def _add_up(summand: Summand, width: int, batches: Iterator[pa.RecordBatch]) -> Aggregates:
    totals: list[Array] = []
    for batch in batches:
        points, weights, labels = _valid(batch, width)
        if len(weights):
            parts = [np.atleast_2d(part) for part in summand(points, weights, labels)]
            totals = list(map(np.add, totals, parts)) if totals else parts
    return {
        str(place): SumsByKey(np.arange(len(total)), total) for place, total in enumerate(totals)
    }


def _squared_lengths(points: Matrix) -> Array:
    return squared_norms(points) if isinstance(points, np.ndarray) else points.power(2).sum(axis=1)


def _unit(points: Matrix) -> Matrix:
    count = points.shape[0]
    diagonal = membership(np.arange(count), _squared_lengths(points) ** -0.5, count)
    return diagonal.tocsr() @ points


def _label_sums(k: int, cosine: bool, points: Matrix, weights: Array, labels: Array) -> list[Array]:
    sums = membership(labels, weights, k) @ (_unit(points) if cosine else points)
    return [
        sums.toarray() if sparse.issparse(sums) else sums,
        np.bincount(labels, weights, k)[:, None],
    ]


def _cost(
    centres: Array,
    centre_squares: Array,
    cosine: bool,
    points: Matrix,
    weights: Array,
    labels: Array,
) -> list[Array]:
    points = _unit(points) if cosine else points
    if isinstance(points, np.ndarray):
        return [weights @ squared_norms(points - centres[labels])]
    # |x - c|^2 = |x|^2 - 2 x.c + |c|^2, where x.c takes only the stored values of x
    owners = np.repeat(np.arange(len(labels)), np.diff(points.indptr))
    products = np.bincount(
        owners, points.data * centres[labels[owners], points.indices], len(labels)
    )
    return [
        weights @ np.maximum(_squared_lengths(points) - 2 * products + centre_squares[labels], 0)
    ]


def _scatter_times(
    mean: Array, basis: Array, points: Matrix, weights: Array, _: Array
) -> list[Array]:
    """Return (X - mean)^T (X - mean) basis, as (d, columns). The weights are not used."""
    if isinstance(points, np.ndarray):
        return [(points - mean).T @ ((points - mean) @ basis)]
    along = points @ basis - mean @ basis
    return [points.T @ along - np.outer(mean, along.sum(axis=0))]
