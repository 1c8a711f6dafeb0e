"""Comparing query rows with candidate rows, to find a duplicate of each query.

Sign hashes rule out most pairs, float32 products rule out nearly all the others, and float64
decides close calls. Each row has a binary key; of two duplicates, the lower key is kept.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import bdtrc

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import Block, directions, unit_rows
from sparklsh.search.kernels import tuned
from sparklsh.search.kernels.layout import TILE
from sparklsh.search.signs import collision_probability, random_normals

TIED_DECIMALS = 12  # float64 cosines that agree to so many decimals differ only by rounding
_FLOAT64_ERROR = 10.0**-TIED_DECIMALS
_FLOAT32_ERROR = 2e-6  # times sqrt(d), this bounds the error of a float32 cosine
_ENOUGH_HITS = 32  # a query with so many duplicates stops, or many copies would cost their square
_TILE_QUERIES = 256  # NumPy multiplies so many at once, so that the products stay in cache


class Matches(NamedTuple):
    """The rows that have a duplicate, as four arrays of shape (m,)."""

    key: Array
    original: Array  # the key of the duplicate that the row's mark names
    similarity: Array  # the exact cosine with that duplicate
    best: Array  # the largest cosine seen with any duplicate


class HashedRows(NamedTuple):
    rows: Array  # (n, d) in the precision that the user gave
    units: Array  # (n, d) float32, of length one
    codes: Array  # (n, words) sign bits

    def take(self, which: Array | slice) -> "HashedRows":
        return HashedRows(*(values[which] for values in self))


class Hits(NamedTuple):
    """Each query's duplicates, as indices of candidates. They are -1 where it has none."""

    named: Array  # (n,) the first duplicate, or the nearest if the matcher seeks that
    closest: Array  # (n,) the closest duplicate that was seen before the query stopped
    cosine: Array  # (n,) the cosine with the closest


@dataclass(frozen=True, eq=False)
class SignScreen:
    """Rules out pairs whose sign hashes (SimHash) differ in too many bits."""

    normals: Array  # (d, bits)
    most_differing: int

    @classmethod
    def draw(
        cls, dimension: int, threshold: float, missed: float, rng: np.random.Generator
    ) -> "SignScreen":
        """Draw a screen that loses at most the share `missed` of the pairs at the threshold."""
        normals = random_normals(dimension, rng)
        bits = normals.shape[1]
        if not missed:
            return cls(normals, bits)
        # After a random rotation, the number of differing bits varies no more than a binomial.
        tails = bdtrc(np.arange(bits + 1), bits, 1 - collision_probability(threshold))
        # One more bit is allowed, since a copy's value may round to the other side of zero.
        return cls(normals, int(np.argmax(tails <= missed)) + 1)

    @property
    def passes_all(self) -> bool:
        return self.most_differing >= self.normals.shape[1]

    def codes(self, units: Array) -> Array:
        """Hash (n, d) unit rows to (n, words) packed sign bits."""
        return np.packbits(units @ self.normals > 0, axis=1).view(np.uint32)


@dataclass(frozen=True, eq=False)
class Matcher:
    threshold: float
    screen: SignScreen
    nearest: bool = False  # whether a mark names the nearest duplicate, or else the first
    tile_size: int = 4096  # candidates are scanned so many at a time, to keep their codes in cache

    def hashed(self, rows: Array) -> HashedRows:
        units = directions(rows)
        return HashedRows(rows, units, self.screen.codes(units))

    def passes(self, cosines: Array) -> Array:
        """Say which float64 cosines reach the threshold. Exact copies reach a threshold of 1."""
        return cosines >= self.threshold - _FLOAT64_ERROR

    def hits(
        self, queries: HashedRows, candidates: HashedRows, ends: Array, scan_all: bool = False
    ) -> Hits:
        """Compare query i with `candidates[: ends[i]]`.

        A query stops soon after its first duplicate, unless `scan_all` or `nearest` is set.
        """
        if self.nearest and not scan_all:
            return self._nearest(queries, candidates, ends)
        return self._first(queries, candidates, ends, scan_all)

    def _first(
        self, queries: HashedRows, candidates: HashedRows, ends: Array, scan_all: bool
    ) -> Hits:
        count = len(ends)
        found = Hits(np.full(count, -1), np.full(count, -1), np.full(count, -1, np.float32))
        margin = _FLOAT32_ERROR * queries.units.shape[1] ** 0.5
        for span in spans(int(ends.max(initial=0)), self.tile_size):
            tile = candidates.take(span)
            waiting = np.flatnonzero((ends > span.start) & ((found.named < 0) | scan_all))
            stops = np.minimum(ends[waiting], span.stop) - span.start
            scans = np.column_stack([waiting, np.zeros_like(waiting), stops])
            while len(scans):
                places, cosines = self.scan(queries, tile, scans, self.threshold - margin, scan_all)
                has_hit = places[:, 0] >= 0
                scans, places, cosines = scans[has_hit], places[has_hit], cosines[has_hit]
                rows = scans[:, 0]

                holds = cosines[:, 0] >= self.threshold + margin
                exact = exact_cosines(queries.rows, rows[~holds], tile.rows, places[~holds, 0])
                holds[~holds] = self.passes(exact)

                is_first = holds & (found.named[rows] < 0)
                found.named[rows[is_first]] = span.start + places[is_first, 0]
                is_closer = holds & (cosines[:, 1] > found.cosine[rows])
                found.closest[rows[is_closer]] = span.start + places[is_closer, 1]
                found.cosine[rows[is_closer]] = cosines[is_closer, 1]

                # A query whose hit was only a rounding error scans on from behind it.
                scans[:, 1] = places[:, 0] + 1
                scans = scans[~holds]
        return found

    def _nearest(self, queries: HashedRows, candidates: HashedRows, ends: Array) -> Hits:
        """Compare a query in float64 with each tile where it has a hit. Ties go to the first."""
        places, cosines = np.full(len(ends), -1), np.full(len(ends), -1.0)
        for span in spans(int(ends.max(initial=0)), self.tile_size):
            tile = candidates.take(span)
            stops = np.clip(ends, span.start, span.stop) - span.start
            with_hits = np.flatnonzero(self._first(queries, tile, stops, False).named >= 0)
            if not len(with_hits):
                continue
            units = unit_rows(tile.rows)
            for part in spans(len(with_hits), _TILE_QUERIES):
                rows = with_hits[part]
                products = np.round(unit_rows(queries.rows[rows]) @ units.T, TIED_DECIMALS)
                products[np.arange(len(units)) >= stops[rows, None]] = -1
                best = products.max(axis=1)
                nearer = best > cosines[rows]
                places[rows[nearer]] = span.start + products.argmax(axis=1)[nearer]
                cosines[rows[nearer]] = best[nearer]
        return Hits(places, places, cosines)

    def scan(
        self, queries: HashedRows, tile: HashedRows, scans: Array, least: float, scan_all: bool
    ) -> tuple[Array, Array]:
        """Find the first and the closest candidate whose float32 cosine is `least` or more.

        Each of the (m, 3) `scans` is a query, and the start and stop of its range in the tile.
        Returns the (m, 2) indices of those two candidates, or -1, and their (m, 2) cosines.
        """
        places = np.full((len(scans), 2), -1, np.intp)
        cosines = np.zeros(places.shape, np.float32)
        bar = np.float32(least)
        if not self.screen.passes_all and (kernel := tuned("collisions")):
            most_hits = len(tile.rows) if scan_all else _ENOUGH_HITS
            given = queries.units, queries.codes, scans, tile.units, _interleaved(tile.codes)
            kernel.close_pairs(*given, self.screen.most_differing, bar, most_hits, places, cosines)
            return places, cosines
        for part in spans(len(scans), _TILE_QUERIES):
            rows, starts, stops = scans[part].T
            products = queries.units[rows] @ tile.units[: stops.max()].T
            hopeful = np.flatnonzero(products.max(axis=1) >= bar)
            columns = np.arange(products.shape[1])
            inside = (columns >= starts[hopeful, None]) & (columns < stops[hopeful, None])
            products = np.where(inside, products[hopeful], -np.inf)
            both = np.column_stack([(products >= bar).argmax(axis=1), products.argmax(axis=1)])
            values = np.take_along_axis(products, both, axis=1)
            places[part][hopeful] = np.where(values >= bar, both, -1)
            cosines[part][hopeful] = values
        return places, cosines


def _interleaved(codes: Array) -> Array:
    """Lay out (n, words) codes as (n / 16, words, 16), which the kernel loads as vectors."""
    padded = np.zeros((len(codes) + -len(codes) % TILE, codes.shape[1]), codes.dtype)
    padded[: len(codes)] = codes
    return np.ascontiguousarray(padded.reshape(-1, TILE, codes.shape[1]).swapaxes(1, 2))


def exact_cosines(rows: Array, picks: Array, others: Array, other_picks: Array) -> Array:
    """Return the float64 cosine of `rows[picks[i]]` with `others[other_picks[i]]`, for each i."""
    cosines = np.empty(len(picks))
    for span in spans(len(picks), _TILE_QUERIES):
        left, right = unit_rows(rows[picks[span]]), unit_rows(others[other_picks[span]])
        cosines[span] = np.einsum("nd,nd->n", left, right)
    return np.minimum(cosines, 1)


def key_order(keys: Array | None) -> Array:
    return pc.sort_indices(pa.array(keys, pa.binary())).to_numpy().astype(np.intp)


def first_copies(hashes: Array, rows: Array, order: Array) -> Array:
    """For each of `rows[order]`, return the index in `order` of its first exact copy, or its own.

    Rows with equal `hashes`, which are in that order too, are copies if their cosine confirms it.
    """
    _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
    found = firsts[groups]
    copies = np.flatnonzero(found != np.arange(len(hashes)))
    cosines = exact_cosines(rows, order[copies], rows, order[found[copies]])
    collisions = copies[cosines < 1 - _FLOAT64_ERROR]
    found[collisions] = collisions
    return found


def without_copies(block: Block) -> Block:
    """Sort the rows by key, and keep only the first of exact copies."""
    order = key_order(block.keys)
    is_first = first_copies(block.ids[order], block.rows, order) == np.arange(len(order))
    return block.take(order[is_first])
