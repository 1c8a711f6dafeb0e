"""`packed_rows` caches a DataFrame as blocks, and `SparkData` runs a fit's passes on them."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.arrays import Array, order_by, runs
from sparklsh.errors import InputError
from sparklsh.model.rows.blocks import BLOCK_BYTES, Block, batched, join_blocks
from sparklsh.model.rows.data import Census, Data, MemoryData, ReadPlan, Task
from sparklsh.model.rows.folds import FOLDS, HashRange, in_whole_folds
from sparklsh.model.rows.rounding import in_bytes, in_floats
from sparklsh.model.rows.sums_by_key import Aggregates
from sparklsh.model.rows_read import CachedShares, kernels_needed
from sparklsh.model.settings import Settings
from sparklsh.search.hashing.content import rehash, salt
from sparklsh.search.kernels import compile_meanwhile
from sparklsh.spark import packing, reduce
from sparklsh.spark.broadcast import unchanging
from sparklsh.spark.distributing import distribute
from sparklsh.spark.features import (
    FeatureSource,
    feature_columns,
    quoted,
    require_some_of_width,
    width_column,
)
from sparklsh.spark.packing import (
    COUNTS_TAG,
    PackedCounts,
    Packer,
    as_records,
    long_blocks,
    read_blocks,
    records_by_fold,
)
from sparklsh.spark.records import Records, Tagged
from sparklsh.spark.session import KEPT, partition_number, small_batches, task_slots

Read = Callable[[Iterable[Any]], Iterator[Block]]  # turns a partition into blocks
Transform = Callable[[Block], Block]

_LEAST_TASK_BYTES = 256 << 10  # fewer rows are not worth a core of their own
# Each task returns the sums of most components, so a pass wants few, large tasks.
_TASK_BYTES = 1 << 30
# Tasks must be smaller on Spark 3.5, which hands Python a whole partition at once; and where the
# cluster's size is unknown, since waiting tasks are what makes it grow.
_SMALL_TASK_BYTES = 128 << 20
_USUAL_WIDTH = 4096  # a k that fits at this width needs no look at the rows before packing


@contextmanager
def packed_rows(
    source: FeatureSource, settings: Settings, level: StorageLevel = KEPT, *, in_spark: bool = False
) -> Iterator[Data]:
    """Check and cache the rows. Everything cached or broadcast is released on the way out.

    A small table comes to the driver, and of a large one a fit may cache only a share. With
    `in_spark`, all rows are cached in Spark just as they are.
    """
    frame = source.frame
    require_batch(frame)
    columns = feature_columns(frame, source.column, source.weight_column)
    if source.key_column:
        columns.append(quoted(source.key_column))
    table = Records(frame.select(*columns), raw=True)
    progress.stage("packing")
    if source.steps:
        require_some_of_width(source, source.steps.preparation.width)
    _refuse_early(source, settings)

    packer = Packer(settings.cosine, settings.seed, settings.widest(), steps=source.steps)
    if not in_spark:
        kernels = kernels_needed(settings)
        compile_meanwhile(*kernels)
        packer = replace(packer, driver_values=packing.DRIVER_VALUES, kernels=kernels)
        if settings.may_round:
            guess = partial(CachedShares.guess, settings, frame.count())
            packer = replace(packer, cached_shares=guess)

    with small_batches(table.spark), ExitStack() as cleanup:

        def pack(packer: Packer) -> tuple[Records, PackedCounts]:
            packed = table.map(packer).cached(cleanup, level)
            found = reduce.gather(packed.between(range(COUNTS_TAG, 0)))
            if not found:
                raise InputError("there are no rows to cluster")
            return packed.between(range(FOLDS)), found["counts"]

        packed, counts = pack(packer)
        width, rows = counts.seen.common_width(source)
        settings.check_size(width, rows if width > settings.widest() else 1)
        packer = replace(packer, only_width=width)
        if len(counts.seen.widths) > 1:  # some partitions may have packed another width
            packed, counts = pack(packer)
        census = counts.census(width)
        if counts.blocks:
            yield MemoryData(counts.whole_table(), settings.seed, census)
        else:
            table = replace(table, partitions=counts.partitions)
            packed = replace(packed, partitions=counts.partitions)
            shares = packer.cached_shares(width)
            if not counts.any_in_bytes:
                shares = replace(shares, exact=shares.rounded)
            yield SparkData(table, packer, packed, shares, census, level, cleanup)


def require_batch(frame: DataFrame) -> None:
    """Refuse a streaming DataFrame, since a fit reads its rows many times."""
    if frame.isStreaming:
        raise InputError(
            "a streaming DataFrame cannot be fitted, since a fit reads its rows many times. Fit on "
            "a batch DataFrame (spark.read), or inside foreachBatch"
        )


def _refuse_early(source: FeatureSource, settings: Settings) -> None:
    """Refuse a k that the driver cannot hold before packing, if the first rows show it."""
    if (settings.k or 1) <= max(1, settings.components_that_fit(_USUAL_WIDTH)):
        return
    frame = source.frame
    rows = frame.select(
        width_column(frame, source.column).alias("width"),
        *feature_columns(frame, source.column, source.weight_column),
    ).where("width > 0 and weight > 0")
    if (first := rows.select("width").first()) is None:
        return
    width = source.steps.preparation.outputs if source.steps else first.width
    fitting = settings.components_that_fit(width)
    if (settings.k or 1) > fitting:
        # Fewer distinct rows than k would lower it.
        hashes = rows.where(sf.col("width") == first.width).select(sf.xxhash64("values", "indices"))
        if hashes.limit(2 * fitting + 2).distinct().count() > fitting:
            settings.check_size(width, settings.k or 1)


class SparkData:
    """Implements `Data` on cached blocks. Rows that the cache lacks are read from the table again.

    `blocks` are the cached records, and `read` turns a partition of them into blocks.
    """

    def __init__(
        self,
        table: Records,
        packer: Packer,
        packed: Records,
        cached_shares: CachedShares,
        census: Census,
        level: StorageLevel,
        cleanup: ExitStack,
    ) -> None:
        self.census = census
        self.blocks = packed
        self.read: Read = read_blocks
        self._spark = packed.spark
        self._table = table
        self._packer = packer
        self._level = level
        self._cleanup = cleanup
        self._bytes = 4 * census.rows * census.dimension
        self._transform: Transform | None = None
        self._cached_shares = cached_shares
        if self._has_few_partitions():
            self.blocks = self._repartitioned(packed).cached(cleanup, level)

    def aggregate(self, task: Task, reading: ReadPlan) -> Aggregates:
        part, read = reading.part, self.read
        if self._cached_shares.covers(part, reading.rounded):
            records = self.for_tasks(self.blocks.between(part.folds), part.share)
        elif self._has_few_partitions():
            share = in_whole_folds(part.high)
            records = self._packed_again(CachedShares(share, share))
        else:
            records = self.for_tasks(self._table, 1.0)
            read = self._packer.read
        run = partial(_run_task, task, read, reading, self._packer.seed, self._transform)
        sent_bytes = reading.result_bytes + part.share * self.census.rows * reading.row_bytes
        return reduce.aggregate(records, run, reading.result_bytes, sent_bytes)

    def distribute(self, work: Callable[[slice], Array], count: int, nanoseconds: float) -> Array:
        return distribute(self._spark, work, count, nanoseconds)

    unchanging = staticmethod(unchanging)

    def set_transform(self, change: Transform) -> None:
        self._transform = change

    def will_read(self, part: HashRange, rounded: bool) -> None:
        if self._cached_shares.covers(part, rounded):
            return
        share = max(in_whole_folds(part.high), self._cached_shares.rounded)
        exact = self._cached_shares.exact if rounded else share
        self._cached_shares = CachedShares(exact, share)
        self.blocks = self._packed_again(self._cached_shares).cached(self._cleanup, self._level)

    def where(self, is_wanted: Callable[[Block], Array], rows: int) -> "SparkData":
        """Return a view of the cache that has only the wanted rows. There are `rows` of them."""
        some = copy(self)
        some.census = replace(self.census, rows=rows, distinct=min(rows, self.census.distinct))
        some.read = partial(_read_wanted, self.read, is_wanted)
        return some

    def uncached(self) -> Records:
        """Return the user's table as `feature_columns`, which outlives the cache."""
        return self.for_tasks(self._table, 1.0)

    def tasks(self, share: float) -> int:
        """Return the number of tasks for a pass over this share of the rows."""
        largest = _SMALL_TASK_BYTES if self._spark.version.startswith("3.") else _TASK_BYTES
        slots, partitions = task_slots(self._spark), self.blocks.partitions or 1
        return task_count(share * self._bytes, slots, partitions, largest)

    def for_tasks(self, records: Records, share: float) -> Records:
        """Merge partitions, without a shuffle, down to the tasks for this share of the rows."""
        return records.coalesce(min(self.tasks(share), records.partitions or 1))

    def _has_few_partitions(self) -> bool:
        """Say whether the user's table has too few partitions to keep the cluster busy."""
        return self.tasks(1.0) >= 2 * (self._table.partitions or 1)

    def _repartitioned(self, packed: Records) -> Records:
        tasks = self.tasks(1.0)
        shuffled = packed.map(partial(_by_partition, tasks)).exchange(tasks)
        return shuffled.map(partial(_by_fold, self._packer.seed))

    def _packed_again(self, shares: CachedShares) -> Records:
        packer = replace(self._packer, cached_shares=lambda _: shares, driver_values=0)
        packed = self._table.map(packer).between(range(FOLDS))
        return self._repartitioned(packed) if self._has_few_partitions() else packed


def task_count(size: float, slots: int | None, partitions: int, largest: int = _TASK_BYTES) -> int:
    """Return the number of tasks for `size` bytes of rows, in whole waves if slots are known."""
    worthwhile = max(1, int(size // _LEAST_TASK_BYTES))
    if slots is None:
        return max(math.ceil(size / _SMALL_TASK_BYTES), min(partitions, worthwhile))
    slots = min(slots, worthwhile)
    return slots * math.ceil(size / largest / slots)


def _run_task(
    task: Task,
    read: Read,
    reading: ReadPlan,
    seed: int,
    transform: Transform | None,
    partition: Iterator[Any],
) -> Iterable[Aggregates]:
    """Give a task the rows that it asked for, in large blocks of floats. This runs on a worker."""
    blocks = reading.part.of(read(partition), seed)
    size = BLOCK_BYTES // 2
    if reading.rounded:  # also round those cached as floats, so that the cache changes no result
        blocks = map(in_bytes, blocks)
        size //= 4
    blocks = map(in_floats, map(join_blocks, batched(blocks, size)))
    return task(map(transform, blocks) if transform else blocks)


def _read_wanted(
    read: Read, is_wanted: Callable[[Block], Array], records: Iterable[Any]
) -> Iterator[Block]:
    for block in read(records):
        if len(picks := np.flatnonzero(is_wanted(block))):
            yield block.take(picks)


def _by_partition(partitions: int, records: Iterable[Any]) -> Iterator[Tagged]:
    """Tag rows with a partition by their hash, since a retried task may get another order."""
    for block in long_blocks(read_blocks(records)):
        hashes = rehash(block.ids, salt("lots", partition_number()))
        targets = (hashes % np.uint64(partitions)).astype(np.intp)
        order = order_by(targets)
        yield from as_records(
            (target, block.take(order[run])) for target, run in runs(targets[order])
        )


def _by_fold(seed: int, records: Iterable[Any]) -> Iterator[Tagged]:
    return records_by_fold(read_blocks(records), seed)
