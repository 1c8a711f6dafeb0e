"""What every family of Gaussian components can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array, per_item
from sparklsh.hashing.nearest import NearestSearch

LOG_2PI = float(np.log(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Components(ABC):
    """k weighted Gaussians. A *spread* is a covariance in the family's own compact shape."""

    weights: Array  # (k,), summing to one
    means: Array  # (k, d)
    spreads: Array  # (k, *spread_shape(d))

    spread_rank: ClassVar[int]  # 0: one variance, 1: a variance per column, 2: a matrix

    @property
    def k(self) -> int:
        return len(self.means)

    @property
    def dimension(self) -> int:
        return self.means.shape[1]

    @classmethod
    def spread_shape(cls, dimension: int) -> tuple[int, ...]:
        return (dimension,) * cls.spread_rank

    def __reduce__(self) -> tuple[Any, ...]:
        # Cached factors are cheaper to rebuild on an executor than to send.
        return type(self), (self.weights, self.means, self.spreads)

    def take(self, indices: Array) -> Self:
        weights = self.weights[indices]
        return type(self)(weights / weights.sum(), self.means[indices], self.spreads[indices])

    def typical_spread(self) -> Array:
        return np.tensordot(self.weights, self.spreads, 1)

    @cached_property
    def search(self) -> NearestSearch:
        return NearestSearch(self.means)

    @cached_property
    def log_peaks(self) -> Array:
        """(k,) log of the weighted density at each component's own mean."""
        normaliser = self.log_determinants() + self.dimension * LOG_2PI
        return np.log(np.maximum(self.weights, 1e-300)) - 0.5 * normaliser

    @classmethod
    def constrained(cls, counts: Array, means: Array, spreads: Array, floor: float) -> Self:
        """Components with every eigenvalue at `floor` or above."""
        return cls(counts / counts.sum(), means, np.maximum(spreads, floor))

    def shrunk(self, counts: Array, shape_rows: float) -> Self:
        """Pull each spread toward the typical one, so that a few rows cannot overfit it.

        The typical shape counts as `shape_rows` rows and the typical size as one, so a tight
        cluster among wide ones stays tight.
        """
        typical = self.typical_spread()
        sizes = self.relative_sizes(typical)
        own = counts / (counts + shape_rows)
        shapes = self.spreads / per_item(sizes, self.spreads)
        shapes = typical + per_item(own, shapes) * (shapes - typical)
        sizes = (counts * sizes + 1) / (counts + 1)
        return type(self)(self.weights, self.means, per_item(sizes, shapes) * shapes)

    @abstractmethod
    def log_joint(self, rows: Array, among: Array | None = None) -> Array:
        """(m, n) log(weight * density) of each row under each component, or each of `among`."""

    @abstractmethod
    def log_determinants(self) -> Array:
        """(k,)"""

    @abstractmethod
    def relative_sizes(self, spread: Array) -> Array:
        """(k,) trace(spread^-1 covariance) / d."""

    @abstractmethod
    def variances(self) -> Array:
        """(k, d) diagonals of the covariances."""

    @abstractmethod
    def colour(self, noise: Array, component: int) -> Array:
        """Turn (n, d) standard normal rows into offsets from one component's mean."""

    @abstractmethod
    def whiteners(self) -> Array:
        """(k, d, d) matrices W with W C W' = I."""

    @classmethod
    @abstractmethod
    def spread_parameters(cls, dimension: int) -> int:
        """Free parameters in each component's spread."""

    @staticmethod
    @abstractmethod
    def outer(vectors: Array) -> Array:
        """v v' of each (n, d) vector, as n spreads."""

    @staticmethod
    @abstractmethod
    def scatter(residuals: Array, members: sparse.csc_array) -> Array:
        """Weighted sums of r r' by group, as spreads; `members` comes from `membership`."""

    @staticmethod
    @abstractmethod
    def apply(spreads: Array, vectors: Array) -> Array:
        """C v for each of n spreads and its vector."""

    @staticmethod
    @abstractmethod
    def solve(spreads: Array, vectors: Array) -> Array:
        """C^-1 v for each of n spreads and its vector."""
