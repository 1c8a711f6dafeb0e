"""Ruling out pairs by their sign bits, which is much quicker than their product."""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from sparklsh.arrays import Array
from sparklsh.hashing.hyperplane import HyperplaneHash, collision_probability
from sparklsh.kernels import tuned
from sparklsh.kernels.layout import TILE

_BITS = 256
_LEAST_DIMENSION = 64  # below it, a product is about as quick


@dataclass(frozen=True, eq=False)
class SignScreen:
    """The hyperplanes are independent, so the count of a pair's differing signs is binomial."""

    hyperplanes: HyperplaneHash
    most_differing: int

    @classmethod
    def draw(
        cls, dimension: int, threshold: float, missed: float, rng: np.random.Generator
    ) -> "SignScreen | None":
        """One that loses at most this share of the pairs at the threshold, if any would help."""
        if dimension < _LEAST_DIMENSION or not missed:
            return None
        tails = bdtrc(np.arange(_BITS + 1), _BITS, 1 - collision_probability(threshold))
        normals = HyperplaneHash.draw(dimension, _BITS, rng).normals.astype(np.float32)
        return cls(HyperplaneHash(normals), int(np.argmax(tails <= missed)))

    def codes(self, units: Array) -> Array:
        """(n, words)"""
        return np.packbits(self.hyperplanes(units), axis=1).view(np.uint32)

    def tiled_codes(self, units: Array) -> Array:
        """(tiles, words, 16); the last row pads the last tile."""
        codes = np.pad(self.codes(units), ((0, -len(units) % TILE), (0, 0)), "edge")
        return np.ascontiguousarray(codes.reshape(-1, TILE, codes.shape[1]).swapaxes(1, 2))

    def passes(self, codes: Array, tiled: Array, counts: Array) -> Array:
        """For each code, whether one among its first so many of the tiled ones may be close."""
        kernel, fewest = tuned("collisions"), np.empty(len(codes), np.float32)
        assert kernel is not None
        kernel.fewest_differing(codes, tiled, counts, fewest)
        return fewest <= self.most_differing
