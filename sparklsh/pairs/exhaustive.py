"""A few rows that every task holds, against all of its own: for small tables, and for the audit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sparklsh.arrays import Array
from sparklsh.model.rows.blocks import Block, batched, join_blocks
from sparklsh.model.rows.data import Data, Reading
from sparklsh.model.rows.folds import Part
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.pairs.matching import Hashed, Hits, Matcher, Matches, exact_cosines, first_copies

_BLOCK_BYTES = 8 << 20  # of a task's rows, so that the held ones are seldom gone through


def gather(data: Data, part: Part, copies: bool = False) -> Block | None:
    """A part of the rows, on the driver: with all `copies`, or as `first_copies` gives them."""

    def by_key(blocks: Iterable[Block]) -> Iterator[Aggregates]:
        for block in blocks if copies else map(first_copies, blocks):
            names, ones = pd.util.hash_array(block.keys, categorize=False), np.ones((len(block), 1))
            for name, values in (("rows", block.rows), ("ids", block.ids), ("keys", block.keys)):
                yield {name: SumsByKey(names, ones, values)}

    census = data.census
    row_bytes = 8 * census.dimension + 128
    size = part.share * (census.rows if copies else census.distinct) * row_bytes
    if not (found := data.aggregate(by_key, Reading(size, part, row_bytes=row_bytes))):
        return None
    rows, ids, keys = (found[name].payload for name in ("rows", "ids", "keys"))
    block = Block(rows, np.ones(len(rows)), ids, keys)
    return block if copies else first_copies(block)


@dataclass(frozen=True, eq=False)
class Held:
    matcher: Matcher
    rows: Hashed
    keys: Array
    are_originals: bool  # whether a task's rows may be duplicates of these, or else these of them
    same_table: bool  # then only a lower key counts

    @classmethod
    def of(cls, matcher: Matcher, block: Block, are_originals: bool, same_table: bool) -> "Held":
        assert block.keys is not None
        return cls(matcher, matcher.hashed(block.rows), block.keys, are_originals, same_table)

    def meetings(
        self, blocks: Iterable[Block], thorough: bool = False
    ) -> Iterator[tuple[Hashed, Array, Hashed, Array, Hits]]:
        """The rows that may be duplicates, their keys, the originals, theirs, and the hits."""
        for block in map(join_blocks, batched(blocks, _BLOCK_BYTES)):
            block = block if self.are_originals else first_copies(block)
            assert block.keys is not None
            sides = (self.matcher.hashed(block.rows), block.keys), (self.rows, self.keys)
            (mine, keys), (theirs, their_keys) = sides if self.are_originals else sides[::-1]
            ends = np.full(len(keys), len(their_keys))
            if self.same_table:
                ends = np.searchsorted(their_keys, keys)
            yield mine, keys, theirs, their_keys, self.matcher.hits(mine, theirs, ends, thorough)

    def matches(self, blocks: Iterable[Block]) -> Iterator[Matches]:
        for mine, keys, theirs, their_keys, hits in self.meetings(blocks):
            picks = np.flatnonzero(hits.first >= 0)
            places = hits.first[picks]
            similarities = exact_cosines(mine.rows, picks, theirs.rows, places)
            yield Matches(keys[picks], their_keys[places], similarities, hits.cosine[picks])
