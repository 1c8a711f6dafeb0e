"""Read .npy and .npz files as a table, with a row for each row of their arrays."""

import io
import logging
import zipfile
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from sparklsh.arrays import Array, spans
from sparklsh.cli.reading.listing import File, contents, each_file
from sparklsh.errors import InputError, without_passwords
from sparklsh.saved.folders import FileSystem
from sparklsh.spark.features import list_array

log = logging.getLogger("sparklsh")

_MOST_BYTES = 1 << 30  # a file is one value to Spark, which must stay under 2 GiB
_BATCH_VALUES = 1 << 18  # a batch of so many doubles takes 2 MiB
_LAYOUT = "name string, kind string"
# The type of a column, by the `_kind` of its array. The letters are NumPy's.
_KINDS = {
    "matrix": pa.list_(pa.float64()),
    "b": pa.bool_(),
    "i": pa.int64(),
    "f": pa.float64(),
    "U": pa.string(),
}


def read_npy(spark: SparkSession, system: FileSystem, files: list[File]) -> DataFrame:
    """Give the columns `row`, `features` or each array of an .npz, and for many files `file`."""
    for file in files:
        if file.size > _MOST_BYTES:
            raise InputError(
                f"{file.path} is over 1 GiB, and one task must hold it; split it, or use Parquet"
            )
    layout = {"features": "matrix"}
    if system.head(files[0].path, 2) == b"PK":
        layout = dict(map(tuple, contents(spark, files[:1]).mapInArrow(_layout, _LAYOUT).collect()))
    if others := [name for name, kind in layout.items() if kind not in _KINDS]:
        log.warning("arrays without an entry for each row are left out: %s", ", ".join(others))
    own = [(name, _KINDS[kind]) for name, kind in layout.items() if kind in _KINDS]
    schema = pa.schema([("file", pa.string()), ("row", pa.int64()), *own])
    frame = contents(spark, files).mapInArrow(partial(_rows, schema), from_arrow_schema(schema))
    return frame if len(files) > 1 else frame.drop("file")


def _arrays(path: str, content: pa.Buffer) -> dict[str, Array]:
    """Load a file's arrays by the names of their columns. At least one is a matrix."""
    try:
        if content[:2].to_pybytes() == b"PK":
            arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
        else:
            arrays = {"features": np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)}
    except (ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a .npy file of numbers: {error}") from None
    if {"data", "format", "shape"} <= set(arrays):
        raise InputError(f"{path} holds a sparse matrix of SciPy's; save it as libsvm")
    if len(arrays) == 1:  # then a plain list of numbers is one feature
        (only,) = arrays.values()
        arrays = {"features": only[:, None] if only.ndim == 1 else only}
    arrays = {f"{n}_array" if n in ("file", "row") else n: _flat(a) for n, a in arrays.items()}
    if len({len(array) for array in arrays.values() if _is_matrix(array)}) != 1:
        found = ", ".join(f"{a.dtype} of shape {a.shape}" for a in arrays.values())
        raise InputError(f"{path} must hold a matrix of numbers, or several as long, not {found}")
    return arrays


def _flat(array: Array) -> Array:
    """Reshape (n, 1, d), which comes of stacking a model's outputs, to (n, d)."""
    if array.ndim > 2 and sum(size > 1 for size in array.shape[1:]) <= 1:
        return array.reshape(len(array), -1)
    return array


def _is_matrix(array: Array) -> bool:
    return array.ndim == 2 and array.dtype.kind in "biuf" and array.size > 0


def _length(arrays: dict[str, Array]) -> int:
    return len(next(filter(_is_matrix, arrays.values())))


def _kind(array: Array, rows: int) -> str:
    if _is_matrix(array):
        return "matrix"
    return array.dtype.kind.replace("u", "i") if array.shape == (rows,) else "other"


def _layout(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for path, content in each_file(batches):
        arrays = _arrays(path, content)
        kinds = [_kind(array, _length(arrays)) for array in arrays.values()]
        yield pa.record_batch({"name": list(arrays), "kind": kinds})


def _rows(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for path, content in each_file(batches):
        arrays = _arrays(path, content)
        count = _length(arrays)
        names = schema.names[2:]  # after `file` and `row`
        for name in names:
            kind = _kind(arrays[name], count) if name in arrays else "none"
            if _KINDS.get(kind) != schema.field(name).type:
                raise InputError(f"{path} lacks the array '{name}' that the first file has")
        width = sum(arrays[name].size for name in names) // count
        for span in spans(count, _BATCH_VALUES // width):
            places = np.arange(span.start, span.stop)
            columns = [_column(arrays[name][span]) for name in names]
            yield pa.record_batch(
                [pa.repeat(without_passwords(path), len(places)), places, *columns], schema.names
            ).cast(schema)


def _column(values: Array) -> pa.Array:
    if values.ndim == 2:
        return list_array(values.astype(np.float64, order="C"))
    return pa.array(values.astype(values.dtype.newbyteorder("=")))
