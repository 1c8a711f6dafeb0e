"""A shard searches each of its vectors once, however many rows repeat it."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, order_by, ranges, spans, squared_norms
from sparklsh.model.rows.blocks import unit_rows
from sparklsh.pairs.matching import TIED_DECIMALS
from sparklsh.pairs.neighbours.lists import Pairs, nearest, ranks
from sparklsh.pairs.routed import Received
from sparklsh.search.kernels import tuned

_TILE_VALUES = 1 << 16  # so many values stay in cache
_SAME_DIRECTION = 1e-15  # unit vectors of multiples of one row differ by less in every value


@dataclass(frozen=True, eq=False)
class DistinctRows:
    """Holds the u distinct vectors of a shard's reference, and measures exact distances to them.

    A vector's number is its *label*. Labels go cell by cell, so that a query's candidates lie near
    each other in memory.
    """

    cosine: bool
    rows: Array  # (n, d) all that the shard received
    key_ranks: Array  # (n,)
    copies: Array  # positions in `rows`, vector after vector and in the order of their keys
    starts: Array  # (u + 1,) where each vector's copies begin
    cells: Array  # (u, 2)
    factors: Array  # (u,) turn a row into its vector

    @classmethod
    def of(cls, received: Received, cosine: bool) -> "DistinctRows":
        # Sort by cell, hash and key, so that copies follow each other with the least id first.
        rows, key_ranks = received.rows, ranks(received.keys)
        order = np.flatnonzero(received.in_reference)
        cells = received.cells.take(order).cells.reshape(-1, 2)
        by_cell = np.lexsort((key_ranks[order], received.hashes[order], cells[:, 0]))
        order, cells = order[by_cell], cells[by_cell]

        # Point each row to its first copy. Hashes may collide, so the values are compared too.
        hashes, everyone = received.hashes[order], np.arange(len(order))
        is_new = np.ones(len(order), bool)
        is_new[1:] = (hashes[1:] != hashes[:-1]) | (cells[1:] != cells[:-1]).any(axis=1)
        first = np.maximum.accumulate(np.where(is_new, everyone, 0))
        later = np.flatnonzero(~is_new)
        others = later[~_are_equal(rows, order[later], order[first[later]], cosine)]
        first[others] = others

        # Gather each vector's copies.
        copies, first = order[order_by(first)], np.sort(first)
        starts = np.flatnonzero(np.diff(first, prepend=-1))
        factors = _inverse_lengths(rows, copies[starts]) if cosine else np.ones(len(starts))
        all_starts = np.append(starts, len(order))
        return cls(cosine, rows, key_ranks, copies, all_starts, cells[first[starts]], factors)

    def __len__(self) -> int:
        return len(self.factors)

    def vectors(self, labels: Array) -> Array:
        return self.rows.take(self._places(labels), axis=0) * self.factors[labels, None]

    def measured(self, vectors: Array, queries: Array, labels: Array) -> Pairs:
        """Pair some of the (n, d) vectors with these labels, at their exact distances."""
        squares = np.empty(len(labels))
        if kernel := tuned("neighbours"):
            places, factors = self._places(labels), self.factors[labels]
            kernel.squared_distances(vectors, queries, self.rows, places, factors, squares)
        else:
            for span in spans(len(labels), _TILE_VALUES // self.rows.shape[1]):
                squares[span] = squared_norms(self.vectors(labels[span]) - vectors[queries[span]])
        if self.cosine:  # between unit vectors, 1 - cos is half of the squared distance
            return Pairs(queries, labels, np.round(squares / 2, TIED_DECIMALS))
        return Pairs(queries, labels, np.sqrt(squares))

    def radii(self, distances: Array) -> Array:
        """Return the Euclidean distances within which vectors are as near as these, or tied."""
        return np.sqrt(2 * (distances + 10.0**-TIED_DECIMALS)) if self.cosine else distances

    def nearest(self, pairs: Pairs, count: int) -> Pairs:
        """Keep each query's `count` nearest labels, in order."""
        key_ranks = self.key_ranks[self._places(pairs.rows)]
        return pairs.take(nearest(pairs.queries, pairs.distances, key_ranks, count))

    def with_copies(self, pairs: Pairs, count: int) -> tuple[Pairs, Array]:
        """Turn sorted labels into each query's `count` nearest of `rows`, and give their labels."""
        # A label needs only as many copies as the strictly nearer rows leave room for.
        sizes = np.diff(self.starts)[pairs.rows]
        before = np.cumsum(sizes) - sizes
        starts_list = np.diff(pairs.queries, prepend=-1) > 0
        starts_tie = starts_list | (np.diff(pairs.distances, prepend=0) > 0)
        nearer = np.maximum.accumulate(before * starts_tie)
        nearer -= np.maximum.accumulate(before * starts_list)
        sizes = np.clip(count - nearer, 0, sizes)

        # Copies of tied labels are then ordered by their ids. Other lists are in order already.
        places = self.copies[ranges(self.starts[pairs.rows], sizes)]
        queries, labels, distances = (np.repeat(values, sizes) for values in pairs)
        has_copies = np.isin(queries, pairs.queries[sizes > 1], kind="table")
        some = np.flatnonzero(has_copies)
        some = some[nearest(queries[some], distances[some], self.key_ranks[places[some]], count)]
        kept = np.append(np.flatnonzero(~has_copies), some)
        kept = kept[order_by(queries[kept])]
        return Pairs(queries, places, distances).take(kept), labels[kept]

    def _places(self, labels: Array) -> Array:
        return self.copies[self.starts[labels]]


def _are_equal(rows: Array, first: Array, second: Array, cosine: bool) -> Array:
    equal = np.empty(len(first), bool)
    for span in spans(len(first), _TILE_VALUES // rows.shape[1]):
        left, right = rows[first[span]], rows[second[span]]
        if cosine:
            equal[span] = (np.abs(unit_rows(left) - unit_rows(right)) < _SAME_DIRECTION).all(axis=1)
        else:
            equal[span] = (left == right).all(axis=1)
    return equal


def _inverse_lengths(rows: Array, picks: Array) -> Array:
    factors = np.empty(len(picks))
    for span in spans(len(picks), _TILE_VALUES // rows.shape[1]):
        some = rows[picks[span]].astype(np.float64)
        largest = np.abs(some).max(axis=1)  # dividing by it first avoids underflow
        factors[span] = 1 / (largest * np.sqrt(squared_norms(some / largest[:, None])))
    return factors
