"""Turn a reference, or the rows that an index saved, into an index that suits this session."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import SparkSession
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.model.settings import Settings
from sparklsh.pairs.neighbours.router import Router
from sparklsh.pairs.routed import RowCells, as_records, routed_blocks, shards_of_cells
from sparklsh.saved.schema import REFERENCE_TABLE
from sparklsh.search.kernels import compile_meanwhile
from sparklsh.spark.broadcast import Broadcast
from sparklsh.spark.data import Read, SparkData, packed_rows
from sparklsh.spark.filesystem import literal
from sparklsh.spark.jobs.keys import KEY, KeyedTable
from sparklsh.spark.jobs.neighbours.ids import keyed_by_id
from sparklsh.spark.jobs.neighbours.index import Index, Listed, read_saved
from sparklsh.spark.jobs.neighbours.sharded import ShardedIndex
from sparklsh.spark.jobs.neighbours.whole import WholeIndex
from sparklsh.spark.records import Records, Tagged
from sparklsh.spark.session import index_budget, shard_size, small_batches

_ROW_EXTRA_BYTES = 128  # an index holds so much for a row, besides its values, signs and key

Lister = Callable[[Router, Iterable[Any]], Iterator[Listed]]  # reads one partition


@dataclass(frozen=True)
class Built:
    index: Index
    size: int  # about the bytes that it takes in one piece
    rows_skipped: int


def build_index(table: KeyedTable, cosine: bool, seed: int) -> Built:
    """Place cells among the reference's rows, and list each row in two of them."""
    if not table.rows:
        raise InputError("the reference has no rows")
    compile_meanwhile("routing", "neighbours")
    source = keyed_by_id(table)
    key_bytes = source.frame.select(sf.avg(sf.length(KEY))).collect()[0][0]
    with packed_rows(source, Settings(cosine=cosine, seed=seed), in_spark=True) as data:
        assert isinstance(data, SparkData)
        progress.stage("placing cells")
        router, dtype = Router.train(data, cosine, seed)
        # A row is there as floats and as bytes, and twice as signs, four to a byte.
        value_bytes = (dtype.itemsize + 1) * data.census.dimension + router.signs.bits // 2
        size = round(data.census.rows * (value_bytes + key_bytes + _ROW_EXTRA_BYTES))
        progress.stage("listing")
        blocks = data.for_tasks(data.blocks, 1.0)
        index = _index_of(router, size, blocks, partial(_list_rows, data.read))
    table.require_same_ids()
    return Built(index, size, data.census.skipped)


def load_index(spark: SparkSession, path: str, router: Router, size: int) -> Index:
    frame = spark.read.schema(REFERENCE_TABLE).parquet(literal(path))
    with small_batches(spark):
        index = _index_of(router, size, Records(frame, raw=True), read_saved)
    if not np.array_equal(index.router.sizes, router.sizes):
        raise InputError(f"the index at {path} is damaged: it lacks some of its rows")
    return index


def _index_of(router: Router, size: int, source: Records, lister: Lister) -> Index:
    fits = size <= index_budget(source.spark)
    shards = 1 if fits else min(len(router.cells), math.ceil(size / shard_size(source.spark)))
    shard_of_cell = shards_of_cells(router.loads, shards)
    address = partial(_address, Broadcast(source.spark, (router, shard_of_cell)), lister)
    if fits:
        records = source.fetch(lambda part: (record for _, record in address(part)), size)
        return WholeIndex(router, shard_of_cell, records)
    return ShardedIndex(router, shard_of_cell, source.map(address))


def _list_rows(read: Read, router: Router, records: Iterable[Any]) -> Iterator[Listed]:
    compile_meanwhile("routing", "neighbours")
    for block in routed_blocks(read(records)):
        yield block, router.listings(block.rows)


def _address(
    routing: Callable[[], tuple[Router, Array]], lister: Lister, partition: Iterable[Any]
) -> Iterator[Tagged]:
    """Send each row, with both of its cells, to the one or two shards that hold those."""
    router, shard_of_cell = routing()
    for block, cells in lister(router, partition):
        listed = RowCells.of(cells)
        for shard, picks, _ in listed.by_shard(shard_of_cell):
            for record in as_records(shard, True, block, picks, listed.take(picks)):
                yield shard, record
