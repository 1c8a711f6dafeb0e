"""Sending rows to the shards that hold their cells, and comparing them there, cell by cell."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from sparklsh.arrays import Array, order_by, runs, spans
from sparklsh.dedup.matching import Hashed, Matcher, Matches, directions, exact_cosines, key_order
from sparklsh.dedup.routing import Router
from sparklsh.rows.blocks import Block, batched, join_blocks

_ROUTED_BYTES = 32 << 20  # of rows at a time, so that each of many shards gets several
_RECORD_BYTES = 200 << 10  # Java's heap packs these tightly
_HELD_VALUES = 1 << 22  # of a cell's rows that are in memory at once, on each side


@dataclass(frozen=True, eq=False)
class Sharding:
    """A record is a block, and after it for each row: its cells, its code, and its table."""

    router: Router
    matcher: Matcher

    def send(self, blocks: Iterable[Block], table: int = 0) -> Iterator[tuple[int, bytes]]:
        """`table` is 1 for a reference."""
        for block in map(join_blocks, batched(blocks, _ROUTED_BYTES)):
            hashed = self.matcher.hashed(block.rows)
            cells = self.router.cells(hashed.units)
            notes = np.column_stack(
                [cells, hashed.codes.view(np.int32), np.full(len(block), table)]
            )
            notes = notes.astype(np.int32)
            for shard, picks in self.router.destinations(cells):
                for span in spans(len(picks), _RECORD_BYTES // block.rows[0].nbytes):
                    yield shard, block.take(picks[span]).to_bytes() + notes[picks[span]].tobytes()

    def match(self, shard: int, records: Iterable[Any], same_table: bool) -> Matches:
        """The rows wait in a file, so that the worker holds little more than their keys."""
        folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
        with tempfile.TemporaryFile(dir=folder if os.path.isdir(folder) else None) as file:
            rows, ids, keys, notes = self._received(records, file)
            return _Shard(self, shard, rows, ids, keys, notes, same_table).matches()

    def _received(self, records: Iterable[Any], file: IO[bytes]) -> tuple[Array, ...]:
        words = self.router.spill + self.matcher.screen.normals.shape[1] // 32 + 1
        parts, layout = [], []
        for record in records:
            block = Block.from_bytes(record)
            notes = np.frombuffer(record, np.int32, offset=len(record) - 4 * words * len(block))
            parts.append((block.ids.copy(), block.keys, notes.reshape(-1, words).copy()))
            layout.append((block.rows.dtype, block.rows.size))
            file.write(block.rows.data)
        ids, keys, notes = map(np.concatenate, zip(*parts, strict=True))
        return _mapped(file, layout).reshape(len(ids), -1), ids, keys, notes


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
        sharding: Sharding,
        number: int,
        rows: Array,
        ids: Array,
        keys: Array,
        notes: Array,
        same_table: bool,
    ) -> None:
        order = key_order(keys)
        order = order[order_by(1 - notes[order, -1])]
        spill, notes = sharding.router.spill, notes[order]
        self._matcher = sharding.matcher
        self._rows = rows
        self._places = order  # of each rank, among the rows
        self._keys = keys[order]
        self._codes = np.ascontiguousarray(notes[:, spill:-1]).view(np.uint32)
        self._same_table = same_table
        self._references = int(notes[:, -1].sum())
        # Only the first of a table's exact copies is compared, and speaks for the others.
        contents = ids[order] + notes[:, -1].astype(np.uint64)
        _, firsts, copies = np.unique(contents, return_index=True, return_inverse=True)
        self._leaders = firsts[copies]
        self._ranks = np.arange(len(order))
        cells = notes[:, :spill]
        own = (cells >= 0) & (sharding.router.homes[cells] == number)
        self._members, places = np.nonzero(own & (self._leaders == self._ranks)[:, None])
        self._cells = cells[self._members, places]
        self._first = np.full(len(order), len(order))  # rank of the first duplicate found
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
        return Matches(self._keys[picks], self._keys[first[picks]], similarities, best[picks])

    def _compare(self, members: Array) -> None:
        split = np.searchsorted(members, self._references)
        originals = members if self._same_table else members[:split]
        asking, step = members[split:], max(1, _HELD_VALUES // self._rows.shape[1])
        for span in spans(len(originals), step):
            some = originals[span]
            # A row need not look beyond itself, nor beyond a duplicate that it has found.
            ends = np.searchsorted(some, np.minimum(asking, self._first[asking]))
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
        self._first[asking[found]] = others[hits.first[found]]
        self._best[asking] = np.maximum(self._best[asking], hits.cosine)

    def _hashed(self, ranks: Array) -> Hashed:
        rows = self._rows.take(self._places[ranks], axis=0)
        return Hashed(rows, directions(rows), self._codes[ranks])
