"""Turn a reference, or the rows that an index saved, into an index that suits this session.

A reference that fits a broadcast comes straight to the driver. A larger one stays in Spark.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.model.rows.blocks import Block, join_blocks
from sparklsh.model.rows.data import MemoryData, census_of
from sparklsh.model.settings import Settings
from sparklsh.pairs.neighbours.router import Router
from sparklsh.pairs.routed import RowCells, as_records, routed_blocks, shards_of_cells
from sparklsh.saved.schema import REFERENCE_TABLE
from sparklsh.search.kernels import compile_meanwhile
from sparklsh.search.signs import sign_bits
from sparklsh.spark.broadcast import Broadcast
from sparklsh.spark.data import Read, SparkData, packed_rows
from sparklsh.spark.distributing import wherever_sooner
from sparklsh.spark.features import FeatureSource, RowCounts, feature_columns, width_column
from sparklsh.spark.filesystem import literal
from sparklsh.spark.jobs.keys import KEY, KeyedTable
from sparklsh.spark.jobs.neighbours.ids import keyed_by_id
from sparklsh.spark.jobs.neighbours.index import Index, Listed, read_saved
from sparklsh.spark.jobs.neighbours.sharded import ShardedIndex
from sparklsh.spark.jobs.neighbours.whole import WholeIndex
from sparklsh.spark.packing import Packer
from sparklsh.spark.records import Records, Tagged
from sparklsh.spark.session import index_budget, shard_size, small_batches
from sparklsh.spark.storage import collect_by_key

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
    source, settings = keyed_by_id(table), Settings(cosine=cosine, seed=seed)
    size, is_narrow = _measured(source)
    if size <= index_budget(source.frame.sparkSession):
        built = _build_whole(source, settings, size, is_narrow)
    else:
        built = _build_in_shards(source, settings, size)
    table.require_same_ids()
    if built.index.router.sizes.sum() + built.rows_skipped != table.rows:
        raise InputError(
            "the reference has other rows each time it is read. Write it out, and index what was "
            "written"
        )
    return built


def load_index(spark: SparkSession, path: str, router: Router, size: int) -> Index:
    frame = spark.read.schema(REFERENCE_TABLE).parquet(literal(path))
    index: Index
    if size <= index_budget(spark):
        listed = list(read_saved(router, collect_by_key(frame, "key", size)))
        if not listed:
            raise InputError("the index has no rows")
        blocks, cells = zip(*listed, strict=True)
        index = WholeIndex(router, join_blocks(list(blocks)), np.concatenate(cells))
    else:
        with small_batches(spark):
            index = _in_shards(router, size, Records(frame, raw=True), read_saved)
    if not np.array_equal(index.router.sizes, router.sizes):
        raise InputError(f"the index at {path} is damaged: it lacks some of its rows")
    return index


def _measured(source: FeatureSource) -> tuple[int, bool]:
    """Return about the bytes of the index, and whether float32 holds all of its values."""
    frame = source.frame
    values = feature_columns(frame, source.column)[0]
    rows, width, key_bytes, is_narrow = frame.select(
        sf.count("*"),
        sf.avg(width_column(frame, source.column)),
        sf.avg(sf.length(KEY)),
        sf.bool_and(values == values.cast("array<float>")),
    ).collect()[0]
    # A row is there as floats and as bytes, and twice as signs, four to a byte.
    value_bytes = ((4 if is_narrow else 8) + 1) * width + sign_bits(width) // 2
    return round(rows * (value_bytes + key_bytes + _ROW_EXTRA_BYTES)), is_narrow


def _build_whole(source: FeatureSource, settings: Settings, size: int, is_narrow: bool) -> Built:
    spark = source.frame.sparkSession
    progress.stage("collecting")
    values, *others = feature_columns(source.frame, source.column)
    frame = source.frame.select(values.cast("array<float>") if is_narrow else values, *others, KEY)
    block, skipped = _valid_rows(collect_by_key(frame, KEY, size), source, settings)

    progress.stage("placing cells")
    distribute = partial(wherever_sooner, spark, block.rows[0].nbytes)
    data = MemoryData(block, settings.seed, census_of(block))
    router = Router.train(data, settings.cosine, settings.seed, distribute)
    progress.stage("listing")
    return Built(WholeIndex(router, block, router.listings(block.rows, distribute)), size, skipped)


def _valid_rows(
    batches: list[pa.RecordBatch], source: FeatureSource, settings: Settings
) -> tuple[Block, int]:
    """Check the rows as packing does. Returns the valid ones, and the number of the others."""
    seen = RowCounts()
    packer = Packer(settings.cosine, settings.seed, settings.widest())
    blocks = list(packer.read(batches, seen))
    width, rows = seen.common_width(source)
    settings.check_size(width, 1)
    if len(seen.widths) > 1:  # the first row may have had another width
        blocks = list(replace(packer, only_width=width).read(batches))
    return join_blocks(blocks), seen.total - rows


def _build_in_shards(source: FeatureSource, settings: Settings, size: int) -> Built:
    with packed_rows(source, settings, in_spark=True) as data:
        assert isinstance(data, SparkData)
        progress.stage("placing cells")
        distribute = partial(wherever_sooner, source.frame.sparkSession, 4 * data.census.dimension)
        router = Router.train(data, settings.cosine, settings.seed, distribute)
        progress.stage("listing")
        blocks = data.for_tasks(data.blocks, 1.0)
        index = _in_shards(router, size, blocks, partial(_list_rows, data.read))
    return Built(index, size, data.census.skipped)


def _in_shards(router: Router, size: int, source: Records, lister: Lister) -> ShardedIndex:
    shards = min(len(router.cells), math.ceil(size / shard_size(source.spark)))
    shard_of_cell = shards_of_cells(router.loads, shards)
    address = partial(_address, Broadcast(source.spark, (router, shard_of_cell)), lister)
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
