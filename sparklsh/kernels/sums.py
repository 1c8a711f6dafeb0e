"""Adding rows to their components' sums."""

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


@compiled(
    *(given(types.float32, 2), given(types.intp, 1), given(types.intp, 1)),
    *(given(types.float32, 2), given(types.float64, 1), filled(types.float64, 2)),
)
def add_squares(
    rows: Array, members: Array, picks: Array, means: Array, weights: Array, table: Array
) -> None:
    """To a table of `Statistics`: the squares by column, or their mean if it has room for one."""
    width = np.uint64(rows.shape[1])
    first_sum = np.uint64(1)
    first_square = first_sum + width
    by_column = table.shape[1] > 2 + rows.shape[1]
    for pair in range(len(members)):
        member = np.uint64(members[pair])
        row = np.uint64(picks[pair])
        weight = weights[pair]
        table[member, 0] += weight
        for column in range(width):
            table[member, first_sum + column] += weight * (
                rows[row, column] - means[member, column]
            )
        if by_column:
            for column in range(width):
                gap = np.float64(rows[row, column] - means[member, column])
                table[member, first_square + column] += weight * gap * gap
        else:
            squares = 0.0
            for column in range(width):
                squares += np.float64(rows[row, column] - means[member, column]) ** 2
            table[member, first_square] += weight * squares / width
