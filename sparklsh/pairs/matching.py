"""For each of some rows, the first of some others that is its duplicate, or else the nearest.

Rows keep their own precision. Their keys order them: of two duplicates, the lower key is kept.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import Block, directions, unit_rows
from sparklsh.pairs.screen import SignScreen, tiled
from sparklsh.search.kernels import tuned

_ROUNDING = 2e-6  # of a float32 cosine, times the root of d; within it, float64 decides
_EQUAL = 1e-12  # so that copies pass a threshold of 1
TIED_DECIMALS = 12  # cosines that agree so far differ only by rounding
_ENOUGH_HITS = 32  # a row with so many duplicates looks no further, so a crowd costs no square
_TILE_ROWS = 256  # in NumPy, whose products with a tile of others stay in cache
_TILE_OTHERS = 4096  # whose codes stay in cache, and mostly their rows too


def exact_cosines(rows: Array, picks: Array, others: Array, places: Array) -> Array:
    parts = (
        np.einsum("nd,nd->n", unit_rows(rows[picks[span]]), unit_rows(others[places[span]]))
        for span in spans(len(picks), _TILE_ROWS)
    )
    return np.minimum(np.concatenate([np.empty(0), *parts]), 1)


def key_order(keys: Array | None) -> Array:
    return pc.sort_indices(pa.array(keys, pa.binary())).to_numpy().astype(np.intp)


def leaders(ids: Array, rows: Array, places: Array) -> Array:
    """For each of the rows at these places, the first that points the same way.

    Equal ids propose it, and a comparison decides.
    """
    _, firsts, groups = np.unique(ids, return_index=True, return_inverse=True)
    found = firsts[groups]
    copies = np.flatnonzero(found != np.arange(len(ids)))
    cosines = exact_cosines(rows, places[copies], rows, places[found[copies]])
    unlike = copies[cosines < 1 - _EQUAL]
    found[unlike] = unlike
    return found


def first_copies(block: Block) -> Block:
    """In order of their keys, and of exact copies only the first."""
    order = key_order(block.keys)
    return block.take(order[leaders(block.ids[order], block.rows, order) == np.arange(len(order))])


class Hashed(NamedTuple):
    """Rows that are ready to be compared."""

    rows: Array  # as given
    units: Array
    codes: Array

    def take(self, which: Array | slice) -> "Hashed":
        return Hashed(*(values[which] for values in self))


@dataclass(frozen=True, eq=False)
class Hits:
    """By row. Places are among the others, and -1 where a row has no duplicate."""

    first: Array  # the one that its mark names
    closest: Array  # of those that it came by
    cosine: Array  # with the closest; in float32, unless the nearest is sought


@dataclass(frozen=True, eq=False)
class Matcher:
    threshold: float
    screen: SignScreen
    nearest: bool = False  # whether a row names its nearest duplicate, or else its first

    def hashed(self, rows: Array) -> Hashed:
        units = directions(rows)
        return Hashed(rows, units, self.screen.codes(units))

    def hits(self, mine: Hashed, theirs: Hashed, ends: Array, thorough: bool = False) -> Hits:
        """Row i meets the others before `ends[i]`; if `thorough`, whatever it has found."""
        if self.nearest and not thorough:
            return self._nearest(mine, theirs, ends)
        return self._first(mine, theirs, ends, thorough)

    def _nearest(self, mine: Hashed, theirs: Hashed, ends: Array) -> Hits:
        """Rows with a duplicate in a tile meet all of it again in float64. Ties go to the first."""
        places, cosines = np.full(len(ends), -1), np.full(len(ends), -1.0)
        for span in spans(int(ends.max(initial=0)), _TILE_OTHERS):
            tile, stops = theirs.take(span), np.clip(ends, span.start, span.stop) - span.start
            hopeful = np.flatnonzero(self._first(mine, tile, stops, False).first >= 0)
            if not len(hopeful):
                continue
            others = unit_rows(tile.rows)
            for part in spans(len(hopeful), _TILE_ROWS):
                rows = hopeful[part]
                products = np.round(unit_rows(mine.rows[rows]) @ others.T, TIED_DECIMALS)
                products[np.arange(len(others)) >= stops[rows, None]] = -1
                best = products.max(axis=1)
                nearer = best > cosines[rows]
                places[rows[nearer]] = span.start + products.argmax(axis=1)[nearer]
                cosines[rows[nearer]] = best[nearer]
        return Hits(places, places, cosines)

    def _first(self, mine: Hashed, theirs: Hashed, ends: Array, thorough: bool) -> Hits:
        count, margin = len(ends), _ROUNDING * mine.units.shape[1] ** 0.5
        found = Hits(np.full(count, -1), np.full(count, -1), np.full(count, -1, np.float32))
        for span in spans(int(ends.max(initial=0)), _TILE_OTHERS):
            waiting = np.flatnonzero((ends > span.start) & ((found.first < 0) | thorough))
            stops = np.minimum(ends[waiting], span.stop) - span.start
            stretches = np.column_stack([waiting, np.zeros_like(waiting), stops])
            while len(stretches):
                places, cosines = self._close(mine, stretches, theirs, span, margin, thorough)
                hit = np.flatnonzero(places[:, 0] >= 0)
                stretches, places, cosines = stretches[hit], span.start + places[hit], cosines[hit]
                rows, holds = stretches[:, 0], cosines[:, 0] >= self.threshold + margin
                exact = exact_cosines(mine.rows, rows[~holds], theirs.rows, places[~holds, 0])
                holds[~holds] = self.passes(exact)
                new = holds & (found.first[rows] < 0)
                found.first[rows[new]] = places[new, 0]
                closer = holds & (cosines[:, 1] > found.cosine[rows])
                found.closest[rows[closer]] = places[closer, 1]
                found.cosine[rows[closer]] = cosines[closer, 1]
                # A row whose hit was a rounding error goes on from behind it.
                stretches[:, 1] = places[:, 0] + 1 - span.start
                stretches = stretches[~holds]
        return found

    def passes(self, cosines: Array) -> Array:
        return cosines >= self.threshold - _EQUAL

    def _close(
        self,
        mine: Hashed,
        stretches: Array,
        theirs: Hashed,
        span: slice,
        margin: float,
        thorough: bool,
    ) -> tuple[Array, Array]:
        """As `kernels.collisions.close_pairs` gives them."""
        places = np.full((len(stretches), 2), -1, np.intp)
        cosines = np.zeros(places.shape, np.float32)
        others, bar = theirs.units[span], np.float32(self.threshold - margin)
        if not self.screen.passes_all and (kernel := tuned("collisions")):
            limits = self.screen.most_differing, bar, len(others) if thorough else _ENOUGH_HITS
            given = mine.units, mine.codes, stretches, others, tiled(theirs.codes[span])
            kernel.close_pairs(*given, *limits, places, cosines)
            return places, cosines
        for part in spans(len(stretches), _TILE_ROWS):
            rows, starts, stops = stretches[part].T
            products = mine.units[rows] @ others[: stops.max()].T
            hopeful = np.flatnonzero(products.max(axis=1) >= bar)
            columns = np.arange(products.shape[1])
            inside = (columns >= starts[hopeful, None]) & (columns < stops[hopeful, None])
            products = np.where(inside, products[hopeful], -np.inf)
            both = np.column_stack([(products >= bar).argmax(axis=1), products.argmax(axis=1)])
            values = np.take_along_axis(products, both, axis=1)
            places[part][hopeful], cosines[part][hopeful] = (
                np.where(values >= bar, both, -1),
                values,
            )
        return places, cosines


class Matches(NamedTuple):
    """Rows that have a duplicate."""

    key: Array
    first: Array  # the lowest key among the duplicates found, or the nearest's
    similarity: Array  # the exact cosine with that one
    best: Array  # the largest cosine seen
