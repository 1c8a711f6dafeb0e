"""Find the nearest centres exactly, by blocked matrix products."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array, Distribute, spans, squared_norms, with_ones

_FEW_CENTRES = 48  # up to here `argmin` along a row's scores is slower than its products
_STRIPE = 512  # centres per tile, where all of them would not fit in cache
_TILE_SCORES = 1 << 18  # scores per tile: about one core's L2 cache
_MANY_CENTRES = 4 * _STRIPE  # the table of more centres than this does not stay in cache
_KEPT_VALUES = 1 << 23  # a larger table is not kept; this is 32 MiB in float32
_GAP_VALUES = 1 << 16  # this many differences stay in cache
_MIN_TILE_ROWS = 192  # below this the product is bound by packing the centres
# A row is remote if its distance's rounding error is this share of a centre's squared length: in
# float32, from 90 times that length.
_REMOTE_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Nearest:
    """Holds each row's nearest centres, and counts the work of finding them."""

    labels: Array  # (n, count) best first; -1 where fewer were found
    scores: Array  # (n, count) squared distance plus price
    probed: int = 0  # (row, centre) pairs that were looked at
    scored: int = 0  # those of them that were scored exactly


class NearestSearch:
    """Finds nearest centres in the rows' float type, and settles near ties in float64.

    So a label depends on neither the rounding of the product nor the rows batched with it.
    `prices` are added to the squared distances.
    """

    def __init__(self, centres: Array, prices: Array | None = None) -> None:
        self.centres = centres
        self.prices = np.zeros(len(centres)) if prices is None else prices
        self._tables: dict[np.dtype, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.centres, self.prices)

    def table(self, dtype: np.dtype, among: Array | slice | None = None) -> Array:
        """Return the (m, d + 1) table whose product with [x, 1] is (|x - c|^2 + price - |x|^2) / 2.

        Only a small one is kept, since a worker's own memory must not grow with the model.
        """
        if self.centres.size > _KEPT_VALUES:
            return self._table(dtype, slice(None) if among is None else among)
        if dtype not in self._tables:
            self._tables[dtype] = self._table(dtype, slice(None))
        return self._tables[dtype] if among is None else self._tables[dtype][among]

    def _table(self, dtype: np.dtype, among: Array | slice) -> Array:
        centres = self.centres[among]
        table = np.empty((len(centres), centres.shape[1] + 1), dtype)
        np.negative(centres, out=table[:, :-1], casting="same_kind")
        table[:, -1] = 0.5 * (
            squared_norms(centres if centres.dtype == np.float64 else table[:, :-1])
            + self.prices[among]
        )
        return table

    def find(self, rows: Array, among: Array | None = None) -> Array:
        """Return each row's (n,) nearest centre, as a position in `among` if that is given."""
        if among is None and len(self.centres) > _MANY_CENTRES:
            return self._rank_among_many(rows, 1)[:, 0]
        table = self.table(rows.dtype, among)
        rounding = _rounding(rows)
        if len(table) <= _FEW_CENTRES:
            return self._find_among_few(rows, table, rounding, among)
        step = min(4096, max(_MIN_TILE_ROWS, _TILE_SCORES // len(table)))
        step = math.ceil(len(rows) / max(1, round(len(rows) / step)))  # no thin last tile
        buffer = np.empty((min(step, len(rows)), len(table)), rows.dtype)
        found = np.empty(len(rows), np.intp)
        for span in spans(len(rows), step):
            tile = rows[span]
            scores = np.matmul(with_ones(tile), table.T, out=buffer[: len(tile)])
            flat = scores.reshape(-1)
            starts = np.arange(len(tile)) * len(table)
            best = scores.argmin(axis=1)
            least = flat[starts + best]
            bars = least + rounding * (table[best, -1] + np.abs(least))
            flat[starts + best] = np.inf
            tied = np.flatnonzero(flat[starts + scores.argmin(axis=1)] <= bars)
            if len(tied):
                flat[starts + best] = least
                best[tied] = self._settle(tile[tied], scores[tied] <= bars[tied, None], among)
            found[span] = best
        return found

    def ranked(self, rows: Array, count: int, among: Array | None = None) -> Nearest:
        """Return each row's `count` nearest centres, of all or of those `among`."""
        if among is None and len(self.centres) > _MANY_CENTRES:
            return self.scored(rows, self._rank_among_many(rows, count))
        if count == 1:
            places = self.find(rows, among)[:, None]
            values = np.zeros((len(rows), 1))
        else:
            places, values = lowest_scores(rows, self.table(rows.dtype, among), count)
            # Where even the last may be the nearest, so may one that was left out.
            unsure = np.flatnonzero(values[:, -1] - values[:, 0] <= tie_margins(rows))
            if len(unsure) and rows.dtype != np.float64:
                table = self.table(np.dtype(np.float64), among)
                places[unsure] = lowest_scores(rows[unsure].astype(np.float64), table, count)[0]
        labels = np.where(np.isinf(values), -1, places if among is None else among[places])
        return self.scored(rows, labels)

    def ranks_of(self, rows: Array, labels: Array) -> Array:
        """Count, for each row, the centres that are nearer than its labelled one."""
        own = np.einsum("nd,nd->n", with_ones(rows), self.table(rows.dtype, labels))
        bars = own - _rounding(rows) * squared_norms(rows)
        ranks = np.zeros(len(rows), np.int64)
        for stripe in spans(len(self.centres), _STRIPE):
            scores = with_ones(rows) @ self.table(rows.dtype, stripe).T
            ranks += np.count_nonzero(scores < bars[:, None], axis=1)
        return ranks

    def ranked_distributed(self, rows: Array, count: int, distribute: Distribute) -> Array:
        """Return the (n, count) labels of `ranked`. The driver may have executors do the work."""
        nanoseconds = len(rows) * len(self.centres) * costs.product(rows.shape[1])
        return distribute(partial(self._labels, rows, count), len(rows), nanoseconds)

    def _labels(self, rows: Array, count: int, which: slice) -> Array:
        rows = rows[which]
        return self.find(rows)[:, None] if count == 1 else self.ranked(rows, count).labels

    def scored(self, rows: Array, labels: Array) -> Nearest:
        """Score (n, count) labels from differences, in which nothing cancels, and sort them.

        They come in the order that a product gave them, which a remote row keeps.
        """
        scores = self.prices[labels]
        centres = self.centres
        if centres.size <= min(_KEPT_VALUES, rows.size):
            centres = centres[:].astype(rows.dtype, copy=False)
        for span in spans(len(rows), _GAP_VALUES // rows.shape[1]):
            for rank in range(labels.shape[1]):
                gaps = centres.take(labels[span, rank], axis=0).astype(rows.dtype, copy=False)
                gaps -= rows[span]
                scores[span, rank] += squared_norms(gaps)
        scores[labels < 0] = np.inf
        if len(unsorted := np.flatnonzero((scores[:, 1:] < scores[:, :-1]).any(axis=1))):
            order = unsorted[:, None], np.argsort(scores[unsorted], axis=1, kind="stable")
            sizes = [squared_norms(centres[each]) for each in labels[unsorted].T]
            stays = is_remote(scores[unsorted, 0], np.max(sizes, axis=0), rows.dtype)
            labels[unsorted] = np.where(stays[:, None], labels[unsorted], labels[order])
            scores[unsorted] = scores[order]
        return Nearest(labels, scores)

    def _find_among_few(
        self, rows: Array, table: Array, rounding: float, among: Array | None
    ) -> Array:
        """Hold the scores as (k, n), because `argmin` is slow along a short axis."""
        found = np.empty(len(rows), np.intp)
        counter = np.stack([np.ones(len(table)), np.arange(len(table))]).astype(np.float32)
        # Each centre has its own margin, or one far centre would make all of the others tie.
        margins = rounding * np.abs(table[:, -1:])
        for span in spans(len(rows), 4096):
            scores = table[:, :-1] @ rows[span].T
            scores += table[:, -1:] + margins
            least = scores.min(axis=0)
            scores -= 2 * margins
            contenders = scores <= least + rounding * np.abs(least)
            # One product counts each row's contenders, and adds up their positions.
            counts, found[span] = counter @ contenders.astype(np.float32)
            tied = np.flatnonzero(counts > 1)
            if len(tied):
                found[span][tied] = self._settle(rows[span][tied], contenders[:, tied].T, among)
        return found

    def _rank_among_many(self, rows: Array, count: int) -> Array:
        """Rank a stripe of centres at a time. A row goes on only while its best few change."""
        padded = with_ones(rows)
        margins = tie_margins(rows)
        kept = count + 2  # one spare shows a near tie, and the other a tie among many
        labels = np.full((len(rows), kept), -1)
        values = np.full(labels.shape, np.inf, rows.dtype)
        buffer = np.empty(_TILE_SCORES, rows.dtype)
        for stripe in spans(len(self.centres), _STRIPE):
            table = self.table(rows.dtype, stripe)
            for span in spans(len(rows), _TILE_SCORES // _STRIPE):
                scores = buffer[: len(rows[span]) * len(table)].reshape(-1, len(table))
                np.matmul(padded[span], table.T, out=scores)
                picks = np.arange(span.start, span.stop)
                while len(picks):
                    best = scores.argmin(axis=1)  # faster than `min`
                    least = scores[np.arange(len(picks)), best]
                    bars = np.minimum(values[picks, -1], values[picks, count - 1] + margins[picks])
                    gains = np.flatnonzero(least < bars)
                    picks, scores, best = picks[gains], scores[gains], best[gains]
                    scores[np.arange(len(picks)), best] = np.inf
                    labels[picks, -1], values[picks, -1] = stripe.start + best, least[gains]
                    order = picks[:, None], np.argsort(values[picks], axis=1, kind="stable")
                    labels[picks], values[picks] = labels[order], values[order]
        ties = (values[:, count:] <= (values[:, count - 1] + margins)[:, None]).sum(axis=1)
        tied, crowded = np.flatnonzero(ties), np.flatnonzero(ties > 1)
        labels[tied] = self.scored(rows[tied].astype(np.float64), labels[tied]).labels
        if len(crowded) and rows.dtype != np.float64:
            labels[crowded, :count] = self._rank_among_many(rows[crowded].astype(np.float64), count)
        return labels[:, :count]

    def _settle(self, rows: Array, contenders: Array, among: Array | None) -> Array:
        """Choose among each row's (n, m) tied `contenders` by exact differences."""
        row, position = np.nonzero(contenders)
        centre = position if among is None else among[position]
        distances = np.full(contenders.shape, np.inf)
        for span in spans(len(row), _TILE_SCORES // rows.shape[1]):
            gaps = rows[row[span]] - self.centres[centre[span]]
            distances[row[span], position[span]] = squared_norms(gaps) + self.prices[centre[span]]
        return distances.argmin(axis=1)


def _rounding(rows: Array) -> float:
    """Return the relative error of a product in the rows' type."""
    return (8 + rows.shape[1] ** 0.5) * float(np.finfo(rows.dtype).eps)


def is_remote(distances: Array, sizes: Array | float, dtype: np.dtype) -> Array:
    """Tell which squared distances are too long to rank centres of these squared lengths.

    Their rounding grows as the square of a row's length, and that of a product only as the length.
    """
    return distances * np.finfo(dtype).eps > _REMOTE_ROUNDING * sizes


def tie_margins(rows: Array) -> Array:
    """Return the (n,) gaps below which a product may put two scores in the wrong order."""
    return 2 * _rounding(rows) * squared_norms(rows)


def nearest(rows: Array, centres: Array) -> tuple[Array, Array]:
    """Return each row's (n,) nearest centre, and its (n,) squared distance."""
    labels = NearestSearch(centres).find(rows)
    distances = np.empty(len(rows))
    for span in spans(len(rows), _TILE_SCORES // rows.shape[1]):
        distances[span] = squared_norms(rows[span] - centres[labels[span]])
    return labels, distances


def lowest_scores(rows: Array, table: Array, count: int) -> tuple[Array, Array]:
    """Return (n, count) positions in a `NearestSearch.table`, best first, and their scores.

    Where the table has fewer than `count` entries, the last scores are infinite.
    """
    places = np.empty((len(rows), count), np.intp)
    values = np.empty(places.shape, table.dtype)
    for span in spans(len(rows), max(_MIN_TILE_ROWS, _TILE_SCORES // len(table))):
        scores = with_ones(rows[span]) @ table.T
        everyone = np.arange(len(scores))
        for rank in range(count):
            places[span, rank] = best = scores.argmin(axis=1)
            values[span, rank] = scores[everyone, best]
            scores[everyone, best] = np.inf
    return places, values
