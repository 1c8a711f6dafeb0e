"""Moves Arrow tables and bytes between the driver, DataFrames and any of Spark's file systems.

All of it can go through DataFrames, so it also works on Connect, and on stores that only Java
reaches.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructType

from sparklsh.arrays import spans
from sparklsh.saved.archive import CHUNK_TABLE, from_chunks
from sparklsh.saved.folders import UnreachableError
from sparklsh.saved.migrations.format4 import PREPARATION_FILE
from sparklsh.saved.models import ModelFolder
from sparklsh.spark.broadcast import Broadcast, broadcasting
from sparklsh.spark.filesystem import file_system
from sparklsh.spark.records import Records
from sparklsh.spark.session import collect_budget, is_connect, small_batches

_MOST_READINGS = 8  # of one frame; with more, it is quicker to keep it on disk and fetch that
_CHUNK_BYTES = 256 << 10  # the size of one binary value in a DataFrame
_FILE_BYTES = 64 << 20  # one task writes this much, which is well within a message of Connect's
_DIRECT_BYTES = 2 << 20  # the driver writes no more than this itself: its link to Java is slow


@dataclass
class SparkFolder(ModelFolder):
    """Reads a saved model through DataFrames."""

    spark: SparkSession
    path: str

    def text(self, name: str) -> str | None:
        spark, path = self.spark, f"{self.path}/{name}"
        # Most models lack this file, and Spark would log a stack trace for it.
        if name == PREPARATION_FILE and not (is_connect(spark) or file_system(spark).exists(path)):
            return None
        with suppress(UnreachableError):  # a Connect server may not say where its paths begin
            file_system(spark).require_visible(path)
        try:
            row = spark.read.text(path, wholetext=True).first()
        except AnalysisException:
            return None
        return row[0] if row else None

    def tables(self, name: str, columns: str) -> Iterator[pa.Table]:
        return fetch_tables(self.spark.read.schema(columns).parquet(f"{self.path}/{name}"))


def to_frame(spark: SparkSession, table: pa.Table, schema: StructType | str) -> DataFrame:
    """Send a table as a few binary values, since Spark 3.5 would convert it cell by cell."""
    if table.nbytes < _CHUNK_BYTES and not spark.version.startswith("3."):
        return spark.createDataFrame(table, schema).coalesce(1)

    def expand(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for chunk in batch["chunk"]:
                yield from pa.ipc.open_stream(chunk.as_buffer())

    chunks = [(chunk,) for chunk in _serialised(table, _CHUNK_BYTES)]
    frame = spark.createDataFrame(chunks, "chunk binary").coalesce(1 + table.nbytes // _FILE_BYTES)
    return frame.mapInArrow(expand, schema)


def to_table(frame: DataFrame, in_one_job: bool = False) -> pa.Table:
    """Collect a DataFrame. Ask for one job only if it is known to be within `result_budget`."""
    if in_one_job and hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    tables = list(fetch_tables(frame))
    return pa.concat_tables(tables) if tables else to_arrow_schema(frame.schema).empty_table()


def collect_by_key(frame: DataFrame, key: str, most_bytes: float) -> list[pa.RecordBatch]:
    """Collect a large frame in any order. Each job takes the rows of some hashes of its keys.

    No row passes through a Python worker or a disk, which repays a few readings of the frame.
    """
    jobs = max(1, math.ceil(most_bytes / collect_budget(frame.sparkSession)))
    if jobs > _MOST_READINGS or not hasattr(type(frame), "toArrow"):
        return to_table(frame).to_batches()
    parts = (frame.where(sf.pmod(sf.xxhash64(key), jobs) == job) for job in range(jobs))
    with small_batches(frame.sparkSession):
        return [batch for part in parts for batch in part.toArrow().to_batches()]


def fetch_tables(frame: DataFrame) -> Iterator[pa.Table]:
    """Yield a DataFrame in order, in as many jobs as spark.driver.maxResultSize calls for."""

    def chunks(batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
        for batch in batches:
            yield from _serialised(pa.Table.from_batches([batch]), _CHUNK_BYTES)

    for record in Records(frame, raw=True).fetch(chunks):
        yield pa.ipc.open_stream(pa.py_buffer(record)).read_all()


def _serialised(table: pa.Table, size: int) -> Iterator[bytes]:
    """Cut a table into Arrow streams of about `size` bytes."""
    for batch in table.to_batches(max(1, size * len(table) // max(1, table.nbytes))):
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        yield sink.getvalue().to_pybytes()


def write_table(spark: SparkSession, path: str, table: pa.Table, schema: StructType | str) -> None:
    """Write or replace a folder of Parquet files."""
    if table.nbytes > _DIRECT_BYTES or is_connect(spark):
        _write_in_tasks(spark, path, table, schema)
        return
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, store_schema=False)
    _write_directly(spark, path, "part-00000.snappy.parquet", sink.getvalue().to_pybytes())


def write_line(spark: SparkSession, path: str, text: str) -> None:
    """Write a folder of text that has this one line."""
    if len(text) > _DIRECT_BYTES or is_connect(spark):
        spark.createDataFrame([(text,)], "value string").coalesce(1).write.text(path)
    else:
        _write_directly(spark, path, "part-00000.txt", f"{text}\n".encode())


def write_bytes(spark: SparkSession, path: str, data: bytes | memoryview) -> None:
    """Write an archive as a table of numbered chunks."""
    view = memoryview(data)
    chunks = pa.chunked_array([_chunks(view[part]) for part in spans(len(view), _FILE_BYTES)])
    table = pa.table({"number": pa.array(range(len(chunks)), pa.int32()), "chunk": chunks})
    write_table(spark, path, table, CHUNK_TABLE)


def read_bytes(spark: SparkSession, path: str) -> bytes:
    """Read what `write_bytes` wrote."""
    return from_chunks(fetch_tables(spark.read.schema(CHUNK_TABLE).parquet(path)))


def _chunks(data: memoryview) -> pa.Array:
    """Cut the data into binary values, without copying it."""
    offsets = np.append(np.arange(0, len(data), _CHUNK_BYTES), len(data)).astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


def _write_directly(spark: SparkSession, folder: str, name: str, data: bytes) -> None:
    """Lay the folder out as Spark would, without the cost of a job."""
    files = file_system(spark)
    files.delete(folder)
    files.write_bytes(f"{folder}/{name}", data)
    files.write_bytes(f"{folder}/_SUCCESS", b"")


def _write_in_tasks(
    spark: SparkSession, path: str, table: pa.Table, schema: StructType | str
) -> None:
    """Give each task a broadcast of its own part of the table, which it writes as one file."""
    rows_each = _FILE_BYTES * len(table) // max(1, table.nbytes)
    parts = list(spans(len(table), rows_each)) or [slice(0)]
    parts_each = 1 if is_connect(spark) else len(parts)  # Connect's message must hold a job's parts
    for job in spans(len(parts), parts_each):
        with ExitStack() as cleanup:
            frames = []
            for part in parts[job]:
                streams = _serialised(table[part], _DIRECT_BYTES)
                arrays = [np.frombuffer(stream, np.uint8) for stream in streams]
                sent = cleanup.enter_context(broadcasting(spark, arrays))
                frames.append(spark.range(0, 1, 1, 1).mapInArrow(partial(_batches, sent), schema))
            mode = "append" if job.start else "overwrite"
            reduce(type(frames[0]).union, frames).write.mode(mode).parquet(path)


def _batches(sent: Broadcast, one_row: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for _ in one_row:
        for stream in sent():
            yield from pa.ipc.open_stream(pa.py_buffer(stream))
