"""Comparing all pairs, where one side is small enough for the driver to hold."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import Block, batched, join_blocks, unit_rows
from sparklsh.model.rows.data import Data, ReadPlan
from sparklsh.model.rows.folds import HashRange
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.pairs.matching import (
    HashedRows,
    Hits,
    Matcher,
    Matches,
    exact_cosines,
    key_order,
    without_copies,
)

_BATCH_BYTES = 8 << 20  # a task compares so much at once, so that it seldom rereads the other side
_ORDERED_ROWS = 1024  # `mark_in_order` works out all cosines among so many rows at once


def collect_rows(data: Data, part: HashRange, copies: bool = False) -> Block | None:
    """Bring a part of the rows to the driver. Returns None if that part is empty.

    Unless `copies` is set, they come sorted by key, with only the first of exact copies.
    """

    def by_key(blocks: Iterable[Block]) -> Iterator[Aggregates]:
        for block in blocks if copies else map(without_copies, blocks):
            hashes = pd.util.hash_array(block.keys, categorize=False)
            for name, values in (("rows", block.rows), ("ids", block.ids), ("keys", block.keys)):
                yield {name: SumsByKey(hashes, np.ones((len(block), 1)), values)}

    census = data.census
    row_bytes = 8 * census.dimension + 128
    size = part.share * (census.rows if copies else census.distinct) * row_bytes
    found = data.aggregate(by_key, ReadPlan(size, part, row_bytes=row_bytes))
    if not found:
        return None
    rows, ids, keys = (found[name].payload for name in ("rows", "ids", "keys"))
    block = Block(rows, np.ones(len(rows)), ids, keys)
    return block if copies else without_copies(block)


@dataclass(frozen=True, eq=False)
class BroadcastRows:
    """The small side of a comparison, which every task compares with all of its own rows."""

    matcher: Matcher
    hashed: HashedRows
    keys: Array  # (n,) sorted, if these are the candidates
    are_candidates: bool  # whether a task's rows are the queries, or else these are
    same_table: bool  # if so, a query is compared only with lower keys

    @classmethod
    def of(
        cls, matcher: Matcher, block: Block, are_candidates: bool, same_table: bool
    ) -> "BroadcastRows":
        assert block.keys is not None
        return cls(matcher, matcher.hashed(block.rows), block.keys, are_candidates, same_table)

    def comparisons(
        self, blocks: Iterable[Block], scan_all: bool = False
    ) -> Iterator[tuple[HashedRows, Array, HashedRows, Array, Hits]]:
        """Yield the queries, their keys, the candidates, their keys and the hits, by batch."""
        for block in map(join_blocks, batched(blocks, _BATCH_BYTES)):
            if not self.are_candidates:
                block = without_copies(block)
            assert block.keys is not None
            own = self.matcher.hashed(block.rows)
            if self.are_candidates:
                queries, query_keys = own, block.keys
                candidates, keys = self.hashed, self.keys
            else:
                queries, query_keys = self.hashed, self.keys
                candidates, keys = own, block.keys
            if self.same_table:
                ends = np.searchsorted(keys, query_keys)
            else:
                ends = np.full(len(query_keys), len(keys))
            hits = self.matcher.hits(queries, candidates, ends, scan_all)
            yield queries, query_keys, candidates, keys, hits

    def matches(self, blocks: Iterable[Block]) -> Iterator[Matches]:
        for queries, query_keys, candidates, keys, hits in self.comparisons(blocks):
            picks = np.flatnonzero(hits.named >= 0)
            named = hits.named[picks]
            similarities = exact_cosines(queries.rows, picks, candidates.rows, named)
            yield Matches(query_keys[picks], keys[named], similarities, hits.cosine[picks])


def mark_in_order(matcher: Matcher, block: Block) -> Matches:
    """Go through the rows by key, and mark each one that repeats a row kept before it."""
    block = block.take(key_order(block.keys))
    assert block.keys is not None
    hashed = matcher.hashed(block.rows)
    original = np.full(len(block), -1)
    kept = np.empty(0, np.intp)
    kept_rows = HashedRows(*map(np.empty_like, hashed))  # filled from the start as `kept` grows
    for span in spans(len(block), _ORDERED_ROWS):
        # Mark the copies of rows that were kept in earlier spans, and then those within this one.
        left = np.arange(span.start, span.stop)
        earlier = matcher.hits(hashed.take(span), kept_rows, np.full(len(left), len(kept))).named
        original[left[earlier >= 0]] = kept[earlier[earlier >= 0]]
        left = left[earlier < 0]
        within = _first_kept(matcher, block.rows[left])
        original[left[within >= 0]] = left[within[within >= 0]]
        left = left[within < 0]
        for store, values in zip(kept_rows, hashed.take(left), strict=True):
            store[len(kept) : len(kept) + len(left)] = values
        kept = np.append(kept, left)
    marked = np.flatnonzero(original >= 0)
    similarities = exact_cosines(block.rows, marked, block.rows, original[marked])
    return Matches(block.keys[marked], block.keys[original[marked]], similarities, similarities)


def _first_kept(matcher: Matcher, rows: Array) -> Array:
    """Return the first kept row that each row repeats, or -1 if it is kept itself."""
    units = unit_rows(rows)
    later_copies = np.triu(matcher.passes(units @ units.T), 1)
    first = np.full(len(rows), -1)
    for row in np.flatnonzero(later_copies.any(axis=1)):  # each verdict depends on those before
        if first[row] < 0:
            first[later_copies[row] & (first < 0)] = row
    return first
