"""The loop's `Data`, as cached blocks in Spark."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame

from sparklsh.arrays import Array
from sparklsh.engine import reduce
from sparklsh.engine.features import feature_columns
from sparklsh.engine.packing import PACKED, Packer, Survey
from sparklsh.engine.session import cached, shipped, small_batches, task_slots
from sparklsh.engine.shuffle import PARTITION_BYTES, Grouper, read_blocks, write_sorted
from sparklsh.fitting.data import Census, Task
from sparklsh.fitting.frame import Frame
from sparklsh.fitting.settings import Settings
from sparklsh.fitting.tallies import Tallies
from sparklsh.hashing.families import PointHash

# Where every partition already holds this much of each bucket, a shuffle would gain nothing.
_LARGE_BUCKET_ROWS = 256
_LARGE_PARTITION_ROWS = 200_000
_LEAST_PARTITION_BYTES = 256 << 10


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

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Tallies:
        return self.task(read_blocks(batches, self.frame))


class SparkData:
    def __init__(
        self,
        packed: DataFrame,
        partitions: int,
        census: Census,
        cleanup: ExitStack,
        ungrouped: ExitStack,
    ) -> None:
        """`ungrouped` releases the blocks as first packed, once grouped ones replace them."""
        self._ungrouped, self._grouped = ungrouped, False
        self.census, self._cleanup = census, cleanup
        self._spark, self._input_partitions = packed.sparkSession, partitions
        self._frame: Frame | None = None
        self._blocks = packed.where("block is not null").select("block")
        self._partitions = self._partitions_for(4)
        if self._partitions < partitions:
            self._blocks = self._blocks.coalesce(self._partitions)
        elif self._partitions >= 2 * partitions:
            self._blocks = cached(self._blocks.repartition(self._partitions), ungrouped)
        else:
            self._partitions = partitions

    def _partitions_for(self, value_bytes: int) -> int:
        """Few and large, since a task costs about as much as 20 MiB of rows; in whole waves."""
        size = self.census.rows * self.census.dimension * value_bytes
        slots = task_slots(self._spark) or self._input_partitions
        slots = max(1, min(slots, size // _LEAST_PARTITION_BYTES))
        return slots * math.ceil(size / PARTITION_BYTES / slots)

    def aggregate(self, task: Task, result_bytes: int) -> Tallies:
        on_blocks = _OnBlocks(task, self._frame)
        tallies = reduce.aggregate(
            self._blocks, on_blocks, result_bytes, self._partitions, of_blocks=True
        )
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
            grouped = self._blocks.mapInArrow(
                lambda batches: write_sorted(fetch().keyed(batches)), "block binary"
            )
        else:
            addressed = self._blocks.mapInArrow(
                lambda batches: fetch().addressed(batches), "target int, block binary"
            )
            grouped = addressed.repartition(partitions, "target").mapInArrow(
                lambda batches: write_sorted(read_blocks(batches)), "block binary"
            )
            self._partitions = partitions
        self._blocks, self._frame = cached(grouped, self._cleanup), None
        self._grouped = True


@contextmanager
def packed_rows(source: Source, settings: Settings) -> Iterator[SparkData]:
    """Check and cache the rows. Everything cached or broadcast is released on the way out."""
    columns = source.frame.select(
        *feature_columns(source.frame, source.column, source.weight_column)
    )
    with ExitStack() as ungrouped, ExitStack() as cleanup:

        def pack(only_width: int | None) -> tuple[DataFrame, Survey]:
            packer = Packer(settings.cosine, settings.widest(), only_width)
            with small_batches(columns.sparkSession, of_blocks=False):
                packed = cached(columns.mapInArrow(packer, PACKED), ungrouped)
                pieces = packed.where("piece is not null").select("shard", "piece")
                return packed, Survey(reduce.reduce_pieces(pieces, 1))

        packed, survey = pack(None)
        width, rows = survey.common_width(source.column, source.weight_column, source.skip)
        settings.check_size(width, rows if width > settings.widest() else 1)
        if survey.ragged:
            packed, survey = pack(width)
        cleanup.enter_context(small_batches(columns.sparkSession))
        yield SparkData(packed, survey.partitions, survey.census(width), cleanup, ungrouped)
