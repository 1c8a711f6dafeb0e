"""Scoring only the (row, component) pairs that a screen cannot rule out, best first."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparklsh.arrays import Array, fresh, order_by, spans, with_ones
from sparklsh.assign.buckets.screen import Screen
from sparklsh.model.families import Components

Claims = tuple[Array, Array, Array]  # each pair's row, component and value

# Nats below a row's highest estimate. A good exact value, found early, rules out most others.
_WAVES = (0.0, 14.0, 30.0, 55.0, 1e30)
_SWEEP_WAVES = (15.0, 1e30)  # nats; the likeliest go first, and raise the bar for the rest
_SEARCH_VALUES = 3 << 20  # of bounds that are held at once
_POINTER_VALUES = 1 << 22  # likewise
_SWEEP_ROWS = 384  # whose bounds stay in cache


class Group(NamedTuple):
    """A run of rows from one bucket, their candidates, and the screen's pointers for it."""

    span: slice
    among: Array
    pointers: Array


class PairSearch:
    """Collects exact log joints until no estimate is within `margin` nats of its row's best."""

    def __init__(
        self,
        components: Components,
        screen: Screen,
        rows: Array,
        groups: list[Group],
        margin: float,
    ) -> None:
        self.components, self.screen, self.margin = components, screen, margin
        self._padded = with_ones(rows)
        self._groups = groups
        self.best = np.full(len(rows), -np.inf, fresh(rows.dtype))
        self._found: list[Claims] = []
        self._search_lists()

    def pairs(self, depth: float) -> Claims:
        """The scored pairs whose log joint is within `depth` of their row's best."""
        bars = self.best - depth
        kept = [(part, np.flatnonzero(part[2] >= bars[part[0]])) for part in self._found]
        return _joined([(part[0][at], part[1][at], part[2][at]) for part, at in kept])

    def _search_lists(self) -> None:
        """Find each row's best among its group's candidates."""
        estimates = [
            self.screen.estimates(self.components, self._padded[span], among, pointers)
            for span, among, pointers in self._groups
        ]
        tops = np.concatenate([values.max(axis=0) for values in estimates])
        for depth in _WAVES:
            bars, found = np.maximum(tops - depth, self.best - self.margin), []
            for values, (span, among, _) in zip(estimates, self._groups, strict=True):
                cells, entries, places = _reaching(values, bars[span])
                values.reshape(-1)[cells] = np.nan  # so that it never reaches a bar again
                found.append((places + span.start, among[entries]))
            self._score(*map(np.concatenate, zip(*found, strict=True)))

    def sweep(self) -> None:
        """Look for better answers among the components that each group does not list.

        Rows go in order of their best, to skip the components whose very peak is below it.
        """
        peaks, bars, found = self.components.log_peaks, self.best - self.margin, []
        for span, among, pointers in self._groups:
            order = span.start + np.argsort(bars[span])
            unlisted = np.ones(len(peaks), bool)
            unlisted[among] = False
            for tile in np.array_split(order, max(1, len(order) // _SWEEP_ROWS)):
                if len(others := np.flatnonzero(unlisted & (peaks >= bars[tile[0]]))):
                    rows = self._padded.take(tile, axis=0)
                    values = self.screen.estimates(self.components, rows, others, pointers)
                    cells, entries, places = _reaching(values, bars[tile])
                    found.append((tile[places], others[entries], values.reshape(-1)[cells]))
        if not found:
            return
        picks, members, estimates = _joined(found)
        tops = np.full(len(bars), -np.inf, fresh(estimates.dtype))
        np.maximum.at(tops, picks, estimates)
        for depth in _SWEEP_WAVES:
            bars = np.maximum(tops - depth, self.best - self.margin)
            due = np.flatnonzero(estimates >= bars[picks])
            estimates[due] = np.nan
            self._score(picks[due], members[due])

    def _score(self, picks: Array, members: Array) -> None:
        order = order_by(members)
        picks, members = picks[order], members[order]
        values = self.components.sorted_log_joint(self._padded, members, picks)
        np.maximum.at(self.best, picks, values)
        self._found.append((picks, members, values))


def searches(
    components: Components,
    screen: Screen,
    rows: Array,
    lists: list[tuple[int, slice, Array]],
    margin: float,
) -> Iterator[tuple[slice, PairSearch]]:
    """Search each bucket's list for its run of rows, some buckets at a time, in bounded memory."""
    most_rows = max(256, _SEARCH_VALUES // components.k)
    start, groups = 0, []
    for some in spans(len(lists), _POINTER_VALUES // components.means.size):
        buckets = np.array([bucket for bucket, _, _ in lists[some]])
        pointers = screen.by_bucket(components, buckets, rows.dtype)
        for (_, run, among), pointer in zip(lists[some], pointers, strict=True):
            for part in spans(run.stop - run.start, most_rows):
                stop = run.start + part.stop
                groups.append(
                    Group(slice(run.start + part.start - start, stop - start), among, pointer)
                )
                if 2 * (stop - start) >= most_rows or stop == lists[some][-1][1].stop:
                    span = slice(start, stop)
                    yield span, PairSearch(components, screen, rows[span], groups, margin)
                    start, groups = stop, []


def _joined(parts: list[Claims]) -> Claims:
    picks, members, values = map(np.concatenate, zip(*parts, strict=True))
    return picks, members, values


def _reaching(estimates: Array, bars: Array) -> tuple[Array, Array, Array]:
    """Where an (m, n) array reaches its column's bar: flat positions, rows and columns."""
    reached = np.zeros((-(-estimates.size // 8), 8), bool)
    np.greater_equal(
        estimates, bars, out=reached.reshape(-1)[: estimates.size].reshape(-1, len(bars))
    )
    # By words first: `nonzero` mispredicts a branch at every hit, unless the hits are dense.
    words = reached.view(np.uint64)[:, 0]
    busy = (words != 0).nonzero()[0]
    hits = words.take(busy).view(bool).nonzero()[0]
    cells = 8 * busy.take(hits >> 3) + (hits & 7)
    entries = cells // len(bars)
    return cells, entries, cells - entries * len(bars)
