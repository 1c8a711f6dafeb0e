"""Scoring only the (row, component) pairs that a screen cannot rule out, best first."""

from typing import NamedTuple

import numpy as np

from sparklsh.arrays import Array, aligned, order_by, runs, spans, with_ones
from sparklsh.components import Components, Full
from sparklsh.samplers.screen import Screen

Claims = tuple[Array, Array, Array]  # each pair's row, component and value

# Nats below a row's highest estimate. A good exact value, found early, rules out most others.
_WAVES = (0.0, 14.0, 30.0, 55.0, 1e30)
_SWEEP_WAVES = (15.0, 1e30)
_SWEEP_ROWS = 384
_CHUNK_VALUES = 3 << 14


class Group(NamedTuple):
    """A run of rows from one bucket, and their candidates."""

    span: slice
    among: Array
    bucket: int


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
        leads = screen.by_bucket(components, np.array([g.bucket for g in groups]), rows.dtype)
        self._groups = [(g.span, g.among, lead) for g, lead in zip(groups, leads, strict=True)]
        self.best = np.full(len(rows), -np.inf, rows.dtype.name)
        self._found: list[Claims] = []

    def pairs(self, depth: float) -> Claims:
        """The scored pairs whose log joint is within `depth` of their row's best."""
        bars = self.best - depth
        kept = [(part, np.flatnonzero(part[2] >= bars[part[0]])) for part in self._found]
        return _joined([(part[0][at], part[1][at], part[2][at]) for part, at in kept])

    def search(self) -> None:
        """Find each row's best among its group's candidates."""
        estimates = [
            self.screen.estimates(self.components, self._padded[span], among, leads)
            for span, among, leads in self._groups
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
        for span, among, leads in self._groups:
            order = span.start + np.argsort(bars[span])
            unlisted = np.ones(len(peaks), bool)
            unlisted[among] = False
            for tile in np.array_split(order, max(1, len(order) // _SWEEP_ROWS)):
                if len(others := np.flatnonzero(unlisted & (peaks >= bars[tile[0]]))):
                    rows = self._padded.take(tile, axis=0)
                    values = self.screen.estimates(self.components, rows, others, leads)
                    cells, entries, places = _reaching(values, bars[tile])
                    found.append((tile[places], others[entries], values.reshape(-1)[cells]))
        if not found:
            return
        picks, members, estimates = _joined(found)
        tops = np.full(len(bars), -np.inf, estimates.dtype.name)
        np.maximum.at(tops, picks, estimates)
        for depth in _SWEEP_WAVES:
            bars = np.maximum(tops - depth, self.best - self.margin)
            due = np.flatnonzero(estimates >= bars[picks])
            estimates[due] = np.nan
            self._score(picks[due], members[due])

    def _score(self, picks: Array, members: Array) -> None:
        order = order_by(members)
        picks, members = picks[order], members[order]
        values = _sorted_log_joint(self.components, self._padded, members, picks)
        np.maximum.at(self.best, picks, values)
        self._found.append((picks, members, values))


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


def pair_log_joint(components: Components, padded: Array, members: Array, picks: Array) -> Array:
    """The log joint of each row `picks[i]` under `members[i]`; `padded` is `with_ones(rows)`."""
    order, values = order_by(members), np.empty(len(members))
    values[order] = _sorted_log_joint(components, padded, members[order], picks[order])
    return values


def _sorted_log_joint(components: Components, padded: Array, members: Array, picks: Array) -> Array:
    # By name, because `ufunc.at` is many times slower on a dtype that came from a pickle.
    halves = np.empty(len(members), padded.dtype.name)
    step, dimension = max(256, _CHUNK_VALUES // padded.shape[1]), components.dimension
    if isinstance(components, Full):
        maps, ones = components.right_maps(padded.dtype), np.ones(dimension, padded.dtype)
        buffer = aligned(np.empty((min(step, len(members)), dimension), padded.dtype))
        for span in spans(len(members), step):
            rows = padded.take(picks[span], axis=0)
            whitened = buffer[: len(rows)]
            for member, run in runs(members[span]):
                rows[run].dot(maps[member], whitened[run])
            whitened *= whitened
            whitened.dot(ones, halves[span])
    else:
        variances = components.variances()
        for span in spans(len(members), step):
            gaps = padded[picks[span], :-1] - components.means[members[span]]
            halves[span] = 0.5 * (gaps * gaps / variances[members[span]]).sum(axis=1)
    return np.subtract(components.log_peaks.astype(halves.dtype).take(members), halves, out=halves)
