"""Prepare each row for the scan: its bytes, its look-up tables, and the cells that it probes."""

from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.search.kernels import lanes
from sparklsh.search.kernels.jit import called, inlined
from sparklsh.search.kernels.lanes import (
    WIDTH,
    at_most,
    least,
    load,
    lowest_bit,
    splat,
    splat_from,
    unsigned,
)
from sparklsh.search.kernels.layout import (
    CENTROID_BIAS,
    PADDING_SCORE,
    PRODUCT_ROWS,
    ROWS_AT_ONCE,
    WAVES,
    AdaptiveProbing,
    Centroids,
    Chunk,
    RoundedRows,
    Tiles,
)

# Cells within this share of the probe margin go first, so that their good scores rule out most of
# the other centres.
_NEAR = 0.4
_LEAST_SCALE = np.float32(1e-30)  # so that a row at the origin divides by no zero
_MEAN_MAGNITUDE = (2 / np.pi) ** 0.5  # of a standard normal value


@inlined
def centre(rows: Array, row: int, origin: Array, centred: Array) -> None:
    for column in range(unsigned(rows.shape[1])):
        centred[column] = rows[unsigned(row), column] - origin[0, column]


@inlined
def round_to_bytes(centred: Array, rounded: Array, row: int) -> tuple[Any, Any]:
    """Quantise a row to [-127, 127]. Return its scale and its squared length."""
    lowest = splat(0.0)
    squares = splat(0.0)
    for column in range(0, len(centred), WIDTH):
        values = load(centred, column)
        lowest = lanes.lesser(lowest, splat(0.0) - lanes.magnitudes(values))
        squares = squares + values * values
    scale = max(least(lowest) / np.float32(-127), _LEAST_SCALE)
    factor = splat(np.float32(1) / scale)
    for column in range(0, len(centred), WIDTH):
        lanes.store_rounded(rounded, row * len(centred) + column, load(centred, column) * factor)
    return scale, lanes.total(squares)


@inlined
def byte_total(rounded: Array, row: int) -> int:
    total = 0
    for column in range(unsigned(rounded.shape[1])):
        total += rounded[unsigned(row), column]
    return total


@called
def rotate(centred: Array, flips: Array, rotated: Array) -> None:
    """Compute `SignHash.rotated` by the fast Hadamard transform, in d log d operations."""
    width = flips.shape[1]
    bits = len(rotated)
    for place in range(unsigned(bits)):
        rotated[place] = 0
    done = 0
    while done < flips.size:
        copy, column = divmod(done, width)
        start = done % bits
        length = min(width - column, bits - start)
        for offset in range(length):
            at = unsigned(column + offset)
            rotated[unsigned(start + offset)] += centred[at] * flips[unsigned(copy), at]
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
    """Write the sums that each four signs can select, in bytes, and return their scale.

    The scan adds every fourth table into one byte, so the scale is the least that cannot overflow.
    """
    magnitudes = splat(0.0)
    for place in range(0, len(rotated), WIDTH):
        magnitudes = magnitudes + lanes.magnitudes(load(rotated, place))
    widest = np.float32(0)
    for quarter in range(4):
        # Lanes 4q to 4q + 3 are those in which both masks are 2.
        low = splat(1.0) + lanes.signs_of_bit(4) * splat(2 * (quarter & 1) - 1.0)
        high = splat(1.0) + lanes.signs_of_bit(8) * splat((quarter & 2) - 1.0)
        widest = max(widest, lanes.total(magnitudes * low * high) / np.float32(4))
    rounding = len(rotated) // 32  # at most a half from each table
    scale = max(widest / np.float32(127 - rounding), _LEAST_SCALE)
    factor = splat(np.float32(1) / scale)
    for place in range(0, len(rotated), 4):
        sums = splat(0.0)
        for bit in range(4):
            sums = sums + splat_from(rotated, place + bit) * (lanes.signs_of_bit(1 << bit) * factor)
        lanes.store_rounded(tables, row * tables.shape[1] + 4 * place, sums)
    return scale


@called
def prepare_rows(
    rows: Array, start: int, count: int, tiles: Tiles, chunk: Chunk, cosine_margin: float
) -> None:
    """Fill the chunk's bytes and tables from `count` rows."""
    # A rotated value's deviation is the row's length times the root of the copies.
    per_sum = 2 / (len(chunk.rotated) * _MEAN_MAGNITUDE * np.sqrt(len(tiles.flips)))
    for row in range(count):
        centre(rows, start + row, tiles.origin, chunk.centred)
        chunk.scales[row], squared = round_to_bytes(chunk.centred, chunk.rounded, row)
        chunk.biases[row] = CENTROID_BIAS * byte_total(chunk.rounded, row)
        chunk.lengths[row] = np.sqrt(squared)
        chunk.sum_margins[row] = 2 * chunk.lengths[row] * cosine_margin
        rotate(chunk.centred, tiles.flips, chunk.rotated)
        chunk.units[row] = per_sum * _tabulate(chunk.rotated, chunk.tables, row)


@inlined
def _eight_products(first_four: Any, next_four: Any, quads: Array, place: int) -> Any:
    """Multiply eight columns of 16 centroids by a row's. From zero, it waits for no earlier sum."""
    sums = lanes.add_quad_products(splat(0), first_four, splat_from(quads, place))
    return lanes.add_quad_products(sums, next_four, splat_from(quads, place + 1))


@called
def score_cells(
    tiles: Tiles | Centroids, chunk: Chunk | RoundedRows, first: int, count: int
) -> None:
    """Fill `chunk.products`. Bytes take a quarter to a half of the time that floats would."""
    quads = chunk.quads
    length = quads.shape[1]
    held, cells = chunk.products.shape
    shift = first % held - first
    for group in range(len(tiles.centroids)):
        offsets = load(tiles.offsets, group * WIDTH)
        scales = load(tiles.centroid_scales, group * WIDTH)
        for row in range(first, first + count, ROWS_AT_ONCE):
            a = b = c = d = splat(0)
            for column in range(0, length, 2):
                first_four = load(tiles.centroids, (group * length + column) * WIDTH)
                next_four = load(tiles.centroids, (group * length + column + 1) * WIDTH)
                mine = row * length + column
                a = a + _eight_products(first_four, next_four, quads, mine)
                b = b + _eight_products(first_four, next_four, quads, mine + length)
                c = c + _eight_products(first_four, next_four, quads, mine + 2 * length)
                d = d + _eight_products(first_four, next_four, quads, mine + 3 * length)
            for place, sums in enumerate((a, b, c, d)):
                products = lanes.as_floats(sums - splat_from(chunk.biases, row + place))
                units = splat_from(chunk.scales, row + place) * scales
                at = (row + place + shift) * cells + group * WIDTH
                lanes.store(chunk.products, at, products * units + offsets)


@inlined
def forget_visitors(chunk: Chunk) -> None:
    for wave in range(len(chunk.counts)):
        for cell in range(chunk.counts.shape[1]):
            chunk.counts[wave, cell] = 0


@inlined
def visit(chunk: Chunk, wave: int, cell: int, row: int) -> None:
    place = chunk.counts[unsigned(wave), unsigned(cell)]
    chunk.visitors[unsigned(wave), unsigned(cell), unsigned(place)] = row
    chunk.counts[unsigned(wave), unsigned(cell)] = place + 1


@called
def choose_cells(count: int, tiles: Tiles, chunk: Chunk, probe_margin: float) -> None:
    """Fill `chunk.visitors` with the rows that probe each cell in each wave."""
    held, cells = chunk.products.shape
    forget_visitors(chunk)
    for row in range(count):
        if row % PRODUCT_ROWS == 0:
            score_cells(tiles, chunk, row, min(PRODUCT_ROWS, count - row))
        start = row % held * cells
        lowest = splat(PADDING_SCORE)
        for cell in range(0, cells, WIDTH):
            lowest = lanes.lesser(lowest, load(chunk.products, start + cell))
        best = least(lowest)
        room = min(probe_margin * abs(best), PADDING_SCORE / 4)
        chunk.probe_limits[row] = best + room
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
                # Near cells go in wave 1 and the others in wave 2, with no branch.
                visit(chunk, 2 - (near >> lane & 1), group + lane, row)
        visit(chunk, np.int64(0), max(home, 0), row)


@inlined
def _level(adaptive: AdaptiveProbing, length: float, score: float) -> int:
    """Find a row's level as `RecallModel.least_cosines` does. `score` leaves out |row|^2."""
    bar = score - adaptive.least_price
    radius = min(max(np.sqrt(max(-bar, 0.0)), adaptive.shortest), adaptive.longest)
    cosine = (radius * radius - bar) / max(2 * radius * length, 1e-30)
    return int(
        min(max(cosine * len(adaptive.probe_cosines), 0.0), len(adaptive.probe_cosines) - 1.0)
    )


@called
def adapt_margins(
    chunk: Chunk, adaptive: AdaptiveProbing, cosine_margin: float, scores: Array, bar_rank: int
) -> None:
    """Give each row the cosine margin that its scores so far call for."""
    for row in range(len(scores)):
        level = _level(adaptive, chunk.lengths[row], scores[row, bar_rank - 1])
        chunk.sum_margins[row] = (
            2 * chunk.lengths[row] * max(cosine_margin, adaptive.cosine_margins[level])
        )


@called
def choose_more_cells(
    chunk: Chunk, adaptive: AdaptiveProbing, scores: Array, bar_rank: int
) -> None:
    """Refill the last wave with the further cells that each row's scores call for."""
    cells = chunk.products.shape[1]
    wave = np.int64(WAVES - 1)
    for cell in range(cells):
        chunk.counts[wave, cell] = 0
    for row in range(len(scores)):
        level = _level(adaptive, chunk.lengths[row], scores[row, bar_rank - 1])
        bar = -adaptive.probe_cosines[level] * chunk.lengths[row]
        if bar <= chunk.probe_limits[row]:
            continue
        for group in range(0, cells, 4 * WIDTH):
            more = 0
            for part in range(0, min(4 * WIDTH, cells - group), WIDTH):
                values = load(chunk.products, row * cells + group + part)
                within = at_most(values, splat(bar))
                more |= (within & ~at_most(values, splat(chunk.probe_limits[row]))) << part
            while more:
                visit(chunk, wave, group + lowest_bit(more), row)
                more &= more - 1
