"""A sampler is asked a `Query`, and answers with an `Assignment`."""

from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from sparklsh.arrays import Array
from sparklsh.model.families import Components, Mode
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.search.nearest import Nearest

__all__ = [
    "NEW",
    "Assignment",
    "Index",
    "Mode",
    "Query",
    "Responsibilities",
    "Sampler",
    "concatenate",
]

NEW = -1  # the label of a row that opens a component
# With this many bytes of rows, Python's own time is small beside their products.
_LEAST_BLOCK_BYTES = 1 << 19


@dataclass(frozen=True, eq=False)
class Query:
    """Asks for the components of some rows."""

    rows: Array  # (n, d)
    mode: Mode
    draws: Array | None = None  # (n,) uint64 that all of a row's random numbers come from
    log_new: Array | None = None  # (n,) log weight of opening a component; None forbids it
    keys: Array | None = None  # (n,) sorted bucket numbers
    ranks: int = 1  # in `nearest` mode, how many of the nearest centres to find
    recalled_ranks: int = 1  # how many of those must have the target recall

    def take(self, which: Array | slice) -> "Query":
        def part(values: Array | None) -> Array | None:
            return None if values is None else values[which]

        draws, log_new, keys = map(part, (self.draws, self.log_new, self.keys))
        return Query(
            self.rows[which], self.mode, draws, log_new, keys, self.ranks, self.recalled_ranks
        )


@dataclass(eq=False)
class Responsibilities:
    """Holds a sparse posterior: `rows[i]` belongs to `members[i]` with probability `values[i]`."""

    rows: Array
    members: Array
    values: Array

    def take(self, which: Array) -> "Responsibilities":
        return Responsibilities(self.rows[which], self.members[which], self.values[which])

    @staticmethod
    def joined(parts: list["Responsibilities"]) -> "Responsibilities":
        return Responsibilities(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.members for part in parts]),
            np.concatenate([part.values for part in parts]),
        )


@dataclass(eq=False)
class Assignment:
    """Holds a sampler's answer for n rows."""

    labels: Array  # (n,) a component, or NEW
    log_density: Array | None = None  # (n,); absent in `nearest` mode
    responsibilities: Responsibilities | None = None  # in `soft` mode; rows labelled NEW have none
    usage: Array | None = None  # (m,) the posterior mass that each candidate received
    # These are codes of (bucket, component) pairs, and the mass that each pair received.
    used: list[tuple[Array, Array]] = field(default_factory=list)
    counts: dict[str, float] = field(default_factory=dict)  # work, and rows in trouble, by kind
    nearest: Nearest | None = None  # in `nearest` mode
    costs: Array | None = None  # (n,) squared distances to the centres, in `nearest` mode

    @classmethod
    def of(cls, nearest: Nearest, prices: Array) -> Self:
        labels = nearest.labels[:, 0].astype(np.intp)
        costs = np.maximum(nearest.scores[:, 0] - prices[labels], 0)
        return cls(labels, nearest=nearest, costs=costs)

    def overwrite(self, rows: Array, other: "Assignment") -> None:
        """Take another answer for the rows at these positions."""
        self.labels[rows] = other.labels
        if self.log_density is not None:
            self.log_density[rows] = other.log_density
        if self.costs is not None:
            self.costs[rows] = other.costs
        if self.nearest is not None and other.nearest is not None:
            self.nearest.labels[rows] = other.nearest.labels
            self.nearest.scores[rows] = other.nearest.scores
        mine, theirs = self.responsibilities, other.responsibilities
        if mine is not None and theirs is not None:
            kept = mine.take(~np.isin(mine.rows, rows))
            taken = replace(theirs, rows=rows[theirs.rows])
            self.responsibilities = Responsibilities.joined([kept, taken])

    def unsorted(self, order: Array) -> "Assignment":
        """Turn this answer for `rows[order]` into the answer for `rows`."""
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        result = replace(self, labels=self.labels[back])
        if self.log_density is not None:
            result.log_density = self.log_density[back]
        if self.costs is not None:
            result.costs = self.costs[back]
        if self.nearest is not None:
            result.nearest = Nearest(self.nearest.labels[back], self.nearest.scores[back])
        if (posterior := self.responsibilities) is not None:
            result.responsibilities = replace(posterior, rows=order[posterior.rows])
        return result

    def as_responsibilities(self) -> Responsibilities:
        """Return the posterior, in which a hard label has probability one."""
        if self.responsibilities is not None:
            return self.responsibilities
        rows = np.flatnonzero(self.labels != NEW)
        return Responsibilities(rows, self.labels[rows], np.ones(len(rows)))


class Sampler:
    """Assigns rows to components, on an executor."""

    components: Components
    name: str
    audited: bool = False  # whether it may miss a row's best components

    @property
    def block_bytes(self) -> int:
        """Return how many bytes of rows it needs at a time to run at full speed."""
        return max(_LEAST_BLOCK_BYTES, self.components.block_bytes)

    def rounded(self) -> "Sampler":
        """Return a sampler whose centres may be `RoundedCentres`. It serves only k-means."""
        return self

    def assign(self, query: Query) -> Assignment:
        raise NotImplementedError

    def ranked(self, rows: Array, count: int) -> Nearest:
        """Return each row's `count` nearest centres. `count` is at most k."""
        return self.components.search.ranked(rows, count)

    def feedback(self, block: Block, exact: Assignment) -> SumsByKey:
        """Return what its planner can learn from the exact answers of audited rows."""
        return SumsByKey.empty()


class Index(Protocol):
    """A model keeps this much of an approximate sampler, for `transform`."""

    def sampler(self, components: Components, dtype: np.dtype) -> Sampler: ...

    def reordered(self, order: Array) -> Self:
        """Return the index of the components `order[0], order[1], ...`."""

    def grown(self, components: Components, old_k: int) -> Self:
        """Add the components from number `old_k` on. The earlier ones have hardly moved."""


def concatenate(parts: list[Assignment]) -> Assignment:
    """Join the assignments of consecutive runs of rows; `usage` is left to the caller."""
    whole = Assignment(np.concatenate([part.labels for part in parts]))
    densities = [part.log_density for part in parts if part.log_density is not None]
    if densities:
        whole.log_density = np.concatenate(densities)
    if ranked := [part.nearest for part in parts if part.nearest is not None]:
        labels = np.concatenate([each.labels for each in ranked])
        whole.nearest = Nearest(labels, np.concatenate([each.scores for each in ranked]))
        whole.costs = np.concatenate([part.costs for part in parts if part.costs is not None])
    starts = np.cumsum([0, *(len(part.labels) for part in parts)])
    responsibilities = [
        replace(part.responsibilities, rows=part.responsibilities.rows + start)
        for part, start in zip(parts, starts, strict=False)
        if part.responsibilities is not None
    ]
    if responsibilities:
        whole.responsibilities = Responsibilities.joined(responsibilities)
    for part in parts:
        whole.used += part.used
        for kind, count in part.counts.items():
            whole.counts[kind] = whole.counts.get(kind, 0) + count
    return whole
