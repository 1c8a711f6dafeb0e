"""Nearest centres from inverted lists: probe some cells, estimate by signs, score the best."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparklsh import costs
from sparklsh.arrays import (
    Array,
    Distribute,
    aligned_empty,
    here,
    order_by,
    ranges,
    runs,
    spans,
    squared_norms,
)
from sparklsh.search.assurance import Assurance
from sparklsh.search.cells import TRAINING_STEPS, Cells
from sparklsh.search.kernels import tuned
from sparklsh.search.kernels.layout import FAR, TILE, AdaptiveProbing, Tiles
from sparklsh.search.nearest import Nearest, NearestSearch, is_remote, lowest_scores, tie_margins
from sparklsh.search.signs import SignHash

_CELLS_PER_ROOT = 4  # times sqrt(k): choosing cells then costs about as much as scanning them
_NUMPY_PRODUCTS = 1 << 22  # scores of cells held at once
_ANCHOR_STEPS = 1 << 14  # in the longest one, so that no product with bytes overflows
_LEAST_FINALISTS = 3  # scored from floats, so that rounding to bytes seldom loses the best
_AIMLESS = 0.5  # deviations of a cosine below zero; seven cells in ten lie above that
_NO_WIDTHS = AdaptiveProbing(np.empty(0, np.float32), np.empty(0, np.float32), 0.0, 0.0, 0.0)

_Hits = tuple[Array, Array, Array]  # each one's row, its centre, and their score


@dataclass(frozen=True, eq=False)
class SignIndex:
    """All that a search needs besides the centres."""

    cells: Cells
    signs: SignHash
    listings: Array  # (k, 2) the cells that hold each centre
    reach: float = 0.0  # how much worse than its best a cell may be for a row to probe it
    slack: float | None = None  # added to each estimated cosine; None scores all that is probed

    @classmethod
    def train(
        cls,
        centres: Array,
        by_direction: bool,
        rng: np.random.Generator,
        distribute: Distribute = here,
        steps: int = TRAINING_STEPS,
    ) -> Self:
        k, dimension = centres.shape
        count = max(1, min(k // 4, int(_CELLS_PER_ROOT * k**0.5)))
        cells = Cells.train(centres, count, by_direction, rng, distribute, steps)
        return cls(cells, SignHash.draw(dimension, rng), cells.listings(centres, distribute))

    def over(self, centres: Array, distribute: Distribute = here) -> Self:
        """The same hashes, for centres that have moved. The cells follow them."""
        cells = self.cells
        if len(self.listings) == len(centres):
            cells = cells.refitted(centres, self.listings[:, 0])
        return replace(self, cells=cells, listings=cells.listings(centres, distribute))

    def needs(self, rows: Array, centres: Array, leads: Array) -> Array:
        """(n, 2) the reach and the slack at which each row would find its centre.

        `leads` are how far that centre's score lies below the bar that its estimate must reach.
        """
        listed = self.cells.listings(centres)
        reaches = np.take_along_axis(self.cells.reaches(rows), listed, axis=1).min(axis=1)
        rows, centres = rows - self.cells.origin, centres - self.cells.origin
        lengths = np.maximum(np.sqrt(squared_norms(rows) * squared_norms(centres)), 1e-30)
        errors = np.einsum("nd,nd->n", rows, centres) / lengths - self.signs.cosines(rows, centres)
        return np.column_stack([reaches, np.maximum(errors - leads / (2 * lengths), -1)])

    def nanoseconds(self, probed: float, scored: float, is_tuned: bool) -> float:
        """The rough cost of a row that probes and scores so many centres."""
        dimension = len(self.cells.origin)
        hashing = len(self.cells) * costs.product(dimension) + costs.HASHED_ROW
        if not is_tuned:
            return hashing + probed * (costs.SCORED_PAIR + costs.product(dimension))
        scoring = scored * (costs.SCORED_PAIR + costs.SCORED_VALUE * dimension)
        # In integers, choosing cells takes about half of the time.
        return 0.6 * hashing + probed * costs.SIGN * self.signs.bits + scoring


class SignSearch:
    """Laid out once, on the driver; searching only reads it. `prices` are added to the scores.

    With a `target` recall, a row searches beyond the index's reach and slack for as long as its
    best so far leaves room for a better centre. The target then holds for rows of any kind.
    """

    def __init__(
        self,
        index: SignIndex,
        centres: Array,
        prices: Array | None = None,
        target: float | None = None,
    ) -> None:
        self.index, self.target = index, target
        self.exact = NearestSearch(centres, prices)
        self._assurance: Assurance | None = None
        if target is not None and index.cells.by_direction:
            self._assurance = Assurance.of(
                index.cells, index.listings, centres, self.exact.prices, index.signs.bits, target
            )
        self._sizes = np.bincount(index.listings.ravel(), minlength=len(index.cells))
        self._tiles: Tiles | None = None
        self._laid_out()

    def _laid_out(self) -> Tiles | None:
        """None where NumPy must search."""
        signed = self.index.slack is not None and self.index.cells.by_direction
        if not (signed and self.exact.centres.dtype == np.float32 and tuned("scan")):
            return None
        if self._tiles is None:
            centres = np.ascontiguousarray(self.exact.centres)
            self._tiles = _tiled(self.index, centres, self.exact.prices)
        return self._tiles

    @property
    def is_tuned(self) -> bool:
        return self._laid_out() is not None

    def reaching(self, reach: float) -> Self:
        """The same search, in which rows probe so far."""
        self._laid_out()
        wider = copy(self)
        wider.index = replace(self.index, reach=reach)
        return wider

    def find(self, rows: Array, count: int = 1, sure: int = 1) -> Nearest:
        """The first `sure` answers have the index's recall; the others are the best it came by."""
        if rows.dtype == np.float32 and self.is_tuned:
            return self._in_kernel(rows, count, sure)
        found = self._in_numpy(rows, max(2, count), sure)
        labels, scores, margins = found.labels, found.scores, tie_margins(rows)
        # Far from the origin, float32 products cannot tell a row's neighbours apart.
        is_clear = np.isfinite(scores[:, 1]) & (scores[:, 1] - scores[:, 0] > margins)
        unsure = np.flatnonzero(~is_clear | (scores[:, 0] < margins))
        if len(unsure) and rows.dtype != np.float64:
            again = self._in_numpy(rows[unsure].astype(np.float64), max(2, count), sure)
            labels[unsure], scores[unsure] = again.labels, again.scores
        return replace(found, labels=labels[:, :count], scores=scores[:, :count])

    def is_aimless(self, rows: Array, scores: Array) -> Array:
        """Tell which rows, with these best scores, must probe most of the cells."""
        if self._assurance is None:
            return np.zeros(len(rows), bool)
        lowest = -_AIMLESS * self._assurance.noise**0.5
        return self._assurance.floors_for(self._lengths(rows), scores) < lowest

    def _lengths(self, rows: Array) -> Array:
        return np.sqrt(squared_norms(rows - self.index.cells.origin), dtype=np.float64)

    def _in_kernel(self, rows: Array, count: int, sure: int) -> Nearest:
        scan, assurance = tuned("scan"), self._assurance
        assert scan is not None
        widths = _NO_WIDTHS if assurance is None else assurance.widths
        effort = self.index.reach, self.index.slack, sure, max(count + 1, _LEAST_FINALISTS)
        labels, scores, work = scan.search(rows, self._tiles, widths, *effort)
        labels, scores = labels[:, :count], scores[:, :count]
        if assurance is not None:
            remote = np.flatnonzero(is_remote(scores[:, 0], assurance.usual**2, rows.dtype))
            if len(remote):
                exact = self.exact.ranked(rows[remote], count)
                labels[remote], scores[remote] = exact.labels, exact.scores
        return Nearest(labels, scores, *work.tolist())

    def _in_numpy(self, rows: Array, count: int, sure: int) -> Nearest:
        members = order_by(self.index.listings.ravel()) // self.index.listings.shape[1]
        tiles = spans(len(rows), _NUMPY_PRODUCTS // len(self.index.cells))
        parts = [self._find_by_products(rows[span], members, count, sure) for span in tiles]
        probed = sum(part.probed for part in parts)
        labels = np.concatenate([part.labels for part in parts])
        return Nearest(labels, np.concatenate([part.scores for part in parts]), probed, probed)

    def _find_by_products(self, rows: Array, listed: Array, count: int, sure: int) -> Nearest:
        """In NumPy, one product a cell scores all of its centres sooner than signs would."""
        starts = np.append(0, np.cumsum(self._sizes))
        reaches = self.index.cells.reaches(rows)
        reaches[:, self._sizes == 0] = np.inf
        homes = reaches.argmin(axis=1)
        order = order_by(homes)
        # What is worse than the best few of a row's home cell need not be sorted.
        bars = np.empty(len(rows), rows.dtype)
        for cell, run in runs(homes[order]):
            own = self.exact.table(rows.dtype, listed[starts[cell] : starts[cell + 1]])
            worst = lowest_scores(rows[order[run]], own, count)[1][:, -1]
            rounding = np.sqrt(np.finfo(rows.dtype).eps) * (np.abs(worst) + own[:, -1].mean())
            bars[order[run]] = worst + rounding
        probes = reaches <= self.index.reach
        probes[np.arange(len(rows)), homes] = True
        found = self._hits(rows, listed, probes, bars)
        best = self.exact.scored(rows, _best_labels(found, len(rows), count))
        if self.target is not None:
            more = self._needed_cells(rows, homes, best.scores[:, sure - 1]) & ~probes
            probes |= more
            if gains := self._hits(rows, listed, more, bars):
                best = self.exact.scored(rows, _best_labels(found + gains, len(rows), count))
        return replace(best, probed=int(probes.sum(axis=0) @ self._sizes))

    def _needed_cells(self, rows: Array, homes: Array, scores: Array) -> Array:
        """Return (n, cells) which cells may hold a centre that beats each row's score."""
        cells = self.index.cells
        if self._assurance is None:
            radii = np.sqrt(np.maximum(scores - self.exact.prices.min(), 0))
            return cells.borders(rows, homes) <= radii[:, None]
        lengths = self._lengths(rows)
        floors = self._assurance.floors_for(lengths, scores)
        return cells.scores(rows) <= (-floors * lengths)[:, None]

    def _hits(self, rows: Array, listed: Array, probes: Array, bars: Array) -> list[_Hits]:
        """Score the centres of each row's probed cells, and keep those that reach its bar."""
        starts = np.append(0, np.cumsum(self._sizes))
        cells, visitors = np.divmod(np.flatnonzero(np.ascontiguousarray(probes.T)), len(rows))
        found = []
        for cell, run in runs(cells):
            members, picks = listed[starts[cell] : starts[cell + 1]], visitors[run]
            own = self.exact.table(rows.dtype, members)
            scores = own[:, :-1] @ rows.take(picks, axis=0).T
            scores += own[:, -1:]
            hits = np.flatnonzero(scores <= bars[picks])
            entries, places = np.divmod(hits, len(picks))
            found.append((picks[places], members[entries], scores.reshape(-1)[hits]))
        return found


def _best_labels(found: list[_Hits], rows: int, count: int) -> Array:
    """(rows, count) from candidates, among which a label may come twice for one row."""
    owners, labels, scores = map(np.concatenate, zip(*found, strict=True))
    order = order_by(owners)
    owners, labels, scores = owners[order], labels[order], scores[order]
    starts = np.searchsorted(owners, np.arange(rows))
    best = np.full((rows, count), -1, np.int32)
    for rank in range(count):
        least = np.minimum.reduceat(scores, starts)
        winners = np.flatnonzero((scores == least[owners]) & (scores < np.inf))
        best[owners[winners], rank] = labels[winners]
        scores[labels == best[owners, rank]] = np.inf
    return best


def _tiled(index: SignIndex, centres: Array, prices: Array) -> Tiles:
    scan, cells = tuned("scan"), index.cells
    assert scan is not None
    origin = _aligned(cells.origin[None], np.float32)
    flips = _aligned(index.signs.flips, np.float32)
    rounded, measures, signs = scan.encode(centres, origin, flips, index.signs.bits)

    # Within a cell by code, so that the answers do not depend on the centres' numbers.
    by_code = np.argsort(signs.view(np.uint64)[:, 0], kind="stable")
    listings = index.listings[by_code].ravel()
    sizes = np.bincount(listings, minlength=len(cells) + -len(cells) % TILE)
    first = np.append(0, np.cumsum(-(-sizes // TILE))).astype(np.int32)
    members = np.full(first[-1] * TILE, -1, np.int32)
    members[ranges(first[:-1] * TILE, sizes)] = by_code[order_by(listings) // 2]

    def by_tile(values: Array) -> Array:
        return values.reshape(-1, TILE, values.shape[1]).swapaxes(1, 2)

    steps, squares = measures.T
    terms = np.column_stack([np.sqrt(squares), squares + prices.astype(np.float32), steps])[members]
    terms[members < 0] = 0, FAR, 0
    packed = np.ascontiguousarray(by_tile(signs.take(members, axis=0)))
    codes = aligned_empty((first[-1], 2 * signs.shape[1], TILE), np.dtype(np.int8))
    codes[:, 0::2] = packed & 15
    codes[:, 1::2] = packed >> 4

    centroid_scale = 1 / _ANCHOR_STEPS
    anchors = np.zeros((len(sizes), rounded.shape[1]), np.int16)
    anchors[: len(cells), : centres.shape[1]] = np.rint(-cells.anchors / centroid_scale)
    return Tiles(
        origin=origin,
        flips=flips,
        centroids=_aligned(by_tile(anchors.view(np.uint32)), np.uint32),
        centroid_scale=centroid_scale,
        offsets=_aligned(np.where(sizes, 0, FAR), np.float32),
        first=first,
        sizes=sizes.astype(np.int32),
        members=members,
        terms=_aligned(by_tile(terms), np.float32),
        codes=codes,
        rounded=rounded,
        centres=centres,
        prices=prices.astype(np.float32),
    )


def _aligned(values: Array, dtype: type) -> Array:
    copy = aligned_empty(values.shape, np.dtype(dtype))
    copy[...] = values
    return copy
