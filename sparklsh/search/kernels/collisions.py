"""Compare rows in pairs: first by the Hamming distance of their codes, then by their product."""

import numpy as np
from numba import types

from sparklsh.arrays import Array
from sparklsh.search.kernels import lanes
from sparklsh.search.kernels.jit import compiled, filled, given, inlined
from sparklsh.search.kernels.lanes import WIDTH, at_most, load, lowest_bit, splat, splat_from

_WORDS_AT_ONCE = 8  # 256 signs; a fixed count lets the compiler unroll the loop


@inlined
def _product(rows: Array, row: int, others: Array, other: int) -> float:
    width = rows.shape[1]
    whole = width - width % WIDTH
    sums = splat(0.0)
    for column in range(0, whole, WIDTH):
        sums = sums + load(rows, row * width + column) * load(others, other * width + column)
    total = lanes.total(sums)
    for column in range(whole, width):
        total += rows[row, column] * others[other, column]
    return total


@compiled(
    *(given(types.float32, 2), given(types.uint32, 2), given(types.intp, 2)),
    *(given(types.float32, 2), given(types.uint32, 3)),
    *(types.float32, types.float32, types.intp),
    *(filled(types.intp, 2), filled(types.float32, 2)),
)
def close_pairs(
    rows: Array,  # (n, d) unit rows
    codes: Array,  # (n, words)
    stretches: Array,  # (m, 3) a row, and the start and end of the others that it is to meet
    others: Array,
    tiled_codes: Array,  # (tiles, words, 16) of the others
    most_differing: float,
    bar: float,  # the least cosine of a hit
    most_hits: int,  # after so many, a row looks no further
    places: Array,  # (m, 2) out: the first hit, and the closest; left as they are without one
    cosines: Array,  # (m, 2) out: of those two
) -> None:
    words = codes.shape[1]
    for entry in range(len(stretches)):
        row, start, stop = stretches[entry, 0], stretches[entry, 1], stretches[entry, 2]
        hits = 0
        for tile in range(start // WIDTH, (stop + WIDTH - 1) // WIDTH):
            counts = splat(0)
            for first in range(0, words, _WORDS_AT_ONCE):
                for word in range(first, first + _WORDS_AT_ONCE):
                    theirs = load(tiled_codes, (tile * words + word) * WIDTH)
                    counts = counts + lanes.ones_by_byte(
                        theirs ^ splat_from(codes, row * words + word)
                    )
            alike = at_most(lanes.as_floats(lanes.bytes_added(counts)), splat(most_differing))
            while alike:
                other = tile * WIDTH + lowest_bit(alike)
                alike &= alike - 1
                cosine = _product(rows, row, others, other) if start <= other < stop else -np.inf
                if cosine < bar:
                    continue
                if not hits:
                    places[entry, 0] = other
                    cosines[entry, 0] = cosine
                if not hits or cosine > cosines[entry, 1]:
                    places[entry, 1] = other
                    cosines[entry, 1] = cosine
                hits += 1
            if hits >= most_hits:
                break
