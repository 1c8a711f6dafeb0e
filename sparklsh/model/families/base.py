"""What every family of Gaussian components can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
from scipy import sparse

from sparklsh import costs
from sparklsh.arrays import Array, fresh, order_by, per_item, weighted_quantile, with_ones
from sparklsh.search.nearest import NearestSearch

_TIGHT_SHARE = 0.1  # of the rows; a few degenerate components must not set the precision of all
_LEAST_SIZE = 1e-9  # of the typical spread; a smaller one may be nothing but rounding errors
EMPTY_SHARE = 1e-15  # the weight of a component with no rows, so that its logarithm is finite
LOG_2PI = float(np.log(2 * np.pi))

# How rows are assigned. nearest: to the closest mean. best: to the most probable component.
# sample: by a draw from the posterior. soft: in shares, the whole posterior.
Mode = Literal["nearest", "best", "sample", "soft"]


@dataclass(frozen=True, eq=False)
class Components(ABC):
    """k weighted Gaussians. A *spread* is a covariance in the family's own compact shape."""

    weights: Array  # (k,), summing to one
    means: Array  # (k, d)
    covariances: Array  # (k, *spread_shape(d))
    prices: Array | None = None  # (k,) added to squared distances, to bound the sizes

    settling_mode: ClassVar[Mode] = "soft"  # in the passes that end a fit
    labelling_mode: ClassVar[Mode] = "best"
    scales_columns: ClassVar[bool] = True  # whether each column may be in a unit of its own
    shares_variance: ClassVar[bool] = False  # then the nearest mean is about the most probable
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
        weights = self.weights[indices]
        return replace(
            self,
            weights=weights / weights.sum(),
            means=self.means[indices],
            covariances=self.covariances[indices],
            prices=None if self.prices is None else self.prices[indices],
        )

    def narrowed(self, dtype: np.dtype) -> Self:
        """For rows of this type. In float32, the broadcast is half as large."""
        return replace(self, means=np.ascontiguousarray(self.means, dtype))

    @property
    def bytes_each(self) -> int:
        """Of a component's parameters in float64, and so of its statistics."""
        return 8 * (1 + self.dimension + self.covariances[0].size)

    @property
    def block_bytes(self) -> int:
        """Rows are best assigned and summed at least this many bytes at a time."""
        return 0

    @property
    def pair_terms(self) -> int:
        """The multiplications that one density takes."""
        return self.dimension + self.covariances[0].size

    def pair_nanoseconds(self, mode: Mode) -> float:
        """The rough cost of a row meeting a component. Fixed, so that no choice reads a clock."""
        if mode == "nearest":
            return costs.product(self.dimension)
        return costs.product(self.pair_terms) + costs.EXPONENTIAL

    @property
    def finest_variance(self) -> float:
        """That of the narrowest direction of a tight component, which rounding must not blur."""
        return weighted_quantile(self._least_variances(), self.weights, _TIGHT_SHARE)

    def _least_variances(self) -> Array:
        return self.variances().min(axis=1)

    @classmethod
    def objective(cls, cost: float, log_likelihood: float) -> float:
        """Which of the two a fit of this family optimises."""
        return log_likelihood

    @property
    def rows_needed(self) -> float:
        """A component with fewer rows than this cannot have a shape of its own."""
        return 0

    @property
    def is_empty(self) -> Array:
        """(k,) which components had no rows in the last update."""
        return self.weights < 2 * EMPTY_SHARE

    def mean_variances(self) -> Array:
        """(k,) each covariance's trace over d."""
        return self.variances().mean(axis=1)

    @cached_property
    def typical_cost(self) -> float:
        """A row's mean squared distance to its mean, in the median row's component."""
        return weighted_quantile(self.mean_variances(), self.weights, 0.5) * self.dimension

    @cached_property
    def search(self) -> NearestSearch:
        return NearestSearch(self.means, self.prices)

    @cached_property
    def log_peaks(self) -> Array:
        """(k,) log of the weighted density at each component's own mean."""
        normaliser = self.log_determinants() + self.dimension * LOG_2PI
        return np.log(np.maximum(self.weights, 1e-300)) - 0.5 * normaliser

    def shortlist_log_joint(
        self, rows: Array, members: Array, picks: Array, distances: Array
    ) -> Array:
        """Of each row `picks[i]` under `members[i]`, whose squared distance is known."""
        return self.pair_log_joint(with_ones(rows), members, picks)

    def pair_log_joint(self, padded: Array, members: Array, picks: Array) -> Array:
        """The same from `with_ones(rows)` alone."""
        order = order_by(members)
        values = np.empty(len(members))
        values[order] = self.sorted_log_joint(padded, members[order], picks[order])
        return values

    def sorted_log_joint(self, padded: Array, members: Array, picks: Array) -> Array:
        """The same for ascending `members`, in the rows' float type."""
        halves = np.empty(len(members), fresh(padded.dtype))
        self._half_distances(padded, members, picks, halves)
        return np.subtract(self.log_peaks.astype(halves.dtype).take(members), halves, out=halves)

    @abstractmethod
    def _half_distances(self, padded: Array, members: Array, picks: Array, out: Array) -> None:
        """Half of each pair's squared Mahalanobis distance."""

    @abstractmethod
    def log_joint(self, rows: Array, among: Array | None = None) -> Array:
        """(m, n) log(weight * density) of each row under each component, or each of `among`."""

    @abstractmethod
    def log_determinants(self) -> Array:
        """(k,)"""

    @abstractmethod
    def variances(self) -> Array:
        """(k, d) diagonals of the covariances."""

    @abstractmethod
    def covariance_matrices(self) -> Array:
        """(k, d, d)"""

    @abstractmethod
    def colour(self, noise: Array, component: int) -> Array:
        """Turn (n, d) standard normal rows into offsets from one component's mean."""

    @abstractmethod
    def typical_covariance(self) -> Array:
        """For a component that has no rows yet."""

    @property
    @abstractmethod
    def free_parameters(self) -> int:
        """Of the whole mixture."""


class Summable(Components):
    """A family whose spreads are entries of the covariances, and so average as rows do."""

    covariance_axes: ClassVar[int]  # 0: one variance, 1: a variance per column, 2: a matrix

    @classmethod
    def covariance_shape(cls, dimension: int) -> tuple[int, ...]:
        return (dimension,) * cls.covariance_axes

    def typical_covariance(self) -> Array:
        return np.tensordot(self.weights, self.covariances, 1)

    def joined_covariances(self, kept: Array, gone: Array, shares: Array) -> Array:
        """Of the unions of some pairs, in which `gone` has these shares of the weight."""
        part = per_item(shares, self.covariances)
        between = (1 - part) * self.outer(self.means[gone] - self.means[kept])
        return self.covariances[kept] + part * (
            self.covariances[gone] - self.covariances[kept] + between
        )

    @property
    def free_parameters(self) -> int:
        return self.k * (1 + self.dimension + self.covariance_parameters(self.dimension)) - 1

    @classmethod
    def constrained(cls, counts: Array, means: Array, covariances: Array, floor: float) -> Self:
        """Components with every eigenvalue at `floor` or above."""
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
        """Constrained, with each spread pulled toward the typical one so that it cannot overfit.

        The typical shape counts as `shape_rows` rows and the typical size as one, so a tight
        cluster among wide ones stays tight.
        """
        weights = counts / counts.sum()
        average = np.tensordot(weights, covariances, 1)[None]
        typical = cls.constrained(np.ones(1), means[:1], average, floor).covariances[0]
        sizes = np.maximum(cls(weights, means, covariances).relative_sizes(typical), 0)
        own, wanted = counts / (counts + shape_rows), (counts * sizes + 1) / (counts + 1)
        factors = np.where(own < 1, own * wanted / np.maximum(sizes, _LEAST_SIZE), 1)
        pulled = covariances * per_item(factors, covariances)
        pulled += per_item((1 - own) * wanted, covariances) * typical
        return cls.constrained(counts, means, pulled, floor)

    @classmethod
    def blurred(cls, covariances: Array, blur: Array) -> Array:
        """With (d,) more variance by column, where a family has one for each."""
        return covariances + blur if cls.scales_columns else covariances

    @abstractmethod
    def relative_sizes(self, covariance: Array) -> Array:
        """(k,) trace(spread^-1 covariance) / d."""

    @abstractmethod
    def whiteners(self) -> Array:
        """(k, d, d) matrices W with W C W' = I."""

    @classmethod
    @abstractmethod
    def covariance_parameters(cls, dimension: int) -> int:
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
    def apply(covariances: Array, vectors: Array) -> Array:
        """C v for each of n spreads and its vector."""

    @staticmethod
    @abstractmethod
    def solve(covariances: Array, vectors: Array) -> Array:
        """C^-1 v for each of n spreads and its vector."""
