"""Ruling out full-covariance components from a few projections, before paying d^2 for each."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, order_by, runs, spans, squared_norms, with_ones
from sparklsh.assign.queries import Assignment
from sparklsh.model.families import Components, Full, Summable
from sparklsh.model.families.full import centred_maps

MARGIN_NATS = 2.0  # below a row's best: a component there has a seventh of its odds
_TILE_VALUES = 1 << 16  # stay in cache
_MAX_STRETCH = 0.5  # of what would put a typical row at its full distance
_SLACK = 1e-3  # keeps a pointer short of unit length, even where little of it survives cancellation


@dataclass(frozen=True, eq=False)
class Screen:
    """Orthonormal projections in each component's whitened space.

    Their squared length never exceeds the Mahalanobis distance, so as built the estimate is an
    upper bound on the log joint. Stretched, it rules out more, and needs an audit.

    With `anchors` there is one more for each bucket, its *pointer*, which points from the component
    to the bucket's anchor. That one rules out as much as seven of the shared ones.
    """

    maps: Array  # (k, m, d + 1)
    anchors: Array | None = None  # (buckets, d)
    stretch: float = 1.0

    @classmethod
    def build(
        cls, components: Components, rows: Array, share: float, anchors: Array | None = None
    ) -> "Screen":
        """Project on the `share` of all directions along which rows like these are widest."""
        centred = rows - rows.mean(axis=0, dtype=np.float64)
        assert isinstance(components, Summable)
        whiteners = components.whiteners()
        count = max(1, round(components.dimension * share))
        covariance = centred.T @ centred / len(rows)
        offsets = whiteners @ (rows.mean(axis=0) - components.means)[:, :, None]
        basis = np.random.default_rng(0).standard_normal((components.dimension, count))
        # Any orthonormal basis gives a valid bound, so a few power steps are enough.
        for _ in range(4):
            spread = whiteners @ (covariance @ (whiteners.transpose(0, 2, 1) @ basis))
            basis = np.linalg.qr(spread + offsets @ (offsets.transpose(0, 2, 1) @ basis))[0]
        maps = centred_maps(basis.transpose(0, 2, 1) @ whiteners, components.means)
        return cls(maps.astype(rows.dtype), anchors if isinstance(components, Full) else None)

    def by_bucket(self, components: Components, buckets: Array, dtype: np.dtype) -> list[Array]:
        """Each of these buckets' (k, 1, d + 1) pointers; (k, 0, d + 1) without anchors."""
        shared = self.maps.astype(dtype, copy=False)
        if self.anchors is None or not isinstance(components, Full):
            return [shared[:, :0]] * len(buckets)
        anchors, whole = (
            with_ones(self.anchors[buckets].astype(dtype)),
            components.right_maps(dtype),
        )
        whitened, projected = anchors @ whole, anchors @ shared.transpose(0, 2, 1)
        pointers = whitened @ whole.transpose(0, 2, 1) - projected @ shared
        pointers /= np.sqrt(_remainders(whitened, projected))[:, :, None]
        return [pointers[:, place, None] for place in range(len(buckets))]

    def estimates(
        self, components: Components, padded: Array, among: Array, pointers: Array
    ) -> Array:
        """(m, n), like `log_joint`; `padded` is `with_ones(rows)`, all from one bucket."""
        maps = np.concatenate([pointers[among], self.maps[among]], axis=1, dtype=padded.dtype)
        flat = maps.transpose(1, 0, 2).reshape(-1, maps.shape[2])
        factors = np.full(maps.shape[1], -self.stretch, maps.dtype)
        peaks = components.log_peaks[among, None].astype(maps.dtype)
        estimates = np.empty((len(among), len(padded)), maps.dtype)
        tiles = max(1, round(len(padded) / max(256, _TILE_VALUES / len(flat))))
        for span in spans(len(padded), -(-len(padded) // tiles)):
            mapped = flat @ padded[span].T
            mapped *= mapped
            drops = factors.dot(mapped.reshape(len(factors), -1))
            np.add(peaks, drops.reshape(len(among), -1), out=estimates[:, span])
        return estimates

    def calibrated(
        self, components: Full, rows: Array, keys: Array, exact: Assignment, loss: float
    ) -> "Screen":
        """This screen, stretched until it loses a share `loss` of these rows' posterior."""
        assert self.anchors is not None
        assert exact.log_density is not None
        shares = exact.as_responsibilities()
        order = order_by(shares.members)
        picks, members = shares.rows[order], shares.members[order]
        points = with_ones(np.vstack([rows, self.anchors], dtype=rows.dtype))
        whole, drops = components.right_maps(rows.dtype), np.empty(len(picks))
        for member, run in runs(members):
            pairs = points[np.stack([picks[run], len(rows) + keys[picks[run]]])]
            whitened, projected = pairs @ whole[member], pairs @ self.maps[member].T
            along = whitened.prod(axis=0).sum(axis=1) - projected.prod(axis=0).sum(axis=1)
            led = along**2 / _remainders(whitened[1], projected[1])
            drops[run] = squared_norms(projected[0]) + led
        room = components.log_peaks[members] - exact.log_density[picks] + MARGIN_NATS
        limits = room / np.maximum(drops, 1e-9)
        tightest = np.argsort(limits)
        lost = np.searchsorted(np.cumsum(shares.values[order][tightest]), loss * len(rows))
        most = max(1, _MAX_STRETCH * components.dimension / (1 + self.maps.shape[1]))
        stretch = np.clip(limits[tightest[min(int(lost), len(limits) - 1)]], 1, most)
        return replace(self, stretch=float(stretch))


def _remainders(whitened: Array, projected: Array) -> Array:
    """The squared length of whitened offsets that their projections leave out; positive."""
    whole, part = (np.einsum("...j,...j->...", v, v) for v in (whitened, projected))
    return np.maximum(whole - part, 0) + _SLACK * (whole + 1)
