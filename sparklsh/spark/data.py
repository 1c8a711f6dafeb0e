"""A fit's `Data`, as cached blocks in Spark."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from sparklsh import costs, progress
from sparklsh.arrays import Array, order_by, runs, spans
from sparklsh.errors import InputError
from sparklsh.model.rows.blocks import BLOCK_BYTES, Block, batched, join_blocks
from sparklsh.model.rows.data import Census, Data, MemoryData, Reading, Task
from sparklsh.model.rows.folds import FOLDS, Part, in_whole_folds
from sparklsh.model.rows.rounding import in_bytes, in_floats
from sparklsh.model.rows.sums_by_key import Aggregates
from sparklsh.model.rows_read import CachedShares, kernels_needed
from sparklsh.model.settings import Settings
from sparklsh.search.hashing.content import rehash, salt
from sparklsh.search.kernels import compile_meanwhile
from sparklsh.spark import packing, reduce
from sparklsh.spark.broadcast import broadcasting, unchanging
from sparklsh.spark.features import feature_columns, quoted, width_column
from sparklsh.spark.packing import (
    CENSUS_TAG,
    Packer,
    Survey,
    as_records,
    in_folds,
    joined_runs,
    read_blocks,
)
from sparklsh.spark.records import Records, Tagged
from sparklsh.spark.session import KEPT, partition_number, small_batches, task_slots

Read = Callable[[Iterable[Any]], Iterator[Block]]  # from cached records

_LEAST_TASK_BYTES = 256 << 10  # fewer rows are not worth a core of their own
# Each task returns the sums of most components, so a pass wants few, large ones.
_TASK_BYTES = 1 << 30
# But Spark 3.5 hands Python a whole partition at once; and where the cluster's size is unknown,
# waiting tasks are what makes it grow.
_SMALL_TASK_BYTES = 128 << 20
_DISTRIBUTED_PIECES = 64  # a fixed number, so that no result depends on the cluster
_DISTRIBUTED_ITEM_BYTES = 128  # at most, of what such work returns for an item: a few labels
_USUAL_WIDTH = 4096  # a k that fits at this width needs no look at the rows before packing


@dataclass(frozen=True)
class Source:
    """Where a fit's rows are."""

    frame: DataFrame
    column: str
    weight_column: str | None = None
    skip: bool = False
    key_column: str | None = None  # binary, to travel with the rows as `Block.keys`


@dataclass(frozen=True, eq=False)
class _Reader:
    """From records, cached or the user's own, to the blocks that a task gets."""

    read: Read
    reading: Reading
    seed: int
    change: Callable[[Block], Block] | None

    def __call__(self, task: Task, records: Iterator[Any]) -> Iterable[Aggregates]:
        blocks = self.reading.part.of(self.read(records), self.seed)
        size = BLOCK_BYTES // 2
        if self.reading.rounded:
            blocks, size = map(in_bytes, blocks), size // 4
        blocks = map(in_floats, map(join_blocks, batched(blocks, size)))
        return task(map(self.change, blocks) if self.change else blocks)


def _filtered(
    read: Read, is_wanted: Callable[[Block], Array], records: Iterable[Any]
) -> Iterator[Block]:
    for block in read(records):
        if len(picks := np.flatnonzero(is_wanted(block))):
            yield block.take(picks)


def _dealt(partitions: int, records: Iterable[Any]) -> Iterator[Tagged]:
    """By content and not by order, which a retried task need not repeat."""
    for block in joined_runs(read_blocks(records)):
        hashes = rehash(block.ids, salt("lots", partition_number()))
        targets = (hashes % np.uint64(partitions)).astype(np.intp)
        order = order_by(targets)
        yield from as_records(
            (target, block.take(order[run])) for target, run in runs(targets[order])
        )


def _in_folds(seed: int, records: Iterable[Any]) -> Iterator[Tagged]:
    return in_folds(read_blocks(records), seed)


def _always(cached_shares: CachedShares, width: int) -> CachedShares:
    return cached_shares


class SparkData:
    """What the cache lacks is read from the user's table again, and gives the same blocks."""

    def __init__(
        self,
        table: Records,
        packer: Packer,
        packed: Records,
        census: Census,
        level: StorageLevel,
        cleanup: ExitStack,
    ) -> None:
        self.census = census
        self._table, self._packer = table, packer
        self._bytes = 4 * census.rows * census.dimension
        self._seed = packer.seed
        self._level = level
        self._cleanup = cleanup
        self._spark = packed.spark
        self._change: Callable[[Block], Block] | None = None
        self._cached_shares = packer.cached_shares(census.dimension)
        self.read: Read = read_blocks
        self.blocks = packed
        if self._is_crowded:
            self.blocks = self._dealt(packed).cached(cleanup, level)

    @property
    def _is_crowded(self) -> bool:
        """Whether the table has too few partitions to keep the cluster busy."""
        return self.tasks(1.0) >= 2 * (self._table.partitions or 1)

    def _dealt(self, packed: Records) -> Records:
        tasks = self.tasks(1.0)
        return packed.exchange(partial(_dealt, tasks), tasks).map(partial(_in_folds, self._seed))

    def _packed_again(self, cached_shares: CachedShares) -> Records:
        packer = replace(
            self._packer, cached_shares=partial(_always, cached_shares), driver_values=0
        )
        packed = self._table.map(packer).between(range(FOLDS))
        return self._dealt(packed) if self._is_crowded else packed

    def where(self, is_wanted: Callable[[Block], Array], rows: int) -> "SparkData":
        """The same cache, of which tasks get only these rows. The caller knows their number."""
        some = copy(self)
        some.census = replace(self.census, rows=rows, distinct=min(rows, self.census.distinct))
        some.read = partial(_filtered, self.read, is_wanted)
        return some

    def tasks(self, share: float) -> int:
        """For this share of the rows: by their size, and in whole waves where slots are known."""
        size = share * self._bytes
        worthwhile = max(1, int(size // _LEAST_TASK_BYTES))
        if (slots := task_slots(self._spark)) is None:
            return max(
                math.ceil(size / _SMALL_TASK_BYTES), min(self.blocks.partitions or 1, worthwhile)
            )
        slots = min(slots, worthwhile)
        most = _SMALL_TASK_BYTES if self._spark.version.startswith("3.") else _TASK_BYTES
        return slots * math.ceil(size / most / slots)

    def for_tasks(self, records: Records, share: float) -> Records:
        return records.coalesce(min(self.tasks(share), records.partitions or 1))

    def aggregate(self, task: Task, reading: Reading) -> Aggregates:
        part, read = reading.part, self.read
        if self._cached_shares.covers(part, reading.rounded):
            records = self.for_tasks(self.blocks.between(part.folds), part.share)
        elif self._is_crowded:
            records = self._packed_again(CachedShares(*[in_whole_folds(part.high)] * 2))
        else:
            records, read = self.for_tasks(self._table, 1.0), self._packer.read
        reader = _Reader(read, reading, self._seed, self._change)
        sent_bytes = reading.result_bytes + part.share * self.census.rows * reading.row_bytes
        return reduce.aggregate(records, partial(reader, task), reading.result_bytes, sent_bytes)

    def distribute(self, work: Callable[[slice], Array], count: int, nanoseconds: float) -> Array:
        if nanoseconds < costs.JOB:
            return work(slice(0, count))
        pieces = list(spans(count, -(-count // _DISTRIBUTED_PIECES)))
        slots = task_slots(self._spark) or len(pieces)
        tasks = min(len(pieces), slots, math.ceil(4 * nanoseconds / costs.JOB))
        numbers = Records(self._spark.range(0, len(pieces), 1, tasks), tasks, raw=True)
        with broadcasting(self._spark, work) as fetch:

            def run(batches: Iterator[pa.RecordBatch]) -> Iterator[Array]:
                for batch in batches:
                    yield from (fetch()(pieces[number]) for number in batch[0].to_pylist())

            return np.concatenate(list(numbers.fetch_arrays(run, count * _DISTRIBUTED_ITEM_BYTES)))

    unchanging = staticmethod(unchanging)

    def set_transform(self, change: Callable[[Block], Block]) -> None:
        self._change = change

    def will_read(self, part: Part, rounded: bool) -> None:
        if not self._cached_shares.covers(part, rounded):
            share = max(in_whole_folds(part.high), self._cached_shares.rounded)
            self._cached_shares = CachedShares(
                self._cached_shares.exact if rounded else share, share
            )
            self.blocks = self._packed_again(self._cached_shares).cached(self._cleanup, self._level)


def require_batch(frame: DataFrame) -> None:
    """Refuse a streaming DataFrame, since a fit reads its rows many times."""
    if frame.isStreaming:
        raise InputError(
            "a streaming DataFrame cannot be fitted, since a fit reads its rows many times. Fit on "
            "a batch DataFrame (spark.read), or inside foreachBatch"
        )


def _refuse_early(source: Source, settings: Settings) -> None:
    """From the first rows, if they show that k is more than the driver can hold."""
    if (settings.k or 1) <= max(1, settings.components_that_fit(_USUAL_WIDTH)):
        return
    frame = source.frame
    rows = frame.select(
        width_column(frame, source.column).alias("width"),
        *feature_columns(frame, source.column, source.weight_column),
    ).where("width > 0 and weight > 0")
    if (first := rows.select("width").first()) is None:
        return
    fitting = settings.components_that_fit(first.width)
    if (settings.k or 1) > fitting:
        # Fewer distinct rows than k would lower it.
        hashes = rows.where(sf.col("width") == first.width).select(sf.xxhash64("values", "indices"))
        if hashes.limit(2 * fitting + 2).distinct().count() > fitting:
            settings.check_size(first.width, settings.k or 1)


@contextmanager
def packed_rows(
    source: Source, settings: Settings, level: StorageLevel = KEPT, *, in_spark: bool = False
) -> Iterator[Data]:
    """Check and cache the rows. Everything cached or broadcast is released on the way out.

    A small table comes to the driver with the census, unless all must stay `in_spark` as it is.
    """
    require_batch(source.frame)
    keys = [quoted(source.key_column)] if source.key_column else []
    columns = source.frame.select(
        *feature_columns(source.frame, source.column, source.weight_column), *keys
    )
    driver_values = 0 if in_spark else packing.DRIVER_VALUES
    progress.stage("packing")
    _refuse_early(source, settings)
    kernels = () if in_spark else kernels_needed(settings)
    compile_meanwhile(*kernels)
    with small_batches(columns.sparkSession), ExitStack() as cleanup:
        cached_shares: Callable[[int], CachedShares] = partial(_always, CachedShares())
        if settings.may_round and not in_spark:
            cached_shares = partial(CachedShares.guess, settings, source.frame.count())
        table = Records(columns, raw=True)

        def pack(packer: Packer) -> tuple[Records, Survey]:
            packed = table.map(packer).cached(cleanup, level)
            return packed, Survey(reduce.gather(packed.tagged([CENSUS_TAG])))

        packer = Packer(
            settings.cosine, settings.seed, settings.widest(), driver_values, cached_shares, kernels
        )
        packed, survey = pack(packer)
        width, rows = survey.common_width(source.column, source.weight_column, source.skip)
        settings.check_size(width, rows if width > settings.widest() else 1)
        packer = replace(packer, only_width=width)
        if survey.ragged:
            packed, survey = pack(packer)
        if (whole := survey.whole_table) is not None:
            yield MemoryData(whole, settings.seed, survey.census(width))
            return
        table, packed = (replace(each, partitions=survey.partitions) for each in (table, packed))
        yield SparkData(
            table, packer, packed.between(range(FOLDS)), survey.census(width), level, cleanup
        )
