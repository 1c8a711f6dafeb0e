"""Read files with PyArrow on the executors: Arrow IPC, and Parquet that Spark cannot read."""

import re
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

# A piece is what one task reads, and from where. Its function is told which columns are needed.
Piece = tuple[Callable[[list[str]], Iterable[pa.RecordBatch]], File]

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
    pieces = [
        (partial(_group_batches, group), file)
        for file, part in zip(files, parts, strict=True)
        for group in part.split_by_row_group()
    ]
    return _frame(spark, pieces, [part.physical_schema for part in parts], files)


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
    return _frame(spark, pieces, schemas, files), schemas[0]


def _common_schema(files: list[File], schemas: list[pa.Schema], too_fine: set[str]) -> pa.Schema:
    """Give each column a type that Spark has and that holds the values of all files."""
    kinds: dict[str, dict[pa.DataType, str]] = defaultdict(dict)  # with a file of each type
    for file, schema in zip(files, schemas, strict=True):
        for field in schema:
            kind = _for_spark(field.type, pa.null(), as_text=field.name in too_fine)
            kinds[field.name].setdefault(kind, file.path)
    fields = []
    for name, paths in kinds.items():
        try:
            alone = [pa.schema([(name, kind)]) for kind in paths]
            common = pa.unify_schemas(alone, promote_options="permissive").types[0]
            is_too_wide = "decimal256" in str(common)  # only for all the files' decimals at once
            fields.append(pa.field(name, _for_spark(common, pa.string(), is_too_wide)))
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


def _group_batches(group: ds.Fragment, names: list[str]) -> Iterable[pa.RecordBatch]:
    own = {name: ds.field(name) for name in group.physical_schema.names if name in names}
    return group.to_batches(columns=own, batch_size=_BATCH_ROWS)


def _ipc_reader(file: pa.NativeFile) -> pa.RecordBatchReader:
    if file.read_at(6, 0) != b"ARROW1":
        file.seek(0)
        return pa.ipc.open_stream(file)
    whole = pa.ipc.open_file(file)
    batches = map(whole.get_batch, range(whole.num_record_batches))
    return pa.RecordBatchReader.from_batches(whole.schema, batches)


def _ipc_batches(system: fs.FileSystem, path: str, _: list[str]) -> Iterator[pa.RecordBatch]:
    with system.open_input_file(path) as file:
        for batch in _ipc_reader(file):
            yield from pa.Table.from_batches([batch]).to_batches(_BATCH_ROWS)


def _frame(
    spark: SparkSession, pieces: Sequence[Piece], schemas: list[pa.Schema], files: list[File]
) -> DataFrame:
    """Read each piece in a task, and add the files' partition keys as columns."""
    numbers = spark.range(0, len(pieces), 1, max(1, len(pieces)))
    sent = Broadcast(spark, pieces)
    too_fine: set[str] = set()
    if names := list({field.name for saved in schemas for field in saved if _may_be_cut(field)}):
        found = numbers.mapInArrow(partial(_cut_columns, sent, names), "name string")
        too_fine = {row.name for row in found.collect()}
    wanted = _common_schema(files, schemas, too_fine)
    for name in partitions.new_keys(files, wanted.names):
        kind = pa.int64() if partitions.are_integers(files, name) else pa.string()
        wanted = wanted.append(pa.field(name, kind))
    schema = from_arrow_schema(wanted, prefer_timestamp_ntz=True)
    return numbers.mapInArrow(partial(_read, sent, wanted), schema)


def _for_spark(kind: pa.DataType, for_nulls: pa.DataType, as_text: bool = False) -> pa.DataType:
    """Find the nearest type that Spark has. It may cut times and decimals, unless `as_text`."""
    inner = partial(_for_spark, for_nulls=for_nulls, as_text=as_text)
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
    if as_text and (at.is_decimal(kind) or at.is_timestamp(kind) or at.is_duration(kind)):
        return pa.string()
    if at.is_decimal(kind):
        if 0 <= kind.scale <= kind.precision <= _MOST_DIGITS:
            return pa.decimal128(kind.precision, kind.scale)
        return pa.decimal128(_MOST_DIGITS, int(np.clip(kind.scale, 0, _MOST_DIGITS // 2)))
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


def _may_be_cut(field: pa.Field) -> bool:
    """Say whether a column holds nanoseconds or decimals, perhaps within lists or structs."""
    return bool(re.search(r"\[ns\b|decimal", str(field.type)))


def _batches(
    pieces: Sequence[Piece], names: list[str], numbers: Iterable[pa.RecordBatch]
) -> Iterator[tuple[pa.RecordBatch, File]]:
    for number in (number for batch in numbers for number in batch[0].to_pylist()):
        batches, file = pieces[number]
        for batch in batches(names):
            yield batch, file


def _cut_columns(
    pieces: Callable[[], Sequence[Piece]], names: list[str], numbers: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """List those of the named columns in which Spark's nearest type would change a value."""
    cut = set()
    for batch, _ in _batches(pieces(), names, numbers):
        for name in set(names).intersection(batch.schema.names):
            try:
                _cast(batch[name], _for_spark(batch[name].type, pa.null()), safe=True)
            except pa.ArrowInvalid:
                cut.add(name)
    yield pa.record_batch({"name": pa.array(list(cut), pa.string())})


def _read(
    pieces: Callable[[], Sequence[Piece]], wanted: pa.Schema, numbers: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch, file in _batches(pieces(), wanted.names, numbers):
        yield pa.record_batch([_column(batch, field, file) for field in wanted], schema=wanted)


def _column(batch: pa.RecordBatch, field: pa.Field, file: File) -> pa.Array:
    if field.name in batch.schema.names:
        return _cast(batch[field.name], field.type)
    if (key := file.keys.get(field.name)) is not None:
        return pa.repeat(key, len(batch)).cast(field.type)
    return pa.nulls(len(batch), field.type)


def _cast(values: pa.Array, kind: pa.DataType, safe: bool = False) -> pa.Array:
    """Cast an array. PyArrow's own cast of a list view takes its offsets for a list's."""
    if "list_view" not in str(values.type):
        return values.cast(kind, safe=safe)
    if at.is_struct(values.type):
        fields = [_cast(pc.struct_field(values, field.name), field.type, safe) for field in kind]
        return pa.StructArray.from_arrays(fields, fields=list(kind), mask=values.is_null())
    ends = np.append(0, np.cumsum(pc.list_value_length(values).fill_null(0))).astype(np.int32)
    entries = _cast(values.flatten(), kind.value_type, safe)
    return pa.ListArray.from_arrays(ends, entries, mask=values.is_null())
