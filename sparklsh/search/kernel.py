"""The tuned search behind `SignSearch`. Only this module and `lanes` need Numba.

A chunk of rows is searched cell by cell, not row by row, so that each tile of 16 centres is read
from memory once and then serves all the rows that probe it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, types

from sparklsh.arrays import Array, spans
from sparklsh.search import lanes
from sparklsh.search.cells import ROUNDING
from sparklsh.search.lanes import WIDTH, at_most, count_ones, least, load, lowest_bit, splat
from sparklsh.search.nearest import Nearest

_SINE_A, _SINE_B = 3.1, 4.42  # sin(pi t) is t (A - B t^2) to within 0.02 for |t| <= 1/2
_CHUNK_ROWS = 2048
_PRODUCT_ROWS = 256  # their products with the anchors stay in cache
_RECENT = 64
_NEAR = 0.4  # of the reach. Near cells go first, so that good scores rule out most of the rest
_FAR = np.float32(3e38)
# Counting references to arrays would cost more than the arithmetic, so the caller allocates.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_inlined: Any = njit(inline="always")


def _given(element: Any, rank: int) -> Any:
    return types.Array(element, rank, "C", readonly=True)


def _compiled(*arguments: Any) -> Callable[[Callable], Callable]:
    def compile_function(function: Callable) -> Callable:
        try:
            return njit(types.void(*arguments), cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # nowhere to keep it: a read-only or zipped install
            return njit(types.void(*arguments), **_OPTIONS)(function)

    return compile_function


@_inlined
def _squared_distance(rows: Array, row: int, centres: Array, centre: int) -> float:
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


@_inlined
def _keep(labels: Array, scores: Array, row: int, label: int, score: float) -> None:
    """Insert into a row's sorted best. A centre is in two cells, so it may come twice."""
    place = labels.shape[1] - 1
    fresh = True
    for earlier in range(place):
        fresh &= labels[row, earlier] != label
    if fresh:
        while place and scores[row, place - 1] > score:
            labels[row, place] = labels[row, place - 1]
            scores[row, place] = scores[row, place - 1]
            place -= 1
        labels[row, place] = label
        scores[row, place] = score


@_inlined
def _cosines(codes: Array, tile: int, signs: Array, row: int) -> Any:
    """Between a row and a tile's centres, from the count of sign bits in which they differ."""
    words, differing = codes.shape[1], splat(0)
    for word in range(0, words, 4):
        theirs, mine = (tile * words + word) * WIDTH, row * words + word
        differing = differing + (
            count_ones(load(codes, theirs) ^ lanes.spread(signs, mine))
            + count_ones(load(codes, theirs + WIDTH) ^ lanes.spread(signs, mine + 1))
            + count_ones(load(codes, theirs + 2 * WIDTH) ^ lanes.spread(signs, mine + 2))
            + count_ones(load(codes, theirs + 3 * WIDTH) ^ lanes.spread(signs, mine + 3))
        )
    turn = splat(0.5) - lanes.as_floats(differing) * splat(1 / (2 * WIDTH * words))
    return turn * (splat(_SINE_A) - splat(_SINE_B) * turn * turn)


@_inlined
def _products(columns: Array, tile: int, rows: Array, row: int) -> Any:
    """Of a row with a tile's centres. Four sums hide the latency of each."""
    width = rows.shape[1]
    theirs, mine = tile * width * WIDTH, row * width
    a = b = c = d = splat(0.0)
    for column in range(0, width - 3, 4):
        at = theirs + column * WIDTH
        a = a + load(columns, at) * lanes.spread(rows, mine + column)
        b = b + load(columns, at + WIDTH) * lanes.spread(rows, mine + column + 1)
        c = c + load(columns, at + 2 * WIDTH) * lanes.spread(rows, mine + column + 2)
        d = d + load(columns, at + 3 * WIDTH) * lanes.spread(rows, mine + column + 3)
    for column in range(width - width % 4, width):
        a = a + load(columns, theirs + column * WIDTH) * lanes.spread(rows, mine + column)
    return (a + b) + (c + d)


@_inlined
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


@_compiled(
    *(_given(types.float32, 2), types.intp, _given(types.float32, 2), _given(types.float32, 1)),
    *(_given(types.float32, 2), types.float32, types.float32, _given(types.float32, 2)),
    types.float32[::1],
    *(types.float32[:, ::1], types.uint32[:, ::1], types.uint16[:, :, ::1], types.int32[:, ::1]),
)
def _hash(
    rows: Array,  # (n, d)
    first: int,  # the row that `products` starts at
    products: Array,  # (m, cells) with the anchors
    offsets: Array,  # (cells,) added to those, they give the cells' scores
    origin: Array,  # (1, d)
    lift: float,
    reach: float,
    flips: Array,  # (rounds, d) of the index
    rotated: Array,  # (bits,) scratch
    norms: Array,  # (2, n) out: twice each row's distance from the origin, and its square
    signs: Array,  # (n, words) out
    visitors: Array,  # (3, cells, n) out: rows for which a cell is the best, near, or in reach
    counts: Array,  # (3, cells) out
) -> None:
    cells = counts.shape[1]
    for row in range(first, first + len(products)):
        start, squared = (row - first) * products.shape[1], _squared_distance(rows, row, origin, 0)
        norms[0, row], norms[1, row] = 2 * np.sqrt(squared), squared
        lowest = splat(_FAR)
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


@_compiled(
    *(_given(types.float32, 2), _given(types.float32, 2), _given(types.uint32, 2)),
    *(_given(types.uint16, 2), _given(types.int32, 1), _given(types.float32, 2)),
    *(_given(types.float32, 1), _given(types.int32, 1), _given(types.int32, 1)),
    *(_given(types.float32, 3), _given(types.uint32, 3), _given(types.float32, 3), types.float32),
    *(types.boolean, types.int32[:, ::1], types.float32[:, ::1], types.int64[::1]),
    *(types.int32[:, ::1], types.uint32[::1], types.uint32[::1], types.float32[::1]),
)
def _scan(
    rows: Array,
    norms: Array,
    signs: Array,
    visitors: Array,  # (cells, n) of one wave
    counts: Array,
    centres: Array,  # (k, d)
    prices: Array,  # (k,)
    first_tiles: Array,  # (cells + 1,)
    members: Array,  # (tiles * 16,) centre numbers; -1 pads a cell's last tile
    terms: Array,  # (tiles, 2, 16) each member's distance from the origin, and constant term
    codes: Array,  # (tiles, words, 16) their signs; or no words, and then
    columns: Array,  # (tiles, d, 16) their coordinates from the origin, times two
    slack: float,
    scouting: bool,  # score only the likeliest of each tile, to have a bar for the others
    labels: Array,  # (n, count) out
    scores: Array,  # (n, count) out
    work: Array,  # (2,) out: pairs probed, and pairs scored exactly
    recent: Array,  # (n, 64) centres that each row has met, by their number's last bits
    hits: Array,  # (n + 1,) scratch: a row, and in the low bits the lanes that it must score
    pairs: Array,  # (16 n + 1,) scratch: a row, and one such lane
    values: Array,  # (16 n,) scratch
) -> None:
    """Each step is a loop of its own without branches, which would mostly be mispredicted."""
    signed, ranks, flat = codes.shape[1] > 0, scores.shape[1], np.uint64
    # A runner-up is mostly among what the slack lets through; further answers are not.
    last = 0 if signed and ranks <= 2 else ranks - 1
    for cell in range(len(counts)):
        for tile in range(first_tiles[cell], first_tiles[cell + 1]):
            lengths, constants = load(terms, 2 * tile * WIDTH), load(terms, (2 * tile + 1) * WIDTH)
            found = 0
            for place in range(counts[cell]):
                row = np.int64(visitors[flat(cell), flat(place)])
                if signed:
                    cosines = _cosines(codes, tile, signs, row) + splat(slack)
                    products = cosines * lengths * lanes.spread(norms, row)
                else:
                    products = _products(columns, tile, rows, row)
                estimates = constants - products + lanes.spread(norms, norms.shape[1] + row)
                bar = lanes.spread(scores, row * ranks + last)
                if scouting:
                    bar = lanes.lesser(bar, splat(least(estimates)))
                hopeful = at_most(estimates, bar)
                hits[flat(found)] = row << WIDTH | hopeful
                found += hopeful != 0
            waiting = 0
            for place in range(found):
                row, hopeful = np.int64(hits[place]) >> WIDTH, np.int64(hits[place]) & 0xFFFF
                while hopeful:
                    lane = lowest_bit(hopeful)
                    hopeful &= hopeful - 1
                    member = members[flat(tile * WIDTH + lane)]
                    slot = flat(row), flat(member & (_RECENT - 1))
                    pairs[flat(waiting)] = row * WIDTH + lane
                    waiting += recent[slot] != member
                    recent[slot] = member
            for place in range(waiting):
                row, lane = np.int64(pairs[place]) >> 4, np.int64(pairs[place]) & 15
                member = np.int64(members[flat(tile * WIDTH + lane)])
                values[place] = _squared_distance(rows, row, centres, member) + prices[flat(member)]
            for place in range(waiting):
                row, lane = np.int64(pairs[place]) >> 4, np.int64(pairs[place]) & 15
                if values[place] < scores[flat(row), flat(ranks - 1)]:
                    _keep(labels, scores, row, members[tile * WIDTH + lane], values[place])
            work[0] += 0 if scouting else WIDTH * counts[cell]
            work[1] += waiting


@_compiled(
    types.float64[:, ::1], _given(types.float32, 2), _given(types.intp, 1), _given(types.float64, 1)
)
def add_rows(sums: Array, rows: Array, labels: Array, weights: Array) -> None:
    for row in range(len(rows)):
        label, weight = np.uint64(labels[row]), weights[row]
        for column in range(np.uint64(rows.shape[1])):
            sums[label, column] += weight * rows[row, column]


def search(rows: Array, tiles: Any, effort: tuple[float, float, float], count: int) -> Nearest:
    """`tiles` are a `SignSearch`'s, and `effort` is its lift, reach and slack."""
    lift, reach, slack = effort
    labels, work = np.full((len(rows), count), -1, np.int32), np.zeros(2, np.int64)
    scores, size = np.full(labels.shape, _FAR / 4, np.float32), min(len(rows), _CHUNK_ROWS)
    cells, words = len(tiles.first) - 1, tiles.codes.shape[1]
    norms, signs = np.empty((2, size), np.float32), np.empty((size, words), np.uint32)
    visitors = np.empty((3, cells, size + 1), np.uint16)  # an odd length spares the cache
    scratch = np.empty(size + 1, np.uint32), np.empty(WIDTH * size + 1, np.uint32)
    values, rotated = np.empty(WIDTH * size, np.float32), np.empty(2 * WIDTH * words, np.float32)
    centres = tiles.centres, tiles.prices, tiles.first, tiles.members, tiles.terms
    for span in spans(len(rows), size):
        chunk, counts = rows[span], np.zeros((3, cells), np.int32)
        for part in spans(len(chunk), _PRODUCT_ROWS):
            products = chunk[part] @ tiles.directions
            given: tuple[Any, ...] = (
                chunk,
                part.start,
                products,
                tiles.offsets,
                tiles.origin,
                lift,
                reach,
            )
            _hash(*given, tiles.flips, rotated, norms, signs, visitors, counts)
        recent = np.full((len(chunk), _RECENT), -1, np.int32)
        for wave in range(3):
            given = chunk, norms, signs, visitors[wave], counts[wave], *centres, tiles.codes
            found = labels[span], scores[span], work
            _scan(*given, tiles.columns, slack, not wave, *found, recent, *scratch, values)
    scores[labels < 0] = np.inf
    return Nearest(labels, scores, *work.tolist())
