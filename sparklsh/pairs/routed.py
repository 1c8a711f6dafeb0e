"""Rows travel to the shards that hold their cells. Duplicates and neighbours both go this way.

A record is three int64 (its shard, whether its rows are of the reference, and the bytes of its
block), then a `Block`, and then in int32 each row's number of cells and all of their cells.
"""

import math
import os
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import IO, Any

import numpy as np
import pyarrow as pa

from sparklsh.arrays import Array, order_by, ranges, runs, spans
from sparklsh.model.rows.blocks import Block, batched, join_blocks

_ROUTED_BYTES = 32 << 20  # so much is routed at once, so that each of many shards gets some rows
RECORD_BYTES = 160 << 10  # Java's heap packs records of this size tightly
_ROW_EXTRA_BYTES = 24  # a record holds so much for a row, besides its values, key and cells
_HEADER_WORDS = 3  # the shard, the side, and the bytes of the block


@dataclass(frozen=True, eq=False)
class RowCells:
    """Lists some cells for each of n rows, the best first."""

    counts: Array  # (n,)
    cells: Array  # (sum of counts,) row after row

    @classmethod
    def of(cls, padded: Array) -> "RowCells":
        """Take the cells from an (n, most) array that is padded with -1."""
        return cls(np.count_nonzero(padded >= 0, axis=1), padded[padded >= 0])

    @classmethod
    def joined(cls, parts: list["RowCells"]) -> "RowCells":
        counts = np.concatenate([part.counts for part in parts])
        return cls(counts, np.concatenate([part.cells for part in parts]))

    @cached_property
    def starts(self) -> Array:
        """Return the (n + 1,) places at which the rows' cells begin."""
        return np.append(0, np.cumsum(self.counts))

    @property
    def rows(self) -> Array:
        """Return the row that each of `cells` belongs to."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def take(self, picks: Array) -> "RowCells":
        counts = self.counts[picks]
        return RowCells(counts, self.cells[ranges(self.starts[picks], counts)])

    def where(self, is_kept: Array) -> "RowCells":
        """Keep some of `cells`. Every row stays, even if it is left with none."""
        counts = np.bincount(self.rows[is_kept], minlength=len(self.counts))
        return RowCells(counts, self.cells[is_kept])

    def by_cell(self) -> Iterator[tuple[int, Array]]:
        """Yield each cell, with its rows in ascending order."""
        order = order_by(self.cells)
        rows = self.rows[order]
        for cell, run in runs(self.cells[order]):
            yield cell, rows[run]

    def by_shard(self, shard_of_cell: Array) -> Iterator[tuple[int, Array, "RowCells"]]:
        """Yield each shard, the rows that have a cell in it, and those cells."""
        shards = shard_of_cell[self.cells]
        order = order_by(shards)
        rows, cells = self.rows[order], self.cells[order]
        for shard, run in runs(shards[order]):
            starts = np.flatnonzero(np.diff(rows[run], prepend=-1))
            counts = np.diff(starts, append=run.stop - run.start)
            yield shard, rows[run][starts], RowCells(counts, cells[run])


@dataclass(frozen=True, eq=False)
class Received:
    """Holds a shard's rows, in the order in which they arrived."""

    shard: int
    rows: Array  # (n, d) which `receive` maps from a file
    hashes: Array  # (n,) equal for exact copies
    keys: pa.Array  # (n,) binary
    cells: RowCells
    in_reference: Array  # (n,) bool


def routed_blocks(blocks: Iterable[Block]) -> Iterator[Block]:
    """Join blocks into ones that are long enough to be routed."""
    return map(join_blocks, batched(blocks, _ROUTED_BYTES))


def as_records(
    shard: int, is_reference: bool, block: Block, picks: Array, cells: RowCells
) -> Iterator[bytes]:
    """Yield records of the picked rows of a block, which have these cells."""
    assert block.keys is not None
    row_bytes = block.rows[0].nbytes + len(block.keys[picks[0]]) + _ROW_EXTRA_BYTES
    count = math.ceil((row_bytes * len(picks) + 4 * len(cells.cells)) / RECORD_BYTES)
    starts = cells.starts
    for span in spans(len(picks), math.ceil(len(picks) / count)):
        rows = block.take(picks[span]).to_bytes()
        header = np.array([shard, is_reference, len(rows)], np.int64)
        tail = np.append(cells.counts[span], cells.cells[starts[span.start] : starts[span.stop]])
        yield b"".join([header.data, rows, tail.astype(np.int32).data])


def read_record(record: Any) -> tuple[int, bool, Block, RowCells]:
    """Return a record's shard, whether it is of the reference, its rows and their cells."""
    header = np.frombuffer(record, np.int64, _HEADER_WORDS)
    shard, is_reference, block_bytes = header.tolist()
    block = Block.from_bytes(memoryview(record)[header.nbytes :])
    tail = np.frombuffer(record, np.int32, offset=header.nbytes + block_bytes).copy()
    return shard, bool(is_reference), block, RowCells(tail[: len(block)], tail[len(block) :])


def receive(records: Iterable[Any]) -> Iterator[Received]:
    """Gather each shard's records. Rows wait in a file, so a worker holds little but their keys."""
    folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
    seen = set()
    for shard, parts in groupby(map(read_record, records), lambda part: part[0]):
        if shard in seen:
            raise RuntimeError("this Spark has mixed two shards in one partition")
        seen.add(shard)
        with tempfile.TemporaryFile(dir=folder if os.path.isdir(folder) else None) as file:
            received = _spooled(shard, parts, file)
        yield received


def _spooled(
    shard: int, parts: Iterable[tuple[int, bool, Block, RowCells]], file: IO[bytes]
) -> Received:
    hashes, keys, cells, sides, layout = [], [], [], [], []
    for _, is_reference, block, own_cells in parts:
        hashes.append(block.ids.copy())
        keys.append(pa.array(block.keys, pa.large_binary()))
        cells.append(own_cells)
        sides.append(np.full(len(block), is_reference))
        layout.append((block.rows.dtype, block.rows.size))
        file.write(block.rows.data)
    in_reference = np.concatenate(sides)
    rows = _mapped(file, layout).reshape(len(in_reference), -1)
    all_keys = pa.concat_arrays(keys)
    return Received(
        shard, rows, np.concatenate(hashes), all_keys, RowCells.joined(cells), in_reference
    )


def _mapped(file: IO[bytes], layout: list[tuple[np.dtype, int]]) -> Array:
    """Map a file of arrays of these types and sizes. Mixed types are first rewritten as float64."""
    file.flush()
    if len({dtype for dtype, _ in layout}) == 1:
        return np.asarray(np.memmap(file, layout[0][0], "r"))
    mixed = np.memmap(file, np.uint8, "r")
    file.seek(0, os.SEEK_END)
    end = 0
    for dtype, size in layout:
        file.write(np.frombuffer(mixed, dtype, size, end).astype(np.float64).data)
        end += size * dtype.itemsize
    file.flush()
    return np.asarray(np.memmap(file, np.float64, "r", offset=end))


def shards_of_cells(loads: Array, shards: int) -> Array:
    """Cut the cells into runs of equal load, and return the (cells,) ascending shards.

    Neighbouring cells have near numbers, so a row's cells lie in few shards.
    """
    middles = np.cumsum(loads) - loads / 2
    return (middles * shards / loads.sum()).astype(np.int32)
