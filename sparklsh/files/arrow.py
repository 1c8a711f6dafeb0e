"""Files that PyArrow reads on the executors: Arrow IPC, and Parquet of types that Spark lacks."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow import fs
from pyarrow import types as at
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from sparklsh.engine.shipping import Parcel
from sparklsh.engine.store.filesystem import ArrowFiles
from sparklsh.errors import InputError

Piece = Callable[[], Iterable[pa.RecordBatch]]  # what one task reads

_BATCH_ROWS = 2048  # a few MiB of embeddings
_WIDER = {
    pa.float16(): pa.float32(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20),
    pa.date64(): pa.date32(),
    pa.null(): pa.string(),
    pa.large_string(): pa.string(),
    pa.string_view(): pa.string(),
    pa.large_binary(): pa.binary(),
    pa.binary_view(): pa.binary(),
}


def read_parquet(spark: SparkSession, paths: list[str], folder: str | None) -> DataFrame:
    """One task a row group. Below a `folder`, date=... folders become columns."""
    system, located = _located(paths)
    base = ArrowFiles().locate(folder)[1] if folder else None
    dataset = ds.dataset(
        located, filesystem=system, partitioning="hive" if base else None, partition_base_dir=base
    )
    files = list(dataset.get_fragments())
    schemas = [dataset.schema, *(file.physical_schema for file in files)]
    saved = pa.unify_schemas(schemas, promote_options="permissive")
    groups = [group for file in files for group in file.split_by_row_group()]
    return _frame(spark, [partial(_group_batches, group, saved) for group in groups], saved)


def read_ipc(spark: SparkSession, paths: list[str]) -> DataFrame:
    """One task a file, which may be a stream, as Hugging Face saves them, or a Feather file."""
    system, located = _located(paths)
    schemas = []
    for path in located:
        try:
            with system.open_input_file(path) as file:
                schemas.append(_ipc_reader(file).schema.remove_metadata())
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{path} is not an Arrow file: {error}") from None
        if schemas[-1] != schemas[0]:
            raise InputError(f"the files differ in their columns: {located[0]}, and {path}")
    return _frame(spark, [partial(_ipc_batches, system, path) for path in located], schemas[0])


def _located(paths: list[str]) -> tuple[fs.FileSystem, list[str]]:
    return ArrowFiles().locate(paths[0])[0], [ArrowFiles().locate(path)[1] for path in paths]


def _group_batches(group: ds.Fragment, saved: pa.Schema) -> Iterable[pa.RecordBatch]:
    return group.to_batches(schema=saved, batch_size=_BATCH_ROWS)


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


def _frame(spark: SparkSession, pieces: list[Piece], saved: pa.Schema) -> DataFrame:
    wanted = pa.schema([(field.name, _for_spark(field.type)) for field in saved])
    numbers = spark.range(0, len(pieces), 1, max(1, len(pieces)))
    schema = from_arrow_schema(wanted, prefer_timestamp_ntz=True)
    return numbers.mapInArrow(partial(_read, Parcel(spark, pieces), wanted), schema)


def _for_spark(kind: pa.DataType) -> pa.DataType:
    """The nearest type that Spark has. Only nanoseconds are lost on the way."""
    if isinstance(kind, pa.BaseExtensionType):
        return _for_spark(kind.storage_type)
    if at.is_dictionary(kind):
        return _for_spark(kind.value_type)
    if at.is_map(kind):
        return pa.map_(_for_spark(kind.key_type), _for_spark(kind.item_type))
    if at.is_list(kind) or at.is_large_list(kind) or at.is_fixed_size_list(kind):
        return pa.list_(_for_spark(kind.value_type))
    if at.is_struct(kind):
        return pa.struct([(field.name, _for_spark(field.type)) for field in kind])
    if at.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if at.is_duration(kind):
        return pa.duration("us")
    if at.is_time(kind):
        return pa.string()
    if at.is_fixed_size_binary(kind):
        return pa.binary()
    return _WIDER.get(kind, kind)


def _read(
    pieces: Callable[[], list[Piece]], wanted: pa.Schema, numbers: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for number in (number for batch in numbers for number in batch[0].to_pylist()):
        for batch in pieces()[number]():
            yield batch.cast(wanted, safe=False)
