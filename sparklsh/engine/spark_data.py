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

from sparklsh import progress
from sparklsh.arrays import Array, order_by, runs, spans
from sparklsh.engine import packing, reduce
from sparklsh.engine.features import feature_columns, quoted, width_column
from sparklsh.engine.packing import CENSUS_TAG, RUN_BYTES, Packer, Survey, as_records, read_blocks
from sparklsh.engine.records import Records, Tagged
from sparklsh.engine.session import KEPT, partition_number, small_batches, task_slots
from sparklsh.engine.shipping import shipped
from sparklsh.hashing.content import rehash, salt
from sparklsh.problem.settings import Settings
from sparklsh.rows.blocks import BLOCK_BYTES, Block, batched, join_blocks
from sparklsh.rows.data import Census, Data, MemoryData, Reading, Task
from sparklsh.rows.grid import from_steps, narrow_blocks, on_grid
from sparklsh.rows.lots import LOTS, Part, by_lot
from sparklsh.rows.tallies import Tallies

Read = Callable[[Iterable[Any]], Iterator[Block]]  # from cached records

_LEAST_TASK_BYTES = 256 << 10  # fewer rows are not worth a core of their own
# Each task returns the sums of most components, so a pass wants few, large ones.
_TASK_BYTES = 1 << 30
# But Spark 3.5 hands Python a whole partition at once; and where the cluster's size is unknown,
# waiting tasks are what makes it grow.
_SMALL_TASK_BYTES = 128 << 20
_JOB_NANOSECONDS = 7e8  # of the driver's own work, that sending it out would cost as well
_SPREAD_PIECES = 64  # a fixed number, so that no result depends on the cluster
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
    """From cached records to the blocks that a task gets."""

    part: Part
    seed: int
    change: Callable[[Block], Block] | None
    step: float
    in_steps: bool  # whether the records are changed and rounded already
    read: Read

    def __call__(self, task: Task, records: Iterator[Any]) -> Iterable[Tallies]:
        parts = self.part.of(self.read(records), self.seed)
        blocks = map(join_blocks, batched(parts, BLOCK_BYTES // 2))
        if self.in_steps:
            return task(from_steps(block, self.step) for block in blocks)
        if self.change:
            blocks = map(self.change, blocks)
        return task((on_grid(block, self.step) for block in blocks) if self.step else blocks)


def _filtered(
    read: Read, is_wanted: Callable[[Block], Array], records: Iterable[Any]
) -> Iterator[Block]:
    for block in read(records):
        if len(picks := np.flatnonzero(is_wanted(block))):
            yield block.take(picks)


def _rounded(
    change: Callable[[Block], Block], step: float, seed: int, records: Iterable[Any]
) -> Iterator[Tagged]:
    narrow = (part for block in read_blocks(records) for part in narrow_blocks(change(block), step))
    for run in batched(narrow, RUN_BYTES):
        for size in {block.rows.itemsize for block in run}:
            alike = join_blocks([block for block in run if block.rows.itemsize == size])
            yield from as_records(by_lot(alike, seed))


def _dealt(partitions: int, records: Iterable[Any]) -> Iterator[Tagged]:
    """By content and not by order, which a retried task need not repeat."""
    for block in map(join_blocks, batched(read_blocks(records), RUN_BYTES)):
        hashes = rehash(block.ids, salt("lots", partition_number()))
        targets = (hashes % np.uint64(partitions)).astype(np.intp)
        order = order_by(targets)
        yield from as_records(
            (target, block.take(order[run])) for target, run in runs(targets[order])
        )


def _in_lots(seed: int, records: Iterable[Any]) -> Iterator[Tagged]:
    for block in map(join_blocks, batched(read_blocks(records), RUN_BYTES)):
        yield from as_records(by_lot(block, seed))


class SparkData:
    def __init__(
        self, packed: Records, census: Census, seed: int, level: StorageLevel, cleanup: ExitStack
    ) -> None:
        self.census = census
        self.step = 0.0
        self._bytes = 4 * census.rows * census.dimension
        self._seed = seed
        self._level = level
        self._cleanup = cleanup
        self._spark = packed.spark
        self._change: Callable[[Block], Block] | None = None
        self._in_steps: Records | None = None
        self.read: Read = read_blocks
        self.blocks = packed
        tasks = self.tasks(1.0)
        if tasks >= 2 * (packed.partitions or 1):
            dealt = packed.exchange(partial(_dealt, tasks), tasks)
            self.blocks = dealt.map(partial(_in_lots, seed)).cached(cleanup, level)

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

    def aggregate(self, task: Task, reading: Reading) -> Tallies:
        part = reading.part
        step = self.step if reading.rounded else 0.0
        narrow = self._in_steps if step else None
        records = self.for_tasks((narrow or self.blocks).tagged(part.lots), part.share)
        reader = _Reader(part, self._seed, self._change, step, narrow is not None, self.read)
        sent_bytes = reading.result_bytes + part.share * self.census.rows * reading.row_bytes
        return reduce.aggregate(records, partial(reader, task), reading.result_bytes, sent_bytes)

    def spread(self, work: Callable[[slice], Array], count: int, nanoseconds: float) -> Array:
        if nanoseconds < _JOB_NANOSECONDS:
            return work(slice(0, count))
        pieces = list(spans(count, -(-count // _SPREAD_PIECES)))
        slots = task_slots(self._spark) or len(pieces)
        tasks = min(len(pieces), slots, math.ceil(4 * nanoseconds / _JOB_NANOSECONDS))
        numbers = Records(self._spark.range(0, len(pieces), 1, tasks), tasks, raw=True)
        with shipped(self._spark, work) as fetch:

            def run(batches: Iterator[pa.RecordBatch]) -> Iterator[Array]:
                for batch in batches:
                    yield from (fetch()(pieces[number]) for number in batch[0].to_pylist())

            return np.concatenate(list(numbers.fetch_arrays(run)))

    def enter(self, change: Callable[[Block], Block]) -> None:
        self._change = change

    def round_to(self, step: float) -> None:
        self.step = step

    def will_reread(self) -> None:
        if self.step and self._in_steps is None:
            assert self._change is not None
            rounding = partial(_rounded, self._change, self.step, self._seed)
            self._in_steps = self.for_tasks(self.blocks, 1.0).map(rounding)
            self._in_steps.cached(self._cleanup, self._level)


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

    A small table comes to the driver with the census, unless it must stay `in_spark`.
    """
    keys = [quoted(source.key_column)] if source.key_column else []
    columns = source.frame.select(
        *feature_columns(source.frame, source.column, source.weight_column), *keys
    )
    driver_values = 0 if in_spark else packing.DRIVER_VALUES
    progress.stage("packing")
    _refuse_early(source, settings)
    with small_batches(columns.sparkSession), ExitStack() as cleanup:

        def pack(width: int | None) -> tuple[Records, Survey]:
            packer = Packer(settings.cosine, settings.seed, settings.widest(), driver_values, width)
            packed = Records(columns, raw=True).map(packer).cached(cleanup, level)
            return packed, Survey(reduce.gather(packed.tagged([CENSUS_TAG])))

        packed, survey = pack(None)
        width, rows = survey.common_width(source.column, source.weight_column, source.skip)
        settings.check_size(width, rows if width > settings.widest() else 1)
        if survey.ragged:
            packed, survey = pack(width)
        if (table := survey.whole_table) is not None:
            yield MemoryData(table, settings.seed, survey.census(width))
            return
        blocks = Records(packed.tagged(range(LOTS)).frame, survey.partitions)
        yield SparkData(blocks, survey.census(width), settings.seed, level, cleanup)
