"""The family in which each covariance has a few directions of its own, over a shared matrix.

A fit works on rows that the shared matrix has whitened. There a covariance is
C = Q' diag(values) Q + noise (I - Q'Q), as in probabilistic PCA. Q holds `rank` orthonormal
directions, and `noise` is the variance in all other directions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sparklsh.arrays import Array, runs, spans, squared_norms
from sparklsh.model.families.axis_aligned import Spherical
from sparklsh.model.families.base import Components
from sparklsh.search.kernels import tuned
from sparklsh.search.kernels.layout import TILE

_TILE_VALUES = 1 << 19  # so many projections stay in cache
# Too much cancels in float32 if a direction's variance, or a mean's squared length, is more than
# so many times the noise variance.
_FLOAT32_STRETCH = 1e3
_FLOAT32_OFFSET = 1e6


@dataclass(frozen=True, eq=False)
class LowRank(Components):
    """`covariances` is (k, rank + 1, d): each component's Q, and under it all d eigenvalues."""

    # (d, d) takes whitened offsets to the data's units. It is None in the working space.
    unwhitening: Array | None = None

    block_bytes = 16 << 20  # each block reads the directions of all components from memory
    smaller_choice = "a lower rank, "

    @classmethod
    def spherical(
        cls, weights: Array, means: Array, variances: Array, rank: int, rng: np.random.Generator
    ) -> Self:
        """Make round components with (k,) `variances`. Their directions are random."""
        k, dimension = means.shape
        covariances = np.empty((k, rank + 1, dimension))
        covariances[:, :-1] = np.linalg.qr(rng.standard_normal((dimension, rank)))[0].T
        covariances[:, -1] = variances[:, None]
        return cls(weights, means, covariances)

    @property
    def rank(self) -> int:
        return self.covariances.shape[1] - 1

    @property
    def directions(self) -> Array:
        return self.covariances[:, :-1]  # (k, rank, d)

    @property
    def eigenvalues(self) -> Array:
        return self.covariances[:, -1]  # (k, d), the largest first

    @cached_property
    def _noise(self) -> Array:
        """Return (k,) each component's variance outside its own directions."""
        return self.eigenvalues[:, -1].astype(np.float64)

    @cached_property
    def _bonuses(self) -> Array:
        """Return (k, rank) how much a unit of squared projection adds to the log density."""
        return 0.5 * (1 / self._noise[:, None] - 1 / self.eigenvalues[:, : self.rank])

    @cached_property
    def _round(self) -> Spherical:
        """Return these components as they would be with only their noise variance."""
        return Spherical(self.weights, self.means.astype(np.float64), self._noise)

    @cached_property
    def _suits_float32(self) -> bool:
        stretch = (self.eigenvalues[:, 0] / self._noise).max()
        offset = (squared_norms(self.means) / self._noise).max()
        return bool(stretch < _FLOAT32_STRETCH and offset < _FLOAT32_OFFSET)

    @property
    def rows_needed(self) -> float:
        return 2 * (self.rank + 1)

    @property
    def free_parameters(self) -> int:
        dimension, rank = self.dimension, self.rank
        own = rank * dimension - rank * (rank - 1) // 2 + 1
        shared = dimension * (dimension + 1) // 2 - 1 if rank < dimension - 1 else 0
        return self.k * (1 + dimension + own) + shared - 1

    def astype(self, dtype: np.dtype) -> Self:
        covariances = np.ascontiguousarray(self.covariances, dtype)
        return replace(super().astype(dtype), covariances=covariances)

    def log_joint(self, rows: Array, among: Array | None = None) -> Array:
        # peak - |x - mean|^2 / (2 noise) + sum over directions q of bonus * (q . (x - mean))^2
        members = np.arange(self.k) if among is None else among
        rows = rows if self._suits_float32 else rows.astype(np.float64)
        joint = self._round.log_joint(rows, among)
        joint += (self.log_peaks - self._round.log_peaks)[members, None]
        for span in spans(len(members), _TILE_VALUES // (len(rows) * (self.rank + 1))):
            some = members[span]
            directions = self.directions[some].astype(rows.dtype, copy=False)
            along = directions.reshape(-1, self.dimension) @ rows.T
            along = along.reshape(len(some), self.rank, len(rows))
            along -= directions @ self.means[some, :, None].astype(rows.dtype)
            along *= along
            joint[span] += (self._bonuses[some, None].astype(rows.dtype) @ along)[:, 0]
        return joint

    def _half_distances(self, padded: Array, members: Array, picks: Array, out: Array) -> None:
        in_float32 = padded.dtype == self.covariances.dtype == np.float32 and self._suits_float32
        if in_float32 and self.dimension >= TILE and (kernel := tuned("densities")):
            members = members.astype(np.intp)
            kernel.low_rank(padded, members, picks, self.means, self.covariances, out)
            return
        for member, run in runs(members):
            gaps = padded[picks[run], :-1] - self.means[member]
            gaps = gaps if self._suits_float32 else gaps.astype(np.float64)
            bonus = np.square(gaps @ self.directions[member].T) @ self._bonuses[member]
            out[run] = squared_norms(gaps) / (2 * self._noise[member]) - bonus

    def log_determinants(self) -> Array:
        own = np.log(self.eigenvalues[:, : self.rank], dtype=np.float64).sum(axis=1)
        return own + (self.dimension - self.rank) * np.log(self._noise)

    def _factors(self) -> Array:
        """Return (k, rank, d) F such that the whitened covariance is F'F + noise * I."""
        excess = np.maximum(self.eigenvalues[:, : self.rank] - self._noise[:, None], 0)
        return self.directions * np.sqrt(excess)[:, :, None]

    def _shape(self) -> Array:
        return np.eye(self.dimension) if self.unwhitening is None else self.unwhitening

    def mean_variances(self) -> Array:
        if self.unwhitening is not None:
            return super().mean_variances()
        return self.eigenvalues.mean(axis=1, dtype=np.float64)

    def variances(self) -> Array:
        shape = self._shape()
        own = np.square(self._factors() @ shape).sum(axis=1)
        return own + np.outer(self._noise, squared_norms(shape.T))

    def covariance_matrices(self) -> Array:
        shape = self._shape()
        factors = self._factors() @ shape
        matrices = factors.transpose(0, 2, 1) @ factors
        matrices += self._noise[:, None, None] * (shape.T @ shape)
        return matrices

    def unwhiten(self, noise: Array, component: int) -> Array:
        # C^1/2 = sqrt(noise) I + Q' diag(sqrt(values) - sqrt(noise)) Q
        directions = self.directions[component]
        deviations = np.sqrt(self.eigenvalues[component])
        excess = deviations[: self.rank] - deviations[-1]
        offsets = deviations[-1] * noise + (noise @ directions.T * excess) @ directions
        return offsets if self.unwhitening is None else offsets @ self.unwhitening

    def typical_covariance(self) -> Array:
        covariance = self.covariances[0].copy()
        covariance[-1] = self.typical_cost / self.dimension
        return covariance

    def _least_variances(self) -> Array:
        return self._noise
