"""These kernels hash and round rows in one pass each. They give NumPy's results, bit for bit."""

import numpy as np
from numba import types

from sparklsh.arrays import Array
from sparklsh.search.kernels.jit import compiled, filled, given

_MAGNITUDE_BITS = np.uint32(0x7FFFFFFF)  # all of a float32 but its sign
_TINY = np.finfo(np.float32).tiny


@compiled(
    *(given(types.uint32, 2), given(types.uint64, 1), types.uint64),
    *(filled(types.uint32, 1), filled(types.uint64, 1), filled(types.uint64, 1)),
)
def sum_words(
    bits: Array,  # (n, d) the bits of float32 rows
    multipliers: Array,  # (words,)
    golden: int,
    halves: Array,  # (2 * words,) scratch, zeroed
    words: Array,  # (words,) the same memory
    sums: Array,  # (n,) out
) -> None:
    """Scramble each row's words and add them up, as `content.row_ids` does."""
    for row in range(len(bits)):
        for column in range(np.uint64(bits.shape[1])):
            value = bits[row, column]
            halves[column] = value if value & _MAGNITUDE_BITS else np.uint32(0)  # -0.0 is 0.0
        total = np.uint64(0)
        for place in range(np.uint64(len(words))):
            word = words[place] + multipliers[place]
            word = (word ^ word >> np.uint64(31)) * golden
            total += (word ^ word >> np.uint64(29)) * multipliers[place]
        sums[row] = total


@compiled(given(types.uint32, 2), filled(types.uint32, 1))
def largest_magnitudes(bits: Array, largest: Array) -> None:
    """Fill in the bits of each row's largest magnitude. Positive floats sort as their bits do."""
    for row in range(len(bits)):
        most = np.uint32(0)
        for column in range(np.uint64(bits.shape[1])):
            most = max(most, np.uint32(bits[row, column] & _MAGNITUDE_BITS))
        largest[row] = most


@compiled(
    given(types.float32, 2), given(types.float32, 1), given(types.float32, 1), filled(types.int8, 2)
)
def to_steps(rows: Array, scales: Array, thresholds: Array, packed: Array) -> None:
    """Fill the first d columns of `packed` with floor(row / scale + threshold)."""
    for row in range(len(rows)):
        factor = np.float32(1) / max(scales[row], _TINY)
        threshold = thresholds[row]
        for column in range(np.uint64(rows.shape[1])):
            packed[row, column] = np.int32(np.floor(rows[row, column] * factor + threshold))


@compiled(given(types.int8, 2), given(types.float32, 1), filled(types.float32, 2))
def from_steps(packed: Array, scales: Array, rows: Array) -> None:
    """Fill `rows` with the first d columns of `packed`, times each row's scale."""
    for row in range(len(rows)):
        scale = scales[row]
        for column in range(np.uint64(rows.shape[1])):
            rows[row, column] = np.float32(packed[row, column]) * scale
