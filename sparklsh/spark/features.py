"""A features column of any supported type, as flat Arrow arrays and then as NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import ArrayType, FloatType, NumericType, StructField, StructType
from scipy import sparse

from sparklsh.arrays import Array, distinct, in_range, ranges, spans
from sparklsh.errors import InputError
from sparklsh.saved.preparation.steps import place_of

FAULTS = (
    "null or empty",
    "with a null, NaN or infinite value, or one beyond ±1e150",
    "all zeros, which has no cosine distance",
    "with a null, negative or non-finite weight",
)


def quoted(name: str) -> Column:
    """The column of exactly this name, dots and backticks included."""
    return sf.col("`" + name.replace("`", "``") + "`")


class Columned(Protocol):
    @property
    def schema(self) -> StructType: ...

    @property
    def columns(self) -> list[str]: ...


def find_field(frame: Columned, name: str) -> StructField:
    return frame.schema.fields[place_of(name, frame.columns)]


def require_absent(frame: Columned, names: list[str]) -> None:
    taken = [name.lower() for name in frame.columns]
    for name in names:
        if name.lower() in taken:
            raise InputError(f"the output column '{name}' already exists; rename or drop it")
        taken.append(name.lower())


def is_vector(field: StructField) -> bool:
    # Not at the top: each new worker would compile all of pyspark.ml, from Spark's zip.
    from pyspark.ml.linalg import VectorUDT

    kind = field.dataType
    return isinstance(kind, VectorUDT) or (
        isinstance(kind, ArrayType) and isinstance(kind.elementType, NumericType)
    )


def feature_columns(frame: DataFrame, name: str, weight_name: str | None = None) -> list[Column]:
    """Values, size (-1 if dense), indices and weight. Null lists are slow to send, so none is."""
    field = find_field(frame, name)
    if not is_vector(field):
        raise InputError(
            f"column '{name}' must hold Vectors or arrays of numbers, not "
            f"{field.dataType.simpleString()}; VectorAssembler makes one from plain columns"
        )
    values, size, element = quoted(field.name), sf.lit(-1), "double"
    indices = no_indices = sf.array().cast("array<int>")
    if isinstance(field.dataType, ArrayType):
        element = "float" if isinstance(field.dataType.elementType, FloatType) else "double"
    else:
        parts = sf.unwrap_udt(values)
        values, size = parts["values"], sf.coalesce(parts["size"], size)
        indices = sf.coalesce(parts["indices"], no_indices)
    values = sf.coalesce(values.cast(f"array<{element}>"), sf.array().cast(f"array<{element}>"))
    weight = sf.lit(1.0)
    if weight_name:
        field = find_field(frame, weight_name)
        if not isinstance(field.dataType, NumericType):
            raise InputError(
                f"weight column '{weight_name}' must be numeric, not "
                f"{field.dataType.simpleString()}"
            )
        weight = quoted(field.name).cast("double")
    return [
        values.alias("values"),
        size.alias("size"),
        indices.alias("indices"),
        weight.alias("weight"),
    ]


def width_column(frame: DataFrame, name: str) -> Column:
    values, size, _, _ = feature_columns(frame, name)
    return sf.when(size >= 0, size).otherwise(sf.size(values))


def as_vector(values: Column, size: Column | None = None, indices: Column | None = None) -> Column:
    """A Vector column, sparse if indices are given; null where the values are."""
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
    """An Arrow list per row of a matrix; null where the mask is set."""
    offsets = pa.array(np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1])
    return pa.ListArray.from_arrays(
        offsets, rows.reshape(-1), mask=None if mask is None else pa.array(mask)
    )


@dataclass(frozen=True, eq=False)
class Batch:
    """Decoded `feature_columns`. Sparse rows stay sparse until `dense` is asked for some."""

    values: Array
    starts: Array
    indices: Array
    index_starts: Array
    is_sparse: Array
    widths: Array
    weights: Array

    @classmethod
    def decode(cls, columns: list[Any]) -> "Batch":
        """From Arrow arrays or pandas Series."""
        values, sizes, indices, weights = (
            column if isinstance(column, pa.Array) else pa.array(column) for column in columns
        )
        sizes, starts = sizes.to_numpy(), values.offsets.to_numpy().astype(np.int64)
        flat = values.flatten()
        flat = flat if pa.types.is_floating(flat.type) else flat.cast(pa.float64())
        index_starts = indices.offsets.to_numpy().astype(np.int64)
        return cls(
            flat.to_numpy(zero_copy_only=False),
            starts - starts[0],
            indices.flatten().cast(pa.int32()).to_numpy(),
            index_starts - index_starts[0],
            sizes >= 0,
            np.where(sizes >= 0, sizes, np.diff(starts)),
            weights.cast(pa.float64()).to_numpy(zero_copy_only=False),
        )

    def faults(self, cosine: bool = False) -> Array:
        """Each row's first problem as an index into FAULTS, or -1."""
        faults = np.where(np.isfinite(self.weights) & (self.weights >= 0), -1, 3)
        if cosine:
            filled = np.flatnonzero(np.diff(self.starts))
            nonzero = np.zeros(len(faults), bool)
            nonzero[filled] = np.logical_or.reduceat(self.values != 0, self.starts[filled])
            faults[~nonzero] = 2
        finite = in_range(self.values)
        if not finite.all():
            faults[np.searchsorted(self.starts, np.flatnonzero(~finite), side="right") - 1] = 1
        faults[self.widths == 0] = 0
        return faults

    def valid_by_width(
        self, fault_counts: Array, cosine: bool = False
    ) -> Iterator[tuple[int, Array]]:
        """Each width and its valid rows; the others are added to the counts. Weight 0 is absent."""
        faults = np.where(self.weights == 0, -1, self.faults(cosine))
        fault_counts += np.bincount(faults[faults >= 0], minlength=len(FAULTS))
        valid = (faults < 0) & (self.weights > 0)
        for width in distinct(self.widths[valid]).tolist():
            yield width, np.flatnonzero(valid & (self.widths == width))

    def matrix(self, picks: Array, width: int) -> Array | sparse.csr_array:
        """Rows of one width, in ascending order: a dense array, or CSR if any of them is sparse."""
        lengths = self.starts[picks + 1] - self.starts[picks]
        whole_run = picks[-1] - picks[0] == len(picks) - 1
        run = slice(self.starts[picks[0]], self.starts[picks[-1] + 1])
        values = self.values[run if whole_run else ranges(self.starts[picks], lengths)]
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
        """The picked rows' positions and values, a bounded number at a time."""
        for span in spans(len(picks), most_values // width):
            rows = self.matrix(picks[span], width)
            yield picks[span], rows if isinstance(rows, np.ndarray) else rows.toarray()

    def usable(self, column: str, width: int, *, cosine: bool = False, skip: bool = False) -> Array:
        """The positions of the rows that a model of this width can take."""
        faults = self.faults(cosine)
        misfits = (faults < 0) & (self.widths != width)
        if not skip and misfits.any():
            raise wrong_width(column, int(self.widths[misfits][0]), width)
        if not skip and (faults >= 0).any():
            problems = describe_faults(np.bincount(faults[faults >= 0], minlength=len(FAULTS)))
            raise invalid_rows(column, [f"at least {problem}" for problem in problems])
        return np.flatnonzero((faults < 0) & ~misfits)


def count_rows(count: float) -> str:
    return f"{int(count):,} row{'' if count == 1 else 's'}"


def describe_faults(counts: Array, weight_name: str | None = None) -> list[str]:
    suffixes = ["", "", "", f" in column '{weight_name}'"]
    return [
        f"{count_rows(count)} {fault}{suffix}"
        for count, fault, suffix in zip(counts, FAULTS, suffixes, strict=True)
        if count
    ]


def invalid_rows(column: str, problems: list[str]) -> InputError:
    return InputError(
        f"column '{column}' has invalid rows: {'; '.join(problems)}. Mend them, or leave them out "
        "with handleInvalid='skip' (--on-invalid skip)"
    )


def wrong_width(column: str, found: int, fitted: int) -> InputError:
    return InputError(
        f"column '{column}' has rows of length {found}, but the model was fitted on length {fitted}"
    )
