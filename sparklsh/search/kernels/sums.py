"""These kernels add rows to the sums of k-means.

A centre is given as `values[label] * scales[label] + origin`, so its values may be bytes.
"""

import numpy as np
from numba import types

from sparklsh.arrays import Array
from sparklsh.search.kernels.jit import compiled, filled, given

_ROWS_AND_LABELS = given(types.float32, 2), given(types.intp, 1)
_VALUES = [given(types.float32, 2), given(types.int8, 2)]
_CENTRES = _VALUES, given(types.float32, 1), given(types.float32, 1)


@compiled(
    *_ROWS_AND_LABELS, *_CENTRES, given(types.int8, 2), filled(types.float32, 1), fastmath=True
)
def project(
    rows: Array,
    labels: Array,
    values: Array,
    scales: Array,
    origin: Array,
    axes: Array,
    along: Array,
) -> None:
    """Fill in how far each row lies from its centre, along that centre's axis."""
    for row in range(len(rows)):
        label = np.uint64(labels[row])
        scale = scales[label]
        product = square = np.float32(0)
        for column in range(np.uint64(rows.shape[1])):
            axis = np.float32(axes[label, column])
            centre = np.float32(values[label, column]) * scale + origin[column]
            product += (rows[row, column] - centre) * axis
            square += axis * axis
        along[row] = product / np.sqrt(max(square, np.float32(1)))


@compiled(
    *(*_ROWS_AND_LABELS, *_CENTRES),
    *(given(types.float64, 1), given(types.float32, 1), types.float32),
    *(given(types.intp, 1), filled(types.float64, 2)),
)
def add_quantised(
    rows: Array,
    labels: Array,
    values: Array,
    scales: Array,
    origin: Array,
    weights: Array,
    thresholds: Array,  # (n,) in [0, 1), which dither the rounding
    per_unit: float,  # 1 / quantum
    slots: Array,  # (n,) each row's line of the table
    table: Array,
) -> None:
    """Add each row less its centre to the table, both rounded to multiples of the quantum."""
    for row in range(len(rows)):
        label = np.uint64(labels[row])
        scale = scales[label]
        slot = np.uint64(slots[row])
        weight = weights[row]
        threshold = thresholds[row]
        for column in range(np.uint64(rows.shape[1])):
            quanta = np.floor(rows[row, column] * per_unit + threshold)
            centre = np.float32(values[label, column]) * scale + origin[column]
            table[slot, column] += weight * (quanta - np.rint(centre * per_unit))
