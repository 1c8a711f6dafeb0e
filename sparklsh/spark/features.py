"""Reads a column of features, whether it holds dense Vectors, sparse Vectors or arrays.

`feature_columns` turns any of them into four plain columns. A task decodes those as a `Batch`, and
`RowCounts` keeps count of which of its rows are valid.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import ArrayType, FloatType, NumericType, StructField, StructType
from scipy import sparse

from sparklsh.arrays import Array, distinct, in_range, ranges, spans
from sparklsh.errors import InputError
from sparklsh.saved.preparation.steps import Preparation, place_of

# These are the reasons for which a row is invalid, as messages give them.
FAULTS = (
    "null or empty",
    "with a null, NaN or infinite value, or one beyond ±1e150",
    "all zeros, which has no cosine distance",
    "with a null, negative or non-finite weight",
)
_EMPTY, _OUT_OF_RANGE, _ALL_ZEROS, _BAD_WEIGHT = range(len(FAULTS))
_VALID = -1


@dataclass(frozen=True)
class FeatureSource:
    """Names a DataFrame's column of features, and the columns that go with it."""

    frame: DataFrame
    column: str
    weight_column: str | None = None
    skip: bool = False  # whether invalid rows are left out, or are an error
    key_column: str | None = None  # binary; it travels with the rows as `Block.keys`
    steps: "Steps | None" = None  # the task that reads the rows takes them through these


def quoted(name: str) -> Column:
    """Return the column of exactly this name, dots and backticks included."""
    return sf.col("`" + name.replace("`", "``") + "`")


class Columned(Protocol):
    """Has named and typed columns, as a DataFrame does."""

    @property
    def schema(self) -> StructType: ...

    @property
    def columns(self) -> list[str]: ...


def find_field(frame: Columned, name: str) -> StructField:
    """Find a column by name, in any case as Spark does, or raise."""
    return frame.schema.fields[place_of(name, frame.columns)]


def find_column(frame: Columned, name: str) -> Column:
    return quoted(find_field(frame, name).name)


def require_absent(frame: Columned, names: list[str]) -> None:
    """Refuse output columns whose names are taken, by the frame or by each other."""
    taken = [name.lower() for name in frame.columns]
    for name in names:
        if name.lower() in taken:
            raise InputError(f"the output column '{name}' already exists; rename or drop it")
        taken.append(name.lower())


def is_vector(column: StructField) -> bool:
    # Not at the top: each new worker would compile all of pyspark.ml, from Spark's zip.
    from pyspark.ml.linalg import VectorUDT

    kind = column.dataType
    if isinstance(kind, ArrayType):
        return isinstance(kind.elementType, NumericType)
    return isinstance(kind, VectorUDT)


def feature_columns(frame: DataFrame, name: str, weight_name: str | None = None) -> list[Column]:
    """Return the columns `values`, `size` (-1 if the row is dense), `indices` and `weight`.

    A null list is slow to send, so it becomes an empty one.
    """
    found = find_field(frame, name)
    if not is_vector(found):
        raise InputError(
            f"column '{name}' must hold Vectors or arrays of numbers, not "
            f"{found.dataType.simpleString()}; VectorAssembler makes one from plain columns"
        )
    values = quoted(found.name)
    size = sf.lit(-1)
    indices = sf.array().cast("array<int>")
    kind = "array<double>"
    if not isinstance(found.dataType, ArrayType):
        parts = sf.unwrap_udt(values)
        values = parts["values"]
        size = sf.coalesce(parts["size"], size)
        indices = sf.coalesce(parts["indices"], indices)
    elif isinstance(found.dataType.elementType, FloatType):
        kind = "array<float>"
    return [
        sf.coalesce(values.cast(kind), sf.array().cast(kind)).alias("values"),
        size.alias("size"),
        indices.alias("indices"),
        _weight_column(frame, weight_name).alias("weight"),
    ]


def _weight_column(frame: DataFrame, name: str | None) -> Column:
    if not name:
        return sf.lit(1.0)
    found = find_field(frame, name)
    if not isinstance(found.dataType, NumericType):
        kind = found.dataType.simpleString()
        raise InputError(f"weight column '{name}' must be numeric, not {kind}")
    return quoted(found.name).cast("double")


def width_column(frame: DataFrame, name: str) -> Column:
    values, size, _, _ = feature_columns(frame, name)
    return sf.when(size >= 0, size).otherwise(sf.size(values))


def require_some_of_width(source: FeatureSource, width: int) -> None:
    """Keep skipping from turning a table of the wrong shape into nothing but skipped rows."""
    frame = source.frame
    if source.skip and not frame.isStreaming:
        widths = frame.select(width_column(frame, source.column).alias("width")).where("width > 0")
        if widths.where(sf.col("width") == width).isEmpty() and (first := widths.first()):
            raise wrong_width(source.column, first[0], width)


def as_vector(values: Column, size: Column | None = None, indices: Column | None = None) -> Column:
    """Make a Vector column, which is sparse if indices are given, and null where the values are."""
    from pyspark.ml.functions import array_to_vector
    from pyspark.ml.linalg import VectorUDT

    if size is None or indices is None:
        return sf.when(values.isNotNull(), array_to_vector(values))
    # JSON is the one way to build a sparse Vector inside the JVM in every supported Spark.
    parts = [
        sf.lit(0).alias("type"),
        size.alias("size"),
        indices.alias("indices"),
        values.alias("values"),
    ]
    text = sf.to_json(sf.struct(sf.struct(*parts).alias("vector")))
    vector = sf.from_json(text, StructType([StructField("vector", VectorUDT())]))["vector"]
    return sf.when(values.isNotNull(), vector)


def list_array(rows: Array, mask: Array | None = None) -> pa.ListArray:
    """Turn (n, d) rows into n Arrow lists, which are null where the (n,) mask is set."""
    offsets = pa.array(np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1])
    return pa.ListArray.from_arrays(
        offsets, rows.reshape(-1), mask=None if mask is None else pa.array(mask)
    )


def _joined_lists(rows: Array) -> pa.ListArray:
    """Turn (n,) arrays into Arrow lists. `pa.array` would take five times as long."""
    ends = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    return pa.ListArray.from_arrays(ends, np.concatenate(rows) if len(rows) else np.empty(0))


@dataclass(frozen=True, eq=False)
class Batch:
    """Holds n rows of `feature_columns` as NumPy arrays. Sparse rows stay sparse."""

    values: Array  # those of all rows, end to end
    starts: Array  # (n + 1,) where each row begins in `values`
    indices: Array  # those of the sparse rows, end to end
    index_starts: Array  # (n + 1,)
    is_sparse: Array  # (n,)
    widths: Array  # (n,)
    weights: Array  # (n,)

    @classmethod
    def decode(cls, columns: list[Any], steps: "Steps | None" = None) -> "Batch":
        """Read the four columns, given as Arrow arrays or pandas Series, and apply any steps."""
        values, *others = columns
        if not isinstance(values, pa.Array):
            values, others = _joined_lists(values.to_numpy()), list(map(pa.array, others))
        sizes, indices, weights = others
        flat = values.flatten()
        if not pa.types.is_floating(flat.type):
            flat = flat.cast(pa.float64())
        sizes = sizes.to_numpy()
        starts = values.offsets.to_numpy().astype(np.int64)
        index_starts = indices.offsets.to_numpy().astype(np.int64)
        batch = cls(
            flat.to_numpy(zero_copy_only=False),
            starts - starts[0],
            indices.flatten().cast(pa.int32()).to_numpy(),
            index_starts - index_starts[0],
            sizes >= 0,
            np.where(sizes >= 0, sizes, np.diff(starts)),
            weights.cast(pa.float64()).to_numpy(zero_copy_only=False),
        )
        return batch._holding(*steps(batch)) if steps else batch

    def _holding(self, picks: Array, rows: Array) -> "Batch":
        """Return a batch that has these (m, d) rows at ascending positions, and empty others."""
        widths = np.zeros_like(self.widths)
        widths[picks] = rows.shape[1]
        starts = np.append(0, np.cumsum(widths))
        values = rows.astype(np.float64, copy=False).reshape(-1)
        no_indices = self.indices[:0], np.zeros_like(starts), np.zeros_like(self.is_sparse)
        return Batch(values, starts, *no_indices, widths, self.weights)

    def faults(self, cosine: bool = False) -> Array:
        """Return (n,) each row's first fault as an index into FAULTS, or -1 if it is valid."""
        faults = np.where(np.isfinite(self.weights) & (self.weights >= 0), _VALID, _BAD_WEIGHT)
        if cosine:
            filled = np.flatnonzero(np.diff(self.starts))
            nonzero = np.zeros(len(faults), bool)
            nonzero[filled] = np.logical_or.reduceat(self.values != 0, self.starts[filled])
            faults[~nonzero] = _ALL_ZEROS
        finite = in_range(self.values)
        if not finite.all():
            rows = np.searchsorted(self.starts, np.flatnonzero(~finite), side="right") - 1
            faults[rows] = _OUT_OF_RANGE
        faults[self.widths == 0] = _EMPTY
        return faults

    def matrix(self, picks: Array, width: int) -> Array | sparse.csr_array:
        """Return the rows of one width at ascending positions, as CSR if any of them is sparse."""
        if not len(picks):
            return sparse.csr_array((0, width))  # so that no work grows with the width
        lengths = self.starts[picks + 1] - self.starts[picks]
        if picks[-1] - picks[0] == len(picks) - 1:  # consecutive rows need no copy
            values = self.values[self.starts[picks[0]] : self.starts[picks[-1] + 1]]
        else:
            values = self.values[ranges(self.starts[picks], lengths)]
        is_sparse = self.is_sparse[picks]
        if not is_sparse.any():
            return values.reshape(len(picks), width)
        columns = ranges(np.zeros_like(lengths), lengths)
        stored = ranges(self.index_starts[picks[is_sparse]], lengths[is_sparse])
        columns[np.repeat(is_sparse, lengths)] = self.indices[stored]
        return sparse.csr_array(
            (values, columns, np.append(0, np.cumsum(lengths))), (len(picks), width)
        )

    def dense(self, picks: Array, width: int, most_values: int) -> Iterator[tuple[Array, Array]]:
        """Yield the picked rows' positions and dense values, a bounded number at a time."""
        for span in spans(len(picks), most_values // width):
            rows = self.matrix(picks[span], width)
            yield picks[span], rows if isinstance(rows, np.ndarray) else rows.toarray()

    def usable(self, column: str, width: int, *, cosine: bool = False, skip: bool = False) -> Array:
        """Find the rows that a model of this width can take. Unless `skip`, others are an error."""
        faults = self.faults(cosine)
        misfits = (faults < 0) & (self.widths != width)
        if not skip and misfits.any():
            raise wrong_width(column, int(self.widths[misfits][0]), width)
        if not skip and (faults >= 0).any():
            problems = _describe(np.bincount(faults[faults >= 0], minlength=len(FAULTS)))
            raise invalid_rows(column, [f"at least {problem}" for problem in problems])
        return np.flatnonzero((faults < 0) & ~misfits)


@dataclass(frozen=True, eq=False)
class Steps:
    """Takes a batch of one column's rows through a preparation's steps."""

    preparation: Preparation
    column: str
    skip: bool

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        """Return the positions and new values of all rows but null ones and skipped misfits."""
        width = self.preparation.width
        fits = batch.widths == width
        misfits = ~fits & (batch.widths > 0)
        if misfits.any() and not self.skip:
            raise wrong_width(self.column, int(batch.widths[misfits][0]), width)
        picks = np.flatnonzero(fits)
        return picks, self.preparation.apply(batch.matrix(picks, width))


@dataclass
class RowCounts:
    """Counts the invalid rows by their fault, and the valid rows by their width."""

    faults: Array = field(default_factory=lambda: np.zeros(len(FAULTS), np.int64))
    widths: Counter[int] = field(default_factory=Counter)

    def add(self, batch: Batch, cosine: bool = False) -> Iterator[tuple[int, Array]]:
        """Count a batch, and yield each width with the positions of its valid rows.

        A row of weight 0 is not counted at all.
        """
        faults = np.where(batch.weights == 0, _VALID, batch.faults(cosine))
        self.faults += np.bincount(faults[faults != _VALID], minlength=len(FAULTS))
        is_valid = (faults == _VALID) & (batch.weights > 0)
        for width in distinct(batch.widths[is_valid]).tolist():
            picks = np.flatnonzero(is_valid & (batch.widths == width))
            self.widths[width] += len(picks)
            yield width, picks

    @classmethod
    def merge(cls, parts: list["RowCounts"]) -> "RowCounts":
        total = cls()
        for part in parts:
            total.faults += part.faults
            total.widths += part.widths
        return total

    @property
    def total(self) -> int:
        return int(self.faults.sum()) + self.widths.total()

    def require_width(self, source: FeatureSource, width: int) -> None:
        """Raise if a model of this width cannot take the rows, or could take none of them."""
        others = sorted(self.widths.keys() - {width})
        if others and not (source.skip and self.widths[width]):
            raise wrong_width(source.column, others[0], width)
        if self.faults.any() and not source.skip:
            raise invalid_rows(source.column, _describe(self.faults))

    def common_width(self, source: FeatureSource) -> tuple[int, int]:
        """Return the width of most valid rows, and their number. Raises if there can be no fit."""
        widths = sorted(self.widths, key=lambda width: (-self.widths[width], width))
        problems = _describe(self.faults, source.weight_column)
        if len(widths) > 1:
            others = count_rows(self.widths.total() - self.widths[widths[0]])
            problems.append(f"{others} of another length than {widths[0]}, such as {widths[1]}")
        if problems and not source.skip:
            raise invalid_rows(source.column, problems)
        if not widths:
            message = f"there are no rows to use in column '{source.column}'"
            if problems:
                message += f": all rows were skipped ({'; '.join(problems)})"
            if source.weight_column:
                message += " (rows of weight 0 do not count)"
            raise InputError(message)
        return widths[0], self.widths[widths[0]]


def count_rows(count: float) -> str:
    return "1 row" if count == 1 else f"{int(count):,} rows"


def _describe(counts: Array, weight_name: str | None = None) -> list[str]:
    reasons = list(FAULTS)
    reasons[_BAD_WEIGHT] += f" in column '{weight_name}'"
    return [f"{count_rows(n)} {reason}" for n, reason in zip(counts, reasons, strict=True) if n]


def invalid_rows(column: str, problems: list[str]) -> InputError:
    return InputError(
        f"column '{column}' has invalid rows: {'; '.join(problems)}. Mend them, or leave them out "
        "with handleInvalid='skip' (--on-invalid skip)"
    )


def wrong_width(column: str, found: int, fitted: int) -> InputError:
    return InputError(
        f"column '{column}' has rows of length {found}, but the model was fitted on length {fitted}"
    )
