"""Find nearest centres in an inverted file: probe cells, estimate by signs, score the best."""

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sparklsh import costs
from sparklsh.arrays import (
    Array,
    Distribute,
    here,
    order_by,
    runs,
    spans,
    squared_norms,
)
from sparklsh.search.cells import TRAINING_STEPS, Cells
from sparklsh.search.kernels import tuned
from sparklsh.search.kernels.layout import (
    AdaptiveProbing,
    Tiles,
)
from sparklsh.search.nearest import Nearest, NearestSearch, is_remote, lowest_scores, tie_margins
from sparklsh.search.recall_model import RecallModel
from sparklsh.search.rounded import RoundedCentres
from sparklsh.search.signs import SignHash
from sparklsh.search.tiles import Coder, with_centroids

_CELLS_PER_ROOT = 4  # with 4 sqrt(k) cells, choosing them costs about as much as scanning them
_NUMPY_PRODUCTS = 1 << 22  # NumPy holds this many scores of cells at once
_LEAST_FINALISTS = 3  # these are scored from floats, so that bytes seldom lose the best
_MOST_BLUR = 0.1  # bytes may err by this share of the last finalist's score
_MOST_CELLS = 0.5  # seven cells in ten have a cosine above minus this many deviations
_NOT_ADAPTIVE = AdaptiveProbing(np.empty(0, np.float32), np.empty(0, np.float32), 0.0, 0.0, 0.0)

_Hits = tuple[Array, Array, Array]  # the rows, centres and scores of some pairs


@dataclass(frozen=True, eq=False)
class SignIndex:
    """Holds all that a search needs besides the centres: their cells, a hash, and two margins."""

    cells: Cells
    signs: SignHash
    centre_cells: Array  # (k, 2) the cells whose inverted lists hold each centre
    # A row probes each cell that scores within this share of its best cell's score.
    probe_margin: float = 0.0
    # A centre is scored if its estimated cosine, plus this, would beat the row's best so far.
    # With None there are no estimates, and every centre in a probed cell is scored.
    cosine_margin: float | None = None

    @classmethod
    def train(
        cls,
        centres: Array,
        by_direction: bool,
        rng: np.random.Generator,
        distribute: Distribute = here,
        steps: int = TRAINING_STEPS,
    ) -> Self:
        """Index (k, d) centres. The caller sets the margins."""
        k, dimension = centres.shape
        count = max(1, min(k // 4, int(_CELLS_PER_ROOT * k**0.5)))
        cells = Cells.train(centres, count, by_direction, rng, distribute, steps)
        return cls(cells, SignHash.draw(dimension, rng), cells.best_two(centres, distribute))

    def for_centres(self, centres: Array, distribute: Distribute = here, share: float = 1) -> Self:
        """Return the index for centres that have moved. The cells follow them; the hash stays.

        Only this share of the centres are listed anew: those that fit their cells worst.
        """
        cells, homes = self.cells, self.centre_cells[:, 0]
        if len(homes) == len(centres):
            cells = cells.refitted(centres, homes)
        if share == 1 or len(homes) != len(centres) or len(cells) != len(self.cells):
            return replace(self, cells=cells, centre_cells=cells.best_two(centres, distribute))
        worst = np.argsort(-cells.misfits(centres, homes), kind="stable")
        worst = worst[: math.ceil(share * len(centres))]
        centre_cells = self.centre_cells.copy()
        centre_cells[worst] = cells.best_two(centres[worst], distribute)
        return replace(self, cells=cells, centre_cells=centre_cells)

    def required_margins(self, rows: Array, centres: Array, labels: Array, leads: Array) -> Array:
        """Return (n, 2) the least probe margin and cosine margin that find each row's centre.

        The (n, d) rows have these (n,) labels among the (k, d) centres. `leads` says by how much
        each row's centre beats its next best, which is the score that its estimate must reach.
        """
        centres, own_cells = centres[labels], self.centre_cells[labels]
        probe_margins = np.take_along_axis(self.cells.probe_margins(rows), own_cells, axis=1)
        rows, centres = rows - self.cells.origin, centres - self.cells.origin
        lengths = np.maximum(np.sqrt(squared_norms(rows) * squared_norms(centres)), 1e-30)
        errors = np.einsum("nd,nd->n", rows, centres) / lengths - self.signs.cosines(rows, centres)
        # A squared distance changes by 2 |row| |centre| for each unit of cosine.
        cosine_margins = np.maximum(errors - leads / (2 * lengths), -1)
        return np.column_stack([probe_margins.min(axis=1), cosine_margins])

    def margin_to_probe(self, rows: Array, count: int) -> float:
        """Return the widest probe margin at which these rows probe `count` centres on average."""
        margins = self.cells.probe_margins(rows).ravel()
        order = np.argsort(margins)
        sizes = np.bincount(self.centre_cells.ravel(), minlength=len(self.cells))
        probed = np.cumsum(sizes[order % len(sizes)])
        return float(margins[order].take(np.searchsorted(probed, count * len(rows)), mode="clip"))

    def nanoseconds(self, probed: float, scored: float, is_tuned: bool) -> float:
        """Estimate the time for a row that probes and scores so many centres."""
        dimension = len(self.cells.origin)
        hashing = len(self.cells) * costs.product(dimension) + costs.HASHED_ROW
        if not is_tuned:
            return hashing + probed * (costs.SCORED_PAIR + costs.product(dimension))
        scoring = scored * (costs.SCORED_PAIR + costs.SCORED_VALUE * dimension)
        # In integers, choosing cells takes about half of the time.
        return 0.6 * hashing + probed * costs.SIGN * self.signs.bits + scoring


class SignSearch:
    """Searches an index, by the Numba kernel or by NumPy. `prices` are added to the scores.

    With a `target` recall, a row searches beyond the index's margins for as long as its best so far
    leaves room for a better centre. The target then holds for rows of any kind.
    """

    def __init__(
        self,
        index: SignIndex,
        centres: Array,
        prices: Array | None = None,
        target: float | None = None,
    ) -> None:
        self.index = index
        self.target = target
        self.exact = NearestSearch(centres, prices)
        self._recall_model: RecallModel | None = None
        if target is not None and index.cells.by_direction:
            self._recall_model = RecallModel.of(
                index.cells,
                index.centre_cells,
                centres,
                self.exact.prices,
                index.signs.bits,
                target,
            )
        self._sizes = np.bincount(index.centre_cells.ravel(), minlength=len(index.cells))
        self._starts = np.append(0, np.cumsum(self._sizes))
        self._tiles: Tiles | None = None
        self._laid_out()

    def _laid_out(self) -> Tiles | None:
        """Return the lists in the kernel's layout, or None where NumPy must search."""
        signed = self.index.cosine_margin is not None and self.index.cells.by_direction
        if not (signed and self.exact.centres.dtype == np.float32 and (scan := tuned("scan"))):
            return None
        if self._tiles is None:
            index, centres = self.index, np.ascontiguousarray(self.exact.centres)
            coder = Coder(scan.encode, index.signs, index.cells.origin)
            tiles = coder.tiled([centres], index.centre_cells, len(index.cells), self.exact.prices)
            self._tiles = with_centroids(tiles, index.cells.centroids)._replace(centres=centres)
        return self._tiles

    def rounded(self) -> "SignSearch":
        """Return the search among the kernel's rounded centres, which needs no floats to be sent.

        Without the kernel there are none, and the search stays as it is.
        """
        if (tiles := self._laid_out()) is None:
            return self
        centres: Any = RoundedCentres(tiles.rounded, tiles.scales, tiles.origin[0])
        search = copy(self)
        search.exact = NearestSearch(centres, self.exact.prices)
        search._tiles = tiles._replace(centres=tiles.centres[:0])
        return search

    @property
    def is_tuned(self) -> bool:
        return self._laid_out() is not None

    def find(self, rows: Array, count: int = 1, recalled_ranks: int = 1) -> Nearest:
        """Return the `count` nearest centres of each of (n, d) rows.

        The first `recalled_ranks` have the index's recall. The rest are the best that it met.
        """
        if rows.dtype == np.float32 and self.is_tuned:
            return self._in_kernel(rows, count, recalled_ranks)
        return self._in_floats(rows, count, recalled_ranks)

    def _in_floats(self, rows: Array, count: int, recalled_ranks: int) -> Nearest:
        found = self._in_numpy(rows, max(2, count), recalled_ranks)
        labels, scores = found.labels, found.scores
        margins = tie_margins(rows)
        # Far from the origin, float32 products cannot tell a row's neighbours apart.
        is_clear = np.isfinite(scores[:, 1]) & (scores[:, 1] - scores[:, 0] > margins)
        unsure = np.flatnonzero(~is_clear | (scores[:, 0] < margins))
        if len(unsure) and rows.dtype != np.float64:
            again = self._in_numpy(rows[unsure].astype(np.float64), max(2, count), recalled_ranks)
            labels[unsure], scores[unsure] = again.labels, again.scores
        return replace(found, labels=labels[:, :count], scores=scores[:, :count])

    def probes_most_cells(self, rows: Array, scores: Array) -> Array:
        """Tell which rows, with these (n,) best scores, resemble no cell enough to skip many."""
        if self._recall_model is None:
            return np.zeros(len(rows), bool)
        lowest = -_MOST_CELLS * self._recall_model.noise**0.5
        return self._recall_model.least_cosines(self._lengths(rows), scores) < lowest

    def _lengths(self, rows: Array) -> Array:
        return np.sqrt(squared_norms(rows - self.index.cells.origin), dtype=np.float64)

    def _in_kernel(self, rows: Array, count: int, recalled_ranks: int) -> Nearest:
        recall_model = self._recall_model
        scan = tuned("scan")
        assert scan is not None
        probing = _NOT_ADAPTIVE if recall_model is None else recall_model.probing
        finalists = max(count + 1, _LEAST_FINALISTS)
        margins = self.index.probe_margin, self.index.cosine_margin
        labels, scores, errors, work = scan.search(
            rows, self._tiles, probing, *margins, recalled_ranks, finalists
        )
        # Among close centres that are far from the origin, bytes choose the finalists blindly.
        blurred = np.flatnonzero(errors > _MOST_BLUR * scores[:, -1])
        labels, scores = labels[:, :count], scores[:, :count]
        if len(blurred):
            again = self._in_floats(rows[blurred], count, recalled_ranks)
            labels[blurred], scores[blurred] = again.labels, again.scores
        if recall_model is not None:
            usual = recall_model.median_length**2
            remote = np.flatnonzero(is_remote(scores[:, 0], usual, rows.dtype))
            if len(remote):
                exact = self.exact.ranked(rows[remote], count)
                labels[remote], scores[remote] = exact.labels, exact.scores
        return Nearest(labels, scores, *work.tolist())

    def _in_numpy(self, rows: Array, count: int, recalled_ranks: int) -> Nearest:
        lists = order_by(self.index.centre_cells.ravel()) // 2  # the inverted lists, end to end
        tiles = spans(len(rows), _NUMPY_PRODUCTS // len(self.index.cells))
        parts = [self._find_by_products(rows[span], lists, count, recalled_ranks) for span in tiles]
        probed = sum(part.probed for part in parts)
        labels = np.concatenate([part.labels for part in parts])
        return Nearest(labels, np.concatenate([part.scores for part in parts]), probed, probed)

    def _find_by_products(
        self, rows: Array, lists: Array, count: int, recalled_ranks: int
    ) -> Nearest:
        """Score every centre of the probed cells. In NumPy that is sooner than signs would be."""
        margins = self.index.cells.probe_margins(rows)
        margins[:, self._sizes == 0] = np.inf
        homes = margins.argmin(axis=1)
        order = order_by(homes)
        # A row's bar is the worst of the best few in its home cell. Worse centres need no sorting.
        bars = np.empty(len(rows), rows.dtype)
        for cell, run in runs(homes[order]):
            own = self.exact.table(rows.dtype, lists[self._starts[cell] : self._starts[cell + 1]])
            worst = lowest_scores(rows[order[run]], own, count)[1][:, -1]
            rounding = np.sqrt(np.finfo(rows.dtype).eps) * (np.abs(worst) + own[:, -1].mean())
            bars[order[run]] = worst + rounding
        probes = margins <= self.index.probe_margin
        probes[np.arange(len(rows)), homes] = True
        found = self._hits(rows, lists, probes, bars)
        best = self.exact.scored(rows, _best_labels(found, len(rows), count))
        if self.target is not None:
            more = self._needed_cells(rows, homes, best.scores[:, recalled_ranks - 1]) & ~probes
            probes |= more
            if gains := self._hits(rows, lists, more, bars):
                best = self.exact.scored(rows, _best_labels(found + gains, len(rows), count))
        return replace(best, probed=int(probes.sum(axis=0) @ self._sizes))

    def _needed_cells(self, rows: Array, homes: Array, scores: Array) -> Array:
        """Return (n, cells) which cells may hold a centre that beats each row's score."""
        cells = self.index.cells
        if self._recall_model is None:
            radii = np.sqrt(np.maximum(scores - self.exact.prices.min(), 0))
            return cells.least_distances(rows, homes) <= radii[:, None]
        lengths = self._lengths(rows)
        least = self._recall_model.least_cosines(lengths, scores)
        return cells.scores(rows) <= (-least * lengths)[:, None]

    def _hits(self, rows: Array, lists: Array, probes: Array, bars: Array) -> list[_Hits]:
        """Score the centres of each row's probed cells, and keep those that reach its bar."""
        cells, visitors = np.divmod(np.flatnonzero(np.ascontiguousarray(probes.T)), len(rows))
        found = []
        for cell, run in runs(cells):
            members = lists[self._starts[cell] : self._starts[cell + 1]]
            picks = visitors[run]
            own = self.exact.table(rows.dtype, members)
            scores = own[:, :-1] @ rows.take(picks, axis=0).T
            scores += own[:, -1:]
            hits = np.flatnonzero(scores <= bars[picks])
            entries, places = np.divmod(hits, len(picks))
            found.append((picks[places], members[entries], scores.reshape(-1)[hits]))
        return found


def _best_labels(found: list[_Hits], rows: int, count: int) -> Array:
    """Return the (rows, count) best labels. The hits may list a label twice for one row."""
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
