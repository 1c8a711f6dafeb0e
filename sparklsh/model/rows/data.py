"""All that a fit may ask of the rows, and an implementation that holds them in memory."""

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sparklsh.arrays import Array, here, spans
from sparklsh.model.rows.blocks import BLOCK_BYTES, Block, largest_value
from sparklsh.model.rows.folds import WHOLE, Part
from sparklsh.model.rows.rounding import in_bytes, in_floats
from sparklsh.model.rows.skew import WeightSketch
from sparklsh.model.rows.sums_by_key import Aggregates, combined, merge_aggregates
from sparklsh.search.hashing.sketch import DistinctSketch

Task = Callable[[Iterable[Block]], Iterable[Aggregates]]


@dataclass(frozen=True)
class Census:
    rows: int
    weight: float
    dimension: int
    distinct: int
    largest: float  # magnitude of a value; under cosine, in a row of length one
    checksum: int
    heaviest: float
    weights: WeightSketch = field(compare=False, repr=False)
    skipped: int = 0

    @property
    def is_weighted(self) -> bool:
        return self.heaviest != 1 or self.weight != self.rows

    def effective_rows(self, k: int) -> float:
        """The number of distinct rows of equal weight that would tell as much about k means."""
        return self.distinct / self.weights.skew(self.weight, self.distinct, k)


@dataclass(frozen=True)
class Reading:
    """Which rows a task gets, and how much it yields."""

    result_bytes: float  # after merging
    part: Part = WHOLE
    rounded: bool = False  # whether rows that were rounded to bytes will do
    row_bytes: float = math.inf  # the most that one row adds to its task's aggregates


class Data(Protocol):
    @property
    def census(self) -> Census: ...

    def aggregate(self, task: Task, reading: Reading) -> Aggregates:
        """Run a task on each partition's blocks, and merge all that they yield."""

    def unchanging(self) -> AbstractContextManager[None]:
        """A promise that, while this lasts, no array changes once a task or some work has it."""

    def distribute(self, work: Callable[[slice], Array], count: int, nanoseconds: float) -> Array:
        """An `arrays.Spread`: work on the model that the driver should not do by itself."""

    def set_transform(self, change: Callable[[Block], Block]) -> None:
        """From now on, give tasks the given rows changed so."""

    def will_read(self, part: Part, rounded: bool) -> None:
        """A hint that these rows will be read, perhaps many times."""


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
        self.census = census or census_of(block)
        self._seed = seed
        size = BLOCK_BYTES // block.rows[0].nbytes
        self._given = [block.take(span) for span in spans(len(block), size)]
        self.set_transform(lambda block: block)

    def aggregate(self, task: Task, reading: Reading) -> Aggregates:
        if reading.rounded not in self._transformed:
            given = (in_floats(in_bytes(b)) if reading.rounded else b for b in self._given)
            self._transformed[reading.rounded] = list(map(self._change, given))
        blocks = reading.part.of(self._transformed[reading.rounded], self._seed)
        return merge_aggregates(combined(task(blocks)))

    distribute = staticmethod(here)
    unchanging = staticmethod(nullcontext)

    def set_transform(self, change: Callable[[Block], Block]) -> None:
        self._change = change
        self._transformed: dict[bool, list[Block]] = {}

    def will_read(self, part: Part, rounded: bool) -> None:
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
