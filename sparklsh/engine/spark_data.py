"""The loop's `Data`, as cached blocks in Spark."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame

from sparklsh import progress
from sparklsh.arrays import Array
from sparklsh.engine import packing, reduce
from sparklsh.engine.features import feature_columns, quoted
from sparklsh.engine.packing import CENSUS_TAG, LOTS, Packer, Survey, lots_of, read_blocks
from sparklsh.engine.records import Records, Tagged
from sparklsh.engine.session import KEPT, shipped, small_batches, task_slots
from sparklsh.engine.shuffle import PARTITION_BYTES, Grouper, in_lots, spread_out, write_sorted
from sparklsh.fitting.rows.coordinates import Coordinates
from sparklsh.fitting.rows.data import WHOLE, Census, Data, MemoryData, Part, Task
from sparklsh.fitting.rows.grid import from_steps, narrow_blocks
from sparklsh.fitting.rows.tallies import Tallies
from sparklsh.fitting.settings import Settings
from sparklsh.hashing.anchors import AnchorHash

# Where every partition already holds this much of each bucket, a shuffle would gain nothing.
_LARGE_BUCKET_ROWS = 256
_LARGE_PARTITION_ROWS = 200_000
_LEAST_PARTITION_BYTES = 256 << 10
# Each task returns the sums of most components, so a pass wants few. It streams its blocks, except
# in Spark 3.5, which hands Python a whole partition at once.
_TASK_BYTES = 1 << 30


@dataclass(frozen=True)
class Source:
    """Where a fit's rows are."""

    frame: DataFrame
    column: str
    weight_column: str | None = None
    skip: bool = False
    key_column: str | None = None  # of longs, to travel with the rows as `Block.keys`


@dataclass(frozen=True, eq=False)
class _OnBlocks:
    task: Task
    coordinates: Coordinates | None  # unless the rows are in them already
    step: float  # if they are stored in steps
    part: Part
    seed: int

    def __call__(self, records: Iterator[Any]) -> Tallies:
        blocks = self.part.of(read_blocks(records), self.seed)
        if self.step:
            return self.task(from_steps(block, self.step) for block in blocks)
        return self.task(map(self.coordinates.enter_block, blocks) if self.coordinates else blocks)


def _rounded(
    coordinates: Coordinates, step: float, seed: int, records: Iterable[Any]
) -> Iterator[Tagged]:
    for block in read_blocks(records):
        lot = int(lots_of(block.ids[:1], seed)[0])
        for narrow in narrow_blocks(coordinates.enter_block(block), step):
            yield lot, narrow.to_bytes()


class SparkData:
    def __init__(
        self,
        packed: Records,
        census: Census,
        seed: int,
        level: StorageLevel,
        caches: tuple[ExitStack, ExitStack],
    ) -> None:
        """The second of the `caches` holds what grouped blocks make unnecessary."""
        self.census, self.step, self._seed, self._level = census, 0.0, seed, level
        (self._cleanup, self._ungrouped), self._grouped = caches, False
        assert packed.partitions is not None
        self._spark, self._slots = packed.spark, task_slots(packed.spark) or packed.partitions
        self._coordinates: Coordinates | None = None
        tasks = self._tasks(4)
        if tasks >= 2 * packed.partitions:
            spread = packed.exchange(partial(spread_out, tasks), tasks)
            packed = spread.map(partial(in_lots, seed)).cached(self._ungrouped, level)
        self.blocks = self._steps = packed

    def _partitions(self, value_bytes: int, most_bytes: int) -> int:
        """Few and large, since a task costs about as much as 20 MiB of rows; in whole waves."""
        size = self.census.rows * self.census.dimension * value_bytes
        slots = max(1, min(self._slots, size // _LEAST_PARTITION_BYTES))
        return slots * math.ceil(size / most_bytes / slots)

    def _tasks(self, value_bytes: int) -> int:
        streams = not self._spark.version.startswith("3.")
        return self._partitions(value_bytes, _TASK_BYTES if streams else PARTITION_BYTES)

    def _for_tasks(self, records: Records, value_bytes: int) -> Records:
        return records.coalesce(min(self._tasks(value_bytes), records.partitions or 1))

    def aggregate(
        self, task: Task, result_bytes: int, part: Part = WHOLE, precise: bool = False
    ) -> Tallies:
        step = 0.0 if precise else self.step
        records = self._steps if step else self._for_tasks(self.blocks, 4)
        if part != WHOLE and not self._grouped:
            records = records.tagged(math.floor(part.low * LOTS), math.ceil(part.high * LOTS) - 1)
        coordinates = None if step else self._coordinates
        on_blocks = _OnBlocks(task, coordinates, step, part, self._seed)
        tallies = reduce.aggregate(records, on_blocks, result_bytes)
        if self._grouped:
            self._ungrouped.close()
        return tallies

    def enter(self, coordinates: Coordinates) -> None:
        self._coordinates = coordinates

    def round_to(self, step: float) -> None:
        assert self._coordinates is not None
        rounding = partial(_rounded, self._coordinates, step, self._seed)
        self._steps = self._for_tasks(self.blocks, 4).map(rounding)
        self._steps.cached(self._ungrouped, self._level)
        self.step = step

    def regroup(self, point_hash: AnchorHash, bucket_sizes: Array) -> None:
        value_bytes = self._coordinates.dtype.itemsize if self._coordinates else 4
        partitions = self._partitions(value_bytes, PARTITION_BYTES)
        blocks = self.blocks.coalesce(min(partitions, self.blocks.partitions or 1))
        # Spark repeats this step if an executor is lost, so its broadcast lives as long as the fit.
        grouper = Grouper(self._coordinates, point_hash, bucket_sizes, partitions)
        fetch = self._cleanup.enter_context(shipped(self._spark, grouper))
        rows_each = self.census.rows / partitions
        if rows_each >= max(_LARGE_BUCKET_ROWS * len(bucket_sizes), _LARGE_PARTITION_ROWS):
            grouped = blocks.map(lambda records: write_sorted(fetch().keyed(records)))
        else:
            moved = blocks.exchange(lambda records: fetch().addressed(records), partitions)
            grouped = moved.map(lambda records: write_sorted(read_blocks(records)))
        self.blocks, self._coordinates = grouped.cached(self._cleanup, self._level), None
        self._grouped, self.step = True, 0.0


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
    with small_batches(columns.sparkSession), ExitStack() as ungrouped, ExitStack() as cleanup:

        def pack(width: int | None) -> tuple[Records, Survey]:
            packer = Packer(settings.cosine, settings.seed, settings.widest(), driver_values, width)
            packed = Records(columns, raw=True).map(packer).cached(ungrouped, level)
            return packed, Survey(reduce.gather(packed.tagged(CENSUS_TAG, CENSUS_TAG)))

        packed, survey = pack(None)
        width, rows = survey.common_width(source.column, source.weight_column, source.skip)
        settings.check_size(width, rows if width > settings.widest() else 1)
        if survey.ragged:
            packed, survey = pack(width)
        if (table := survey.whole_table) is not None:
            yield MemoryData(table, settings.seed, survey.census(width))
            return
        blocks = Records(packed.tagged(0, LOTS - 1).frame, survey.partitions)
        yield SparkData(blocks, survey.census(width), settings.seed, level, (cleanup, ungrouped))
