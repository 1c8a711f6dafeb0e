"""An index that is broadcast whole. Queries stay where they are, and may be a stream."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import Block
from sparklsh.pairs.neighbours.audit import Request
from sparklsh.pairs.neighbours.lists import NEIGHBOUR_BYTES, Lists
from sparklsh.pairs.neighbours.router import Router
from sparklsh.pairs.neighbours.shard import Effort, Shard
from sparklsh.pairs.routed import Received, RowCells
from sparklsh.saved.schema import REFERENCE_TABLE
from sparklsh.spark import storage
from sparklsh.spark.broadcast import broadcast_once, broadcasting
from sparklsh.spark.features import Batch, FeatureSource
from sparklsh.spark.jobs.neighbours.index import LISTS, Index, QuerySample, saved_batch
from sparklsh.spark.predict import CHUNK_VALUES, with_computed
from sparklsh.spark.records import on_executors
from sparklsh.spark.session import settle_worker, task_slots

_LEAST_TASK_QUERIES = 128  # for fewer, an exact search spends its time reading the reference
_SAVED_VALUES = 1 << 24  # Arrow's lists count their values in 32 bits


class WholeIndex(Index):
    shards = 1

    def __init__(self, router: Router, block: Block, cells: Array) -> None:
        """Hold the reference's rows, which the (n, 2) cells list."""
        keys, in_reference = pa.array(block.keys, pa.large_binary()), np.ones(len(block), bool)
        received = Received(0, block.rows, block.ids, keys, RowCells.of(cells), in_reference)
        self.shard = Shard(router, np.zeros(len(router.cells), np.int32), received)
        self.shard.router = self.router = replace(router, sizes=self.shard.sizes)

    def search(self, spark: SparkSession, rows: Array, count: int, effort: Effort) -> Lists:
        tasks = min(task_slots(spark) or len(rows), math.ceil(len(rows) / _LEAST_TASK_QUERIES))
        parts = list(spans(len(rows), math.ceil(len(rows) / tasks)))
        shard = self._broadcast(spark)
        with broadcasting(spark, rows) as queries:

            def search(number: int) -> Lists:
                found = shard().search(queries()[parts[number]], count, effort, with_cells=True)
                return replace(found, queries=found.queries + parts[number].start)

            size = len(rows) * count * NEIGHBOUR_BYTES
            return Lists.merge(on_executors(spark, search, len(parts), len(parts), size))

    def with_lists(
        self,
        source: FeatureSource,
        name: str,
        request: Request,
        effort: Effort,
        sample: QuerySample | None,
    ) -> DataFrame:
        shard = self._broadcast(source.frame.sparkSession)
        answer = partial(_answer, shard, request, effort, source.column, source.skip)
        return with_computed(source, len(self.router.origin), partial(map, answer), LISTS, name)

    def save_rows(self, spark: SparkSession, path: str) -> None:
        distinct = self.shard.distinct
        cells = np.empty((len(distinct.rows), 2), np.int32)
        cells[distinct.copies] = np.repeat(distinct.cells, np.diff(distinct.starts), axis=0)
        parts = spans(len(cells), _SAVED_VALUES // distinct.rows.shape[1])
        batches = [saved_batch(distinct.rows[p], self.shard.keys[p], cells[p]) for p in parts]
        storage.write_table(spark, path, pa.Table.from_batches(batches), REFERENCE_TABLE)

    def _broadcast(self, spark: SparkSession) -> Callable[[], Shard]:
        return broadcast_once(spark, self, self.shard.laid_out)


def _answer(
    sent: Callable[[], Shard],
    request: Request,
    effort: Effort,
    column: str,
    skip: bool,
    batch: Batch,
) -> pd.DataFrame:
    settle_worker()
    shard = sent()
    width = len(shard.router.origin)
    usable = batch.usable(column, width, cosine=shard.router.cosine, skip=skip)
    ids, distances = (np.full(len(batch.widths), None) for _ in range(2))
    for places, rows in batch.dense(usable, width, CHUNK_VALUES):
        lists = shard.search(rows, request.count, effort).columns(len(rows), request.max_distance)
        ids[places], distances[places] = (each.to_numpy(zero_copy_only=False) for each in lists)
    return pd.DataFrame({"ids": ids, "distances": distances})
