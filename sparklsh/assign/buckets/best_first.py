"""Score only the (row, component) pairs that a screen cannot rule out, the likeliest first."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparklsh.arrays import Array, fresh, order_by, spans, with_ones
from sparklsh.assign.buckets.screen import Screen
from sparklsh.model.families import Components

ScoredPairs = tuple[Array, Array, Array]  # each pair's row, component and log joint

# Pairs are scored in rounds, down to these many nats below their row's highest bound. A good exact
# value, found early, rules out most others.
_DEPTHS = (0.0, 14.0, 30.0, 55.0, 1e30)
_SWEEP_DEPTHS = (15.0, 1e30)
_SEARCH_VALUES = 3 << 20  # this many bounds are held at once
_DIRECTION_VALUES = 1 << 22  # and this many values of buckets' directions
_SWEEP_ROWS = 384  # the bounds of this many rows stay in cache


class BucketRun(NamedTuple):
    """Describes a run of rows from one bucket."""

    span: slice
    among: Array  # (m,) their candidates
    directions: Array  # (k, 1, d + 1) from `Screen.bucket_directions`


class BestFirstSearch:
    """Collects exact log joints until no estimate is within `margin` nats of its row's best."""

    def __init__(
        self,
        components: Components,
        screen: Screen,
        rows: Array,
        groups: list[BucketRun],
        margin: float,
    ) -> None:
        self.components = components
        self.screen = screen
        self.margin = margin
        self._padded = with_ones(rows)
        self._groups = groups
        self.best = np.full(len(rows), -np.inf, fresh(rows.dtype))
        self._found: list[ScoredPairs] = []
        self._search_lists()

    def pairs(self, depth: float) -> ScoredPairs:
        """Return the scored pairs whose log joint is within `depth` of their row's best."""
        bars = self.best - depth
        kept = []
        for picks, members, values in self._found:
            at = np.flatnonzero(values >= bars[picks])
            kept.append((picks[at], members[at], values[at]))
        return _joined(kept)

    def _search_lists(self) -> None:
        """Find each row's best among its group's candidates."""
        estimates = [
            self.screen.estimates(self.components, self._padded[span], among, directions)
            for span, among, directions in self._groups
        ]
        tops = np.concatenate([values.max(axis=0) for values in estimates])
        for depth in _DEPTHS:
            bars = np.maximum(tops - depth, self.best - self.margin)
            found = []
            for values, (span, among, _) in zip(estimates, self._groups, strict=True):
                flat, entries, places = _reaching(values, bars[span])
                values.reshape(-1)[flat] = np.nan  # so that it never reaches a bar again
                found.append((places + span.start, among[entries]))
            self._score(*map(np.concatenate, zip(*found, strict=True)))

    def sweep(self) -> None:
        """Look for better answers among the components that each group does not list.

        Rows go in order of their best, to skip the components whose very peak is below it.
        """
        peaks = self.components.log_peaks
        bars = self.best - self.margin
        found = []
        for span, among, directions in self._groups:
            order = span.start + np.argsort(bars[span])
            unlisted = np.ones(len(peaks), bool)
            unlisted[among] = False
            for tile in np.array_split(order, max(1, len(order) // _SWEEP_ROWS)):
                if len(others := np.flatnonzero(unlisted & (peaks >= bars[tile[0]]))):
                    rows = self._padded.take(tile, axis=0)
                    values = self.screen.estimates(self.components, rows, others, directions)
                    flat, entries, places = _reaching(values, bars[tile])
                    found.append((tile[places], others[entries], values.reshape(-1)[flat]))
        if not found:
            return
        picks, members, estimates = _joined(found)
        tops = np.full(len(bars), -np.inf, fresh(estimates.dtype))
        np.maximum.at(tops, picks, estimates)
        for depth in _SWEEP_DEPTHS:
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
) -> Iterator[tuple[slice, BestFirstSearch]]:
    """Search each bucket's list for its run of rows, some buckets at a time, in bounded memory."""
    most_rows = max(256, _SEARCH_VALUES // components.k)
    start = 0
    groups = []
    for some in spans(len(lists), _DIRECTION_VALUES // components.means.size):
        buckets = np.array([bucket for bucket, _, _ in lists[some]])
        directions = screen.bucket_directions(components, buckets, rows.dtype)
        for (_, run, among), direction in zip(lists[some], directions, strict=True):
            for part in spans(run.stop - run.start, most_rows):
                stop = run.start + part.stop
                within = slice(run.start + part.start - start, stop - start)
                groups.append(BucketRun(within, among, direction))
                is_last = stop == lists[some][-1][1].stop
                if 2 * (stop - start) >= most_rows or is_last:
                    span = slice(start, stop)
                    yield span, BestFirstSearch(components, screen, rows[span], groups, margin)
                    start = stop
                    groups = []


def _joined(parts: list[ScoredPairs]) -> ScoredPairs:
    picks, members, values = map(np.concatenate, zip(*parts, strict=True))
    return picks, members, values


def _reaching(estimates: Array, bars: Array) -> tuple[Array, Array, Array]:
    """Find where (m, n) estimates reach their column's bar: flat positions, rows and columns."""
    reached = np.zeros((math.ceil(estimates.size / 8), 8), bool)
    shaped = reached.reshape(-1)[: estimates.size].reshape(-1, len(bars))
    np.greater_equal(estimates, bars, out=shaped)
    # Look at eight flags at a time: `nonzero` mispredicts a branch at every sparse hit.
    words = reached.view(np.uint64)[:, 0]
    busy = (words != 0).nonzero()[0]
    hits = words.take(busy).view(bool).nonzero()[0]
    flat = 8 * busy.take(hits >> 3) + (hits & 7)
    entries = flat // len(bars)
    return flat, entries, flat - entries * len(bars)
