"""Ruling out full-covariance components from a few projections, before paying d^2 for each."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, spans, squared_norms, with_ones
from sparklsh.components import Components
from sparklsh.components.full import centred_maps, squared_projections
from sparklsh.samplers.base import Assignment

PROJECTED_SHARE = 1 / 9
MARGIN_NATS = 2.0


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

    def calibrated(
        self, components: Components, rows: Array, truth: Assignment, loss: float
    ) -> "Screen":
        """This screen, stretched until it loses a share `loss` of these rows' posterior."""
        shares = truth.as_shares()
        assert truth.log_density is not None
        peaks = components.log_peaks[shares.members]
        drops, padded = np.empty(len(peaks)), with_ones(rows)
        for span in spans(len(peaks), (1 << 20) // self.maps[0].size):
            mapped = self.maps[shares.members[span]] @ padded[shares.rows[span], :, None]
            drops[span] = squared_norms(mapped[:, :, 0])
        limits = (peaks - truth.log_density[shares.rows] + MARGIN_NATS) / np.maximum(drops, 1e-9)
        order = np.argsort(limits)
        lost = np.searchsorted(np.cumsum(shares.values[order]), loss * len(rows))
        stretch = np.clip(
            limits[order[min(int(lost), len(order) - 1)]], 1, 1 / (2 * PROJECTED_SHARE)
        )
        return Screen(self.maps * float(stretch) ** 0.5)
