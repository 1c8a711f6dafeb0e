"""Ruling out full-covariance components from a few projections, before paying d^2 for each."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, order_by, runs, spans, with_ones
from sparklsh.components import Components, Full
from sparklsh.components.full import centred_maps, squared_projections
from sparklsh.samplers.base import Assignment

PROJECTED_SHARE = 1 / 8
MARGIN_NATS = 2.0
_WAVES = (1.0, 10.0, 25.0, 60.0, 1e30)  # nats below a row's highest estimate


@dataclass(frozen=True, eq=False)
class Pairs:
    """Exact log joints of some (row, component) pairs."""

    rows: Array
    members: Array
    values: Array
    entries: Array  # where each member stands among the candidates of all groups, end to end
    best: Array  # (n,) each row's highest value

    def nearness(self) -> Array:
        """1 for a row's best pair. Near misses count a little: they may win next time."""
        return (1 + 0.2 * (self.best[self.rows] - self.values)) ** -2


@dataclass(frozen=True, eq=False)
class Screen:
    """Orthonormal projections in each component's whitened space.

    Their squared length never exceeds the Mahalanobis distance, so as built the estimate is an
    upper bound on the log joint. Stretched, it rules out more, and needs an audit.
    """

    maps: Array  # (k, m, d + 1)

    @classmethod
    def build(cls, components: Components, rows: Array) -> "Screen":
        """Project on the directions along which rows like these are widest."""
        centred = rows - rows.mean(axis=0, dtype=np.float64)
        whiteners = components.whiteners()
        count = max(1, round(components.dimension * PROJECTED_SHARE))
        covariance = centred.T @ centred / len(rows)
        offsets = whiteners @ (rows.mean(axis=0) - components.means)[:, :, None]
        basis = np.random.default_rng(0).standard_normal((components.dimension, count))
        # Any orthonormal basis gives a valid bound, so a few power steps are enough.
        for _ in range(4):
            spread = whiteners @ (covariance @ (whiteners.transpose(0, 2, 1) @ basis))
            basis = np.linalg.qr(spread + offsets @ (offsets.transpose(0, 2, 1) @ basis))[0]
        maps = centred_maps(basis.transpose(0, 2, 1) @ whiteners, components.means)
        return cls(maps.astype(rows.dtype))

    def estimates(self, components: Components, rows: Array, among: Array | None = None) -> Array:
        """(m, n), like `log_joint`."""
        chosen = slice(None) if among is None else among
        halves = squared_projections(self.maps[chosen].astype(rows.dtype, copy=False), rows)
        return np.subtract(
            components.log_peaks[chosen, None].astype(rows.dtype), halves, out=halves
        )

    def survivors(
        self, components: Components, rows: Array, groups: list[tuple[slice, Array]], margin: float
    ) -> tuple[Pairs, list[Array]]:
        """Score candidates, most promising first, until none left is within `margin` of the best.

        A group is a run of rows and its candidates. Also returns each group's estimates, with
        minus infinity in place of those that were scored.
        """
        estimates = [self.estimates(components, rows[span], among) for span, among in groups]
        tops = np.concatenate([values.max(axis=0) for values in estimates])
        candidates = np.concatenate([among for _, among in groups])
        padded, best, found = with_ones(rows), np.full(len(rows), -np.inf), []
        for depth in _WAVES:
            bars = np.maximum(tops - depth, best - margin).astype(rows.dtype)
            picks, entries = _claim(groups, estimates, bars)
            exact = pair_log_joint(components, padded, candidates[entries], picks)
            found.append((picks, candidates[entries], exact, entries))
            np.maximum.at(best, picks, exact)
        picks, members, exact, entries = map(np.concatenate, zip(*found, strict=True))
        return Pairs(picks, members, exact, entries, best), estimates

    def calibrated(
        self, components: Components, rows: Array, truth: Assignment, loss: float
    ) -> "Screen":
        """This screen, stretched as far as loses at most a share `loss` of these rows' posterior."""
        shares = truth.as_shares()
        assert truth.log_density is not None
        peaks = components.log_peaks[shares.members]
        drops = peaks - self.estimates(components, rows)[shares.members, shares.rows]
        limits = (peaks - truth.log_density[shares.rows] + MARGIN_NATS) / np.maximum(drops, 1e-9)
        order = np.argsort(limits)
        lost = np.searchsorted(np.cumsum(shares.values[order]), loss * len(rows))
        stretch = np.clip(limits[order[min(lost, len(order) - 1)]], 1, 1 / (2 * PROJECTED_SHARE))
        return Screen(self.maps * float(stretch) ** 0.5)


def _claim(
    groups: list[tuple[slice, Array]], estimates: list[Array], bars: Array
) -> tuple[Array, Array]:
    """The rows and candidate entries whose estimates reach their row's bar, each only once."""
    picks, entries, start = [], [], 0
    for (span, among), values in zip(groups, estimates, strict=True):
        cells = np.flatnonzero(values >= bars[span])
        values.reshape(-1)[cells] = -np.inf
        places = cells // values.shape[1]
        picks.append(cells - places * values.shape[1] + span.start)
        entries.append(places + start)
        start += len(among)
    return np.concatenate(picks), np.concatenate(entries)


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
