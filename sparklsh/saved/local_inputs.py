"""Turns a table, a matrix or texts in memory into a model's unprepared features."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.saved.preparation.columns import InputColumn
from sparklsh.saved.preparation.embedder import joined_texts
from sparklsh.saved.preparation.steps import Preparation, place_of
from sparklsh.saved.preparation.stored import EMBEDDING, HASH, vectors_of
from sparklsh.search.hashing.projection import Matrix


@dataclass(frozen=True, eq=False)
class InputReader:
    """Reads rows in whichever container they come."""

    preparation: Preparation
    features_col: str
    is_features_col_set: bool

    def features(self, given: Any) -> Matrix:
        """Return (n, width) features in the input's own units. A missing row is all NaN."""
        if isinstance(given, str | bytes):
            raise InputError("give a list of texts, and not one text")
        if sparse.issparse(given):
            return self._checked(sparse.csr_array(given.reshape(-1, given.shape[-1])))
        if (table := self._as_table(given)) is not None:
            return self._of_table(table)
        values = _as_sequence(given)
        if len(values) and all(isinstance(value, Mapping) for value in values):
            return self._of_table(pd.DataFrame(list(values)))
        if self.preparation.embedder and _holds_texts(values):
            texts = joined_texts([values])
            return vectors_of(self.preparation.embedder, texts, self.preparation.width)
        return self._matrix(values)

    def _as_table(self, given: Any) -> pd.DataFrame | None:
        """Return a table for anything that names its columns, and otherwise None."""
        if isinstance(given, pd.DataFrame):
            return given
        if hasattr(given, "columns") and hasattr(given, "__arrow_c_stream__"):
            return pa.table(given).to_pandas()
        if isinstance(given, np.ndarray) and given.dtype.names:
            return pd.DataFrame(given)
        if isinstance(given, pd.Series) and self._is_one_record(given):
            return pd.DataFrame([given.to_dict()])
        if isinstance(given, Mapping):
            return self._table_of_mapping(given)
        return None

    def _is_one_record(self, series: pd.Series) -> bool:
        """Tell a table's row from its column. Named numbers must never be read by position."""
        names = self.preparation.names
        has_named_numbers = self.preparation.kind == "numbers" and len(names) > 1
        if has_named_numbers and series.index.inferred_type == "string":
            return not any(np.ndim(value) for value in series.iloc[:1])
        return all(name in series.index for name in names)

    def _table_of_mapping(self, given: Mapping) -> pd.DataFrame:
        """Read a mapping of names to columns, or of names to one row's values."""
        names = list(given)
        vectors = self._vector_column(names)
        first = given[names[place_of(vectors or self.preparation.names[0], names)]]
        is_scalar = isinstance(first, str) or not hasattr(first, "__len__")
        is_one_vector = vectors and not is_scalar and _is_flat(_as_sequence(first))
        if is_scalar or is_one_vector:
            return pd.DataFrame([dict(given)])
        columns = {name: list(v) if np.ndim(v[:0]) > 1 else v for name, v in given.items()}
        return pd.DataFrame(columns)

    def _vector_column(self, names: list[Any]) -> str | None:
        return self.preparation.vector_column(names, self.features_col, self.is_features_col_set)

    def _of_table(self, table: pd.DataFrame) -> Matrix:
        preparation = self.preparation
        if vectors := self._vector_column(list(table.columns)):
            return self._stacked(_column(table, vectors))
        if preparation.embedder:
            texts = joined_texts([_column(table, name) for name in preparation.names])
            stored = table.get(EMBEDDING), table.get(HASH)
            return vectors_of(preparation.embedder, texts, preparation.width, *stored)
        return np.column_stack([_numbers(table, column) for column in preparation.columns])

    def _matrix(self, values: Any) -> Matrix:
        if _is_flat(values):
            # A list of numbers is one row; or one column, if the model has only that.
            column = _floats(values)
            return self._checked(column[:, None] if self.preparation.width == 1 else column[None])
        if isinstance(values, np.ndarray) and values.dtype != object:
            return self._checked(_floats(values))
        return self._stacked(values)

    def _stacked(self, vectors: Any) -> Array:
        width = self.preparation.width
        missing = np.full(width, np.nan, np.float32)
        rows = [missing if _is_missing(row) else _floats(row) for row in vectors]
        if odd := {row.shape for row in rows} - {(width,)}:
            raise _wrong_shape(f"a row has the shape {odd.pop()}", width)
        return np.array(rows).reshape(-1, width)

    def _checked(self, rows: Matrix) -> Matrix:
        if rows.ndim != 2 or rows.shape[1] != self.preparation.width:
            raise _wrong_shape(f"the matrix has the shape {rows.shape}", self.preparation.width)
        return rows if rows.dtype == np.float32 else rows.astype(np.float64, copy=False)


def _as_sequence(given: Any) -> Any:
    """Return an array or a list. A generator is read once, whole."""
    if hasattr(given, "toArray"):
        return given.toArray()
    if isinstance(given, np.ma.MaskedArray):
        return given
    if hasattr(given, "__array__"):
        return np.atleast_1d(np.asarray(given))
    try:
        return list(given)
    except TypeError:
        raise InputError(f"give a table, a matrix or a list, and not {given!r}") from None


def _holds_texts(values: Any) -> bool:
    return any(isinstance(value, str) for value in values)


def _is_missing(value: Any) -> bool:
    return value is None or value is pd.NA or (isinstance(value, float) and np.isnan(value))


def _is_flat(values: Any) -> bool:
    """Say whether the values are single cells, and not rows. Those that are None tell nothing."""
    if isinstance(values, np.ndarray) and values.dtype != object:
        return values.ndim == 1 and values.size > 0
    filled = [value for value in values if not _is_missing(value)]
    return bool(filled) and (isinstance(filled[0], str) or not hasattr(filled[0], "__len__"))


def _floats(values: Any) -> Array:
    """Return numbers as floats, with NaN for a masked one."""
    values = values.toArray() if hasattr(values, "toArray") else np.asanyarray(values)
    if values.dtype.kind not in "biufO":
        kind = "text" if values.dtype.kind in "US" else values.dtype
        raise InputError(f"the rows hold {kind}, but the model was fitted on numbers")
    try:
        floats = values if values.dtype == np.float32 else values.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"the rows must hold numbers ({error})") from None
    return np.asarray(np.ma.filled(floats, np.nan))


def _wrong_shape(found: str, width: int) -> InputError:
    return InputError(f"the model takes rows of {width:,} numbers each, but {found}")


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    return table.iloc[:, place_of(name, table.columns)]


def _numbers(table: pd.DataFrame, column: InputColumn) -> Array:
    try:
        values = pa.table(_column(table, column.name).to_frame("cells").reset_index(drop=True))[0]
    except pa.ArrowException as error:
        raise column.wrong_type(f"mixed values ({error})") from None
    return column.numbers(values.combine_chunks())
