"""What a sampler is asked, and what it answers."""

from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components

# nearest: the closest mean. best: the most probable component. sample: a draw from the
# posterior. soft: the most probable component, and the whole posterior as shares.
Mode = Literal["nearest", "best", "sample", "soft"]
NEW = -1


@dataclass(frozen=True, eq=False)
class Query:
    rows: Array  # (n, d)
    mode: Mode
    draws: Array | None = None  # (n,) uint64 that all of a row's random numbers come from
    log_new: Array | None = None  # (n,) log weight of opening a component; None forbids it
    keys: Array | None = None  # (n,) sorted bucket numbers

    def take(self, which: Array | slice) -> "Query":
        def part(values: Array | None) -> Array | None:
            return None if values is None else values[which]

        return Query(self.rows[which], self.mode, *map(part, (self.draws, self.log_new, self.keys)))


@dataclass(eq=False)
class Shares:
    """A sparse posterior: row `rows[i]` belongs to `members[i]` with probability `values[i]`."""

    rows: Array
    members: Array
    values: Array


@dataclass(eq=False)
class Assignment:
    labels: Array  # (n,) a component, or NEW
    log_density: Array | None = None  # (n,); absent in `nearest` mode
    shares: Shares | None = None  # in `soft` mode; rows labelled NEW have none
    usage: Array | None = None  # posterior mass that each candidate received
    used: list[tuple[Array, Array]] = field(default_factory=list)  # the same by (bucket, component)
    trouble: dict[str, float] = field(default_factory=dict)  # rows' worth outside a guarantee

    def overwrite(self, rows: Array, other: "Assignment") -> None:
        """Take another answer for some rows that are labelled NEW."""
        self.labels[rows] = other.labels
        if self.log_density is not None:
            self.log_density[rows] = other.log_density
        if (mine := self.shares) is not None and (theirs := other.shares) is not None:
            self.shares = Shares(
                np.concatenate([mine.rows, rows[theirs.rows]]),
                np.concatenate([mine.members, theirs.members]),
                np.concatenate([mine.values, theirs.values]),
            )

    def as_shares(self) -> Shares:
        if self.shares is not None:
            return self.shares
        rows = np.flatnonzero(self.labels != NEW)
        return Shares(rows, self.labels[rows], np.ones(len(rows)))


class Sampler(Protocol):
    @property
    def components(self) -> Components: ...

    def assign(self, query: Query) -> Assignment: ...


def concatenate(parts: list[Assignment]) -> Assignment:
    """Join the assignments of consecutive runs of rows; `usage` is left to the caller."""
    whole = Assignment(np.concatenate([part.labels for part in parts]))
    densities = [part.log_density for part in parts if part.log_density is not None]
    if densities:
        whole.log_density = np.concatenate(densities)
    starts = np.cumsum([0, *(len(part.labels) for part in parts)])
    shares = [
        replace(part.shares, rows=part.shares.rows + start)
        for part, start in zip(parts, starts, strict=False)
        if part.shares is not None
    ]
    if shares:
        columns = zip(*((share.rows, share.members, share.values) for share in shares), strict=True)
        whole.shares = Shares(*map(np.concatenate, columns))
    for part in parts:
        whole.used += part.used
        for kind, count in part.trouble.items():
            whole.trouble[kind] = whole.trouble.get(kind, 0) + count
    return whole
