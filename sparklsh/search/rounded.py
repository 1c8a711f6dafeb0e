"""Centres can travel as bytes, a quarter of their size, and still be read like an array."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array


@dataclass(frozen=True, eq=False)
class RoundedCentres:
    """Stands for the read-only (k, d) float32 array `values * scales[:, None] + origin`.

    Only the centres that are picked out become floats, so a worker never holds them all.
    """

    values: Array  # (k, width) bytes, padded to a width of at least d
    scales: Array  # (k,)
    origin: Array  # (d,)

    dtype = np.dtype(np.float32)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), len(self.origin)

    @property
    def size(self) -> int:
        return len(self.values) * len(self.origin)

    def __getitem__(self, which: Array | slice) -> Array:
        centres = self.values[which, : len(self.origin)].astype(np.float32)
        centres *= self.scales[which, None]
        centres += self.origin
        return centres

    def take(self, which: Array, axis: int) -> Array:
        assert axis == 0
        return self[which]


def in_parts(centres: Array | RoundedCentres) -> tuple[Array, Array, Array]:
    """Return the values, scales and origin of any (k, d) centres, for a kernel."""
    if isinstance(centres, RoundedCentres):
        return centres.values, centres.scales, centres.origin
    count, dimension = centres.shape
    return centres, np.ones(count, np.float32), np.zeros(dimension, np.float32)
