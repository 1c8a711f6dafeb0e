"""Rule out full-covariance components from a few projections, before paying d^2 for each."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, order_by, runs, spans, squared_norms, with_ones
from sparklsh.assign.queries import Assignment
from sparklsh.model.families import Components, ExplicitComponents, Full
from sparklsh.model.families.full import centred_maps

MARGIN_NATS = 2.0  # a component this far below a row's best has a seventh of its odds
_TILE_VALUES = 1 << 16  # this many stay in cache
_MAX_STRETCH = 0.5  # a stretch may put a typical row at this share of its full distance
_PADDING = 1e-3  # keeps a bucket's direction short of unit length, despite cancellation


@dataclass(frozen=True, eq=False)
class Screen:
    """Projects rows on a few orthonormal directions in each component's whitened space.

    The squared length of a projection never exceeds the Mahalanobis distance, so it gives an upper
    bound on the log joint. Multiplied by a `stretch` above one, it rules out more, but is no longer
    a bound and needs an audit.

    Given the coarse centroids, each bucket adds one more direction, from the component to the
    bucket's centroid. That one rules out as much as seven of the shared ones.
    """

    maps: Array  # (k, m, d + 1)
    centroids: Array | None = None  # (buckets, d) the coarse centroids
    stretch: float = 1.0

    @classmethod
    def build(
        cls, components: Components, rows: Array, share: float, centroids: Array | None = None
    ) -> "Screen":
        """Project on the `share` of all directions along which rows like these are widest."""
        centred = rows - rows.mean(axis=0, dtype=np.float64)
        assert isinstance(components, ExplicitComponents)
        whiteners = components.whiteners()
        count = max(1, round(components.dimension * share))
        covariance = centred.T @ centred / len(rows)
        offsets = whiteners @ (rows.mean(axis=0) - components.means)[:, :, None]
        basis = np.random.default_rng(0).standard_normal((components.dimension, count))
        # Any orthonormal basis gives a valid bound, so a few power steps are enough.
        for _ in range(4):
            product = whiteners @ (covariance @ (whiteners.transpose(0, 2, 1) @ basis))
            basis = np.linalg.qr(product + offsets @ (offsets.transpose(0, 2, 1) @ basis))[0]
        maps = centred_maps(basis.transpose(0, 2, 1) @ whiteners, components.means)
        return cls(maps.astype(rows.dtype), centroids if isinstance(components, Full) else None)

    def bucket_directions(
        self, components: Components, buckets: Array, dtype: np.dtype
    ) -> list[Array]:
        """Return each bucket's (k, 1, d + 1) directions, or (k, 0, d + 1) if there are none."""
        shared = self.maps.astype(dtype, copy=False)
        if self.centroids is None or not isinstance(components, Full):
            return [shared[:, :0]] * len(buckets)
        centroids = with_ones(self.centroids[buckets].astype(dtype))
        whole = components.right_maps(dtype)
        whitened = centroids @ whole
        projected = centroids @ shared.transpose(0, 2, 1)
        # Each is the whitened offset less its shared projections, so it is orthogonal to those.
        directions = whitened @ whole.transpose(0, 2, 1) - projected @ shared
        directions /= np.sqrt(_remainders(whitened, projected))[:, :, None]
        return [directions[:, place, None] for place in range(len(buckets))]

    def estimates(
        self, components: Components, padded: Array, among: Array, directions: Array
    ) -> Array:
        """Estimate (m, n) log joints of `among`, for one bucket's rows `padded` with ones."""
        maps = np.concatenate([directions[among], self.maps[among]], axis=1, dtype=padded.dtype)
        flat = maps.transpose(1, 0, 2).reshape(-1, maps.shape[2])
        factors = np.full(maps.shape[1], -self.stretch, maps.dtype)
        peaks = components.log_peaks[among, None].astype(maps.dtype)
        estimates = np.empty((len(among), len(padded)), maps.dtype)
        tiles = max(1, round(len(padded) / max(256, _TILE_VALUES / len(flat))))
        for span in spans(len(padded), math.ceil(len(padded) / tiles)):
            mapped = flat @ padded[span].T
            mapped *= mapped
            drops = factors.dot(mapped.reshape(len(factors), -1))
            np.add(peaks, drops.reshape(len(among), -1), out=estimates[:, span])
        return estimates

    def calibrated(
        self, components: Full, rows: Array, keys: Array, exact: Assignment, loss: float
    ) -> "Screen":
        """Stretch the screen until it may lose a share `loss` of these rows' posterior."""
        assert self.centroids is not None
        assert exact.log_density is not None
        posterior = exact.as_responsibilities()
        order = order_by(posterior.members)
        picks, members = posterior.rows[order], posterior.members[order]
        points = with_ones(np.vstack([rows, self.centroids], dtype=rows.dtype))
        whole = components.right_maps(rows.dtype)
        drops = np.empty(len(picks))
        for member, run in runs(members):
            pairs = points[np.stack([picks[run], len(rows) + keys[picks[run]]])]
            whitened, projected = pairs @ whole[member], pairs @ self.maps[member].T
            along = whitened.prod(axis=0).sum(axis=1) - projected.prod(axis=0).sum(axis=1)
            led = along**2 / _remainders(whitened[1], projected[1])
            drops[run] = squared_norms(projected[0]) + led
        # A pair is ruled out once stretch * drop exceeds its room.
        room = components.log_peaks[members] - exact.log_density[picks] + MARGIN_NATS
        limits = room / np.maximum(drops, 1e-9)
        tightest = np.argsort(limits)
        lost = np.searchsorted(np.cumsum(posterior.values[order][tightest]), loss * len(rows))
        most = max(1, _MAX_STRETCH * components.dimension / (1 + self.maps.shape[1]))
        stretch = np.clip(limits[tightest[min(int(lost), len(limits) - 1)]], 1, most)
        return replace(self, stretch=float(stretch))


def _remainders(whitened: Array, projected: Array) -> Array:
    """Return the squared length of whitened offsets that their projections leave out."""
    whole, part = (np.einsum("...j,...j->...", v, v) for v in (whitened, projected))
    return np.maximum(whole - part, 0) + _PADDING * (whole + 1)
