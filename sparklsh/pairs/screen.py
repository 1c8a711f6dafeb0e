"""Ruling out pairs by their signs, which is much quicker than their product."""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from sparklsh.arrays import Array
from sparklsh.search.kernels.layout import TILE
from sparklsh.search.signs import collision_probability, random_normals


@dataclass(frozen=True, eq=False)
class SignScreen:
    """After a random rotation, a pair's differing signs vary no more than a binomial count."""

    normals: Array  # (d, bits)
    most_differing: int

    @classmethod
    def draw(
        cls, dimension: int, threshold: float, missed: float, rng: np.random.Generator
    ) -> "SignScreen":
        """One that loses at most this share of the pairs at the threshold."""
        normals = random_normals(dimension, rng)
        bits = normals.shape[1]
        if not missed:
            return cls(normals, bits)
        tails = bdtrc(np.arange(bits + 1), bits, 1 - collision_probability(threshold))
        # A copy's value may round to the other side of zero.
        return cls(normals, int(np.argmax(tails <= missed)) + 1)

    @property
    def passes_all(self) -> bool:
        return self.most_differing >= self.normals.shape[1]

    def codes(self, units: Array) -> Array:
        """(n, words)"""
        return np.packbits(units @ self.normals > 0, axis=1).view(np.uint32)


def tiled(codes: Array) -> Array:
    """(tiles, words, 16)"""
    padded = np.zeros((len(codes) + -len(codes) % TILE, codes.shape[1]), codes.dtype)
    padded[: len(codes)] = codes
    return np.ascontiguousarray(padded.reshape(-1, TILE, codes.shape[1]).swapaxes(1, 2))
