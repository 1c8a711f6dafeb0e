"""The family with a full covariance matrix per component."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import eigh, lapack

from sparklsh.arrays import Array, aligned_empty, runs, spans, with_ones
from sparklsh.model.families.base import ExplicitComponents

_TILE_VALUES = 1 << 18  # so many values stay in cache
_TILE_ROWS = 512  # a matrix product needs so many rows to run at full speed
_GATHERED_VALUES = 3 << 15  # so many values of gathered rows stay in cache with their results
_SQUARING_COLUMNS = 16  # squaring and adding a whitened row costs as much as so many more columns
_MAX_CONDITION = 1e13  # beyond this condition number a float64 Cholesky factorisation can fail


def centred_maps(matrices: Array, means: Array) -> Array:
    """Return (k, m, d + 1) maps from [x, 1] to M (x - mean) / sqrt(2), for (k, m, d) matrices M."""
    return np.concatenate([matrices, -matrices @ means[:, :, None]], axis=2) * 0.5**0.5


def _squared_projections(maps: Array, rows: Array) -> Array:
    """Return (k, n) |A [x, 1]|^2 for (k, m, d + 1) maps A and (n, d) rows x."""
    count, outputs, inputs = maps.shape
    lengths = np.empty((count, len(rows)), maps.dtype)
    for span in spans(len(rows), _TILE_ROWS):
        tile = np.ascontiguousarray(with_ones(rows[span].astype(maps.dtype, copy=False)).T)
        for group in spans(count, _TILE_VALUES // (outputs * tile.shape[1])):
            mapped = (maps[group].reshape(-1, inputs) @ tile).reshape(-1, outputs, tile.shape[1])
            np.einsum("kmn,kmn->kn", mapped, mapped, out=lengths[group, span])
    return lengths


def _eigenpairs_below(matrix: Array, bound: float) -> tuple[Array, Array]:
    """Return the (m,) eigenvalues under `bound` and their (d, m) vectors, or else all d pairs."""
    try:
        return eigh(matrix, subset_by_value=(-np.inf, bound), check_finite=False)
    except np.linalg.LinAlgError:  # LAPACK's quick way can fail where many eigenvalues are equal
        return np.linalg.eigh(matrix)


class Full(ExplicitComponents):
    """Each component has a covariance matrix, so `covariances` is (k, d, d)."""

    covariance_axes = 2
    block_bytes = 8 << 20  # each component that a block meets costs a d x d update
    worth_screening = True
    smaller_choice = "covarianceType 'lowrank' or 'diag', "

    @property
    def _multiplications(self) -> int:
        return self.dimension * (self.dimension + _SQUARING_COLUMNS)

    @property
    def rows_needed(self) -> float:
        # With under d rows a covariance is singular, and with under 2d nearly so.
        return 2 * (self.dimension - 2)

    @cached_property
    def _factors(self) -> Array:
        return np.linalg.cholesky(self.covariances)  # (k, d, d) L, with C = L L'

    @cached_property
    def _whiteners(self) -> Array:
        """Return (k, d, d) the inverses of the Cholesky factors."""
        return np.stack([lapack.dtrtri(factor, lower=True)[0] for factor in self._factors])

    @cached_property
    def _maps(self) -> Array:
        return centred_maps(self._whiteners, self.means)  # (k, d, d + 1)

    @cached_property
    def _maps32(self) -> Array:
        maps = np.empty((self.k, self.dimension, self.dimension + 1), np.float32)
        for span in spans(self.k, _TILE_VALUES // maps[0].size):
            maps[span] = centred_maps(self._whiteners[span], self.means[span])
        return maps

    @cached_property
    def _right_maps32(self) -> Array:
        maps = aligned_empty((self.k, self.dimension + 1, self.dimension), self._maps32.dtype)
        maps[...] = self._maps32.transpose(0, 2, 1)
        return maps

    def right_maps(self, dtype: np.dtype) -> Array:
        """Return (k, d + 1, d) maps A such that [x, 1] A is x's whitened offset, over sqrt(2)."""
        return self._right_maps32 if dtype == np.float32 else self._maps.transpose(0, 2, 1)

    def whiteners(self) -> Array:
        return self._whiteners

    def log_joint(self, rows: Array, among: Array | None = None) -> Array:
        chosen = slice(None) if among is None else among
        maps = self._maps32 if rows.dtype == np.float32 else self._maps
        halves = _squared_projections(maps[chosen], rows)
        return np.subtract(self.log_peaks[chosen, None].astype(maps.dtype), halves, out=halves)

    def _half_distances(self, padded: Array, members: Array, picks: Array, out: Array) -> None:
        # Rows are gathered in chunks that stay in cache. A piece is a run of pairs with one
        # component inside one chunk, and takes one matrix product.
        maps = self.right_maps(padded.dtype)
        step = max(256, _GATHERED_VALUES // padded.shape[1])
        ones = np.ones(self.dimension, maps.dtype)
        whitened = aligned_empty((min(step, len(members)), self.dimension), maps.dtype)
        begins_piece = np.ones(len(members) + 1, bool)
        np.not_equal(members[1:], members[:-1], out=begins_piece[1:-1])
        begins_piece[::step] = True
        edges = begins_piece.nonzero()[0]
        lows = edges[:-1] % step  # each piece's bounds within its chunk
        highs = lows + np.diff(edges)
        pieces = zip(lows.tolist(), highs.tolist(), members[edges[:-1]].tolist(), strict=True)
        for span in spans(len(members), step):
            rows = padded.take(picks[span], axis=0)
            for low, high, member in pieces:  # goes on where the last chunk left off
                rows[low:high].dot(maps[member], whitened[low:high])
                if high == len(rows):
                    break
            filled = whitened[: len(rows)]
            np.square(filled, filled).dot(ones, out[span])

    def covariance_matrices(self) -> Array:
        return self.covariances.copy()

    @classmethod
    def constrained(cls, counts: Array, means: Array, covariances: Array, floor: float) -> Self:
        clamped = np.empty_like(covariances)
        identity = np.eye(means.shape[1])
        for covariance, given in zip(clamped, covariances, strict=True):
            np.add(given, given.T, out=covariance)  # C = (C + C') / 2
            covariance *= 0.5
            least = max(floor, np.abs(covariance.diagonal()).sum() / _MAX_CONDITION)
            # If C - least * I can be factorised, the floor holds. That costs a tenth of `eigh`.
            _, failed = lapack.dpotrf(covariance - least * identity, clean=False)
            if failed:
                values, vectors = _eigenpairs_below(covariance, least)
                lifts = vectors * np.sqrt(np.maximum(least - values, 0))
                covariance += lifts @ lifts.T  # C += (least - value) v v' for each eigenpair
        return cls(counts / counts.sum(), means, clamped)

    @classmethod
    def blurred(cls, covariances: Array, blur: Array) -> Array:
        return covariances + np.diag(blur)

    def log_determinants(self) -> Array:
        return 2 * np.log(np.einsum("kii->ki", self._factors)).sum(axis=1)

    def _least_variances(self) -> Array:
        # To save k eigendecompositions, each component is taken to have the average shape.
        least = np.linalg.eigvalsh(self.typical_covariance())[0]
        sizes = self.mean_variances()
        return least * sizes / (self.weights @ sizes)

    def _relative_sizes(self, reference: Array) -> Array:
        return np.tensordot(self.covariances, np.linalg.inv(reference), 2) / self.dimension

    def variances(self) -> Array:
        return np.einsum("kii->ki", self.covariances)

    def unwhiten(self, noise: Array, component: int) -> Array:
        return noise @ self._factors[component].T

    @classmethod
    def covariance_parameters(cls, dimension: int) -> int:
        return dimension * (dimension + 1) // 2

    @staticmethod
    def outer(vectors: Array) -> Array:
        return vectors[:, :, None] * vectors[:, None, :]

    @classmethod
    def scatter(cls, residuals: Array, members: sparse.csc_array) -> Array:
        if (members.data != 1).any():
            residuals = residuals * np.sqrt(members.data)[:, None]
        sums = np.zeros((members.shape[0], residuals.shape[1], residuals.shape[1]))
        for group, run in runs(members.indices):
            sums[group] += residuals[run].T @ residuals[run]
        return sums

    @staticmethod
    def apply(covariances: Array, vectors: Array) -> Array:
        return (covariances @ vectors[:, :, None])[:, :, 0]

    @staticmethod
    def solve(covariances: Array, vectors: Array) -> Array:
        return np.linalg.solve(covariances, vectors[:, :, None])[:, :, 0]
