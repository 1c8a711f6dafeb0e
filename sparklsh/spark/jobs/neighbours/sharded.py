"""An index in shards, which the executors keep on their disks.

Each query is shuffled to the shards that hold its cells. Their lists are shuffled by query and
merged, and then joined to the queries' table by a hash of the vector, so queries need no id.
"""

import math
import pickle
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh.arrays import LARGEST_VALUE, Array, order_by, runs, spans
from sparklsh.errors import InputError
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.pairs.neighbours.audit import Request
from sparklsh.pairs.neighbours.lists import NEIGHBOUR_BYTES, Lists
from sparklsh.pairs.neighbours.router import Router
from sparklsh.pairs.neighbours.shard import Effort, Shard
from sparklsh.pairs.routed import (
    RECORD_BYTES,
    RowCells,
    as_records,
    read_record,
    receive,
    routed_blocks,
)
from sparklsh.saved.schema import REFERENCE_TABLE
from sparklsh.search.hashing.content import combine, mix
from sparklsh.spark import reduce
from sparklsh.spark.broadcast import Broadcast
from sparklsh.spark.features import FeatureSource, feature_columns, quoted, width_column
from sparklsh.spark.jobs.neighbours.checksums import CHANGED, Checksums, verified
from sparklsh.spark.jobs.neighbours.index import LISTS, Index, QuerySample, saved_batch
from sparklsh.spark.packing import Packer
from sparklsh.spark.records import Records, Tagged
from sparklsh.spark.session import settle_worker, task_slots

_HASH = np.dtype("S32")  # of a query's vector: 128 bits in hexadecimal, so that no two collide
_LEAST_TASK_QUERIES = 20_000  # fewer do not repay another copy of a shard
_MOST_TASK_QUERIES = 2_000_000  # a worker holds the hashes and cells of all of a task's queries
_MERGED_PAIRS = 1 << 22  # a task merges about so many neighbours
_MERGED_QUERIES = 8192  # and sorts those of so many queries at once, within the cache
_QUERIES_CHANGED = (
    "sparklsh.errors.InputError: the queries' vectors differ each time they are read, so they "
    "cannot be joined to their neighbours. Write the queries out, and search what was written"
)


class ShardedIndex(Index):
    def __init__(self, router: Router, shard_of_cell: Array, addressed: Records) -> None:
        self.shards = int(shard_of_cell[-1]) + 1
        self._shard_of_cell = shard_of_cell
        # The cache outlives the fit, with its lineage in case it is lost.
        self._records = addressed.exchange(self.shards).cached(ExitStack(), StorageLevel.DISK_ONLY)
        count = partial(_count_rows, shard_of_cell)
        found = reduce.aggregate(self._records, count, 16 * len(shard_of_cell))
        if "sizes" not in found:
            raise InputError("the index has no rows")
        sizes = found["sizes"].dense(len(shard_of_cell))[:, 0]
        self.router = replace(router, sizes=sizes.astype(np.int64))
        sums = found["checksums"]
        self._checksums = dict(zip(sums.keys.tolist(), sums.payload.tolist(), strict=True))

    def search(self, spark: SparkSession, rows: Array, count: int, effort: Effort) -> Lists:
        task = partial(self._search(count, effort).of_sample, rows)
        found = reduce.aggregate(self._records, task, len(rows) * count * NEIGHBOUR_BYTES)
        if "lists" not in found:
            raise InputError(CHANGED)
        return found["lists"]

    def with_lists(
        self,
        source: FeatureSource,
        name: str,
        request: Request,
        effort: Effort,
        sample: QuerySample | None,
    ) -> DataFrame:
        assert sample is not None
        frame, spark = source.frame, source.frame.sparkSession
        search = self._search(request.count, effort)
        search = search.sized_for(sample, task_slots(spark) or sample.partitions)
        sent = Broadcast(spark, search)

        columns = feature_columns(frame, source.column)
        queries = Records(frame.select(*columns, _vector_hash(source).alias("hash")), raw=True)
        queries = queries.map(lambda batches: sent().send(batches))
        copies = sf.explode(sf.sequence(sf.lit(0), sf.lit(search.replicas - 1))).alias("copy")
        reference = self._records.frame.select("*", copies).select(
            (sf.col("tag") * search.replicas + sf.col("copy")).alias("tag"), "record"
        )
        together = Records(reference.union(queries.frame)).exchange(self.shards * search.replicas)
        found = together.map(lambda records: sent().answer(records)).exchange(search.mergers)
        merged = found.frame.mapInArrow(partial(_merge, request), f"hash binary, {LISTS}")

        # Spark cannot know the lists' size, and must not try to broadcast them through the driver.
        merged = merged.select(sf.struct("*").alias(name)).hint("merge")
        lists = quoted(name)
        # With the hash as a column, vectors that the user does not select are not shuffled.
        own = f"{name} hash"
        hashed = frame.withColumn(own, _vector_hash(source))
        joined = hashed.join(merged, quoted(own) == lists["hash"], "left").drop(own)
        is_lost = lists.isNull()
        if source.skip:
            is_lost &= _is_valid(source, self.router)
        checked = sf.when(is_lost, sf.raise_error(_QUERIES_CHANGED)).otherwise(lists)
        return joined.withColumn(name, checked)

    def save_rows(self, spark: SparkSession, path: str) -> None:
        own_rows = partial(_own_rows, self._shard_of_cell, self._checksums)
        self._records.frame.mapInArrow(own_rows, REFERENCE_TABLE).write.parquet(path)

    def _search(self, count: int, effort: Effort) -> "_Search":
        return _Search(self.router, self._shard_of_cell, self._checksums, count, effort)


@dataclass(frozen=True, eq=False)
class _Search:
    """Does the executors' part of one search."""

    router: Router
    shard_of_cell: Array
    checksums: dict[int, int]  # by shard
    count: int
    effort: Effort
    replicas: int = 1  # so many tasks each get a copy of a shard, and a share of its queries
    mergers: int = 1  # so many tasks merge the shards' lists

    def sized_for(self, sample: QuerySample, slots: int) -> "_Search":
        """Choose the numbers of tasks, from how many shards the sampled queries visit."""
        shards = int(self.shard_of_cell[-1]) + 1
        visits = sum(len(picks) for _, picks, _ in self._destinations(sample.rows))
        visits = visits * sample.count // max(1, len(sample.rows))
        worthwhile = max(1, visits // _LEAST_TASK_QUERIES)
        tasks = max(min(slots, worthwhile), visits / _MOST_TASK_QUERIES)
        replicas = math.ceil(tasks / shards)
        mergers = max(min(slots, worthwhile), math.ceil(visits * self.count / _MERGED_PAIRS))
        return replace(self, replicas=replicas, mergers=mergers)

    def send(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Tagged]:
        """Address the valid queries to their shards. Equal ones go to the same copy of each."""
        width = len(self.router.origin)
        packer = Packer(self.router.cosine, seed=0, widest=width, only_width=width)
        for block in routed_blocks(packer.read(batches)):
            hashes, firsts = np.unique(np.array(block.keys, _HASH), return_index=True)
            replicas = mix(_as_numbers(hashes)) % np.uint64(self.replicas)
            for replica in np.unique(replicas).tolist():
                some = block.take(firsts[replicas == replica])
                for shard, picks, cells in self._destinations(some.rows):
                    for record in as_records(shard, False, some, picks, cells):
                        yield shard * self.replicas + replica, record

    def answer(self, records: Iterable[Any]) -> Iterator[Tagged]:
        """Search a shard for its queries, and address their lists to the tasks that merge them."""
        for received in receive(verified(self.checksums, records)):
            shard = Shard(self.router, self.shard_of_cell, received)
            places = np.flatnonzero(~received.in_reference)
            hashes = np.array(received.keys.take(places).to_numpy(zero_copy_only=False), _HASH)
            hashes, firsts = np.unique(hashes, return_index=True)
            mergers = (_as_numbers(hashes) % np.uint64(self.mergers)).astype(np.intp)
            order = order_by(mergers)
            for span in spans(len(order), self._batch_size):
                picks = places[firsts[order[span]]]
                probes = received.cells.take(picks)
                lists = shard.search(received.rows[picks], self.count, self.effort, probes)
                yield from _list_records(hashes[order[span]], mergers[order[span]], lists)

    def of_sample(self, rows: Array, records: Iterable[Any]) -> Iterator[Aggregates]:
        for received in receive(verified(self.checksums, records)):
            shard = Shard(self.router, self.shard_of_cell, received)
            yield {"lists": shard.search(rows, self.count, self.effort, with_cells=True)}

    def _destinations(self, rows: Array) -> Iterator[tuple[int, Array, RowCells]]:
        """Yield a shard, the positions of some rows that visit it, and their cells there."""
        for span in spans(len(rows), self._batch_size):
            places = np.arange(span.start, span.stop)
            if self.effort.is_exact:
                no_cells = RowCells.of(np.full((len(places), 0), -1))
                for shard in np.unique(self.shard_of_cell).tolist():
                    yield shard, places, no_cells
                continue
            vectors = self.router.vectors(rows[span])
            probes = self.router.probes(vectors, self.effort.reach, self.count)
            for shard, picks, cells in probes.by_shard(self.shard_of_cell):
                yield shard, places[picks], cells

    @property
    def _batch_size(self) -> int:
        return self.effort.batch_size(self.count, len(self.router.origin))


def _vector_hash(source: FeatureSource) -> Column:
    values, size, indices, _ = feature_columns(source.frame, source.column)
    # The length tells a row with a null apart, which the hash passes over.
    halves = (sf.xxhash64(sf.lit(half), sf.size(values), values, size, indices) for half in (0, 1))
    return sf.concat(*(sf.lpad(sf.hex(half), 16, "0") for half in halves)).cast("binary")


def _as_numbers(hashes: Array) -> Array:
    return combine(hashes.view(np.uint64).reshape(len(hashes), _HASH.itemsize // 8))


def _is_valid(source: FeatureSource, router: Router) -> Column:
    """Judge a row as `Batch.usable` does. Spark works this out only for rows that have no list."""
    values = feature_columns(source.frame, source.column)[0]
    is_valid = width_column(source.frame, source.column) == len(router.origin)
    is_valid &= sf.forall(values, lambda value: sf.abs(value) <= LARGEST_VALUE)
    return is_valid & sf.exists(values, lambda value: value != 0) if router.cosine else is_valid


def _list_records(hashes: Array, mergers: Array, lists: Lists) -> Iterator[Tagged]:
    """Cut the lists of queries, which are sorted by their mergers, into records."""
    starts = np.searchsorted(lists.queries, np.arange(len(hashes) + 1))
    queries_each = RECORD_BYTES * len(hashes) // (lists.nbytes + hashes.nbytes)
    for merger, run in runs(mergers):
        for span in spans(run.stop - run.start, queries_each):
            first, stop = run.start + span.start, run.start + span.stop
            some = lists.take(np.arange(starts[first], starts[stop]))
            some = replace(some, queries=(some.queries - first).astype(np.int32))
            yield merger, pickle.dumps((hashes[first:stop], some), pickle.HIGHEST_PROTOCOL)


def _merge(request: Request, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Merge the lists that the shards found for each of one task's queries."""
    settle_worker()
    parts = [pickle.loads(record.as_buffer()) for batch in batches for record in batch["record"]]
    if not parts:
        return
    hashes, numbers = np.unique(np.concatenate([own for own, _ in parts]), return_inverse=True)
    firsts = np.cumsum([0, *(len(own) for own, _ in parts)])
    renumbered = [
        replace(lists, queries=numbers[first + lists.queries])
        for first, (_, lists) in zip(firsts, parts, strict=False)
    ]
    # A full list from one shard rules out all farther rows, which are most of the others'.
    bars = np.full(len(hashes), np.inf)
    for lists in renumbered:
        np.minimum.at(bars, *lists.last_of_full_lists())
    every = Lists.joined(
        [lists.take(np.flatnonzero(lists.distances <= bars[lists.queries])) for lists in renumbered]
    )
    del parts, renumbered
    step = max(1, min(_MERGED_QUERIES, _MERGED_PAIRS // (8 * request.count)))
    order = order_by(every.queries // step)
    starts = np.append(0, np.cumsum(np.bincount(every.queries // step, None, len(hashes))))
    for number, span in enumerate(spans(len(hashes), step)):
        some = every.take(order[starts[number] : starts[number + 1]])
        some = Lists.merge([replace(some, queries=some.queries - span.start)])
        columns = some.columns(span.stop - span.start, request.max_distance)
        names = ["hash", "ids", "distances"]
        yield pa.record_batch([pa.array(hashes[span], pa.binary()), *columns], names)


def _own_listings(shard_of_cell: Array, records: Iterable[Any]) -> Iterator[tuple[Block, Array]]:
    """Yield a shard's rows and their (n, 2) cells, but for rows whose own cell is elsewhere."""
    for shard, _, block, listed in map(read_record, records):
        cells = listed.cells.reshape(-1, 2)
        own = np.flatnonzero(shard_of_cell[cells[:, 0]] == shard)
        yield block.take(own), cells[own]


def _count_rows(shard_of_cell: Array, records: Iterable[Any]) -> Iterator[Aggregates]:
    sizes = np.zeros((len(shard_of_cell), 1))
    checksums = Checksums()
    for _, cells in _own_listings(shard_of_cell, checksums.adding(records)):
        np.add.at(sizes, cells[:, 0], 1)
    yield {"checksums": checksums.as_table()}
    if sizes.any():
        yield {"sizes": SumsByKey.nonzero_rows(sizes)}


def _own_rows(
    shard_of_cell: Array, checksums: dict[int, int], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    records = (record.as_py() for batch in batches for record in batch["record"])
    for block, cells in _own_listings(shard_of_cell, verified(checksums, records)):
        if len(block):
            yield saved_batch(block.rows, pa.array(block.keys, pa.binary()), cells)
