"""Adding rows to their centres' sums."""

import numpy as np
from numba import types

from sparklsh.arrays import Array
from sparklsh.kernels.jit import compiled, filled, given


@compiled(
    filled(types.float64, 2), given(types.intp, 1), given(types.float32, 2), given(types.float64, 1)
)
def add_rows(sums: Array, slots: Array, rows: Array, weights: Array) -> None:
    for row in range(len(rows)):
        slot = np.uint64(slots[row])
        weight = weights[row]
        for column in range(np.uint64(rows.shape[1])):
            sums[slot, column] += weight * rows[row, column]
