"""What a sampler is asked, and what it answers."""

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

NEW = -1
_BLOCK_BYTES = 1 << 19  # of rows: enough that Python's own time is small beside their products


@dataclass(frozen=True, eq=False)
class Query:
    rows: Array  # (n, d)
    mode: Mode
    draws: Array | None = None  # (n,) uint64 that all of a row's random numbers come from
    log_new: Array | None = None  # (n,) log weight of opening a component; None forbids it
    keys: Array | None = None  # (n,) sorted bucket numbers
    ranks: int = 1  # in `nearest` mode, how many of the nearest centres to find
    sure: int = 1  # and how many of those at the target recall

    def take(self, which: Array | slice) -> "Query":
        def part(values: Array | None) -> Array | None:
            return None if values is None else values[which]

        draws, log_new, keys = map(part, (self.draws, self.log_new, self.keys))
        return Query(self.rows[which], self.mode, draws, log_new, keys, self.ranks, self.sure)


@dataclass(eq=False)
class Responsibilities:
    """A sparse posterior: row `rows[i]` belongs to `members[i]` with probability `values[i]`."""

    rows: Array
    members: Array
    values: Array


@dataclass(eq=False)
class Assignment:
    labels: Array  # (n,) a component, or NEW
    log_density: Array | None = None  # (n,); absent in `nearest` mode
    responsibilities: Responsibilities | None = None  # in `soft` mode; rows labelled NEW have none
    usage: Array | None = None  # posterior mass that each candidate received
    used: list[tuple[Array, Array]] = field(default_factory=list)  # the same by (bucket, component)
    counts: dict[str, float] = field(default_factory=dict)  # of work, and of rows in trouble
    nearest: Nearest | None = None  # in `nearest` mode, like
    costs: Array | None = None  # (n,) squared distances to the labelled centres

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
        if (mine := self.responsibilities) is not None and (
            theirs := other.responsibilities
        ) is not None:
            kept = ~np.isin(mine.rows, rows)
            self.responsibilities = Responsibilities(
                np.concatenate([mine.rows[kept], rows[theirs.rows]]),
                np.concatenate([mine.members[kept], theirs.members]),
                np.concatenate([mine.values[kept], theirs.values]),
            )

    def unsorted(self, order: Array) -> "Assignment":
        """This is the answer for `rows[order]`; the same for `rows`."""
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        nearest = self.nearest and Nearest(self.nearest.labels[back], self.nearest.scores[back])
        return replace(
            self,
            labels=self.labels[back],
            log_density=None if self.log_density is None else self.log_density[back],
            responsibilities=self.responsibilities
            and replace(self.responsibilities, rows=order[self.responsibilities.rows]),
            nearest=nearest,
            costs=None if self.costs is None else self.costs[back],
        )

    def as_responsibilities(self) -> Responsibilities:
        if self.responsibilities is not None:
            return self.responsibilities
        rows = np.flatnonzero(self.labels != NEW)
        return Responsibilities(rows, self.labels[rows], np.ones(len(rows)))


class Sampler:
    components: Components
    name: str
    audited: bool = False  # whether it may miss a row's best components

    @property
    def block_bytes(self) -> int:
        """It is fastest on at least this many bytes of rows at a time."""
        return max(_BLOCK_BYTES, self.components.block_bytes)

    def assign(self, query: Query) -> Assignment:
        raise NotImplementedError

    def ranked(self, rows: Array, count: int) -> Nearest:
        """Each row's few nearest centres, of which there are at least so many."""
        return self.components.search.ranked(rows, count)

    def lessons(self, block: Block, exact: Assignment) -> SumsByKey:
        """What its planner can learn from the exact answers of audited rows."""
        return SumsByKey.empty()


class Index(Protocol):
    """What a model keeps of an approximate sampler, for `transform`."""

    def sampler(self, components: Components, dtype: np.dtype) -> Sampler: ...

    def reordered(self, order: Array) -> Self:
        """For the components `order[0], order[1], ...`."""

    def grown(self, components: Components, listed: int) -> Self:
        """For components of which the first are those it lists, hardly moved, and the rest new."""


def concatenate(parts: list[Assignment]) -> Assignment:
    """Join the assignments of consecutive runs of rows; `usage` is left to the caller."""
    whole = Assignment(np.concatenate([part.labels for part in parts]))
    densities = [part.log_density for part in parts if part.log_density is not None]
    if densities:
        whole.log_density = np.concatenate(densities)
    if ranked := [part.nearest for part in parts if part.nearest is not None]:
        labels, scores = zip(*((part.labels, part.scores) for part in ranked), strict=True)
        whole.nearest = Nearest(np.concatenate(labels), np.concatenate(scores))
        whole.costs = np.concatenate([part.costs for part in parts if part.costs is not None])
    starts = np.cumsum([0, *(len(part.labels) for part in parts)])
    responsibilities = [
        replace(part.responsibilities, rows=part.responsibilities.rows + start)
        for part, start in zip(parts, starts, strict=False)
        if part.responsibilities is not None
    ]
    if responsibilities:
        columns = zip(
            *((share.rows, share.members, share.values) for share in responsibilities), strict=True
        )
        whole.responsibilities = Responsibilities(*map(np.concatenate, columns))
    for part in parts:
        whole.used += part.used
        for kind, count in part.counts.items():
            whole.counts[kind] = whole.counts.get(kind, 0) + count
    return whole
