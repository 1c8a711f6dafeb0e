"""Going through a few rows in order, and keeping each that repeats no row kept before it."""

import numpy as np

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import Block, unit_rows
from sparklsh.pairs.matching import Hashed, Matcher, Matches, exact_cosines, key_order

_TILE_ROWS = 1024  # whose cosines with each other are all worked out


def kept_first(matcher: Matcher, block: Block) -> Matches:
    """The rows that are not kept, each with the first kept row that it repeats."""
    block = block.take(key_order(block.keys))
    assert block.keys is not None
    hashed = matcher.hashed(block.rows)
    first, kept = np.full(len(block), -1), Hashed(*map(np.empty_like, hashed))
    places = np.empty(0, np.intp)  # of the kept rows, which fill `kept` from its start
    for span in spans(len(block), _TILE_ROWS):
        tile = np.arange(span.start, span.stop)
        hits = matcher.hits(hashed.take(span), kept, np.full(len(tile), len(places))).first
        first[tile[hits >= 0]] = places[hits[hits >= 0]]
        tile = tile[hits < 0]
        inner = _first_kept(matcher, block.rows[tile])
        first[tile[inner >= 0]] = tile[inner[inner >= 0]]
        tile = tile[inner < 0]
        for store, values in zip(kept, hashed.take(tile), strict=True):
            store[len(places) : len(places) + len(tile)] = values
        places = np.append(places, tile)
    picks = np.flatnonzero(first >= 0)
    similarities = exact_cosines(block.rows, picks, block.rows, first[picks])
    return Matches(block.keys[picks], block.keys[first[picks]], similarities, similarities)


def _first_kept(matcher: Matcher, rows: Array) -> Array:
    """For each row, the first kept one that it repeats; -1 if it is kept itself."""
    units = unit_rows(rows)
    later_copies = np.triu(matcher.passes(units @ units.T), 1)
    first = np.full(len(rows), -1)
    for row in np.flatnonzero(later_copies.any(axis=1)):  # each verdict depends on those before
        if first[row] < 0:
            first[later_copies[row] & (first < 0)] = row
    return first
