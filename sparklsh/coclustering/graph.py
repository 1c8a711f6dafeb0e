"""The edges of a bipartite graph, as blocks of adjacency lists that tasks can pass over."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sparklsh.arrays import Array, distinct, spans
from sparklsh.model.rows.sums_by_key import Aggregates, merge_aggregates

_NODES_PER_BLOCK = 2048  # their scores for all clusters take a few MiB


@dataclass(frozen=True, eq=False)
class Adjacency:
    """Some nodes of one side, each with all of its neighbours on the other, in CSR form."""

    nodes: Array  # (n,)
    starts: Array  # (n + 1,) where each node's neighbours begin
    neighbours: Array  # (edges,)

    def to_bytes(self) -> bytes:
        words = np.concatenate([[len(self.nodes)], self.nodes, self.starts, self.neighbours])
        return words.astype(np.int32).tobytes()

    @classmethod
    def from_bytes(cls, data: Any) -> "Adjacency":
        words = np.frombuffer(data, np.int32)
        return cls(*np.split(words[1:], [words[0], 2 * words[0] + 1]))


def adjacency_blocks(own: Array, other: Array) -> Iterator[Adjacency]:
    """Group the edges from `own[i]` to `other[i]` by their own end. A repeated edge counts once."""
    codes = distinct(own.astype(np.int64) << 32 | other)
    starts = np.append(np.flatnonzero(np.diff(codes >> 32, prepend=-1)), len(codes))
    for span in spans(len(starts) - 1, _NODES_PER_BLOCK):
        bounds = starts[span.start : span.stop + 1]
        neighbours = codes[bounds[0] : bounds[-1]] & 0xFFFFFFFF
        yield Adjacency(codes[bounds[:-1]] >> 32, bounds - bounds[0], neighbours)


GraphTask = Callable[[Iterable[Adjacency]], Aggregates]


class Graph(Protocol):
    """Side 0 is the rows and side 1 the columns. Each is numbered from 0, with no isolated node."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def aggregate(self, side: int, task: GraphTask, result_bytes: int) -> Aggregates:
        """Run a task on each partition of one side's blocks, and merge the results."""


class MemoryGraph:
    """A graph on the driver, whose edges go from `rows[i]` to `columns[i]`."""

    def __init__(self, rows: Array, columns: Array) -> None:
        self.shape = (int(rows.max()) + 1, int(columns.max()) + 1)
        self._sides = [list(adjacency_blocks(rows, columns)), list(adjacency_blocks(columns, rows))]

    def aggregate(self, side: int, task: GraphTask, result_bytes: int) -> Aggregates:
        return merge_aggregates([task(self._sides[side])])
