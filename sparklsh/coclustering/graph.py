"""All that co-clustering may ask of the edges, and an implementation that holds them in memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sparklsh.arrays import Array, distinct, spans
from sparklsh.model.rows.sums_by_key import Aggregates, merge_aggregates

_NODES_PER_BLOCK = 2048  # whose scores for all clusters take a few MiB


@dataclass(frozen=True, eq=False)
class Adjacency:
    """Some nodes of one side, each with all of its neighbours on the other."""

    nodes: Array
    starts: Array
    neighbours: Array

    def to_bytes(self) -> bytes:
        return (
            np.concatenate([[len(self.nodes)], self.nodes, self.starts, self.neighbours])
            .astype(np.int32)
            .tobytes()
        )

    @classmethod
    def from_bytes(cls, data: Any) -> "Adjacency":
        words = np.frombuffer(data, np.int32)
        return cls(*np.split(words[1:], [words[0], 2 * words[0] + 1]))


def adjacency_blocks(own: Array, other: Array) -> Iterator[Adjacency]:
    """From the two ends of some edges. A repeated edge counts once."""
    codes = distinct(own.astype(np.int64) << 32 | other)
    starts = np.append(np.flatnonzero(np.diff(codes >> 32, prepend=-1)), len(codes))
    for span in spans(len(starts) - 1, _NODES_PER_BLOCK):
        edges = starts[span.start : span.stop + 1]
        yield Adjacency(
            codes[edges[:-1]] >> 32, edges - edges[0], codes[edges[0] : edges[-1]] & 0xFFFFFFFF
        )


GraphTask = Callable[[Iterable[Adjacency]], Aggregates]


class Graph(Protocol):
    """Side 0 is the rows and side 1 the columns. Each is numbered from 0, with no isolated node."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def aggregate(self, side: int, task: GraphTask, result_bytes: int) -> Aggregates: ...


class MemoryGraph:
    def __init__(self, rows: Array, columns: Array) -> None:
        self.shape = (int(rows.max()) + 1, int(columns.max()) + 1)
        self._sides = [list(adjacency_blocks(rows, columns)), list(adjacency_blocks(columns, rows))]

    def aggregate(self, side: int, task: GraphTask, result_bytes: int) -> Aggregates:
        return merge_aggregates([task(self._sides[side])])
