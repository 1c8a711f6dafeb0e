"""The first pass over the user's rows checks them, counts them, and packs them into blocks.

Each block holds rows of one fold, and is cached as a record whose tag is that fold. So a step that
reads a few folds is a filter on the tag, and the other rows never leave Java.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparklsh.arrays import spans
from sparklsh.model.rows.blocks import BLOCK_BYTES, Block, batched, join_blocks, largest_value
from sparklsh.model.rows.data import Census, Checksum
from sparklsh.model.rows.folds import HashRange, by_fold
from sparklsh.model.rows.rounding import in_bytes, is_too_fine_for_bytes
from sparklsh.model.rows.skew import WeightSketch
from sparklsh.model.rows_read import CachedShares
from sparklsh.search.hashing.sketch import DistinctSketch
from sparklsh.search.kernels import compile_meanwhile
from sparklsh.spark.batches import SMALL_BYTES
from sparklsh.spark.features import Batch, RowCounts, Steps
from sparklsh.spark.records import Tagged
from sparklsh.spark.reduce import in_pieces

COUNTS_TAG = -1  # marks the record that holds a partition's `PackedCounts`
# A table of no more float32 values than this is fitted on the driver, where a pass costs no job.
DRIVER_VALUES = SMALL_BYTES // 4
_RUN_BYTES = 16 << 20  # this much is sorted into folds at a time, so that records are full
_RECORD_BYTES = 200 << 10  # Java's heap packs such records tightly, at any size of its regions
_TELLING_ROWS = 8  # the variance of fewer rows may be far below the table's
_ROW_EXTRA_BYTES = 24  # allowed for what a block holds of a row besides its values


@dataclass
class PackedCounts:
    """Gathers what packing learns about the rows. Those of the partitions merge into one."""

    driver_values: int
    seen: RowCounts = field(default_factory=RowCounts)  # all rows; the rest are of the packed ones
    partitions: int = 1
    rows: int = 0
    weight: float = 0.0
    heaviest: float = 0.0
    largest: float = 0.0  # the greatest magnitude of a value
    checksum: Checksum = field(default_factory=Checksum)
    distinct: DistinctSketch = field(default_factory=DistinctSketch)
    weights: WeightSketch = field(default_factory=WeightSketch)
    any_in_bytes: bool = False  # whether any row was cached as bytes
    values: int = 0
    blocks: list[Block] = field(default_factory=list)  # all, or none beyond `driver_values` values

    def add(self, block: Block, cosine: bool) -> None:
        self.rows += len(block)
        self.weight += float(block.weights.sum())
        self.heaviest = max(self.heaviest, float(block.weights.max()))
        self.largest = max(self.largest, largest_value(block.rows, cosine))
        self.checksum = Checksum.merge([self.checksum, Checksum.of(block)])
        self.distinct.add(block.ids)
        self.weights.add(block)
        self.values += block.rows.size
        self.blocks = [*self.blocks, block] if self.values <= self.driver_values else []

    @classmethod
    def merge(cls, parts: list["PackedCounts"]) -> "PackedCounts":
        total = cls(
            parts[0].driver_values,
            seen=RowCounts.merge([part.seen for part in parts]),
            partitions=sum(part.partitions for part in parts),
            rows=sum(part.rows for part in parts),
            weight=sum(part.weight for part in parts),
            heaviest=max(part.heaviest for part in parts),
            largest=max(part.largest for part in parts),
            checksum=Checksum.merge([part.checksum for part in parts]),
            distinct=DistinctSketch.merge([part.distinct for part in parts]),
            weights=WeightSketch.merge([part.weights for part in parts]),
            any_in_bytes=any(part.any_in_bytes for part in parts),
            values=sum(part.values for part in parts),
        )
        if total.values <= total.driver_values:
            total.blocks = [block for part in parts for block in part.blocks]
        return total

    def census(self, width: int) -> Census:
        return Census(
            rows=self.rows,
            weight=self.weight,
            dimension=width,
            distinct=min(self.rows, self.distinct.estimate()),
            largest=float(self.largest),
            checksum=self.checksum.value,
            heaviest=self.heaviest,
            weights=self.weights,
            skipped=self.seen.total - self.rows,
        )

    def whole_table(self) -> Block:
        """Join a small table's blocks, in an order that depends on their content alone."""
        table = join_blocks(self.blocks)
        return table.take(np.lexsort((table.weights, table.ids)))


def _whole_table(width: int) -> CachedShares:
    return CachedShares()


@dataclass(frozen=True)
class Packer:
    """Turns a partition's `feature_columns` into records: its blocks, and then its counts."""

    cosine: bool
    seed: int
    widest: int  # wider rows are only counted, since the fit will be refused
    driver_values: int = 0  # up to this many values, the blocks also come with the counts
    cached_shares: Callable[[int], CachedShares] = _whole_table  # takes the rows' width
    kernels: tuple[str, ...] = ()  # later passes need these, so they are compiled meanwhile
    only_width: int | None = None  # until it is known, a partition packs the first that it meets
    steps: Steps | None = None

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Tagged]:
        compile_meanwhile(*self.kernels)
        counts = PackedCounts(self.driver_values)
        yield from records_by_fold(self._to_cache(batches, counts), self.seed)
        for _, piece in in_pieces({"counts": counts}):
            yield COUNTS_TAG, piece

    def read(
        self, batches: Iterable[pa.RecordBatch], seen: RowCounts | None = None
    ) -> Iterator[Block]:
        """Yield the valid rows as blocks, and count all rows in `seen`."""
        seen = seen or RowCounts()
        for arrow_batch in batches:
            batch = Batch.decode(arrow_batch.columns[:4], self.steps)
            keys = None
            if arrow_batch.num_columns > 4:
                keys = arrow_batch.column(4).to_numpy(zero_copy_only=False)
            for width, picks in seen.add(batch, self.cosine):
                wanted = self.only_width or next(iter(seen.widths))
                if width != wanted or width > self.widest:
                    continue
                for places, rows in batch.dense(picks, width, BLOCK_BYTES // 2):
                    block = Block.of(rows, batch.weights[places], self.cosine)
                    yield block if keys is None else replace(block, keys=keys[places])

    def _to_cache(self, batches: Iterable[pa.RecordBatch], counts: PackedCounts) -> Iterator[Block]:
        """Count every block, but yield only the shares that are cached, as floats or as bytes.

        If the first rows show that the fit will want floats, all stay so, which saves a reading.
        """
        shares = None
        for block in self.read(batches, counts.seen):
            counts.add(block, self.cosine)
            if shares is None:
                shares = self.cached_shares(block.rows.shape[1])
                if len(block) >= _TELLING_ROWS and is_too_fine_for_bytes(block.rows, self.cosine):
                    shares = replace(shares, exact=shares.rounded)
                counts.any_in_bytes = shares.exact < shares.rounded
            yield from HashRange(0, shares.exact).of([block], self.seed)
            yield from map(in_bytes, HashRange(shares.exact, shares.rounded).of([block], self.seed))


def records_by_fold(blocks: Iterable[Block], seed: int) -> Iterator[Tagged]:
    """Sort rows into records that each hold one fold, and are tagged with it."""
    for block in long_blocks(blocks):
        yield from as_records(by_fold(block, seed))


def long_blocks(blocks: Iterable[Block]) -> Iterator[Block]:
    """Join blocks into long ones, keeping rows of bytes apart from rows of floats."""
    for run in batched(blocks, _RUN_BYTES):
        for is_rounded in (False, True):
            if alike := [block for block in run if (block.rows.dtype == np.int8) == is_rounded]:
                yield join_blocks(alike)


def as_records(tagged: Iterable[tuple[int, Block]]) -> Iterator[Tagged]:
    """Serialise each block as records of equal size, none much above _RECORD_BYTES."""
    for tag, block in tagged:
        count = math.ceil((block.rows.nbytes + _ROW_EXTRA_BYTES * len(block)) / _RECORD_BYTES)
        for span in spans(len(block), math.ceil(len(block) / max(1, count))):
            yield tag, block.take(span).to_bytes()


def read_blocks(records: Iterable[Any]) -> Iterator[Block]:
    return map(Block.from_bytes, records)
