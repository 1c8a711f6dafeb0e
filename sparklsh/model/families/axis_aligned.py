"""Families whose covariances are diagonal: `diag`, `spherical` and the k-means centres."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array, spans, squared_norms, with_ones
from sparklsh.model.families.base import Summable
from sparklsh.search.kernels import tuned

_TOLERATED_NATS = 2e-3  # of rounding in a log density, which moves a share by 0.2%
_FEW_ROUGH = 0.02  # of the components; more take longer one by one than all would in float64
_TILE_VALUES = 1 << 17  # stay in cache


class Diagonal(Summable):
    covariance_axes = 1

    @cached_property
    def _precisions(self) -> Array:
        return np.divide(1, self.covariances.reshape(self.k, -1), dtype=np.float64)

    @cached_property
    def _expansion(self) -> Array:
        """Coefficients of the log joint in the terms that `_terms` gives."""
        pulls = self.means * self._precisions
        constants = self.log_peaks - 0.5 * np.einsum("kd,kd->k", pulls, self.means)
        return np.column_stack([-0.5 * self._precisions, pulls, constants])

    @cached_property
    def _expansion32(self) -> Array:
        return self._expansion.astype(np.float32)

    @cached_property
    def _cancellations(self) -> Array:
        """(k,) the size of the terms that cancel in each expansion; its error is eps times that."""
        return self.log_peaks - self._expansion[:, -1]

    def _terms(self, rows: Array) -> Array:
        return np.hstack([rows * rows, with_ones(rows)])

    def log_joint(self, rows: Array, among: Array | None = None) -> Array:
        chosen = slice(None) if among is None else among
        is_rough = self._cancellations[chosen] * 2.0**-22 > _TOLERATED_NATS
        if rows.dtype == np.float32 and is_rough.mean() < _FEW_ROUGH:
            joint = self._expansion32[chosen] @ self._terms(rows).T
        else:
            joint = self._expansion[chosen] @ self._terms(rows.astype(np.float64, copy=False)).T
            is_rough = self._cancellations[chosen] * 2.0**-51 > 1e-6
        # Components that are tight and far from the origin are scored from differences.
        places = np.flatnonzero(is_rough)
        members = places if among is None else among[places]
        for span in spans(len(places), (1 << 18) // max(1, rows.size)):
            gaps = rows - self.means[members[span], None].astype(np.float64)
            distances = (gaps * gaps * self._precisions[members[span], None]).sum(axis=2)
            joint[places[span]] = self.log_peaks[members[span], None] - 0.5 * distances
        return joint

    def narrowed(self, dtype: np.dtype) -> Self:
        if not self.covariance_axes:
            return super().narrowed(dtype)
        return replace(
            super().narrowed(dtype), covariances=np.ascontiguousarray(self.covariances, dtype)
        )

    def _half_distances(self, padded: Array, members: Array, picks: Array, out: Array) -> None:
        if padded.dtype == self.covariances.dtype == np.float32 and (kernel := tuned("densities")):
            kernel.diagonal(
                padded, members.astype(np.intp), picks, self.means, self.covariances, out
            )
            return
        variances = self.variances()
        for span in spans(len(members), _TILE_VALUES // self.dimension):
            gaps = padded[picks[span], :-1] - self.means[members[span]]
            out[span] = 0.5 * (gaps * gaps / variances[members[span]]).sum(axis=1)

    def covariance_matrices(self) -> Array:
        return np.eye(self.dimension) * self.variances()[:, :, None]

    def log_determinants(self) -> Array:
        return -np.log(self._precisions).mean(axis=1) * self.dimension

    def relative_sizes(self, covariance: Array) -> Array:
        return (self.covariances / covariance).reshape(self.k, -1).mean(axis=1)

    def variances(self) -> Array:
        return np.broadcast_to(self.covariances.reshape(self.k, -1), self.means.shape)

    def colour(self, noise: Array, component: int) -> Array:
        return noise * np.sqrt(self.covariances[component])

    def whiteners(self) -> Array:
        return np.eye(self.dimension) / np.sqrt(self.variances())[:, :, None]

    @classmethod
    def covariance_parameters(cls, dimension: int) -> int:
        return dimension**cls.covariance_axes

    @staticmethod
    def outer(vectors: Array) -> Array:
        return vectors * vectors

    @classmethod
    def scatter(cls, residuals: Array, members: sparse.csc_array) -> Array:
        return members @ cls.outer(residuals)

    @staticmethod
    def apply(covariances: Array, vectors: Array) -> Array:
        return vectors * (covariances if covariances.ndim == 2 else covariances[:, None])

    @classmethod
    def solve(cls, covariances: Array, vectors: Array) -> Array:
        return cls.apply(1 / covariances, vectors)


class Spherical(Diagonal):
    covariance_axes = 0
    scales_columns = False

    def _terms(self, rows: Array) -> Array:
        return np.column_stack([squared_norms(rows), with_ones(rows)])

    def shortlist_log_joint(
        self, rows: Array, members: Array, picks: Array, distances: Array
    ) -> Array:
        return self.log_peaks[members] - distances / (2 * self.covariances[members])

    @staticmethod
    def outer(vectors: Array) -> Array:
        return squared_norms(vectors) / vectors.shape[1]


class Centres(Spherical):
    """The model behind k-means: weights, and one variance that all components share."""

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

    @classmethod
    def shrunk(
        cls,
        counts: Array,
        means: Array,
        covariances: Array,
        floor: float,
        shape_rows: Array | float,
    ) -> Self:
        return cls.constrained(counts, means, covariances, floor)

    @property
    def typical_cost(self) -> float:
        return float(self.covariances[0]) * self.dimension

    @classmethod
    def covariance_parameters(cls, dimension: int) -> int:
        return 0
