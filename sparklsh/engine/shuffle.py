"""Grouping cached rows by bucket: within each partition, or by a shuffle across them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sparklsh.arrays import Array, order_by, runs
from sparklsh.engine.reduce import partition_labels
from sparklsh.engine.session import binary_values
from sparklsh.fitting.blocks import BLOCK_BYTES, Block, batched, join_blocks
from sparklsh.fitting.data import sorted_blocks
from sparklsh.fitting.frame import Frame
from sparklsh.hashing.families import PointHash

PARTITION_BYTES = 128 << 20
_OVERSIZED = 0.25  # of a partition
_MAX_CHUNK_BYTES = 32 << 20


def read_blocks(batches: Iterable[pa.RecordBatch], frame: Frame | None = None) -> Iterator[Block]:
    for data in binary_values(batches, "block"):
        block = Block.from_bytes(data)
        yield block if frame is None else frame.enter_block(block)


def write_sorted(blocks: Iterable[Block]) -> Iterator[pa.RecordBatch]:
    """Sort keyed rows by bucket, in as few runs as bounded memory allows."""
    for run in batched(blocks, 1.25 * PARTITION_BYTES):
        whole = join_blocks(run)
        run.clear()
        for block in sorted_blocks(whole):
            yield pa.RecordBatch.from_pydict({"block": [block.to_bytes()]})
        del whole


@dataclass(frozen=True, eq=False)
class Grouper:
    frame: Frame | None
    point_hash: PointHash
    shares: Array
    partitions: int

    def keyed(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Block]:
        for block in read_blocks(batches, self.frame):
            yield replace(block, keys=self.point_hash(block.rows))

    def addressed(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """The buckets lie end to end on [0, 1), and each partition takes an equal stretch."""
        # Enough rows at once that each partition's piece is worth a record of its own.
        enough = min(_MAX_CHUNK_BYTES, self.partitions * BLOCK_BYTES // 4)
        labels, ends = partition_labels(self.partitions), np.cumsum(self.shares)
        for block in map(join_blocks, batched(self.keyed(batches), enough)):
            shares = self.shares[block.keys]
            # An oversized bucket is dealt out by position, which also spreads copies of one row.
            dealt = np.arange(len(block)) * 0.6180339887 % 1
            places = ends[block.keys] - shares * np.where(
                shares * self.partitions > _OVERSIZED, dealt, 0.5
            )
            targets = (places * self.partitions).astype(np.intp).clip(max=self.partitions - 1)
            order = order_by(targets)
            pieces = list(runs(targets[order]))
            yield pa.RecordBatch.from_pydict(
                {
                    "target": pa.array([labels[target] for target, _ in pieces], pa.int32()),
                    "block": [block.take(order[run]).to_bytes() for _, run in pieces],
                }
            )
