"""What every family of Gaussian components can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array, per_item
from sparklsh.search.nearest import NearestSearch, product_nanoseconds

_NOISE_OF_FLOOR = 0.1  # so little cannot lift an eigenvalue off it
_SPREAD_ROWS = 32  # give a variance to within a quarter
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
    spreads: Array  # (k, *spread_shape(d))
    prices: Array | None = None  # (k,) added to squared distances, to bound the sizes

    spread_rank: ClassVar[int]  # 0: one variance, 1: a variance per column, 2: a matrix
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

    @classmethod
    def spread_shape(cls, dimension: int) -> tuple[int, ...]:
        return (dimension,) * cls.spread_rank

    def __reduce__(self) -> tuple[Any, ...]:
        # Cached factors are cheaper to rebuild on an executor than to send.
        return type(self), (self.weights, self.means, self.spreads, self.prices)

    def take(self, indices: Array) -> Self:
        weights = self.weights[indices]
        prices = None if self.prices is None else self.prices[indices]
        return type(self)(
            weights / weights.sum(), self.means[indices], self.spreads[indices], prices
        )

    @classmethod
    def bytes_each(cls, dimension: int) -> int:
        return 8 * (1 + dimension + dimension**cls.spread_rank)

    @property
    def block_bytes(self) -> int:
        """Rows are best assigned and summed at least this many bytes at a time."""
        return 0

    @classmethod
    def pair_nanoseconds(cls, dimension: int, mode: Mode) -> float:
        """The rough cost of a row meeting a component. Fixed, so that no choice reads a clock."""
        if mode == "nearest":
            return product_nanoseconds(dimension)
        terms = (dimension, 2 * dimension, dimension * (dimension + 16))[cls.spread_rank]
        return 0.014 * terms + 2.5

    def tolerated_noise(self, floor: float) -> float:
        """The variance that may be added to each value without changing the fit to speak of."""
        return _NOISE_OF_FLOOR * floor

    @classmethod
    def objective(cls, cost: float, log_likelihood: float) -> float:
        """Which of the two a fit of this family optimises."""
        return log_likelihood

    @classmethod
    def rows_needed(cls, dimension: int) -> float:
        """A component with fewer rows than this cannot have a shape of its own."""
        return 0

    @classmethod
    def batch_rows(cls, dimension: int) -> float:
        """For each component, the fewest rows from which a mini-batch can improve it."""
        return max(_SPREAD_ROWS, 2 * cls.rows_needed(dimension))

    @property
    def is_empty(self) -> Array:
        """(k,) which components had no rows in the last update."""
        return self.weights < 2 * EMPTY_SHARE

    def typical_spread(self) -> Array:
        return np.tensordot(self.weights, self.spreads, 1)

    @cached_property
    def typical_cost(self) -> float:
        """A row's mean squared distance to the mean of its component."""
        return float(self.weights @ self.variances().sum(axis=1))

    @cached_property
    def search(self) -> NearestSearch:
        return NearestSearch(self.means, self.prices)

    @cached_property
    def log_peaks(self) -> Array:
        """(k,) log of the weighted density at each component's own mean."""
        normaliser = self.log_determinants() + self.dimension * LOG_2PI
        return np.log(np.maximum(self.weights, 1e-300)) - 0.5 * normaliser

    @classmethod
    def constrained(cls, counts: Array, means: Array, spreads: Array, floor: float) -> Self:
        """Components with every eigenvalue at `floor` or above."""
        return cls(counts / counts.sum(), means, np.maximum(spreads, floor))

    @classmethod
    def shrunk(
        cls, counts: Array, means: Array, spreads: Array, floor: float, shape_rows: Array | float
    ) -> Self:
        """Constrained, with each spread pulled toward the typical one so that it cannot overfit.

        The typical shape counts as `shape_rows` rows and the typical size as one, so a tight
        cluster among wide ones stays tight.
        """
        weights = counts / counts.sum()
        average = np.tensordot(weights, spreads, 1)[None]
        typical = cls.constrained(np.ones(1), means[:1], average, floor).spreads[0]
        sizes = np.maximum(cls(weights, means, spreads).relative_sizes(typical), 0)
        own, wanted = counts / (counts + shape_rows), (counts * sizes + 1) / (counts + 1)
        factors = np.where(own < 1, own * wanted / np.maximum(sizes, _LEAST_SIZE), 1)
        pulled = spreads * per_item(factors, spreads)
        pulled += per_item((1 - own) * wanted, spreads) * typical
        return cls.constrained(counts, means, pulled, floor)

    @classmethod
    def blurred(cls, spreads: Array, blur: Array) -> Array:
        """With (d,) more variance by column, where a family has one for each."""
        return spreads + blur if cls.scales_columns else spreads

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
