"""The tuned search's work on each row by itself: its signs, its bytes, and the cells it probes."""

import numpy as np
from numba import types

from sparklsh.arrays import Array
from sparklsh.search import lanes
from sparklsh.search.cells import ROUNDING
from sparklsh.search.jit import compiled, given, inlined
from sparklsh.search.lanes import WIDTH, at_most, least, load, lowest_bit, splat

FAR = np.float32(3e38)
ROWS_AT_ONCE = 4  # that share each load of the anchors
_NEAR = 0.4  # of the reach. Near cells go first, so that good scores rule out most of the rest
_LEAST_STEP = np.float32(1e-30)


@inlined
def squared_distance(rows: Array, row: int, centres: Array, centre: int) -> float:
    width = rows.shape[1]
    left, right, paired = row * width, centre * width, width - width % (2 * WIDTH)
    even = odd = splat(0.0)
    for column in range(0, paired, 2 * WIDTH):
        first = load(rows, left + column) - load(centres, right + column)
        second = load(rows, left + column + WIDTH) - load(centres, right + column + WIDTH)
        even, odd = even + first * first, odd + second * second
    total = lanes.total(even + odd)
    for column in range(np.uint64(paired), np.uint64(width)):
        gap = rows[row, column] - centres[centre, column]
        total += gap * gap
    return total


@inlined
def _sign(rows: Array, row: int, origin: Array, flips: Array, rotated: Array, signs: Array) -> None:
    """A row's code, by the fast Hadamard transform: `SignIndex.normals` in d log d steps."""
    width, bits, flat = rows.shape[1], 2 * WIDTH * signs.shape[1], np.uint64
    for place in range(flat(bits)):
        rotated[place] = 0
    done = 0
    while done < flips.size:
        copy, column, place = done // width, done % width, done % bits
        length = min(width - column, bits - place)
        for step in range(length):
            at = flat(column + step)
            gap = rows[flat(row), at] - origin[0, at]
            rotated[flat(place + step)] += gap * flips[flat(copy), at]
        done += length
    for place in range(0, bits, WIDTH):
        lanes.store(rotated, place, lanes.hadamard(load(rotated, place)))
    half = WIDTH
    while half < bits:
        for place in range(0, bits, WIDTH):
            if not place & half:
                low, high = load(rotated, place), load(rotated, place + half)
                lanes.store(rotated, place, low + high)
                lanes.store(rotated, place + half, low - high)
        half *= 2
    for word in range(signs.shape[1]):
        low, high = load(rotated, 2 * WIDTH * word), load(rotated, 2 * WIDTH * word + WIDTH)
        signs[row, word] = at_most(splat(0.0), low) | at_most(splat(0.0), high) << WIDTH


@compiled(
    *(given(types.float32, 2), given(types.float32, 2), types.float32[::1]),
    *(types.int8[:, ::1], types.float32[::1]),
)
def round_rows(
    rows: Array,  # (n, d)
    origin: Array,  # (1, d)
    centred: Array,  # (d padded,) scratch, zero in the padding
    rounded: Array,  # (n, d padded) out: each row from the origin, in whole steps
    steps: Array,  # (n,) out
) -> None:
    for row in range(len(rows)):
        for column in range(np.uint64(rows.shape[1])):
            centred[column] = rows[row, column] - origin[0, column]
        lowest = splat(0.0)
        for column in range(0, len(centred), WIDTH):
            values = load(centred, column)
            lowest = lanes.lesser(lowest, lanes.lesser(values, splat(0.0) - values))
        steps[row] = max(least(lowest) / np.float32(-127), _LEAST_STEP)
        factor = np.float32(1) / steps[row]
        for column in range(np.uint64(len(centred))):
            rounded[row, column] = np.int32(np.rint(centred[column] * factor))


@inlined
def _store_two(products: Array, at: int, unit: float, first: Array, second: Array) -> None:
    lanes.store(products, at, lanes.as_floats(first) * splat(unit))
    lanes.store(products, at + WIDTH, lanes.as_floats(second) * splat(unit))


@compiled(
    *(given(types.uint32, 2), given(types.float32, 1), given(types.uint32, 3)),
    types.float32[:, ::1],
)
def multiply(
    pairs: Array,  # (m, d / 2) rounded rows, two 16-bit values to a word
    units: Array,  # (m,) of each row's products
    anchors: Array,  # (cells / 32, d / 2, 32) rounded and paired likewise
    products: Array,  # (m, cells) out
) -> None:
    """In integers this takes half of the instructions that a float product does."""
    length, cells = pairs.shape[1], products.shape[1]
    for group in range(len(anchors)):
        for row in range(0, len(pairs), ROWS_AT_ONCE):
            a = b = c = d = e = f = g = h = splat(0)
            for column in range(length):
                theirs, mine = (group * length + column) * 2 * WIDTH, row * length + column
                low, high = load(anchors, theirs), load(anchors, theirs + WIDTH)
                own = lanes.spread(pairs, mine)
                a, b = a + lanes.pair_products(own, low), b + lanes.pair_products(own, high)
                own = lanes.spread(pairs, mine + length)
                c, d = c + lanes.pair_products(own, low), d + lanes.pair_products(own, high)
                own = lanes.spread(pairs, mine + 2 * length)
                e, f = e + lanes.pair_products(own, low), f + lanes.pair_products(own, high)
                own = lanes.spread(pairs, mine + 3 * length)
                g, h = g + lanes.pair_products(own, low), h + lanes.pair_products(own, high)
            at = row * cells + group * 2 * WIDTH
            _store_two(products, at, units[row], a, b)
            _store_two(products, at + cells, units[row + 1], c, d)
            _store_two(products, at + 2 * cells, units[row + 2], e, f)
            _store_two(products, at + 3 * cells, units[row + 3], g, h)


@compiled(
    *(given(types.float32, 2), types.intp, given(types.float32, 2), given(types.float32, 1)),
    *(given(types.float32, 2), types.float32, types.float32, given(types.float32, 2)),
    types.float32[::1],
    *(types.float32[:, ::1], types.uint32[:, ::1], types.uint16[:, :, ::1], types.int32[:, ::1]),
)
def hash_rows(
    rows: Array,  # (n, d)
    first: int,  # the row that `products` starts at
    products: Array,  # (m, cells) with the anchors
    offsets: Array,  # (cells,) added to those, they give the cells' scores
    origin: Array,  # (1, d)
    lift: float,
    reach: float,
    flips: Array,  # (rounds, d) of the index
    rotated: Array,  # (bits,) scratch
    norms: Array,  # out, in two lines: twice each row's distance from the origin, and its square
    signs: Array,  # (n, words) out
    visitors: Array,  # (3, cells, n) out: rows for which a cell is the best, near, or in reach
    counts: Array,  # (3, cells) out
) -> None:
    cells = counts.shape[1]
    for row in range(first, first + len(products)):
        start, squared = (row - first) * products.shape[1], squared_distance(rows, row, origin, 0)
        norms[0, row], norms[1, row] = 2 * np.sqrt(squared), squared
        lowest = splat(FAR)
        for cell in range(0, cells, WIDTH):
            lowest = lanes.lesser(lowest, load(products, start + cell) + load(offsets, cell))
        best = least(lowest)
        room = reach * (abs(best + lift * squared) + ROUNDING * lift * squared)
        for group in range(0, cells, WIDTH):
            scores = load(products, start + group) + load(offsets, group)
            probed = at_most(scores, splat(best + room))
            home, near = at_most(scores, splat(best)), at_most(scores, splat(best + _NEAR * room))
            while probed:
                lane = lowest_bit(probed)
                probed &= probed - 1
                wave, chosen = np.uint64(2 - (near >> lane & 1)), np.uint64(group + lane)
                visitors[wave, chosen, np.uint64(counts[wave, chosen])] = row
                counts[wave, chosen] += 1
            while home:
                best_cell = group + lowest_bit(home)
                home &= home - 1
                visitors[0, best_cell, counts[0, best_cell]] = row
                counts[0, best_cell] += 1
        if signs.shape[1]:
            _sign(rows, row, origin, flips, rotated, signs)
