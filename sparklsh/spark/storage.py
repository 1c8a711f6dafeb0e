"""Arrays and bytes on any of Spark's file systems, through DataFrames so that Connect works too."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from sparklsh.arrays import spans
from sparklsh.saved.models import joined_chunks
from sparklsh.spark.broadcast import Broadcast, broadcasting
from sparklsh.spark.filesystem import file_system
from sparklsh.spark.records import Records
from sparklsh.spark.session import binary_values, is_connect

_CHUNK_BYTES = 256 << 10  # of one binary value
_FILE_BYTES = 64 << 20  # of one task's part; well within a message of Connect's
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
        _write_in_tasks(spark, path, table, schema)
        return
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, store_schema=False)
    _write_small(spark, path, "part-00000.snappy.parquet", sink.getvalue().to_pybytes())


def _write_in_tasks(
    spark: SparkSession, path: str, table: pa.Table, schema: StructType | str
) -> None:
    """Each task gets its own part alone. All go in one job, except where they fill its message."""
    parts = list(spans(len(table), _FILE_BYTES * len(table) // max(1, table.nbytes))) or [slice(0)]
    for job in spans(len(parts), 1 if is_connect(spark) else len(parts)):
        with ExitStack() as cleanup:
            frames = []
            for span in parts[job]:
                batches = _small_batches(table[span], _DIRECT_BYTES)
                streams = [np.frombuffer(_serialise(batch), np.uint8) for batch in batches]
                handle = cleanup.enter_context(broadcasting(spark, streams))
                frames.append(spark.range(0, 1, 1, 1).mapInArrow(partial(_opened, handle), schema))
            mode = "append" if job.start else "overwrite"
            reduce(type(frames[0]).union, frames).write.mode(mode).parquet(path)


def _opened(handle: Broadcast, numbers: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for _ in numbers:
        for stream in handle():
            yield from pa.ipc.open_stream(pa.py_buffer(stream))


def write_line(spark: SparkSession, path: str, text: str) -> None:
    if len(text) > _DIRECT_BYTES or is_connect(spark):
        spark.createDataFrame([(text,)], "value string").coalesce(1).write.text(path)
    else:
        _write_small(spark, path, "part-00000.txt", f"{text}\n".encode())


def write_bytes(spark: SparkSession, path: str, data: bytes | memoryview) -> None:
    chunks = pa.chunked_array([_in_chunks(data, part) for part in spans(len(data), _FILE_BYTES)])
    table = pa.table({"number": pa.array(range(len(chunks)), pa.int32()), "chunk": chunks})
    write_table(spark, path, table, _BYTES_SCHEMA)


def _in_chunks(data: bytes | memoryview, part: slice) -> pa.Array:
    """Binary values that point into the data."""
    size = part.stop - part.start
    offsets = np.append(np.arange(0, size, _CHUNK_BYTES), size).astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(memoryview(data)[part])]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


def read_bytes(spark: SparkSession, path: str) -> bytes:
    table = to_table(spark.read.schema(_BYTES_SCHEMA).parquet(path))
    return b"" if table is None else joined_chunks(table)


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
    tables = list(fetch_tables(frame))
    return pa.concat_tables(tables) if tables else None


def fetch_tables(frame: DataFrame) -> Iterator[pa.Table]:
    """The same, a little at a time."""

    def serialised(batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
        for batch in batches:
            yield from map(_serialise, _small_batches(pa.Table.from_batches([batch]), _CHUNK_BYTES))

    for record in Records(frame, raw=True).fetch(serialised):
        yield pa.ipc.open_stream(pa.py_buffer(record)).read_all()
