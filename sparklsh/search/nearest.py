"""Exact nearest-centre search as a blocked matrix product."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, spans, squared_norms, with_ones

_FEW_CENTRES = 48
_STRIPE = 512  # centres per tile, where all of them would not fit in cache
_TILE_SCORES = 1 << 18  # scores per tile: about one core's L2 cache
_GAP_VALUES = 1 << 16
_MIN_TILE_ROWS = 192  # below this the product is bound by packing the centres


@dataclass(frozen=True, eq=False)
class Nearest:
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
        self._centres: dict[np.dtype, Array] = {}

    def table(self, dtype: np.dtype) -> Array:
        """(k, d + 1): its product with [x, 1] is (|x - centre|^2 - |x|^2) / 2."""
        if dtype not in self._tables:
            table = np.empty((len(self.centres), self.centres.shape[1] + 1), dtype)
            np.negative(self.centres, out=table[:, :-1], casting="same_kind")
            table[:, -1] = 0.5 * (squared_norms(self.centres) + self.prices)
            self._tables[dtype] = table
        return self._tables[dtype]

    def find(self, rows: Array, among: Array | None = None) -> Array:
        """Each row's nearest centre, as a position in `among` when that is given."""
        table = self.table(rows.dtype)
        if among is not None:
            table = table.take(among, axis=0)
        rounding = (8 + rows.shape[1] ** 0.5) * float(np.finfo(rows.dtype).eps)
        if len(table) <= _FEW_CENTRES:
            return self._find_among_few(rows, table, rounding, among)
        if among is None and len(table) > 4 * _STRIPE:
            return self._find_among_many(rows, table, rounding)
        step = min(4096, max(_MIN_TILE_ROWS, _TILE_SCORES // len(table)))
        step = -(-len(rows) // max(1, round(len(rows) / step)))  # no thin last tile
        buffer = np.empty((min(step, len(rows)), len(table)), rows.dtype)
        found = np.empty(len(rows), np.intp)
        for span in spans(len(rows), step):
            tile = rows[span]
            scores = np.matmul(with_ones(tile), table.T, out=buffer[: len(tile)])
            flat, starts = scores.reshape(-1), np.arange(len(tile)) * len(table)
            best = scores.argmin(axis=1)
            least = flat[starts + best]
            reach = least + rounding * (table[best, -1] + np.abs(least))
            flat[starts + best] = np.inf
            tied = np.flatnonzero(flat[starts + scores.argmin(axis=1)] <= reach)
            if len(tied):
                flat[starts + best] = least
                best[tied] = self._settle(tile[tied], scores[tied] <= reach[tied, None], among)
            found[span] = best
        return found

    def ranked(self, rows: Array, count: int, among: Array | None = None) -> Nearest:
        """Each row's `count` nearest centres, of all or of those `among`."""
        if count == 1:
            places, values = self.find(rows, among)[:, None], np.zeros((len(rows), 1))
        else:
            table = self.table(rows.dtype)
            places, values = lowest_scores(rows, table if among is None else table[among], count)
        labels = np.where(np.isinf(values), -1, places if among is None else among[places])
        return self.scored(rows, labels)

    def scored(self, rows: Array, labels: Array) -> Nearest:
        """(n, count) labels in order of their scores from differences, in which nothing cancels."""
        scores, centres = self.prices[labels], self._narrow(rows.dtype)
        for span in spans(len(rows), _GAP_VALUES // rows.shape[1]):
            for rank in range(labels.shape[1]):
                gaps = centres.take(labels[span, rank], axis=0)
                gaps -= rows[span]
                scores[span, rank] += squared_norms(gaps)
        scores[labels < 0] = np.inf
        if len(unsorted := np.flatnonzero((scores[:, 1:] < scores[:, :-1]).any(axis=1))):
            order = unsorted[:, None], np.argsort(scores[unsorted], axis=1, kind="stable")
            labels[unsorted], scores[unsorted] = labels[order], scores[order]
        return Nearest(labels, scores)

    def _narrow(self, dtype: np.dtype) -> Array:
        if dtype not in self._centres:
            self._centres[dtype] = self.centres.astype(dtype, copy=False)
        return self._centres[dtype]

    def _find_among_few(
        self, rows: Array, table: Array, rounding: float, among: Array | None
    ) -> Array:
        """Scores run along the rows here, because `argmin` is slow on short ones."""
        found = np.empty(len(rows), np.intp)
        counter = np.stack([np.ones(len(table)), np.arange(len(table))]).astype(np.float32)
        for span in spans(len(rows), 4096):
            scores = table[:, :-1] @ rows[span].T
            scores += table[:, -1:]
            least = scores.min(axis=0)
            contenders = scores <= least + rounding * (table[:, -1].max() + np.abs(least))
            counts, found[span] = counter @ contenders.astype(np.float32)
            tied = np.flatnonzero(counts > 1)
            if len(tied):
                found[span][tied] = self._settle(rows[span][tied], contenders[:, tied].T, among)
        return found

    def _find_among_many(self, rows: Array, table: Array, rounding: float) -> Array:
        """Find each stripe's least score first; then search again only the stripes that may win."""
        stripes = list(spans(len(table), _STRIPE))
        least = np.empty((len(stripes), len(rows)), rows.dtype)
        buffer = np.empty(_TILE_SCORES, rows.dtype)
        for span in spans(len(rows), _TILE_SCORES // _STRIPE):
            tile = with_ones(rows[span])
            places = np.arange(len(tile))
            for number, stripe in enumerate(stripes):
                scores = buffer[: len(tile) * len(table[stripe])].reshape(len(tile), -1)
                np.matmul(tile, table[stripe].T, out=scores)
                least[number, span] = scores[places, scores.argmin(axis=1)]  # faster than `min`
        best = least.min(axis=0)
        contends = least <= best + 2 * rounding * (squared_norms(rows) + np.abs(best))
        found, gaps = np.empty(len(rows), np.intp), np.full(len(rows), np.inf)
        for stripe, mask in zip(stripes, contends, strict=True):
            if len(picks := np.flatnonzero(mask)):
                labels = stripe.start + self.find(rows[picks], np.arange(stripe.start, stripe.stop))
                distances = squared_norms(rows[picks] - self.centres[labels]) + self.prices[labels]
                nearer = distances < gaps[picks]
                found[picks[nearer]], gaps[picks[nearer]] = labels[nearer], distances[nearer]
        return found

    def _settle(self, rows: Array, contenders: Array, among: Array | None) -> Array:
        row, position = np.nonzero(contenders)
        centre = position if among is None else among[position]
        distances = np.full(contenders.shape, np.inf)
        for span in spans(len(row), _TILE_SCORES // rows.shape[1]):
            gaps = rows[row[span]] - self.centres[centre[span]]
            distances[row[span], position[span]] = squared_norms(gaps) + self.prices[centre[span]]
        return distances.argmin(axis=1)


def nearest(rows: Array, centres: Array) -> tuple[Array, Array]:
    """Each row's nearest centre and its squared distance."""
    labels = NearestSearch(centres).find(rows)
    distances = np.empty(len(rows))
    for span in spans(len(rows), _TILE_SCORES // rows.shape[1]):
        distances[span] = squared_norms(rows[span] - centres[labels[span]])
    return labels, distances


def lowest_scores(rows: Array, table: Array, count: int) -> tuple[Array, Array]:
    """(n, count) positions in a `NearestSearch.table`, best first, and their scores.

    Where the table has fewer than `count` entries, the last scores are infinite.
    """
    places = np.empty((len(rows), count), np.intp)
    values = np.empty(places.shape, table.dtype)
    for span in spans(len(rows), max(_MIN_TILE_ROWS, _TILE_SCORES // len(table))):
        scores = with_ones(rows[span]) @ table.T
        everyone = np.arange(len(scores))
        for rank in range(count):
            places[span, rank] = best = scores.argmin(axis=1)
            values[span, rank], scores[everyone, best] = scores[everyone, best], np.inf
    return places, values
