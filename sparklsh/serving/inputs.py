"""From a matrix, a pandas table or texts to the rows that a model takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.formats.preprocessing import Preprocessing
from sparklsh.hashing.projection import Matrix, Projection
from sparklsh.names import place_of
from sparklsh.texts.embedder import SEPARATOR, Embedder


@dataclass(frozen=True, eq=False)
class Reader:
    """The NumPy twin of what the commands do to a table in Spark."""

    steps: Preprocessing
    projection: Projection | None

    def features(self, given: Any) -> Matrix:
        """(n, width) in the input's own units. A row that is missing is all NaN."""
        embedder = self.steps.embedder_at(None)
        if hasattr(given, "columns"):
            return self._of_table(given, embedder)
        if isinstance(given, str):
            raise InputError("give a list of texts, and not one text")
        if embedder and not sparse.issparse(given) and any(isinstance(v, str) for v in given):
            return self._embedded(embedder, [given])
        return self._matrix(given)

    def prepared(self, rows: Matrix) -> Array:
        """Features after the imputing, scaling and projection that the model was saved with."""
        steps = self.steps
        if not isinstance(rows, np.ndarray) and (steps.mean is not None or not self.projection):
            rows = rows.toarray()
        if steps.medians:
            rows = np.where(np.isfinite(rows), rows, steps.medians)
        if steps.mean is not None:
            rows = (rows - np.array(steps.mean)) / np.array(steps.scale)
        with np.errstate(invalid="ignore"):
            return self.projection(rows) if self.projection else rows

    def _of_table(self, table: Any, embedder: Embedder | None) -> Matrix:
        steps = self.steps
        if steps.embedded in table.columns:
            return self._matrix(table[steps.embedded])
        columns = [_column(table, name) for name in steps.features]
        if embedder:
            return self._embedded(embedder, columns)
        if steps.is_vector:
            return self._matrix(columns[0])
        return np.column_stack(list(map(_numbers, columns)))

    def _matrix(self, given: Any) -> Matrix:
        width = self.steps.width
        if sparse.issparse(given):
            rows = sparse.csr_array(given)
        elif isinstance(given, np.ndarray) and given.dtype != object:
            rows = given
        else:
            missing = np.full(width, np.nan, np.float32)
            vectors = [missing if vector is None else _dense(vector) for vector in given]
            if odd := {np.shape(vector) for vector in vectors} - {(width,)}:
                raise _wrong_shape(f"a row has the shape {odd.pop()}", width)
            rows = np.array(vectors).reshape(-1, width)
        if rows.ndim != 2 or rows.shape[1] != width:
            raise _wrong_shape(f"the matrix has the shape {rows.shape}", width)
        try:
            return rows if rows.dtype == np.float32 else rows.astype(np.float64, copy=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"the rows must hold numbers ({error})") from None

    def _embedded(self, embedder: Embedder, columns: list[Any]) -> Array:
        texts = [SEPARATOR.join(filter(_is_filled, cells)) for cells in zip(*columns, strict=True)]
        rows = np.full((len(texts), self.steps.width), np.nan, np.float32)
        if filled := [place for place, text in enumerate(texts) if text]:
            rows[filled] = embedder.embed([texts[place] for place in filled]).vectors
        return rows


def _wrong_shape(found: str, width: int) -> InputError:
    return InputError(f"the model takes rows of {width:,} numbers each, but {found}")


def _dense(vector: Any) -> Any:
    return vector.toArray() if hasattr(vector, "toArray") else vector


def _is_filled(cell: Any) -> bool:
    if not isinstance(cell, str) and pd.isna(cell) is not True:
        raise InputError(f"the model takes texts, and {cell!r} is none")
    return isinstance(cell, str) and bool(cell.strip())


def _column(table: Any, name: str) -> Any:
    return table[table.columns[place_of(name, table.columns)]]


def _numbers(column: Any) -> Array:
    try:
        return column.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"column '{column.name}' must hold numbers ({error})") from None
