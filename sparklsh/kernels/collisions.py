"""Counting the signs in which two codes differ."""

from numba import types

from sparklsh.arrays import Array
from sparklsh.kernels import lanes
from sparklsh.kernels.jit import compiled, filled, given
from sparklsh.kernels.lanes import WIDTH, count_ones, least, load, splat, spread
from sparklsh.kernels.layout import FAR


@compiled(
    given(types.uint32, 2), given(types.uint32, 3), given(types.intp, 1), filled(types.float32, 1)
)
def fewest_differing(signs: Array, codes: Array, counts: Array, fewest: Array) -> None:
    """For each row, among the tiles that hold its first `counts` codes."""
    words = codes.shape[1]
    for row in range(len(signs)):
        lowest = splat(FAR)
        for tile in range((counts[row] + WIDTH - 1) // WIDTH):
            differing = splat(0)
            for word in range(words):
                theirs = load(codes, (tile * words + word) * WIDTH)
                differing = differing + count_ones(theirs ^ spread(signs, row * words + word))
            lowest = lanes.lesser(lowest, lanes.as_floats(differing))
        fewest[row] = least(lowest)
