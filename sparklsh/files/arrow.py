"""Parquet with float16 values, which Spark cannot read. PyArrow on the executors does."""

from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa
import pyarrow.dataset as ds
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from sparklsh.engine.store.filesystem import ArrowFiles

_BATCH_ROWS = 2048  # a few MiB of embeddings


def read_halves(spark: SparkSession, paths: list[str], folder: str | None) -> DataFrame:
    """One task a row group. Below a `folder`, date=... folders become columns."""
    system, _ = ArrowFiles().locate(paths[0])
    located = [ArrowFiles().locate(path)[1] for path in paths]
    base = ArrowFiles().locate(folder)[1] if folder else None
    dataset = ds.dataset(
        located, filesystem=system, partitioning="hive" if base else None, partition_base_dir=base
    )
    groups = [group for file in dataset.get_fragments() for group in file.split_by_row_group()]
    schema = pa.schema([(field.name, _widened(field.type)) for field in dataset.schema])
    numbers = spark.range(0, len(groups), 1, max(1, len(groups)))
    return numbers.mapInArrow(
        partial(_read, groups, dataset.schema, schema), from_arrow_schema(schema)
    )


def _widened(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(_widened(kind.value_type))
    return {pa.float16(): pa.float32(), pa.large_string(): pa.string()}.get(kind, kind)


def _read(
    groups: list[ds.Fragment],
    saved: pa.Schema,
    wanted: pa.Schema,
    numbers: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    for number in (number for batch in numbers for number in batch[0].to_pylist()):
        for batch in groups[number].to_batches(schema=saved, batch_size=_BATCH_ROWS):
            yield batch.cast(wanted)
