"""Sending rows to the shards that hold their cells, and comparing them there, cell by cell."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from sparklsh.arrays import Array, order_by, ranges, runs, spans
from sparklsh.model.rows.blocks import Block, batched, directions, join_blocks
from sparklsh.pairs.matching import (
    Hashed,
    Matcher,
    Matches,
    exact_cosines,
    key_order,
    leaders,
)
from sparklsh.pairs.routing import Router

_ROUTED_BYTES = 32 << 20  # of rows at a time, so that each of many shards gets several
_RECORD_BYTES = 200 << 10  # Java's heap packs these tightly
_HELD_VALUES = 1 << 22  # of a cell's rows that are in memory at once, on each side


@dataclass(frozen=True, eq=False)
class Sharding:
    """A record is a block, its rows' cells in that shard, and a note a row.

    A note has the row's code, how many of those cells are its own, and its table.
    """

    router: Router
    matcher: Matcher

    def send(self, blocks: Iterable[Block], table: int = 0) -> Iterator[tuple[int, bytes]]:
        """`table` is 1 for a reference."""
        for block in map(join_blocks, batched(blocks, _ROUTED_BYTES)):
            hashed = self.matcher.hashed(block.rows)
            codes, cells = hashed.codes.view(np.int32), self.router.cells(hashed.units)
            for shard, picks, counts, own in self.router.destinations(cells):
                notes = np.column_stack([codes[picks], counts, np.full(len(picks), table)])
                starts = np.append(0, np.cumsum(counts))
                for span in spans(len(picks), _RECORD_BYTES // block.rows[0].nbytes):
                    tail = own[starts[span.start] : starts[span.stop]], notes[span].ravel()
                    packed = np.concatenate(tail).astype(np.int32).tobytes()
                    yield shard, block.take(picks[span]).to_bytes() + packed

    def match(self, records: Iterable[Any], same_table: bool) -> Matches:
        """The rows wait in a file, so that the worker holds little more than their keys."""
        folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
        with tempfile.TemporaryFile(dir=folder if os.path.isdir(folder) else None) as file:
            rows, ids, keys, notes, cells = self._received(records, file)
            return _Shard(self.matcher, rows, ids, keys, notes, cells, same_table).matches()

    def _received(self, records: Iterable[Any], file: IO[bytes]) -> tuple[Array, ...]:
        words = self.matcher.screen.normals.shape[1] // 32 + 2
        parts, layout = [], []
        for record in records:
            block = Block.from_bytes(record)
            end = len(record) - 4 * words * len(block)
            notes = np.frombuffer(record, np.int32, offset=end).reshape(-1, words)
            count = int(notes[:, -2].sum())
            cells = np.frombuffer(record, np.int32, count, end - 4 * count)
            parts.append((block.ids.copy(), block.keys, notes.copy(), cells.copy()))
            layout.append((block.rows.dtype, block.rows.size))
            file.write(block.rows.data)
        ids, keys, notes, cells = map(np.concatenate, zip(*parts, strict=True))
        return _mapped(file, layout).reshape(len(ids), -1), ids, keys, notes, cells


def _mapped(file: IO[bytes], layout: list[tuple[np.dtype, int]]) -> Array:
    """The values in a file of runs of these types and sizes. If the types differ, in float64."""
    file.flush()
    if len({dtype for dtype, _ in layout}) == 1:
        return np.asarray(np.memmap(file, layout[0][0], "r"))
    mixed, end = np.memmap(file, np.uint8, "r"), 0
    file.seek(0, os.SEEK_END)
    for dtype, size in layout:
        file.write(np.frombuffer(mixed, dtype, size, end).astype(np.float64).data)
        end += size * dtype.itemsize
    file.flush()
    return np.asarray(np.memmap(file, np.float64, "r", offset=end))


class _Shard:
    """Rows are known by rank: a reference's first, and each table's in order of their keys."""

    def __init__(
        self,
        matcher: Matcher,
        rows: Array,
        ids: Array,
        keys: Array,
        notes: Array,
        cells: Array,
        same_table: bool,
    ) -> None:
        order = key_order(keys)
        order = order[order_by(1 - notes[order, -1])]
        starts = (np.cumsum(notes[:, -2]) - notes[:, -2])[order]
        notes = notes[order]
        self._matcher = matcher
        self._rows = rows
        self._places = order  # of each rank, among the rows
        self._keys = keys[order]
        self._codes = np.ascontiguousarray(notes[:, :-2]).view(np.uint32)
        self._same_table = same_table
        self._references = int(notes[:, -1].sum())
        # Only the first of a table's exact copies is compared, and speaks for the others.
        contents = ids[order] + notes[:, -1].astype(np.uint64)
        self._leaders = leaders(contents, rows, order)
        self._ranks = np.arange(len(order))
        leading = np.flatnonzero(self._leaders == self._ranks)
        self._members = np.repeat(leading, notes[leading, -2])
        self._cells = cells[ranges(starts[leading], notes[leading, -2])]
        self._first = np.full(len(order), len(order))  # rank of the duplicate to name
        self._best = np.full(len(order), -1.0)

    def matches(self) -> Matches:
        order = order_by(self._cells)
        for _, run in runs(self._cells[order]):
            self._compare(self._members[order[run]])
        first, best = self._first[self._leaders], self._best[self._leaders]
        if self._same_table:
            copies = self._leaders != self._ranks
            first[copies] = np.minimum(first, self._leaders)[copies]
            best[copies] = 1
        picks = np.flatnonzero(first < len(first))
        places = self._places[picks], self._places[first[picks]]
        similarities = exact_cosines(self._rows, places[0], self._rows, places[1])
        found = Matches(self._keys[picks], self._keys[first[picks]], similarities, best[picks])
        # A leader speaks for a multiple of itself, whose own cosine may round to the other side.
        return Matches(*(values[self._matcher.passes(similarities)] for values in found))

    def _compare(self, members: Array) -> None:
        split = np.searchsorted(members, self._references)
        originals = members if self._same_table else members[:split]
        asking, step = members[split:], max(1, _HELD_VALUES // self._rows.shape[1])
        for span in spans(len(originals), step):
            some = originals[span]
            # A row need not look beyond itself; nor, for its first, beyond one that it has found.
            limits = asking if self._matcher.nearest else np.minimum(asking, self._first[asking])
            ends = np.searchsorted(some, limits)
            asking, ends = asking[ends > 0], ends[ends > 0]
            if not len(asking):
                return
            theirs = self._hashed(some)
            if self._same_table and len(originals) <= step:
                everyone = np.zeros(len(some), np.intp)
                everyone[np.searchsorted(some, asking)] = ends
                self._record(some, theirs, some, theirs, everyone)
                return
            for part in spans(len(asking), step):
                self._record(asking[part], self._hashed(asking[part]), some, theirs, ends[part])

    def _record(
        self, asking: Array, mine: Hashed, others: Array, theirs: Hashed, ends: Array
    ) -> None:
        hits = self._matcher.hits(mine, theirs, ends)
        found = hits.first >= 0
        if self._matcher.nearest:
            best, is_earlier = self._best[asking], others[hits.first] < self._first[asking]
            found &= (hits.cosine > best) | ((hits.cosine == best) & is_earlier)
        self._first[asking[found]] = others[hits.first[found]]
        self._best[asking] = np.maximum(self._best[asking], hits.cosine)

    def _hashed(self, ranks: Array) -> Hashed:
        rows = self._rows.take(self._places[ranks], axis=0)
        return Hashed(rows, directions(rows), self._codes[ranks])
