"""Sending rows to the shards that hold their cells, and comparing them there, cell by cell."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from sparklsh.arrays import Array, order_by, spans
from sparklsh.model.rows.blocks import Block, directions
from sparklsh.pairs.matching import (
    HashedRows,
    Hits,
    Matcher,
    Matches,
    exact_cosines,
    first_copies,
)
from sparklsh.pairs.routed import Received, RowCells, as_records, receive, routed_blocks
from sparklsh.pairs.routing import Router

_HELD_VALUES = 1 << 22  # at most so many values of a cell's queries, or candidates, are in memory


@dataclass(frozen=True, eq=False)
class ShardedSearch:
    router: Router
    matcher: Matcher

    def send(
        self, blocks: Iterable[Block], is_reference: bool = False
    ) -> Iterator[tuple[int, bytes]]:
        """Yield records of these rows, each with the shard that it must go to."""
        for block in routed_blocks(blocks):
            joined = RowCells.of(self.router.cells(directions(block.rows)))
            for shard, picks, cells in joined.by_shard(self.router.shard_of_cell):
                for record in as_records(shard, is_reference, block, picks, cells):
                    yield shard, record

    def match(self, records: Iterable[Any], same_table: bool) -> Iterator[Matches]:
        """Search each shard that these records belong to."""
        for received in receive(records):
            yield _Shard(self.matcher, received, same_table).matches()


class _Shard:
    """Searches one shard. Rows are ranked by key, those of the reference before all others."""

    def __init__(self, matcher: Matcher, received: Received, same_table: bool) -> None:
        order = pc.sort_indices(received.keys).to_numpy().astype(np.intp)
        order = order[order_by(~received.in_reference[order])]
        self._matcher = matcher
        self._received = received
        self._same_table = same_table
        self._order = order  # for each rank, the row's index in `received`
        parts = spans(len(order), _HELD_VALUES // received.rows.shape[1])
        codes = [matcher.hashed(received.rows[span]).codes for span in parts]
        self._codes = np.concatenate(codes)[order]
        self._reference_rows = int(received.in_reference.sum())
        self._original = np.full(len(order), len(order))  # the rank that each mark names, so far
        self._best = np.full(len(order), -1.0)

    def matches(self) -> Matches:
        received, order = self._received, self._order
        # Only the first of a table's exact copies is compared, and the others share its result.
        hashes = received.hashes[order] + received.in_reference[order].astype(np.uint64)
        first_copy = first_copies(hashes, received.rows, order)
        is_copy = first_copy != np.arange(len(order))
        compared = np.flatnonzero(~is_copy)
        for _, members in received.cells.take(order[compared]).by_cell():
            self._search_cell(compared[members])
        original, best = self._original[first_copy], self._best[first_copy]
        if self._same_table:
            original[is_copy] = np.minimum(original, first_copy)[is_copy]
            best[is_copy] = 1

        marked = np.flatnonzero(original < len(order))
        picks, named = order[marked], order[original[marked]]
        similarities = exact_cosines(received.rows, picks, received.rows, named)
        keys = received.keys.to_numpy(zero_copy_only=False)
        found = Matches(keys[picks], keys[named], similarities, best[marked])
        # A copy may be a multiple of the first, and its own cosine may round below the threshold.
        holds = self._matcher.passes(similarities)
        return Matches(*(values[holds] for values in found))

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
