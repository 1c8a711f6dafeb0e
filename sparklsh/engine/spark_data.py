"""The loop's `Data`, as cached blocks in Spark."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from sparklsh.arrays import Array
from sparklsh.engine import reduce
from sparklsh.engine.features import feature_columns
from sparklsh.engine.packing import Packer, Survey, read_blocks, read_census
from sparklsh.engine.records import FrameRecords, Records
from sparklsh.engine.session import shipped, small_batches, task_slots
from sparklsh.engine.shuffle import PARTITION_BYTES, Grouper, spread_out, write_sorted
from sparklsh.fitting.data import Census, Task
from sparklsh.fitting.frame import Frame
from sparklsh.fitting.settings import Settings
from sparklsh.fitting.tallies import Tallies
from sparklsh.hashing.families import PointHash

# Where every partition already holds this much of each bucket, a shuffle would gain nothing.
_LARGE_BUCKET_ROWS = 256
_LARGE_PARTITION_ROWS = 200_000
_LEAST_PARTITION_BYTES = 256 << 10
_CENSUS_BYTES = 256 << 10


@dataclass(frozen=True)
class Source:
    """Where a fit's rows are."""

    frame: DataFrame
    column: str
    weight_column: str | None = None
    skip: bool = False


@dataclass(frozen=True, eq=False)
class _OnBlocks:
    task: Task
    frame: Frame | None

    def __call__(self, records: Iterator[Any]) -> Tallies:
        return self.task(read_blocks(records, self.frame))


class SparkData:
    def __init__(
        self,
        packed: Records,
        partitions: int,
        census: Census,
        cleanup: ExitStack,
        ungrouped: ExitStack,
    ) -> None:
        """`ungrouped` releases the blocks as first packed, once grouped ones replace them."""
        self._ungrouped, self._grouped = ungrouped, False
        self.census, self._cleanup = census, cleanup
        self._spark, self._input_partitions = packed.spark, partitions
        self._frame: Frame | None = None
        self._partitions = self._partitions_for(4)
        if self._partitions >= 2 * partitions:
            spread = packed.exchange(partial(spread_out, self._partitions), self._partitions)
            self._blocks = spread.cached(ungrouped)
        else:
            self._partitions = min(self._partitions, partitions)
            self._blocks = packed.coalesce(self._partitions)

    def _partitions_for(self, value_bytes: int) -> int:
        """Few and large, since a task costs about as much as 20 MiB of rows; in whole waves."""
        size = self.census.rows * self.census.dimension * value_bytes
        slots = task_slots(self._spark) or self._input_partitions
        slots = max(1, min(slots, size // _LEAST_PARTITION_BYTES))
        return slots * math.ceil(size / PARTITION_BYTES / slots)

    def aggregate(self, task: Task, result_bytes: int) -> Tallies:
        tallies = reduce.aggregate(self._blocks, _OnBlocks(task, self._frame), result_bytes)
        if self._grouped:
            self._ungrouped.close()
        return tallies

    def enter(self, frame: Frame) -> None:
        self._frame = frame

    def regroup(self, point_hash: PointHash, shares: Array) -> None:
        rows_each = self.census.rows / self._partitions
        partitions = self._partitions_for(self._frame.dtype.itemsize if self._frame else 4)
        # Spark repeats this step if an executor is lost, so its broadcast lives as long as the fit.
        grouper = Grouper(self._frame, point_hash, shares, partitions)
        fetch = self._cleanup.enter_context(shipped(self._spark, grouper))
        if rows_each >= max(_LARGE_BUCKET_ROWS * len(shares), _LARGE_PARTITION_ROWS):
            grouped = self._blocks.map(lambda records: write_sorted(fetch().keyed(records)))
        else:
            moved = self._blocks.exchange(lambda records: fetch().addressed(records), partitions)
            grouped = moved.map(lambda records: write_sorted(read_blocks(records)))
            self._partitions = partitions
        self._blocks, self._frame = grouped.cached(self._cleanup), None
        self._grouped = True


@contextmanager
def packed_rows(source: Source, settings: Settings) -> Iterator[SparkData]:
    """Check and cache the rows. Everything cached or broadcast is released on the way out."""
    columns = source.frame.select(
        *feature_columns(source.frame, source.column, source.weight_column)
    )
    with small_batches(columns.sparkSession), ExitStack() as ungrouped, ExitStack() as cleanup:

        def pack(only_width: int | None) -> tuple[Records, Survey]:
            packer = Packer(settings.cosine, settings.widest(), only_width)
            packed = FrameRecords(columns).map(packer).cached(ungrouped)
            return packed, Survey(reduce.aggregate(packed, read_census, _CENSUS_BYTES))

        packed, survey = pack(None)
        width, rows = survey.common_width(source.column, source.weight_column, source.skip)
        settings.check_size(width, rows if width > settings.widest() else 1)
        if survey.ragged:
            packed, survey = pack(width)
        yield SparkData(packed, survey.partitions, survey.census(width), cleanup, ungrouped)
