"""This is the 2-stable hash family for Euclidean distance, with its collision law."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import erf

from sparklsh.arrays import Array


@dataclass(frozen=True, eq=False)
class StableHash:
    """Computes floor(a . x + b), for several (a, b) at once."""

    directions: Array  # (d, count)
    offsets: Array  # (count,)

    @classmethod
    def draw(
        cls, dimension: int, count: int, width: float, rng: np.random.Generator
    ) -> "StableHash":
        """Points at distance r collide with `collision_probability(r / width)`."""
        # The closed form of the law holds for variance 1/2, not for a unit normal.
        directions = rng.normal(0, 0.5**0.5 / width, (dimension, count))
        return cls(directions, rng.random(count))

    def __call__(self, rows: Array) -> Array:
        return np.floor(rows @ self.directions + self.offsets).astype(np.int64)


def collision_probability(distance: Array | float) -> Array:
    """Return the chance that two points share a hash, at this distance in units of the width."""
    r = np.maximum(distance, 1e-100)
    return r / np.sqrt(np.pi) * np.expm1(-1 / r**2) + erf(1 / r)


def collision_distance(probability: Array | float) -> Array:
    """Invert `collision_probability`, for distances up to 10,000."""
    return np.asarray(np.interp(probability, *_inverse_table()))


@cache
def _inverse_table() -> tuple[Array, Array]:
    distances = np.append(np.geomspace(1e4, 1e-4, 20_000), 0)
    return collision_probability(distances), distances
