"""All that the loop may ask of the rows, and an implementation that holds them in memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sparklsh.arrays import Array, order_by, spans
from sparklsh.fitting.rows.blocks import BLOCK_BYTES, Block, join_blocks
from sparklsh.fitting.rows.coordinates import Coordinates
from sparklsh.fitting.rows.grid import from_steps, in_steps
from sparklsh.fitting.rows.tallies import Tallies, merge_tallies
from sparklsh.hashing.anchors import AnchorHash
from sparklsh.hashing.content import rehash, salt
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
    heaviest: float
    skipped: int = 0


def positions(ids: Array, seed: int) -> Array:
    """Each row's hash; as a share of 2^64, its place in [0, 1). Samples take the lowest."""
    return rehash(ids, salt(seed, "sample"))


@dataclass(frozen=True)
class Part:
    """The rows whose positions lie in [low, high): the same ones under any partitioning."""

    low: float = 0.0
    high: float = 1.0

    def of(self, blocks: Iterable[Block], seed: int) -> Iterator[Block]:
        for block in blocks:
            if self == WHOLE:
                yield block
                continue
            places = (positions(block.ids, seed) >> np.uint64(11)) * 2.0**-53
            inside = np.flatnonzero((places >= self.low) & (places < self.high))
            if len(inside):
                yield block if len(inside) == len(block) else block.take(inside)


WHOLE = Part()


class Data(Protocol):
    @property
    def census(self) -> Census: ...

    @property
    def step(self) -> float:
        """Of the grid that rows are rounded to, or 0."""

    def aggregate(
        self, task: Task, result_bytes: int, part: Part = WHOLE, precise: bool = False
    ) -> Tallies:
        """Run a task on each partition's blocks and merge the results, of about this size."""

    def enter(self, coordinates: Coordinates) -> None:
        """From now on, give tasks the rows in these coordinates."""

    def round_to(self, step: float) -> None:
        """From now on, give tasks that need not be `precise` rounded rows, until a regrouping."""

    def regroup(self, point_hash: AnchorHash, bucket_sizes: Array) -> None:
        """From now on, keep each bucket's rows together. Their sizes are estimated shares."""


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
    def __init__(self, block: Block, seed: int = 0, census: Census | None = None) -> None:
        self._seed, self.step = seed, 0.0
        self.census = census or _count(block)
        size = BLOCK_BYTES // block.rows[0].nbytes
        self._blocks = self._rounded = [block.take(span) for span in spans(len(block), size)]

    def aggregate(
        self, task: Task, result_bytes: int, part: Part = WHOLE, precise: bool = False
    ) -> Tallies:
        blocks = self._blocks if precise else self._rounded
        return merge_tallies([task(part.of(blocks, self._seed))])

    def enter(self, coordinates: Coordinates) -> None:
        self._blocks = self._rounded = list(map(coordinates.enter_block, self._blocks))

    def round_to(self, step: float) -> None:
        self.step = step
        self._rounded = [from_steps(replace(b, rows=in_steps(b, step)), step) for b in self._blocks]

    def regroup(self, point_hash: AnchorHash, bucket_sizes: Array) -> None:
        keyed = join_blocks([replace(block, keys=point_hash(block.rows)) for block in self._blocks])
        self._blocks = self._rounded = list(sorted_blocks(keyed))
        self.step = 0.0


def _count(block: Block) -> Census:
    sketch = DistinctSketch()
    sketch.add(block.ids)
    return Census(
        rows=len(block),
        weight=float(block.weights.sum()),
        dimension=block.rows.shape[1],
        distinct=min(len(block), sketch.estimate()),
        largest=float(np.abs(block.rows).max()),
        checksum=checksum(block),
        heaviest=float(block.weights.max()),
    )
