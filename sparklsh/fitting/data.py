"""All that the loop may ask of the rows, and an implementation that holds them in memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sparklsh.arrays import Array, order_by, spans
from sparklsh.fitting.blocks import BLOCK_BYTES, Block, join_blocks
from sparklsh.fitting.frame import Frame
from sparklsh.fitting.tallies import Tallies, merge_tallies
from sparklsh.hashing.families import PointHash
from sparklsh.hashing.sketch import DistinctSketch

Task = Callable[[Iterable[Block]], Tallies]


@dataclass(frozen=True)
class Census:
    rows: int
    weight: float
    dimension: int
    distinct: int
    largest: float
    checksum: int
    skipped: int = 0


class Data(Protocol):
    @property
    def census(self) -> Census: ...

    def aggregate(self, task: Task, result_bytes: int) -> Tallies:
        """Run a task on each partition's blocks and merge the results, of about this size."""

    def enter(self, frame: Frame) -> None:
        """From now on, give tasks the rows in this frame."""

    def regroup(self, point_hash: PointHash, shares: Array) -> None:
        """From now on, keep each bucket's rows together. `shares` estimates the buckets' sizes."""


def checksum(block: Block) -> int:
    """Adds up, modulo 2^48, to a fingerprint of rows and weights that ignores their order."""
    bits = block.weights.view(np.uint64)
    return (
        int((block.ids * ((bits ^ bits >> np.uint64(32)) * np.uint64(2) + np.uint64(1))).sum())
        % 2**48
    )


def sorted_blocks(block: Block) -> Iterator[Block]:
    """Cut keyed rows into blocks of whole buckets, in an order that depends on content alone."""
    assert block.keys is not None
    order = np.argsort(block.ids)
    order = order[order_by(block.keys[order])]
    keys, step = block.keys[order], max(1, BLOCK_BYTES // block.rows[0].nbytes)
    start = 0
    while start < len(keys):
        stop = start + step
        if stop < len(keys):
            # End with the bucket that is in progress, unless that is much further.
            stop = min(int(np.searchsorted(keys, keys[stop - 1], side="right")), stop + 3 * step)
        yield block.take(order[start:stop])
        start = stop


class MemoryData:
    def __init__(self, block: Block, census: Census | None = None) -> None:
        self._whole = block
        self._blocks = self._cut()
        self.census = census or self._count()

    def _cut(self) -> list[Block]:
        step = BLOCK_BYTES // self._whole.rows[0].nbytes
        return [self._whole.take(span) for span in spans(len(self._whole), step)]

    def _count(self) -> Census:
        block, sketch = self._whole, DistinctSketch()
        sketch.add(block.ids)
        weight, largest = float(block.weights.sum()), float(np.abs(block.rows).max())
        distinct = min(len(block), sketch.estimate())
        return Census(len(block), weight, block.rows.shape[1], distinct, largest, checksum(block))

    def aggregate(self, task: Task, result_bytes: int) -> Tallies:
        return merge_tallies([task(self._blocks)])

    def enter(self, frame: Frame) -> None:
        self._whole = frame.enter_block(self._whole)
        self._blocks = self._cut()

    def regroup(self, point_hash: PointHash, shares: Array) -> None:
        keyed = join_blocks([replace(block, keys=point_hash(block.rows)) for block in self._blocks])
        self._blocks = list(sorted_blocks(keyed))
