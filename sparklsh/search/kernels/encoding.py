"""This kernel turns points into the bytes and signs that a scan reads."""

import numpy as np
from numba import types

from sparklsh.arrays import Array, aligned_empty
from sparklsh.search.kernels import probing
from sparklsh.search.kernels.cell import FLOATS
from sparklsh.search.kernels.jit import compiled, filled
from sparklsh.search.kernels.lanes import WIDTH, at_most, load, splat


@compiled(
    *(FLOATS, FLOATS, FLOATS, filled(types.float32, 1), filled(types.float32, 1)),
    *(filled(types.int8, 2), filled(types.float32, 2), filled(types.uint16, 2)),
)
def _encode(
    points: Array,
    origin: Array,
    flips: Array,
    centred: Array,  # (width,) scratch
    rotated: Array,  # (bits,) scratch
    rounded: Array,  # (n, width) out
    measures: Array,  # (n, 2) out: the scale, and the squared length
    signs: Array,  # (n, bits / 16) out
) -> None:
    for row in range(len(points)):
        probing.centre(points, row, origin, centred)
        measures[row, 0], measures[row, 1] = probing.round_to_bytes(centred, rounded, row)
        probing.rotate(centred, flips, rotated)
        for word in range(signs.shape[1]):
            signs[row, word] = at_most(splat(0.0), load(rotated, word * WIDTH))


def encode(points: Array, origin: Array, flips: Array, bits: int) -> tuple[Array, Array, Array]:
    """Return (n, width) bytes, (n, 2) scales and squared lengths, and (n, bits / 8) signs."""
    width = points.shape[1] + -points.shape[1] % (2 * WIDTH)
    rounded = aligned_empty((len(points), width), np.dtype(np.int8))
    measures = np.empty((len(points), 2), np.float32)
    signs = np.empty((len(points), bits // WIDTH), np.uint16)
    scratch = np.zeros(width, np.float32), np.empty(bits, np.float32)
    _encode(points, origin, flips, *scratch, rounded, measures, signs)
    return rounded, measures, signs.view(np.uint8)
