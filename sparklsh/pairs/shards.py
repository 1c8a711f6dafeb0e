"""Sending rows to the shards that hold their cells, and comparing them there, cell by cell.

A record for a shard is a `Block`, followed by two int32 arrays: the cells that its rows join in
that shard, row after row, and (n, words + 2) notes. A row's note holds its sign code, its number of
cells, and whether it belongs to the reference.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from sparklsh.arrays import Array, order_by, ranges, runs, spans
from sparklsh.model.rows.blocks import Block, batched, directions, join_blocks
from sparklsh.pairs.matching import (
    HashedRows,
    Hits,
    Matcher,
    Matches,
    exact_cosines,
    first_copies,
    key_order,
)
from sparklsh.pairs.routing import Router

_ROUTED_BYTES = 32 << 20  # so much is routed at once, so that each of many shards gets some rows
_RECORD_BYTES = 200 << 10  # Java's heap packs records of this size tightly
_HELD_VALUES = 1 << 22  # at most so many values of a cell's queries, or candidates, are in memory


class _Received(NamedTuple):
    """A shard's rows, in the order in which they arrived."""

    rows: Array  # (n, d) mapped from a file
    hashes: Array  # (n,) equal for exact copies
    keys: Array  # (n,)
    codes: Array  # (n, words)
    cell_counts: Array  # (n,)
    in_reference: Array  # (n,) 0 or 1
    cells: Array  # (sum of cell_counts,)


@dataclass(frozen=True, eq=False)
class ShardedSearch:
    router: Router
    matcher: Matcher

    def send(
        self, blocks: Iterable[Block], is_reference: bool = False
    ) -> Iterator[tuple[int, bytes]]:
        """Yield records of these rows, each with the shard that it must go to."""
        for block in map(join_blocks, batched(blocks, _ROUTED_BYTES)):
            hashed = self.matcher.hashed(block.rows)
            codes = hashed.codes.view(np.int32)
            joined = self.router.cells(hashed.units)
            for shard, picks, counts, cells in self.router.destinations(joined):
                notes = np.column_stack([codes[picks], counts, np.full(len(picks), is_reference)])
                starts = np.append(0, np.cumsum(counts))
                for span in spans(len(picks), _RECORD_BYTES // block.rows[0].nbytes):
                    tail = np.append(cells[starts[span.start] : starts[span.stop]], notes[span])
                    yield (
                        shard,
                        block.take(picks[span]).to_bytes() + tail.astype(np.int32).tobytes(),
                    )

    def match(self, records: Iterable[Any], same_table: bool) -> Matches:
        """Search one shard. Its rows wait in a file, so the worker holds little but their keys."""
        folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
        with tempfile.TemporaryFile(dir=folder if os.path.isdir(folder) else None) as file:
            return _Shard(self.matcher, self._receive(records, file), same_table).matches()

    def _receive(self, records: Iterable[Any], file: IO[bytes]) -> _Received:
        width = self.matcher.screen.normals.shape[1] // 32 + 2
        parts, layout = [], []
        for record in records:
            block = Block.from_bytes(record)
            notes_start = len(record) - 4 * width * len(block)
            notes = np.frombuffer(record, np.int32, offset=notes_start).reshape(-1, width)
            count = int(notes[:, -2].sum())
            cells = np.frombuffer(record, np.int32, count, notes_start - 4 * count)
            parts.append((block.ids.copy(), block.keys, notes.copy(), cells.copy()))
            layout.append((block.rows.dtype, block.rows.size))
            file.write(block.rows.data)
        hashes, keys, notes, cells = map(np.concatenate, zip(*parts, strict=True))
        rows = _mapped(file, layout).reshape(len(keys), -1)
        return _Received(rows, hashes, keys, notes[:, :-2], notes[:, -2], notes[:, -1], cells)


def _mapped(file: IO[bytes], layout: list[tuple[np.dtype, int]]) -> Array:
    """Map a file of arrays of these types and sizes. Mixed types are first rewritten as float64."""
    file.flush()
    if len({dtype for dtype, _ in layout}) == 1:
        return np.asarray(np.memmap(file, layout[0][0], "r"))
    mixed = np.memmap(file, np.uint8, "r")
    file.seek(0, os.SEEK_END)
    end = 0
    for dtype, size in layout:
        file.write(np.frombuffer(mixed, dtype, size, end).astype(np.float64).data)
        end += size * dtype.itemsize
    file.flush()
    return np.asarray(np.memmap(file, np.float64, "r", offset=end))


class _Shard:
    """Searches one shard. Rows are ranked by key, those of the reference before all others."""

    def __init__(self, matcher: Matcher, received: _Received, same_table: bool) -> None:
        order = key_order(received.keys)
        order = order[order_by(1 - received.in_reference[order])]
        self._matcher = matcher
        self._received = received
        self._same_table = same_table
        self._order = order  # for each rank, the row's index in `received`
        self._codes = np.ascontiguousarray(received.codes[order]).view(np.uint32)
        self._reference_rows = int(received.in_reference.sum())
        self._original = np.full(len(order), len(order))  # the rank that each mark names, so far
        self._best = np.full(len(order), -1.0)

    def matches(self) -> Matches:
        received, order = self._received, self._order
        # Only the first of a table's exact copies is compared, and the others share its result.
        hashes = received.hashes[order] + received.in_reference[order].astype(np.uint64)
        first_copy = first_copies(hashes, received.rows, order)
        is_copy = first_copy != np.arange(len(order))
        for members in self._cells_of(np.flatnonzero(~is_copy)):
            self._search_cell(members)
        original, best = self._original[first_copy], self._best[first_copy]
        if self._same_table:
            original[is_copy] = np.minimum(original, first_copy)[is_copy]
            best[is_copy] = 1

        marked = np.flatnonzero(original < len(order))
        picks, named = order[marked], order[original[marked]]
        similarities = exact_cosines(received.rows, picks, received.rows, named)
        found = Matches(received.keys[picks], received.keys[named], similarities, best[marked])
        # A copy may be a multiple of the first, and its own cosine may round below the threshold.
        holds = self._matcher.passes(similarities)
        return Matches(*(values[holds] for values in found))

    def _cells_of(self, ranks: Array) -> Iterator[Array]:
        """Yield, for each cell, those of these ascending ranks that have joined it."""
        counts, picks = self._received.cell_counts, self._order[ranks]
        starts = np.cumsum(counts) - counts
        cells = self._received.cells[ranges(starts[picks], counts[picks])]
        members = np.repeat(ranks, counts[picks])
        by_cell = order_by(cells)
        for _, run in runs(cells[by_cell]):
            yield members[by_cell[run]]

    def _search_cell(self, members: Array) -> None:
        split = np.searchsorted(members, self._reference_rows)
        queries = members[split:]
        all_candidates = members if self._same_table else members[:split]
        step = max(1, _HELD_VALUES // self._received.rows.shape[1])
        for span in spans(len(all_candidates), step):
            candidates = all_candidates[span]
            # A query looks only at lower ranks; for its first duplicate, only below one it has.
            limits = queries
            if not self._matcher.nearest:
                limits = np.minimum(queries, self._original[queries])
            ends = np.searchsorted(candidates, limits)
            queries, ends = queries[ends > 0], ends[ends > 0]
            if not len(queries):
                return
            hashed = self._hashed(candidates)
            if self._same_table and len(members) <= step:  # the queries are loaded already
                all_ends = np.zeros(len(members), np.intp)
                all_ends[np.searchsorted(members, queries)] = ends
                self._record(members, members, self._matcher.hits(hashed, hashed, all_ends))
                return
            for part in spans(len(queries), step):
                hits = self._matcher.hits(self._hashed(queries[part]), hashed, ends[part])
                self._record(queries[part], candidates, hits)

    def _record(self, queries: Array, candidates: Array, hits: Hits) -> None:
        named, best = candidates[hits.named], self._best[queries]
        is_better = hits.named >= 0
        if self._matcher.nearest:
            wins_tie = (hits.cosine == best) & (named < self._original[queries])
            is_better &= (hits.cosine > best) | wins_tie
        self._original[queries[is_better]] = named[is_better]
        self._best[queries] = np.maximum(best, hits.cosine)

    def _hashed(self, ranks: Array) -> HashedRows:
        rows = self._received.rows.take(self._order[ranks], axis=0)
        return HashedRows(rows, directions(rows), self._codes[ranks])
