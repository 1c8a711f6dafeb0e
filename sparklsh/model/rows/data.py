"""The interface through which a fit reads its rows, and an implementation in memory."""

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sparklsh.arrays import Array, here, spans
from sparklsh.model.rows.blocks import BLOCK_BYTES, Block, largest_value
from sparklsh.model.rows.folds import WHOLE, HashRange
from sparklsh.model.rows.rounding import in_bytes, in_floats
from sparklsh.model.rows.skew import WeightSketch
from sparklsh.model.rows.sums_by_key import Aggregates, combined, merge_aggregates
from sparklsh.search.hashing.sketch import DistinctSketch

# A task runs once for each partition. It takes the blocks, and yields sums.
Task = Callable[[Iterable[Block]], Iterable[Aggregates]]


@dataclass(frozen=True)
class Census:
    """Describes the whole table. It is counted once, while the rows are packed."""

    rows: int  # the number of valid rows
    weight: float  # their total weight
    dimension: int
    distinct: int  # the number of distinct rows, as a sketch estimates it
    largest: float  # the largest magnitude of a value; under cosine, in a row of length one
    checksum: int  # the value of all rows' `Checksum`
    heaviest: float  # the largest weight of a row
    weights: WeightSketch = field(compare=False, repr=False)
    skipped: int = 0  # the number of invalid rows that were left out

    @property
    def is_weighted(self) -> bool:
        return self.heaviest != 1 or self.weight != self.rows

    def effective_rows(self, k: int) -> float:
        """Return how many distinct rows of equal weight would tell as much about k means."""
        return self.distinct / self.weights.skew(self.weight, self.distinct, k)


@dataclass(frozen=True)
class ReadPlan:
    """Says which rows a task reads and how much it returns, so that its job can be planned."""

    result_bytes: float  # the size of the merged result
    part: HashRange = WHOLE
    rounded: bool = False  # whether rows that were rounded to bytes will do
    row_bytes: float = math.inf  # the most that one row adds to its task's aggregates


class Data(Protocol):
    """Holds the rows of a fit, in Spark or in memory."""

    @property
    def census(self) -> Census: ...

    def aggregate(self, task: Task, reading: ReadPlan) -> Aggregates:
        """Run a task on each partition's blocks, and merge all that they yield."""

    def unchanging(self) -> AbstractContextManager[None]:
        """Promise that, in this context, no array changes after it has been sent to a task."""

    def distribute(self, work: Callable[[slice], Array], count: int, nanoseconds: float) -> Array:
        """Run `work` on slices that cover `count` items, and concatenate the results.

        The executors do it if the driver alone, at about `nanoseconds` in all, would be slower.
        """

    def set_transform(self, change: Callable[[Block], Block]) -> None:
        """Apply `change` to each block before a task sees it, in place of any earlier change."""

    def will_read(self, part: HashRange, rounded: bool) -> None:
        """Hint that these rows will be read, perhaps many times."""


@dataclass(frozen=True)
class Checksum:
    """Fingerprints rows and their weights, whatever their order."""

    value: int = 0

    @classmethod
    def of(cls, block: Block) -> "Checksum":
        bits = block.weights.view(np.uint64)
        # An odd factor is invertible modulo 2^64, so it loses none of an id's bits.
        odd = (bits ^ bits >> np.uint64(32)) * np.uint64(2) + np.uint64(1)
        return cls(int((block.ids * odd).sum()) % 2**48)

    @classmethod
    def merge(cls, parts: list["Checksum"]) -> "Checksum":
        return cls(sum(part.value for part in parts) % 2**48)


class MemoryData:
    """Implements `Data` for rows that the driver holds, such as a sample or a small table."""

    def __init__(self, block: Block, seed: int = 0, census: Census | None = None) -> None:
        self.census = census or census_of(block)
        self._seed = seed
        size = BLOCK_BYTES // block.rows[0].nbytes
        self._given = [block.take(span) for span in spans(len(block), size)]
        self.set_transform(lambda block: block)

    def aggregate(self, task: Task, reading: ReadPlan) -> Aggregates:
        if reading.rounded not in self._transformed:
            given: Iterable[Block] = self._given
            if reading.rounded:
                given = (in_floats(in_bytes(block)) for block in self._given)
            self._transformed[reading.rounded] = list(map(self._change, given))
        blocks = reading.part.of(self._transformed[reading.rounded], self._seed)
        return merge_aggregates(combined(task(blocks)))

    distribute = staticmethod(here)
    unchanging = staticmethod(nullcontext)

    def set_transform(self, change: Callable[[Block], Block]) -> None:
        self._change = change
        self._transformed: dict[bool, list[Block]] = {}  # by whether the rows are rounded

    def will_read(self, part: HashRange, rounded: bool) -> None:
        pass


def census_of(block: Block, cosine: bool = False) -> Census:
    sketch, weights = DistinctSketch(), WeightSketch()
    sketch.add(block.ids)
    weights.add(block)
    return Census(
        rows=len(block),
        weight=float(block.weights.sum()),
        dimension=block.rows.shape[1],
        distinct=min(len(block), sketch.estimate()),
        largest=largest_value(block.rows, cosine),
        checksum=Checksum.of(block).value,
        heaviest=float(block.weights.max()),
        weights=weights,
    )
