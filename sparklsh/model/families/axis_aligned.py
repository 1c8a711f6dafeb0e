"""The families whose covariances are diagonal: `diag`, `spherical` and the k-means centres."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from sparklsh.arrays import Array, spans, squared_norms, with_ones
from sparklsh.model.families.base import ExplicitComponents
from sparklsh.search.kernels import tuned

_FLOAT32_NATS = 2e-3  # a rounding error this large in a log density moves a responsibility by 0.2%
_FLOAT64_NATS = 1e-6  # the error that is tolerated in float64, where users expect exact densities
# If more than this share of the components need differences, a float64 product is the quicker way.
_FEW_INEXACT = 0.02
_TILE_VALUES = 1 << 17  # so many values stay in cache


class Diagonal(ExplicitComponents):
    """Each component has a variance for each column, so `covariances` is (k, d)."""

    covariance_axes = 1

    @cached_property
    def _precisions(self) -> Array:
        """Return 1 / variance, as (k, d), or as (k, 1) for spherical components."""
        return np.divide(1, self.covariances.reshape(self.k, -1), dtype=np.float64)

    @cached_property
    def _expansion(self) -> Array:
        """Return (k, terms) coefficients of the log joint, as a polynomial in `_terms`."""
        # peak - (x - m)^2 / 2v = -x^2 / 2v + x m / v + (peak - m^2 / 2v)
        slopes = self.means * self._precisions
        constants = self.log_peaks - 0.5 * np.einsum("kd,kd->k", slopes, self.means)
        return np.column_stack([-0.5 * self._precisions, slopes, constants])

    @cached_property
    def _expansion32(self) -> Array:
        return self._expansion.astype(np.float32)

    @cached_property
    def _cancellations(self) -> Array:
        """Return (k,) m^2 / 2v. An expansion's rounding error is about eps times this."""
        return self.log_peaks - self._expansion[:, -1]

    def _terms(self, rows: Array) -> Array:
        """Return (n, 2d + 1) the terms [x^2, x, 1] of each row."""
        return np.hstack([rows * rows, with_ones(rows)])

    def log_joint(self, rows: Array, among: Array | None = None) -> Array:
        chosen = slice(None) if among is None else among
        is_inexact = self._cancellations[chosen] * 2.0**-22 > _FLOAT32_NATS
        if rows.dtype == np.float32 and is_inexact.mean() < _FEW_INEXACT:
            joint = self._expansion32[chosen] @ self._terms(rows).T
        else:
            joint = self._expansion[chosen] @ self._terms(rows.astype(np.float64, copy=False)).T
            is_inexact = self._cancellations[chosen] * 2.0**-51 > _FLOAT64_NATS
        # Components that are tight and far from the origin are scored again, from differences.
        places = np.flatnonzero(is_inexact)
        members = places if among is None else among[places]
        for span in spans(len(places), 2 * _TILE_VALUES // max(1, rows.size)):
            gaps = rows - self.means[members[span], None].astype(np.float64)  # (tile, n, d)
            distances = (gaps * gaps * self._precisions[members[span], None]).sum(axis=2)
            joint[places[span]] = self.log_peaks[members[span], None] - 0.5 * distances
        return joint

    def astype(self, dtype: np.dtype) -> Self:
        cast = super().astype(dtype)
        if not self.covariance_axes:
            return cast
        return replace(cast, covariances=np.ascontiguousarray(self.covariances, dtype))

    def _half_distances(self, padded: Array, members: Array, picks: Array, out: Array) -> None:
        if padded.dtype == self.covariances.dtype == np.float32 and (kernel := tuned("densities")):
            members = members.astype(np.intp)
            kernel.diagonal(padded, members, picks, self.means, self.covariances, out)
            return
        variances = self.variances()
        for span in spans(len(members), _TILE_VALUES // self.dimension):
            gaps = padded[picks[span], :-1] - self.means[members[span]]
            out[span] = 0.5 * (gaps * gaps / variances[members[span]]).sum(axis=1)

    def covariance_matrices(self) -> Array:
        return np.eye(self.dimension) * self.variances()[:, :, None]

    def log_determinants(self) -> Array:
        return -np.log(self._precisions).mean(axis=1) * self.dimension

    def _relative_sizes(self, reference: Array) -> Array:
        return (self.covariances / reference).reshape(self.k, -1).mean(axis=1)

    def variances(self) -> Array:
        return np.broadcast_to(self.covariances.reshape(self.k, -1), self.means.shape)

    def unwhiten(self, noise: Array, component: int) -> Array:
        return noise * np.sqrt(self.covariances[component])

    def whiteners(self) -> Array:
        return np.eye(self.dimension) / np.sqrt(self.variances())[:, :, None]

    @classmethod
    def covariance_parameters(cls, dimension: int) -> int:
        return dimension**cls.covariance_axes

    @staticmethod
    def outer(vectors: Array) -> Array:
        return vectors * vectors

    @staticmethod
    def apply(covariances: Array, vectors: Array) -> Array:
        return vectors * (covariances if covariances.ndim == 2 else covariances[:, None])

    @classmethod
    def solve(cls, covariances: Array, vectors: Array) -> Array:
        return cls.apply(1 / covariances, vectors)


class Spherical(Diagonal):
    """Each component has one variance for all columns, so `covariances` is (k,)."""

    covariance_axes = 0
    scales_columns = False

    def _terms(self, rows: Array) -> Array:
        """Return (n, d + 2) the terms [|x|^2, x, 1] of each row."""
        return np.column_stack([squared_norms(rows), with_ones(rows)])

    def shortlist_log_joint(
        self, rows: Array, members: Array, picks: Array, distances: Array
    ) -> Array:
        return self.log_peaks[members] - distances / (2 * self.covariances[members])

    @staticmethod
    def outer(vectors: Array) -> Array:
        return squared_norms(vectors) / vectors.shape[1]


class Centres(Spherical):
    """All components share one variance, which `covariances` repeats. This is k-means's model."""

    settling_mode = labelling_mode = "nearest"
    shares_variance = True

    @property
    def finest_variance(self) -> float:
        return float(self.covariances[0])

    @classmethod
    def objective(cls, cost: float, log_likelihood: float) -> float:
        return cost

    @classmethod
    def constrained(cls, counts: Array, means: Array, covariances: Array, floor: float) -> Self:
        weights = counts / counts.sum()
        return cls(weights, means, np.full(len(means), max(weights @ covariances, floor)))

    @property
    def typical_cost(self) -> float:
        return float(self.covariances[0]) * self.dimension

    @classmethod
    def covariance_parameters(cls, dimension: int) -> int:
        return 0
