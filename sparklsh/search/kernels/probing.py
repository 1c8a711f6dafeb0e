"""The search's work on each row by itself: its bytes, its tables, and the cells that it probes."""

from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.search.kernels import lanes
from sparklsh.search.kernels.jit import called, inlined
from sparklsh.search.kernels.lanes import WIDTH, at_most, least, load, lowest_bit, splat, spread
from sparklsh.search.kernels.layout import (
    FAR,
    PRODUCT_ROWS,
    ROWS_AT_ONCE,
    WAVES,
    Chunk,
    Tiles,
    Widths,
)

_NEAR = 0.4  # of the reach. Near cells go first, so that good scores rule out most of the rest
_LEAST_STEP = np.float32(1e-30)  # so that a row at the origin divides by no zero
_MEAN_MAGNITUDE = (2 / np.pi) ** 0.5  # of a standard normal value

unsigned = np.uint64  # as an index, it spares Numba's test for a negative one


@inlined
def centre(rows: Array, row: int, origin: Array, centred: Array) -> None:
    for column in range(unsigned(rows.shape[1])):
        centred[column] = rows[unsigned(row), column] - origin[0, column]


@inlined
def round_to_bytes(centred: Array, rounded: Array, row: int) -> tuple[Any, Any]:
    """Write a row in whole steps of at most 127. Returns the step, and the row's squared length."""
    lowest = splat(0.0)
    squares = splat(0.0)
    for column in range(0, len(centred), WIDTH):
        values = load(centred, column)
        lowest = lanes.lesser(lowest, splat(0.0) - lanes.magnitudes(values))
        squares = squares + values * values
    step = max(least(lowest) / np.float32(-127), _LEAST_STEP)
    factor = splat(np.float32(1) / step)
    for column in range(0, len(centred), WIDTH):
        lanes.store_rounded(rounded, row * len(centred) + column, load(centred, column) * factor)
    return step, lanes.total(squares)


@called
def rotate(centred: Array, flips: Array, rotated: Array) -> None:
    """`SignHash.rotated` by the fast Hadamard transform, in d log d steps."""
    width = flips.shape[1]
    bits = len(rotated)
    for place in range(unsigned(bits)):
        rotated[place] = 0
    done = 0
    while done < flips.size:
        copy, column = divmod(done, width)
        start = done % bits
        length = min(width - column, bits - start)
        for step in range(length):
            at = unsigned(column + step)
            rotated[unsigned(start + step)] += centred[at] * flips[unsigned(copy), at]
        done += length
    for place in range(0, bits, WIDTH):
        lanes.store(rotated, place, lanes.hadamard(load(rotated, place)))
    half = WIDTH
    while half < bits:
        for place in range(0, bits, WIDTH):
            if not place & half:
                low = load(rotated, place)
                high = load(rotated, place + half)
                lanes.store(rotated, place, low + high)
                lanes.store(rotated, place + half, low - high)
        half *= 2


@inlined
def _tabulate(rotated: Array, tables: Array, row: int) -> Any:
    """Write the sums that each four signs can select, in bytes. Returns their step.

    The scan adds every fourth table into one byte, so the step is the least that cannot overflow.
    """
    reach = splat(0.0)
    for place in range(0, len(rotated), WIDTH):
        reach = reach + lanes.magnitudes(load(rotated, place))
    widest = np.float32(0)
    for quarter in range(4):
        # Lanes 4q to 4q + 3 are those in which both masks are 2.
        low = splat(1.0) + lanes.signs_of_bit(4) * splat(2 * (quarter & 1) - 1.0)
        high = splat(1.0) + lanes.signs_of_bit(8) * splat((quarter & 2) - 1.0)
        widest = max(widest, lanes.total(reach * low * high) / np.float32(4))
    rounding = len(rotated) // 32  # at most a half from each table
    step = max(widest / np.float32(127 - rounding), _LEAST_STEP)
    factor = splat(np.float32(1) / step)
    for place in range(0, len(rotated), 4):
        sums = splat(0.0)
        for bit in range(4):
            sums = sums + spread(rotated, place + bit) * (lanes.signs_of_bit(1 << bit) * factor)
        lanes.store_rounded(tables, row * tables.shape[1] + 4 * place, sums)
    return step


@called
def prepare_rows(
    rows: Array, start: int, count: int, tiles: Tiles, chunk: Chunk, slack: float
) -> None:
    """Fill the chunk's bytes and tables from `count` rows."""
    # A rotated value's deviation is the row's length times the root of the copies.
    per_sum = 2 / (len(chunk.rotated) * _MEAN_MAGNITUDE * np.sqrt(len(tiles.flips)))
    for row in range(count):
        centre(rows, start + row, tiles.origin, chunk.centred)
        chunk.steps[row], squared = round_to_bytes(chunk.centred, chunk.rounded, row)
        chunk.lengths[row] = np.sqrt(squared)
        chunk.leeways[row] = 2 * chunk.lengths[row] * slack
        rotate(chunk.centred, tiles.flips, chunk.rotated)
        chunk.units[row] = per_sum * _tabulate(chunk.rotated, chunk.tables, row)


@called
def _score_cells(tiles: Tiles, chunk: Chunk, first: int, count: int) -> None:
    """Into `chunk.products`. In integers this takes half of the instructions that floats do."""
    pairs = chunk.pairs
    length = pairs.shape[1]
    held, cells = chunk.products.shape
    shift = first % held - first
    for group in range(len(tiles.anchors)):
        offsets = load(tiles.offsets, group * WIDTH)
        for row in range(first, first + count, ROWS_AT_ONCE):
            a = b = c = d = splat(0)
            for column in range(length):
                anchors = load(tiles.anchors, (group * length + column) * WIDTH)
                mine = row * length + column
                a = a + lanes.pair_products(spread(pairs, mine), anchors)
                b = b + lanes.pair_products(spread(pairs, mine + length), anchors)
                c = c + lanes.pair_products(spread(pairs, mine + 2 * length), anchors)
                d = d + lanes.pair_products(spread(pairs, mine + 3 * length), anchors)
            for place, sums in enumerate((a, b, c, d)):
                unit = spread(chunk.steps, row + place) * splat(tiles.anchor_step)
                at = (row + place + shift) * cells + group * WIDTH
                lanes.store(chunk.products, at, lanes.as_floats(sums) * unit + offsets)


@inlined
def _visit(chunk: Chunk, wave: int, cell: int, row: int) -> None:
    place = chunk.counts[unsigned(wave), unsigned(cell)]
    chunk.visitors[unsigned(wave), unsigned(cell), unsigned(place)] = row
    chunk.counts[unsigned(wave), unsigned(cell)] = place + 1


@called
def choose_cells(count: int, tiles: Tiles, chunk: Chunk, reach: float) -> None:
    """Fill the chunk's visitors."""
    held, cells = chunk.products.shape
    for wave in range(len(chunk.counts)):
        for cell in range(cells):
            chunk.counts[wave, cell] = 0
    for row in range(count):
        if row % PRODUCT_ROWS == 0:
            _score_cells(tiles, chunk, row, min(PRODUCT_ROWS, count - row))
        start = row % held * cells
        lowest = splat(FAR)
        for cell in range(0, cells, WIDTH):
            lowest = lanes.lesser(lowest, load(chunk.products, start + cell))
        best = least(lowest)
        room = min(reach * abs(best), FAR / 4)
        chunk.reached[row] = best + room
        home = -1
        # 64 cells to a mask, since each loop over a mask ends in a mispredicted branch.
        for group in range(0, cells, 4 * WIDTH):
            probed = near = lowest_ones = 0
            for part in range(0, min(4 * WIDTH, cells - group), WIDTH):
                scores = load(chunk.products, start + group + part)
                probed |= at_most(scores, splat(best + room)) << part
                near |= at_most(scores, splat(best + _NEAR * room)) << part
                lowest_ones |= at_most(scores, splat(best)) << part
            if lowest_ones and home < 0:
                home = group + lowest_bit(lowest_ones)
            while probed:
                lane = lowest_bit(probed)
                probed &= probed - 1
                _visit(chunk, 2 - (near >> lane & 1), group + lane, row)
        _visit(chunk, np.int64(0), max(home, 0), row)


@inlined
def _level(widths: Widths, length: float, score: float) -> int:
    """Do as `Assurance.floors_for` does. Here a score leaves out the row's squared length."""
    bar = score - widths.least_price
    radius = min(max(np.sqrt(max(-bar, 0.0)), widths.shortest), widths.longest)
    cosine = (radius * radius - bar) / max(2 * radius * length, 1e-30)
    return int(min(max(cosine * len(widths.floors), 0.0), len(widths.floors) - 1.0))


@called
def set_leeways(chunk: Chunk, widths: Widths, slack: float, scores: Array, sure: int) -> None:
    """Give each row the slack that its scores so far call for."""
    for row in range(len(scores)):
        level = _level(widths, chunk.lengths[row], scores[row, sure - 1])
        chunk.leeways[row] = 2 * chunk.lengths[row] * max(slack, widths.slacks[level])


@called
def choose_more_cells(chunk: Chunk, widths: Widths, scores: Array, sure: int) -> None:
    """Refill the last wave with the cells beyond each row's reach that its scores call for."""
    cells = chunk.products.shape[1]
    wave = np.int64(WAVES - 1)
    for cell in range(cells):
        chunk.counts[wave, cell] = 0
    for row in range(len(scores)):
        level = _level(widths, chunk.lengths[row], scores[row, sure - 1])
        bar = -widths.floors[level] * chunk.lengths[row]
        if bar <= chunk.reached[row]:
            continue
        for group in range(0, cells, 4 * WIDTH):
            more = 0
            for part in range(0, min(4 * WIDTH, cells - group), WIDTH):
                values = load(chunk.products, row * cells + group + part)
                within = at_most(values, splat(bar))
                more |= (within & ~at_most(values, splat(chunk.reached[row]))) << part
            while more:
                _visit(chunk, wave, group + lowest_bit(more), row)
                more &= more - 1
