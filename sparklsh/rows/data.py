"""All that a fit may ask of the rows, and an implementation that holds them in memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sparklsh.arrays import Array, here, spans
from sparklsh.hashing.sketch import DistinctSketch
from sparklsh.rows.blocks import BLOCK_BYTES, Block
from sparklsh.rows.grid import on_grid
from sparklsh.rows.lots import WHOLE, Part
from sparklsh.rows.tallies import Tallies, combined, merge_tallies

Task = Callable[[Iterable[Block]], Iterable[Tallies]]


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

    @property
    def is_weighted(self) -> bool:
        return self.heaviest != 1 or self.weight != self.rows


@dataclass(frozen=True)
class Reading:
    """Which rows a task gets, and how much it yields."""

    result_bytes: float  # after merging
    part: Part = WHOLE
    rounded: bool = False  # whether rows on the grid will do
    row_bytes: float = math.inf  # the most that one row adds to its task's tallies


class Data(Protocol):
    @property
    def census(self) -> Census: ...

    @property
    def step(self) -> float:
        """Of the grid that rows are rounded to, or 0."""

    def aggregate(self, task: Task, reading: Reading) -> Tallies:
        """Run a task on each partition's blocks, and merge all that they yield."""

    def spread(self, work: Callable[[slice], Array], count: int, nanoseconds: float) -> Array:
        """An `arrays.Spread`: work on the model that the driver should not do by itself."""

    def enter(self, change: Callable[[Block], Block]) -> None:
        """From now on, give tasks the given rows changed so."""

    def round_to(self, step: float) -> None:
        """Set the grid."""

    def will_reread(self) -> None:
        """A hint that all rows on the grid will be read more than once."""


@dataclass(frozen=True)
class Checksum:
    """A fingerprint of rows and their weights, which ignores their order."""

    value: int = 0

    @classmethod
    def of(cls, block: Block) -> "Checksum":
        bits = block.weights.view(np.uint64)
        odd = (bits ^ bits >> np.uint64(32)) * np.uint64(2) + np.uint64(1)
        return cls(int((block.ids * odd).sum()) % 2**48)

    @classmethod
    def merge(cls, parts: list["Checksum"]) -> "Checksum":
        return cls(sum(part.value for part in parts) % 2**48)


class MemoryData:
    def __init__(self, block: Block, seed: int = 0, census: Census | None = None) -> None:
        self.census = census or _count(block)
        self.step = 0.0
        self._seed = seed
        size = BLOCK_BYTES // block.rows[0].nbytes
        self._given = [block.take(span) for span in spans(len(block), size)]
        self._blocks = self._given

    def aggregate(self, task: Task, reading: Reading) -> Tallies:
        blocks: Iterator[Block] = reading.part.of(self._blocks, self._seed)
        if reading.rounded and self.step:
            blocks = (on_grid(block, self.step) for block in blocks)
        return merge_tallies(combined(task(blocks)))

    spread = staticmethod(here)

    def enter(self, change: Callable[[Block], Block]) -> None:
        self._blocks = list(map(change, self._given))

    def round_to(self, step: float) -> None:
        self.step = step

    def will_reread(self) -> None:
        pass


def _count(block: Block) -> Census:
    sketch = DistinctSketch()
    sketch.add(block.ids)
    return Census(
        rows=len(block),
        weight=float(block.weights.sum()),
        dimension=block.rows.shape[1],
        distinct=min(len(block), sketch.estimate()),
        largest=float(np.abs(block.rows).max()),
        checksum=Checksum.of(block).value,
        heaviest=float(block.weights.max()),
    )
