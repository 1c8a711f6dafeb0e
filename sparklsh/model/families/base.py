"""The base classes of the families of Gaussian components.

Shapes are written with k components, d columns, n rows, and p pairs of a row and a component.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
from scipy import sparse

from sparklsh import costs
from sparklsh.arrays import Array, fresh, order_by, per_item, weighted_quantile, with_ones
from sparklsh.search.nearest import NearestSearch

# The quantile, by weight, at which a component is "tight". A few degenerate components lie below
# it, and so do not set the precision of all.
_TIGHT_QUANTILE = 0.1
_LEAST_SIZE = 1e-9  # a covariance this much smaller than the average may be only rounding errors
EMPTY_SHARE = 1e-15  # the weight of a component with no rows, so that its logarithm is finite
LOG_2PI = float(np.log(2 * np.pi))

# How the E step assigns a row: to the "nearest" mean, to the "best" (most probable) component, to
# a "sample" from its posterior, or "soft"ly, to each component by its responsibility.
Mode = Literal["nearest", "best", "sample", "soft"]


@dataclass(frozen=True, eq=False)
class Components(ABC):
    """Holds k weighted Gaussians. Each subclass is a family, with its own form of covariance."""

    weights: Array  # (k,) summing to one
    means: Array  # (k, d)
    covariances: Array  # (k,), (k, d), (k, d, d) or (k, rank + 1, d), by family
    prices: Array | None = None  # (k,) added to squared distances, to bound the clusters' sizes

    block_bytes: ClassVar[int] = 0  # the least size of a block of rows that is scored efficiently
    settling_mode: ClassVar[Mode] = "soft"  # the E step of a fit's last passes
    labelling_mode: ClassVar[Mode] = "best"  # the E step of a prediction
    scales_columns: ClassVar[bool] = True  # whether each column may be in a unit of its own
    shares_variance: ClassVar[bool] = False  # whether all components have one variance
    worth_screening: ClassVar[bool] = False  # whether a bound is much cheaper than a density
    smaller_choice: ClassVar[str] = ""  # advice for a model that is too large

    @property
    def k(self) -> int:
        return len(self.means)

    @property
    def dimension(self) -> int:
        return self.means.shape[1]

    def __reduce__(self) -> tuple[Any, ...]:
        # Cached factors are cheaper to rebuild on an executor than to send.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def take(self, indices: Array) -> Self:
        """Return the components at these indices, with weights that sum to one again."""
        weights = self.weights[indices]
        return replace(
            self,
            weights=weights / weights.sum(),
            means=self.means[indices],
            covariances=self.covariances[indices],
            prices=None if self.prices is None else self.prices[indices],
        )

    def astype(self, dtype: np.dtype) -> Self:
        """Cast the large arrays to the rows' float type. Float32 halves the broadcast."""
        return replace(self, means=np.ascontiguousarray(self.means, dtype))

    @property
    def bytes_each(self) -> int:
        """Return the size of one component's parameters, or of its statistics, in float64."""
        return 8 * (1 + self.dimension + self.covariances[0].size)

    @property
    def _multiplications(self) -> int:
        """Return the number of multiplications in one density."""
        return self.dimension + self.covariances[0].size

    def pair_nanoseconds(self, mode: Mode) -> float:
        """Estimate the time to score a row under a component. No plan may depend on a clock."""
        if mode == "nearest":
            return costs.product(self.dimension)
        return costs.product(self._multiplications) + costs.EXPONENTIAL

    @property
    def finest_variance(self) -> float:
        """Return a tight component's least variance, to which rounding must add little."""
        return weighted_quantile(self._least_variances(), self.weights, _TIGHT_QUANTILE)

    def _least_variances(self) -> Array:
        return self.variances().min(axis=1)

    @classmethod
    def objective(cls, cost: float, log_likelihood: float) -> float:
        """Return whichever of the two a fit of this family optimises."""
        return log_likelihood

    @property
    def rows_needed(self) -> float:
        """Return how many rows a component needs to estimate a covariance of its own."""
        return 0

    def mean_variances(self) -> Array:
        """Return (k,) trace(C) / d for each covariance C."""
        return self.variances().mean(axis=1)

    @cached_property
    def typical_cost(self) -> float:
        """Return a row's expected squared distance to its mean, in the median component."""
        return weighted_quantile(self.mean_variances(), self.weights, 0.5) * self.dimension

    @cached_property
    def search(self) -> NearestSearch:
        return NearestSearch(self.means, self.prices)

    @cached_property
    def log_peaks(self) -> Array:
        """Return (k,) each component's log joint at its mean: log w - log det(2 pi C) / 2."""
        normaliser = self.log_determinants() + self.dimension * LOG_2PI
        return np.log(np.maximum(self.weights, 1e-300)) - 0.5 * normaliser

    @abstractmethod
    def log_joint(self, rows: Array, among: Array | None = None) -> Array:
        """Return (k, n) log(weight * density) for (n, d) rows, or (m, n) `among` m components."""

    def pair_log_joint(self, padded: Array, members: Array, picks: Array) -> Array:
        """Return (p,) the log joint of row `picks[i]` under component `members[i]`.

        `padded` is (n, d + 1): the rows, and a column of ones.
        """
        order = order_by(members)
        values = np.empty(len(members))
        values[order] = self.sorted_log_joint(padded, members[order], picks[order])
        return values

    def sorted_log_joint(self, padded: Array, members: Array, picks: Array) -> Array:
        """Return `pair_log_joint` in the rows' float type, given that `members` ascend."""
        halves = np.empty(len(members), fresh(padded.dtype))
        self._half_distances(padded, members, picks, halves)
        return np.subtract(self.log_peaks.astype(halves.dtype).take(members), halves, out=halves)

    def shortlist_log_joint(
        self, rows: Array, members: Array, picks: Array, distances: Array
    ) -> Array:
        """Return `pair_log_joint` for (n, d) rows. A family may use the (p,) squared distances."""
        return self.pair_log_joint(with_ones(rows), members, picks)

    @abstractmethod
    def _half_distances(self, padded: Array, members: Array, picks: Array, out: Array) -> None:
        """Fill (p,) `out` with (x - mean)' C^-1 (x - mean) / 2 for each pair."""

    @abstractmethod
    def log_determinants(self) -> Array:
        """Return (k,) log det(C)."""

    @abstractmethod
    def variances(self) -> Array:
        """Return (k, d) the diagonals of the covariances."""

    @abstractmethod
    def covariance_matrices(self) -> Array:
        """Return (k, d, d) the covariances as dense matrices."""

    @abstractmethod
    def unwhiten(self, noise: Array, component: int) -> Array:
        """Turn (n, d) draws from N(0, I) into draws from N(0, C), with one component's C."""

    @abstractmethod
    def typical_covariance(self) -> Array:
        """Return a covariance, in the family's form, for a component that has no rows yet."""

    @property
    @abstractmethod
    def free_parameters(self) -> int:
        """Return the number of free parameters in the whole mixture."""


class ExplicitComponents(Components):
    """A family that stores each covariance by its entries, so that covariances can be averaged.

    Every family but the low-rank one does. Below, (k, ...) stands for (k,), (k, d) or (k, d, d).
    """

    covariance_axes: ClassVar[int]  # 0: one variance, 1: a variance per column, 2: a matrix

    @classmethod
    def covariance_shape(cls, dimension: int) -> tuple[int, ...]:
        return (dimension,) * cls.covariance_axes

    def typical_covariance(self) -> Array:
        return np.tensordot(self.weights, self.covariances, 1)

    @property
    def free_parameters(self) -> int:
        return self.k * (1 + self.dimension + self.covariance_parameters(self.dimension)) - 1

    @classmethod
    def pooled_covariances(cls, first: Array, second: Array, gaps: Array, shares: Array) -> Array:
        """Return (k, ...) the covariances of k unions of two groups of rows.

        The groups have (k, ...) covariances, and their means differ by (k, d) `gaps`. The second
        group has (k,) `shares` of each union's weight.
        """
        share = per_item(shares, first)
        between = (1 - share) * cls.outer(gaps)
        return first + share * (second - first + between)  # (1 - s) C1 + s C2 + s (1 - s) g g'

    @classmethod
    def constrained(cls, counts: Array, means: Array, covariances: Array, floor: float) -> Self:
        """Make components whose weights follow (k,) `counts`, with no eigenvalue under `floor`."""
        return cls(counts / counts.sum(), means, np.maximum(covariances, floor))

    @classmethod
    def shrunk(
        cls,
        counts: Array,
        means: Array,
        covariances: Array,
        floor: float,
        shape_rows: Array | float,
    ) -> Self:
        """Make constrained components whose covariances are shrunk toward their average.

        Each covariance is split into a size and a shape, C = size * shape. Against a component's
        own (k,) `counts` of rows, the average shape counts as `shape_rows` rows and the average
        size as only one. So a tight cluster among wide ones stays tight.
        """
        if cls.shares_variance:
            return cls.constrained(counts, means, covariances, floor)
        weights = counts / counts.sum()
        average = np.tensordot(weights, covariances, 1)[None]
        average = cls.constrained(np.ones(1), means[:1], average, floor).covariances[0]
        sizes = np.maximum(cls(weights, means, covariances)._relative_sizes(average), 0)
        new_sizes = (counts * sizes + 1) / (counts + 1)
        own = counts / (counts + shape_rows)
        # C <- new_size * (own * C / size + (1 - own) * average)
        factors = np.where(own < 1, own * new_sizes / np.maximum(sizes, _LEAST_SIZE), 1)
        shrunk = covariances * per_item(factors, covariances)
        shrunk += per_item((1 - own) * new_sizes, covariances) * average
        return cls.constrained(counts, means, shrunk, floor)

    @classmethod
    def blurred(cls, covariances: Array, blur: Array) -> Array:
        """Add (d,) `blur` to the columns' variances, if the family has one for each column."""
        return covariances + blur if cls.scales_columns else covariances

    @abstractmethod
    def _relative_sizes(self, reference: Array) -> Array:
        """Return (k,) trace(reference^-1 C) / d for each covariance C."""

    @abstractmethod
    def whiteners(self) -> Array:
        """Return (k, d, d) matrices W such that W C W' = I."""

    @classmethod
    @abstractmethod
    def covariance_parameters(cls, dimension: int) -> int:
        """Return the number of free parameters in one component's covariance."""

    @staticmethod
    @abstractmethod
    def outer(vectors: Array) -> Array:
        """Return (n, ...) v v' for (n, d) vectors v, in the family's form."""

    @classmethod
    def scatter(cls, residuals: Array, members: sparse.csc_array) -> Array:
        """Return (k, ...) the sums of r r' over (n, d) residuals, weighted by (k, n) `members`."""
        return members @ cls.outer(residuals)

    @staticmethod
    @abstractmethod
    def apply(covariances: Array, vectors: Array) -> Array:
        """Return (n, d) C v for (n, ...) covariances and (n, d) vectors."""

    @staticmethod
    @abstractmethod
    def solve(covariances: Array, vectors: Array) -> Array:
        """Return (n, d) C^-1 v for (n, ...) covariances and (n, d) vectors."""
