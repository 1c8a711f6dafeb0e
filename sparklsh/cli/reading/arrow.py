"""Read files with PyArrow on the executors: Arrow IPC, and Parquet that Spark cannot read."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from pyarrow import fs
from pyarrow import types as at
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from sparklsh.cli.reading import partitions
from sparklsh.cli.reading.listing import File
from sparklsh.errors import InputError
from sparklsh.saved.folders import ArrowFiles
from sparklsh.spark.broadcast import Broadcast

Piece = tuple[Callable[[], Iterable[pa.RecordBatch]], File]  # what one task reads, and from where

_BATCH_ROWS = 2048  # so many embeddings take a few MiB
_MOST_DIGITS = 38  # Spark's decimals have no more
# Spark lacks the types on the left.
_WIDER = {
    pa.float16(): pa.float32(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20),
    pa.date64(): pa.date32(),
    pa.large_string(): pa.string(),
    pa.string_view(): pa.string(),
    pa.large_binary(): pa.binary(),
    pa.binary_view(): pa.binary(),
}


def read_parquet(spark: SparkSession, files: list[File]) -> DataFrame:
    """Read each row group in a task of its own."""
    system, located = _located([file.path for file in files])
    parts = [ds.ParquetFileFormat().make_fragment(path, system) for path in located]
    saved = _common_schema(files, [part.physical_schema for part in parts])
    pieces = [
        (partial(_group_batches, group), file)
        for file, part in zip(files, parts, strict=True)
        for group in part.split_by_row_group()
    ]
    return _frame(spark, pieces, saved, files)


def read_ipc(spark: SparkSession, files: list[File]) -> tuple[DataFrame, pa.Schema]:
    """Read each Feather file or Arrow stream in a task. Also return the first file's schema."""
    system, located = _located([file.path for file in files])
    schemas = []
    for path in located:
        try:
            with system.open_input_file(path) as source:
                schemas.append(_ipc_reader(source).schema)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{path} is not an Arrow file: {error}") from None
        if set(schemas[-1].names) != set(schemas[0].names):
            raise InputError(f"the files differ in their columns: {located[0]}, and {path}")
    pieces = [
        (partial(_ipc_batches, system, path), file)
        for file, path in zip(files, located, strict=True)
    ]
    return _frame(spark, pieces, _common_schema(files, schemas), files), schemas[0]


def _common_schema(files: list[File], schemas: list[pa.Schema]) -> pa.Schema:
    """Give each column a type that Spark has and that holds the values of all files."""
    kinds: dict[str, dict[pa.DataType, str]] = defaultdict(dict)  # with a file of each type
    for file, schema in zip(files, schemas, strict=True):
        for field in schema:
            kinds[field.name].setdefault(_for_spark(field.type, pa.null()), file.path)
    fields = []
    for name, paths in kinds.items():
        try:
            alone = [pa.schema([(name, kind)]) for kind in paths]
            common = pa.unify_schemas(alone, promote_options="permissive").types[0]
            fields.append(pa.field(name, _for_spark(common, pa.string())))
        except pa.ArrowException:
            found = ", and ".join(f"{kind} in {path}" for kind, path in paths.items())
            raise InputError(f"column '{name}' holds {found}; save it with one type") from None
        try:
            from_arrow_schema(pa.schema(fields[-1:]))
        except TypeError:
            raise InputError(f"column '{name}' holds {common}, which Spark cannot hold") from None
    return pa.schema(fields)


def _located(paths: list[str]) -> tuple[fs.FileSystem, list[str]]:
    systems, located = zip(*map(ArrowFiles().locate, paths), strict=True)
    return systems[0], list(located)


def _group_batches(group: ds.Fragment) -> Iterable[pa.RecordBatch]:
    return group.to_batches(batch_size=_BATCH_ROWS)


def _ipc_reader(file: pa.NativeFile) -> pa.RecordBatchReader:
    if file.read_at(6, 0) != b"ARROW1":
        file.seek(0)
        return pa.ipc.open_stream(file)
    whole = pa.ipc.open_file(file)
    batches = map(whole.get_batch, range(whole.num_record_batches))
    return pa.RecordBatchReader.from_batches(whole.schema, batches)


def _ipc_batches(system: fs.FileSystem, path: str) -> Iterator[pa.RecordBatch]:
    with system.open_input_file(path) as file:
        for batch in _ipc_reader(file):
            yield from pa.Table.from_batches([batch]).to_batches(_BATCH_ROWS)


def _frame(
    spark: SparkSession, pieces: Sequence[Piece], wanted: pa.Schema, files: list[File]
) -> DataFrame:
    """Read each piece in a task, and add the files' partition keys as columns."""
    for name in partitions.new_keys(files, wanted.names):
        kind = pa.int64() if partitions.are_integers(files, name) else pa.string()
        wanted = wanted.append(pa.field(name, kind))
    numbers = spark.range(0, len(pieces), 1, max(1, len(pieces)))
    schema = from_arrow_schema(wanted, prefer_timestamp_ntz=True)
    return numbers.mapInArrow(partial(_read, Broadcast(spark, pieces), wanted), schema)


def _for_spark(kind: pa.DataType, for_nulls: pa.DataType) -> pa.DataType:
    """Find the nearest type that Spark has. Only nanoseconds and digits past 38 are lost."""
    inner = partial(_for_spark, for_nulls=for_nulls)
    if at.is_null(kind):
        return for_nulls
    if isinstance(kind, pa.BaseExtensionType):
        return inner(kind.storage_type)
    if at.is_dictionary(kind):
        return inner(kind.value_type)
    if at.is_map(kind):
        return pa.map_(inner(kind.key_type), inner(kind.item_type))
    if _is_list(kind):
        return pa.list_(inner(kind.value_type))
    if at.is_struct(kind):
        return pa.struct([(field.name, inner(field.type)) for field in kind])
    if at.is_decimal(kind):
        fits = 0 <= kind.scale <= kind.precision <= _MOST_DIGITS
        return pa.decimal128(kind.precision, kind.scale) if fits else pa.float64()
    if at.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if at.is_duration(kind):
        return pa.duration("us")
    if at.is_time(kind):
        return pa.string()
    if at.is_fixed_size_binary(kind):
        return pa.binary()
    return _WIDER.get(kind, kind)


def _is_list(kind: pa.DataType) -> bool:
    plain = at.is_list(kind) or at.is_large_list(kind) or at.is_fixed_size_list(kind)
    return plain or at.is_list_view(kind) or at.is_large_list_view(kind)


def _read(
    pieces: Callable[[], Sequence[Piece]], wanted: pa.Schema, numbers: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for number in (number for batch in numbers for number in batch[0].to_pylist()):
        batches, file = pieces()[number]
        for batch in batches():
            columns = [_column(batch, field, file) for field in wanted]
            yield pa.record_batch(columns, schema=wanted)


def _column(batch: pa.RecordBatch, field: pa.Field, file: File) -> pa.Array:
    if field.name in batch.schema.names:
        return _cast(batch[field.name], field.type)
    if (key := file.keys.get(field.name)) is not None:
        return pa.repeat(key, len(batch)).cast(field.type)
    return pa.nulls(len(batch), field.type)


def _cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast an array. PyArrow's own cast of a list view takes its offsets for a list's."""
    if "list_view" not in str(values.type):
        return values.cast(kind, safe=False)
    if at.is_struct(values.type):
        fields = [_cast(pc.struct_field(values, field.name), field.type) for field in kind]
        return pa.StructArray.from_arrays(fields, fields=list(kind), mask=values.is_null())
    ends = np.append(0, np.cumsum(pc.list_value_length(values).fill_null(0))).astype(np.int32)
    entries = _cast(values.flatten(), kind.value_type)
    return pa.ListArray.from_arrays(ends, entries, mask=values.is_null())
