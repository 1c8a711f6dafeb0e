"""Checking an edge list, and caching it in Spark as the `Graph` that co-clustering reads."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from sparklsh.arrays import Array
from sparklsh.coclustering.graph import Adjacency, GraphTask, adjacency_blocks
from sparklsh.errors import InputError
from sparklsh.model.rows.sums_by_key import Aggregates
from sparklsh.spark import reduce
from sparklsh.spark.broadcast import broadcasting
from sparklsh.spark.features import count_rows, find_field, invalid_rows, quoted
from sparklsh.spark.records import Records, Tagged
from sparklsh.spark.session import is_kept, keep, task_slots
from sparklsh.spark.storage import to_table

_MAX_IDS = 2_000_000  # each takes about 300 bytes on the driver
_PARTITION_EDGES = 4_000_000  # a task sorts so many in memory
_LEAST_PARTITION_EDGES = 50_000  # fewer do not repay a task


@contextmanager
def packed_edges(
    frame: DataFrame, row_column: str, col_column: str, skip: bool
) -> Iterator["SparkGraph"]:
    """Check and cache the edges, and release them on the way out. `skip` leaves out null ids."""
    names = [_id_column(frame, name) for name in (row_column, col_column)]
    if names[0] == names[1]:
        raise InputError(
            f"the row and column ids are both '{row_column}'; name two different columns"
        )
    ends = frame.select(quoted(names[0]).alias("row"), quoted(names[1]).alias("col"))
    with ExitStack() as cleanup:
        # The user may have cached this very plan, and then it is not ours to release.
        if not is_kept(ends):
            keep(ends, cleanup)
        total, *present = ends.select(sf.count("*"), sf.count("row"), sf.count("col")).collect()[0]
        for name, count in zip(names, present, strict=True):
            if count < total and not skip:
                raise invalid_rows(name, [f"{count_rows(total - count)} with a null id"])
        edges = ends.where("row is not null and col is not null")
        estimates = [sf.approx_count_distinct(sf.xxhash64(side), 0.02) for side in edges.columns]
        count, *ids = edges.select(sf.count("*"), *estimates).collect()[0]
        if not count:
            cause = ": all were skipped for a null id" if total else ""
            raise InputError(f"there are no edges to cluster{cause}")
        if sum(ids) > 1.1 * _MAX_IDS:  # an estimate so high needs no exact count
            raise _too_many_ids(sum(ids))
        yield SparkGraph(edges, count, total - count, cleanup)


def _id_column(frame: DataFrame, name: str) -> str:
    field = find_field(frame, name)
    if "map<" in field.dataType.simpleString():
        raise InputError(
            f"column '{field.name}' holds maps, which Spark cannot compare; use to_json on it"
        )
    return field.name


def _too_many_ids(count: int) -> InputError:
    return InputError(
        f"there are about {count:,} distinct row and column ids, and the driver holds at most "
        f"{_MAX_IDS:,}; drop the rarest ones first"
    )


class SparkGraph:
    """Nodes are numbered by a hash of their id, so neither its type nor its order matters."""

    def __init__(self, edges: DataFrame, count: int, skipped: int, cleanup: ExitStack) -> None:
        spark = edges.sparkSession
        tables = [_distinct_ids(edges, side) for side in edges.columns]
        self.skipped = skipped
        self.ids = [table["id"] for table in tables]  # each side's ids, by node number
        self.shape = (len(tables[0]), len(tables[1]))
        if sum(self.shape) > _MAX_IDS:
            raise _too_many_ids(sum(self.shape))
        slots = min(task_slots(spark) or 8, count // _LEAST_PARTITION_EDGES)
        partitions = max(1, slots, math.ceil(count / _PARTITION_EDGES))
        hashes = [table["hash"].to_numpy() for table in tables]
        sent = cleanup.enter_context(broadcasting(spark, hashes))
        hashed = edges.select(*(sf.xxhash64(side).alias(side) for side in edges.columns))
        self._sides = [
            Records(hashed.repartition(partitions, name), partitions, raw=True)
            .map(partial(_pack, sent, side))
            .cached(cleanup)
            for side, name in enumerate(edges.columns)
        ]

    def aggregate(self, side: int, task: GraphTask, result_bytes: int) -> Aggregates:
        return reduce.aggregate(self._sides[side], partial(_on_blocks, task), result_bytes)


def _distinct_ids(edges: DataFrame, side: str) -> pa.Table:
    """Collect one side's ids and their hashes, sorted by hash."""
    ids = edges.select(sf.col(side).alias("id")).distinct()
    table = to_table(ids.withColumn("hash", sf.xxhash64("id")))
    return table.take(np.unique(table["hash"].to_numpy(), return_index=True)[1])


def _pack(
    sent: Callable[[], list[Array]], side: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Tagged]:
    """Turn a partition's pairs of hashes into node numbers, and yield adjacency blocks."""
    hashes = sent()
    parts = [
        [np.searchsorted(hashes[end], batch.column(end).to_numpy()) for end in (side, 1 - side)]
        for batch in batches
    ]
    if parts:
        for block in adjacency_blocks(*map(np.concatenate, zip(*parts, strict=True))):
            yield 0, block.to_bytes()


def _on_blocks(task: GraphTask, records: Iterator[Any]) -> list[Aggregates]:
    return [task(map(Adjacency.from_bytes, records))]
