"""Scoring only the (row, component) pairs that a screen cannot rule out, best first."""

import numpy as np

from sparklsh.arrays import Array, order_by, runs, spans, with_ones
from sparklsh.components import Components, Full
from sparklsh.samplers.screen import Screen

Group = tuple[slice, Array]  # a run of rows, and their candidates

# Nats below a row's highest estimate. A good exact value, found early, rules out most others.
_WAVES = (0.0, 12.0, 24.0, 38.0, 60.0, 1e30)
_SWEEP_WAVES = (15.0, 1e30)
_SWEEP_ROWS = 512


class PairSearch:
    """Collects exact log joints until no estimate is within `margin` nats of its row's best."""

    def __init__(self, components: Components, screen: Screen, rows: Array, margin: float) -> None:
        self.components, self.screen, self.margin = components, screen, margin
        self._rows, self._padded = rows, with_ones(rows)
        self.best = np.full(len(rows), -np.inf)
        self.scored = np.zeros((components.k, len(rows)), bool)
        self._found: list[tuple[Array, Array, Array]] = []

    def pairs(self) -> tuple[Array, Array, Array]:
        """The row, the component and the log joint of each scored pair."""
        rows, members, values = map(np.concatenate, zip(*self._found, strict=True))
        return rows, members, values

    def run(self, groups: list[Group]) -> None:
        """Find good answers among each group's candidates, and then sweep all other components."""
        estimates = [
            self.screen.estimates(self.components, self._rows[span], among)
            for span, among in groups
        ]
        tops = np.concatenate([values.max(axis=0) for values in estimates])
        for depth in _WAVES:
            bars = np.maximum(tops - depth, self.best - self.margin)
            found = [
                _claim(values, bars[span], span, among)
                for values, (span, among) in zip(estimates, groups, strict=True)
            ]
            picks, members, _ = map(np.concatenate, zip(*found, strict=True))
            self._score(picks, members)
        if min(len(among) for _, among in groups) < self.components.k:
            self._sweep()

    def _sweep(self) -> None:
        """Rows go in order of their best, to skip the components whose very peak is below it."""
        order, by_peak = np.argsort(self.best), np.argsort(-self.components.log_peaks)
        peaks, bars, found = self.components.log_peaks[by_peak], self.best[order] - self.margin, []
        for span in spans(len(order), _SWEEP_ROWS):
            among = by_peak[: max(1, np.count_nonzero(peaks >= bars[span.start]))]
            values = self.screen.estimates(
                self.components, self._rows.take(order[span], axis=0), among
            )
            found.append(_claim(values, bars[span], span, among))
        places, members, estimates = map(np.concatenate, zip(*found, strict=True))
        picks, tops = order[places], np.full(len(order), -np.inf, estimates.dtype)
        np.maximum.at(tops, picks, estimates)
        for depth in _SWEEP_WAVES:
            due = np.flatnonzero(
                estimates >= np.maximum(tops - depth, self.best - self.margin)[picks]
            )
            self._score(picks[due], members[due])

    def _score(self, picks: Array, members: Array) -> None:
        cells, scored = members * len(self.best) + picks, self.scored.reshape(-1)
        fresh = np.flatnonzero(~scored[cells])
        scored[cells] = True
        picks, members = picks[fresh], members[fresh]
        values = pair_log_joint(self.components, self._padded, members, picks)
        np.maximum.at(self.best, picks, values)
        self._found.append((picks, members, values))


def _claim(estimates: Array, bars: Array, span: slice, among: Array) -> tuple[Array, Array, Array]:
    """The row, component and estimate of each pair that reaches its row's bar, only once."""
    flat = estimates.reshape(-1)
    cells = np.flatnonzero(estimates >= bars.astype(estimates.dtype))
    values, entries = flat[cells], cells // estimates.shape[1]
    flat[cells] = -np.inf
    return cells - entries * estimates.shape[1] + span.start, among[entries].astype(np.intp), values


def pair_log_joint(components: Components, padded: Array, members: Array, picks: Array) -> Array:
    """The log joint of each row `picks[i]` under `members[i]`; `padded` is `with_ones(rows)`."""
    order = order_by(members)
    picks, halves = picks[order], np.empty(len(members), padded.dtype)
    if isinstance(components, Full):
        maps, ones = (
            components.right_maps(padded.dtype),
            np.ones(components.dimension, padded.dtype),
        )
        for member, run in runs(members[order]):
            for start in range(run.start, run.stop, 1024):
                span = slice(start, min(start + 1024, run.stop))
                whitened = padded.take(picks[span], axis=0).dot(maps[member])
                whitened *= whitened
                whitened.dot(ones, out=halves[span])
    else:
        variances = components.variances()
        for span in spans(len(members), (1 << 18) // padded.shape[1]):
            chosen = members[order[span]]
            gaps = padded[picks[span], :-1] - components.means[chosen]
            halves[span] = 0.5 * (gaps * gaps / variances[chosen]).sum(axis=1)
    # A fresh array, because `ufunc.at` is many times slower on a dtype that came from a pickle.
    values = np.empty(len(members))
    values[order] = components.log_peaks[members[order]] - halves
    return values
