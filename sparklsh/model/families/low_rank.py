"""The family in which each covariance has a few directions of its own, over a shared shape.

A fit works on rows that the shared shape has whitened. There a covariance has `rank` large
eigenvalues, and all others are equal.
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

_BLOCK_BYTES = 16 << 20  # each block reads the directions of all components from memory
_TILE_VALUES = 1 << 19  # of projections, which stay in cache
_FLOAT32_STRETCH = 1e3  # of a direction's variance over the rest; beyond it, too much cancels
_FLOAT32_OFFSET = 1e6  # the same for a mean's squared length


@dataclass(frozen=True, eq=False)
class LowRank(Components):
    """A spread is (rank + 1, d): orthonormal directions, and under them all d eigenvalues."""

    shape: Array | None = None  # (d, d) turns whitened rows into the data's units, if in those

    smaller_choice = "a lower rank, "

    @classmethod
    def spherical(
        cls, weights: Array, means: Array, variances: Array, rank: int, rng: np.random.Generator
    ) -> Self:
        """With random directions, which are as yet no wider than any other."""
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
        return self.covariances[:, :-1]

    @property
    def eigenvalues(self) -> Array:
        return self.covariances[:, -1]

    @cached_property
    def _rest(self) -> Array:
        """(k,) the variance across all of a component's directions."""
        return self.eigenvalues[:, -1].astype(np.float64)

    @cached_property
    def _reliefs(self) -> Array:
        """(k, rank) by how much each squared projection lowers half the Mahalanobis distance."""
        return 0.5 * (1 / self._rest[:, None] - 1 / self.eigenvalues[:, : self.rank])

    @cached_property
    def _round(self) -> Spherical:
        return Spherical(self.weights, self.means.astype(np.float64), self._rest)

    @cached_property
    def _suits_float32(self) -> bool:
        stretch = (self.eigenvalues[:, 0] / self._rest).max()
        offset = (squared_norms(self.means) / self._rest).max()
        return bool(stretch < _FLOAT32_STRETCH and offset < _FLOAT32_OFFSET)

    @property
    def block_bytes(self) -> int:
        return _BLOCK_BYTES

    @property
    def rows_needed(self) -> float:
        return 2 * (self.rank + 1)

    @property
    def free_parameters(self) -> int:
        dimension, rank = self.dimension, self.rank
        own = rank * dimension - rank * (rank - 1) // 2 + 1
        shared = dimension * (dimension + 1) // 2 - 1 if rank < dimension - 1 else 0
        return self.k * (1 + dimension + own) + shared - 1

    def narrowed(self, dtype: np.dtype) -> Self:
        return replace(
            super().narrowed(dtype), covariances=np.ascontiguousarray(self.covariances, dtype)
        )

    def log_joint(self, rows: Array, among: Array | None = None) -> Array:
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
            joint[span] += (self._reliefs[some, None].astype(rows.dtype) @ along)[:, 0]
        return joint

    def _half_distances(self, padded: Array, members: Array, picks: Array, out: Array) -> None:
        narrow = padded.dtype == self.covariances.dtype == np.float32 and self._suits_float32
        if narrow and self.dimension >= TILE and (kernel := tuned("densities")):
            kernel.low_rank(
                padded, members.astype(np.intp), picks, self.means, self.covariances, out
            )
            return
        for member, run in runs(members):
            gaps = padded[picks[run], :-1] - self.means[member]
            gaps = gaps if self._suits_float32 else gaps.astype(np.float64)
            relief = np.square(gaps @ self.directions[member].T) @ self._reliefs[member]
            out[run] = squared_norms(gaps) / (2 * self._rest[member]) - relief

    def log_determinants(self) -> Array:
        own = np.log(self.eigenvalues[:, : self.rank], dtype=np.float64).sum(axis=1)
        return own + (self.dimension - self.rank) * np.log(self._rest)

    def _factors(self) -> Array:
        """(k, rank, d) F such that the whitened covariance is F'F plus the rest's variance."""
        excess = np.maximum(self.eigenvalues[:, : self.rank] - self._rest[:, None], 0)
        return self.directions * np.sqrt(excess)[:, :, None]

    def _shape(self) -> Array:
        return np.eye(self.dimension) if self.shape is None else self.shape

    def mean_variances(self) -> Array:
        if self.shape is not None:
            return super().mean_variances()
        return self.eigenvalues.mean(axis=1, dtype=np.float64)

    def variances(self) -> Array:
        shape = self._shape()
        own = np.square(self._factors() @ shape).sum(axis=1)
        return own + np.outer(self._rest, squared_norms(shape.T))

    def covariance_matrices(self) -> Array:
        shape = self._shape()
        factors = self._factors() @ shape
        matrices = factors.transpose(0, 2, 1) @ factors
        matrices += self._rest[:, None, None] * (shape.T @ shape)
        return matrices

    def colour(self, noise: Array, component: int) -> Array:
        directions = self.directions[component]
        deviations = np.sqrt(self.eigenvalues[component])
        excess = deviations[: self.rank] - deviations[-1]
        offsets = deviations[-1] * noise + (noise @ directions.T * excess) @ directions
        return offsets if self.shape is None else offsets @ self.shape

    def typical_covariance(self) -> Array:
        covariance = self.covariances[0].copy()
        covariance[-1] = self.typical_cost / self.dimension
        return covariance

    def _least_variances(self) -> Array:
        return self._rest
