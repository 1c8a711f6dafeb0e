"""Build Johnson-Lindenstrauss projections, and measure how far one distorts distances."""

import math
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.spatial.distance import pdist
from scipy.special import ndtri

from sparklsh.arrays import Array, spans
from sparklsh.search.hashing.content import rehash, salt

Matrix: TypeAlias = Array | sparse.csr_array
_CHUNK_ENTRIES = 1 << 20  # this many entries of the matrix exist at once


def safe_dimension(rows: int, eps: float) -> int:
    """Return Dasgupta and Gupta's dimension, which keeps squared distances within 1 +- eps."""
    return math.ceil(4 * math.log(max(rows, 2)) / (eps**2 / 2 - eps**3 / 3))


def promised_eps(rows: int, dimension: int) -> float:
    """Invert `safe_dimension`. The result is infinite where the bound promises nothing."""
    met = (eps for eps in np.arange(0.005, 1, 0.005) if safe_dimension(rows, eps) <= dimension)
    return float(next(met, math.inf))


@cache
def _levels(method: str) -> Array:
    """Return the entry that each 16-bit draw stands for, with mean 0 and variance 1."""
    quantiles = (np.arange(1 << 16) + 0.5) / (1 << 16)
    if method == "gaussian":
        levels = ndtri(quantiles)
    else:
        levels = np.select([quantiles < 1 / 6, quantiles > 5 / 6], [-1.0, 1.0])
    return levels / levels.std()


@dataclass(frozen=True)
class RandomMatrix:
    """Stands for a `gaussian` or `achlioptas` matrix that is never stored.

    Each entry is a hash of the seed and its position: any rows can be rebuilt alone, and a saved
    model does not depend on NumPy's generators, whose streams may change.
    """

    method: str
    seed: int
    draw: int
    outputs: int

    def rows(self, columns: Array) -> Array:
        """Return the matrix's (len(columns), outputs) rows for these input columns."""
        words = np.arange(math.ceil(self.outputs / 4), dtype=np.uint64)
        cells = columns.astype(np.uint64)[:, None] << np.uint64(32) | words
        hashes = rehash(cells, salt(self.seed, "matrix", self.draw))
        draws = hashes.astype("<u8", copy=False).view("<u2")  # four from each hash
        return _levels(self.method).take(draws[:, : self.outputs])

    def __call__(self, points: Matrix) -> Array:
        columns = np.arange(points.shape[1])
        if not isinstance(points, np.ndarray):
            columns, points = _used_columns(points)
        projected = np.zeros((points.shape[0], self.outputs))
        for span in spans(len(columns), _CHUNK_ENTRIES // self.outputs):
            projected += points[:, span] @ self.rows(columns[span])
        return projected / math.sqrt(self.outputs)


@dataclass(frozen=True, eq=False)
class Projection:
    """Projects at random if it has a matrix, by PCA if it has axes, and otherwise not at all."""

    width: int
    matrix: RandomMatrix | None = None
    axes: Array | None = None
    distortion: float = 0.0  # the largest relative change of a squared distance in a sample

    @property
    def outputs(self) -> int:
        if self.matrix is not None:
            return self.matrix.outputs
        return self.width if self.axes is None else self.axes.shape[1]

    def __call__(self, points: Matrix) -> Array:
        if self.matrix is not None:
            return self.matrix(points)
        if self.axes is not None:
            return points @ self.axes
        return points if isinstance(points, np.ndarray) else points.toarray()


def _used_columns(points: sparse.csr_array) -> tuple[Array, sparse.csc_array]:
    columns, places = np.unique(points.indices, return_inverse=True)
    shape = points.shape[0], len(columns)
    return columns, sparse.csr_array((points.data, places, points.indptr), shape).tocsc()


def distortion(points: Matrix, projected: Array) -> float:
    """Return the largest relative change of a squared distance between different points."""
    if isinstance(points, np.ndarray):
        before = pdist(points, "sqeuclidean")
        noise = 0.0
    else:
        products = (points @ points.T).toarray()
        lengths = products.diagonal()
        before = (lengths[:, None] + lengths - 2 * products)[np.triu_indices(len(lengths), 1)]
        noise = 1e-10 * lengths.max()
    apart = before > noise
    return float(np.abs(pdist(projected, "sqeuclidean")[apart] / before[apart] - 1).max(initial=0))
