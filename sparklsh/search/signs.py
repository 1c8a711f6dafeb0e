"""The sign hash rotates a point at random, and keeps the sign of each coordinate.

A centre's signs against a row's rotated values estimate their cosine, as in Gao and Long's RaBitQ.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from scipy.linalg import hadamard

from sparklsh.arrays import Array, squared_norms

_FEW_BITS, _MANY_BITS = 256, 512  # powers of two, for the Hadamard transform
_ROUNDS = 3  # after one Hadamard transform, sparse points would still have patterned signs
_MEAN_MAGNITUDE = (2 / np.pi) ** 0.5  # E|z| for a standard normal z


@dataclass(frozen=True, eq=False)
class SignHash:
    flips: Array  # (copies, d) random signs
    bits: int

    @classmethod
    def draw(cls, dimension: int, rng: np.random.Generator) -> Self:
        bits = sign_bits(dimension)
        copies = max(1, bits // dimension)
        return cls(rng.choice(np.array([-1, 1], np.int8), (copies, dimension)), bits)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.flips, self.bits)

    @property
    def error(self) -> float:
        """Return about the standard error of an estimated cosine, or more."""
        return self.bits**-0.5

    @cached_property
    def normals(self) -> Array:
        """Return the (d, bits) matrix of the rotation."""
        mixed = hadamard(self.bits, np.float32)[np.arange(self.flips.size) % self.bits]
        return (mixed.reshape(*self.flips.shape, -1) * self.flips[:, :, None]).sum(axis=0)

    def rotated(self, points: Array) -> Array:
        """Copies of a point, with flipped signs, are wrapped onto `bits` places and mixed.

        That is nearly a random rotation, which has less noise than independent hyperplanes.
        """
        return points @ self.normals

    def cosines(self, rows: Array, others: Array) -> Array:
        """Estimate the (n,) cosines of pairs as the search does, from the signs of `others`."""
        mine = self.rotated(rows)
        sums = np.where(self.rotated(others) >= 0, mine, -mine).sum(axis=1)
        deviations = np.sqrt(len(self.flips) * squared_norms(rows))
        return sums / np.maximum(self.bits * _MEAN_MAGNITUDE * deviations, 1e-30)


def random_normals(dimension: int, rng: np.random.Generator) -> Array:
    """Return (d, bits) hyperplanes that part any two points as independent ones would."""
    first = SignHash.draw(dimension, rng)
    later = (SignHash.draw(first.bits, rng).normals for _ in range(_ROUNDS - 1))
    return reduce(np.matmul, later, first.normals).astype(np.float32)


def collision_probability(cosine: Array | float) -> Array:
    """Return the chance that two points lie on the same side of a random hyperplane."""
    return 1 - np.arccos(np.clip(cosine, -1, 1)) / np.pi


def sign_bits(dimension: float) -> int:
    return _FEW_BITS if dimension <= _FEW_BITS else _MANY_BITS
