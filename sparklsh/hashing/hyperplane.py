"""Random-hyperplane hashing for the angle between vectors."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array


@dataclass(frozen=True, eq=False)
class HyperplaneHash:
    normals: Array  # (d, count)

    @classmethod
    def draw(cls, dimension: int, count: int, rng: np.random.Generator) -> "HyperplaneHash":
        return cls(rng.standard_normal((dimension, count)))

    def __call__(self, rows: Array) -> Array:
        return (rows @ self.normals > 0).astype(np.int8)


def collision_probability(cosine: Array | float) -> Array:
    return 1 - np.arccos(np.clip(cosine, -1, 1)) / np.pi
