"""Arrays and bytes on any of Spark's file systems, through DataFrames so that Connect works too."""

from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from sparklsh.arrays import spans
from sparklsh.engine.session import binary_values, is_connect, result_budget
from sparklsh.engine.store.filesystem import file_system

_CHUNK_BYTES = 256 << 10
_FILE_BYTES = 64 << 20
_DIRECT_BYTES = 2 << 20  # the driver writes no more itself: its link to Java is slow
_BYTES_SCHEMA = "number int, chunk binary"


def _write_small(spark: SparkSession, folder: str, name: str, data: bytes) -> None:
    """As Spark would lay the folder out, without the cost of a job."""
    files = file_system(spark)
    files.delete(folder)
    files.write_bytes(f"{folder}/{name}", data)
    files.write_bytes(f"{folder}/_SUCCESS", b"")


def write_table(spark: SparkSession, path: str, table: pa.Table, schema: StructType | str) -> None:
    if table.nbytes > _DIRECT_BYTES or is_connect(spark):
        # The rows travel inside the tasks, so a large table goes in several jobs.
        for span in spans(len(table), _FILE_BYTES * len(table) // max(1, table.nbytes)):
            mode = "append" if span.start else "overwrite"
            to_frame(spark, table[span], schema).write.mode(mode).parquet(path)
        return
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, store_schema=False)
    _write_small(spark, path, "part-00000.snappy.parquet", sink.getvalue().to_pybytes())


def write_line(spark: SparkSession, path: str, text: str) -> None:
    if len(text) > _DIRECT_BYTES or is_connect(spark):
        spark.createDataFrame([(text,)], "value string").coalesce(1).write.text(path)
    else:
        _write_small(spark, path, "part-00000.txt", f"{text}\n".encode())


def write_bytes(spark: SparkSession, path: str, data: bytes) -> None:
    chunks = pa.array([data[span] for span in spans(len(data), _CHUNK_BYTES)], pa.binary())
    table = pa.table({"number": pa.array(range(len(chunks)), pa.int32()), "chunk": chunks})
    write_table(spark, path, table, _BYTES_SCHEMA)


def read_bytes(spark: SparkSession, path: str) -> bytes:
    table = to_table(spark.read.schema(_BYTES_SCHEMA).parquet(path))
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

    if table.nbytes < _CHUNK_BYTES and not spark.version.startswith("3."):
        return spark.createDataFrame(table, schema).coalesce(1)

    def expand(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for chunk in binary_values(batches, "chunk"):
            yield from pa.ipc.open_stream(chunk)

    chunks = [(_serialise(batch),) for batch in _small_batches(table, _CHUNK_BYTES)]
    frame = spark.createDataFrame(chunks, "chunk binary").coalesce(1 + table.nbytes // _FILE_BYTES)
    return frame.mapInArrow(expand, schema)


def to_table(frame: DataFrame, small: bool = False) -> pa.Table | None:
    """Collect a DataFrame, in several jobs where spark.driver.maxResultSize is small."""
    if small and hasattr(type(frame), "toArrow"):
        return frame.toArrow()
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
