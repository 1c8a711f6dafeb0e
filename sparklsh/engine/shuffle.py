"""Moving cached rows: spreading them over more partitions, and grouping them by bucket."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparklsh.arrays import Array, order_by, runs
from sparklsh.engine.packing import lots_of, read_blocks
from sparklsh.engine.records import Tagged
from sparklsh.engine.session import partition_number
from sparklsh.fitting.rows.blocks import BLOCK_BYTES, Block, batched, join_blocks
from sparklsh.fitting.rows.coordinates import Coordinates
from sparklsh.fitting.rows.data import sorted_blocks
from sparklsh.hashing.anchors import AnchorHash
from sparklsh.hashing.content import salt, uniforms

PARTITION_BYTES = 128 << 20
_OVERSIZED = 0.25  # of a partition
_MAX_CHUNK_BYTES = 32 << 20


def write_sorted(blocks: Iterable[Block]) -> Iterator[Tagged]:
    """Sort keyed rows by bucket, in as few runs as bounded memory allows."""
    for run in batched(blocks, 1.25 * PARTITION_BYTES):
        whole = join_blocks(run)
        run.clear()
        for block in sorted_blocks(whole):
            yield 0, block.to_bytes()
        del whole


def spread_out(partitions: int, records: Iterable[Any]) -> Iterator[Tagged]:
    return _addressed(read_blocks(records), _draws, partitions)


def in_lots(seed: int, records: Iterable[Any]) -> Iterator[Tagged]:
    """Tag blocks by lot again, after a shuffle."""
    for block in map(join_blocks, batched(read_blocks(records), _MAX_CHUNK_BYTES // 2)):
        yield from _by_target(block, lots_of(block.ids, seed))


def _by_target(block: Block, targets: Array) -> Iterator[Tagged]:
    order = order_by(targets)
    for target, run in runs(targets[order]):
        yield target, block.take(order[run]).to_bytes()


def _draws(block: Block) -> Array:
    """Numbers in (0, 1) that ignore the rows' order, which a retried task need not repeat."""
    return uniforms(block.ids, salt("lots", partition_number()))


def _addressed(
    blocks: Iterable[Block], place: Callable[[Block], Array], partitions: int
) -> Iterator[Tagged]:
    """Rows get places on [0, 1], and each partition takes an equal stretch."""
    # Enough rows at once that each partition's piece is worth a record of its own.
    enough = min(_MAX_CHUNK_BYTES, partitions * BLOCK_BYTES // 2)
    for block in map(join_blocks, batched(blocks, enough)):
        targets = (place(block) * partitions).astype(np.intp).clip(max=partitions - 1)
        yield from _by_target(block, targets)


@dataclass(frozen=True, eq=False)
class Grouper:
    coordinates: Coordinates | None  # unless the rows are in them already
    point_hash: AnchorHash
    bucket_sizes: Array
    partitions: int

    def keyed(self, records: Iterable[Any]) -> Iterator[Block]:
        for block in read_blocks(records):
            block = self.coordinates.enter_block(block) if self.coordinates else block
            yield replace(block, keys=self.point_hash(block.rows))

    def addressed(self, records: Iterable[Any]) -> Iterator[Tagged]:
        return _addressed(self.keyed(records), self._places, self.partitions)

    def _places(self, block: Block) -> Array:
        """The buckets lie end to end. An oversized one is dealt out over its stretch."""
        sizes = self.bucket_sizes[block.keys]
        within = np.where(sizes * self.partitions > _OVERSIZED, _draws(block), 0.5)
        return np.cumsum(self.bucket_sizes)[block.keys] - sizes * within
