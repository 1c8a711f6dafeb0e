"""Arrays and bytes on any of Spark's file systems, through DataFrames so that Connect works too."""

from collections.abc import Iterable, Iterator

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from sparklsh.arrays import spans
from sparklsh.engine.session import binary_values, result_budget

_CHUNK_BYTES = 256 << 10
_FILE_BYTES = 64 << 20


def write_bytes(spark: SparkSession, path: str, data: bytes) -> None:
    chunks = [(number, data[span]) for number, span in enumerate(spans(len(data), _CHUNK_BYTES))]
    frame = spark.createDataFrame(chunks, "number int, chunk binary")
    frame.coalesce(1 + len(data) // _FILE_BYTES).write.mode("overwrite").parquet(path)


def read_bytes(spark: SparkSession, path: str) -> bytes:
    table = to_table(spark.read.schema("number int, chunk binary").parquet(path))
    return b"" if table is None else b"".join(table.sort_by("number")["chunk"].to_pylist())


def _serialise(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue().to_pybytes()


def _small_batches(table: pa.Table, size: int) -> list[pa.RecordBatch]:
    return table.to_batches(max(1, size * len(table) // max(1, table.nbytes)))


def to_frame(spark: SparkSession, table: pa.Table, schema: StructType | str) -> DataFrame:
    """Send a table as a few binary values, since Spark 3.5 would convert it cell by cell."""

    def expand(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for chunk in binary_values(batches, "chunk"):
            yield from pa.ipc.open_stream(chunk)

    chunks = [(_serialise(batch),) for batch in _small_batches(table, _CHUNK_BYTES)]
    frame = spark.createDataFrame(chunks, "chunk binary").coalesce(1 + table.nbytes // _FILE_BYTES)
    return frame.mapInArrow(expand, schema)


def to_table(frame: DataFrame) -> pa.Table | None:
    """Collect a DataFrame, in several jobs where spark.driver.maxResultSize is small."""
    budget = result_budget(frame.sparkSession)
    size = int(min(_CHUNK_BYTES, budget / 4))

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for part in _small_batches(pa.Table.from_batches([batch]), size):
                yield pa.RecordBatch.from_pydict({"chunk": [_serialise(part)]})

    chunks = frame.mapInArrow(pack, "chunk binary")
    if budget < 4 * _FILE_BYTES:
        chunks = chunks.repartition(1 + int(chunks.count() * size / budget))
    tables = [
        pa.ipc.open_stream(pa.py_buffer(row[0])).read_all() for row in chunks.toLocalIterator()
    ]
    return pa.concat_tables(tables) if tables else None
