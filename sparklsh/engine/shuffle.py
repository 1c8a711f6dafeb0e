"""Moving cached rows: spreading them over more partitions, and grouping them by bucket."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparklsh.arrays import Array, order_by, runs
from sparklsh.engine.packing import read_blocks
from sparklsh.engine.session import partition_number
from sparklsh.fitting.blocks import BLOCK_BYTES, Block, batched, join_blocks
from sparklsh.fitting.data import sorted_blocks
from sparklsh.fitting.frame import Frame
from sparklsh.hashing.content import salt, uniforms
from sparklsh.hashing.families import PointHash

PARTITION_BYTES = 128 << 20
_OVERSIZED = 0.25  # of a partition
_MAX_CHUNK_BYTES = 32 << 20


def write_sorted(blocks: Iterable[Block]) -> Iterator[bytes]:
    """Sort keyed rows by bucket, in as few runs as bounded memory allows."""
    for run in batched(blocks, 1.25 * PARTITION_BYTES):
        whole = join_blocks(run)
        run.clear()
        for block in sorted_blocks(whole):
            yield block.to_bytes()
        del whole


def spread_out(partitions: int, records: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
    return _addressed(read_blocks(records), _lots, partitions)


def _lots(block: Block) -> Array:
    """Numbers in (0, 1) that ignore the rows' order, which a retried task need not repeat."""
    return uniforms(block.ids, salt("lots", partition_number()))


def _addressed(
    blocks: Iterable[Block], place: Callable[[Block], Array], partitions: int
) -> Iterator[tuple[int, bytes]]:
    """Rows get places on [0, 1], and each partition takes an equal stretch."""
    # Enough rows at once that each partition's piece is worth a record of its own.
    enough = min(_MAX_CHUNK_BYTES, partitions * BLOCK_BYTES // 2)
    for block in map(join_blocks, batched(blocks, enough)):
        targets = (place(block) * partitions).astype(np.intp).clip(max=partitions - 1)
        order = order_by(targets)
        for target, run in runs(targets[order]):
            yield target, block.take(order[run]).to_bytes()


@dataclass(frozen=True, eq=False)
class Grouper:
    frame: Frame | None
    point_hash: PointHash
    shares: Array
    partitions: int

    def keyed(self, records: Iterable[Any]) -> Iterator[Block]:
        for block in read_blocks(records, self.frame):
            yield replace(block, keys=self.point_hash(block.rows))

    def addressed(self, records: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
        return _addressed(self.keyed(records), self._places, self.partitions)

    def _places(self, block: Block) -> Array:
        """The buckets lie end to end. An oversized one is dealt out over its stretch."""
        shares = self.shares[block.keys]
        within = np.where(shares * self.partitions > _OVERSIZED, _lots(block), 0.5)
        return np.cumsum(self.shares)[block.keys] - shares * within
