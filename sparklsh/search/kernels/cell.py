"""This scans one inverted list for the rows that probe it.

A chunk of rows is searched cell by cell, so that a cell's codes are read from memory once. A row
meets 16 centres at a time: their signs select sums of its rotated values from small tables, as in
André, Kermarrec and Le Scouarnec's fast scan, and the total estimates its product with each.
"""

from typing import Any

import numpy as np
from numba import types

from sparklsh.arrays import Array, aligned_empty, read_only
from sparklsh.search.kernels import lanes
from sparklsh.search.kernels.jit import called, filled, given, inlined, record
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
    PADDING_SCORE,
    PRODUCT_ROWS,
    ROWS_AT_ONCE,
    WAVES,
    Chunk,
    Tiles,
)

_LEAST_CHUNK, _MOST_CHUNK = 384, 4096  # rows: their tables should stay in a core's own cache
_AHEAD = 8  # the bytes of a member are sent for so many pairs before they are scored
_HITS = 1024  # a hit is a tile with a promising estimate; this many may wait to be scored
# A score is twice a product, in which both sides are rounded with a variance of 1/12 of a step².
_BYTE_ERROR = 2 * (2 / 12) ** 0.5

FLOATS = given(types.float32, 2)
TILES = record(
    Tiles,
    origin=FLOATS,
    flips=FLOATS,
    centroids=given(types.uint32, 3),
    centroid_scales=given(types.float32, 1),
    offsets=given(types.float32, 1),
    first=given(types.int32, 1),
    sizes=given(types.int32, 1),
    members=given(types.int32, 1),
    terms=given(types.float32, 3),
    codes=given(types.int8, 3),
    rounded=given(types.int8, 2),
    scales=given(types.float32, 1),
    centres=FLOATS,
    prices=given(types.float32, 1),
)
CHUNK = record(
    Chunk,
    rounded=filled(types.int8, 2),
    quads=filled(types.uint32, 2),
    biases=filled(types.int32, 1),
    scales=filled(types.float32, 1),
    tables=filled(types.int8, 2),
    units=filled(types.float32, 1),
    sum_margins=filled(types.float32, 1),
    lengths=filled(types.float32, 1),
    probe_limits=filled(types.float32, 1),
    visitors=filled(types.uint16, 3),
    counts=filled(types.int32, 2),
    centred=filled(types.float32, 1),
    rotated=filled(types.float32, 1),
    restored=filled(types.float32, 2),
    products=filled(types.float32, 2),
    masks=filled(types.uint32, 2),
    hits=filled(types.uint32, 2),
    wanted=filled(types.uint32, 2),
    values=filled(types.float32, 1),
)


@inlined
def insert(labels: Array, scores: Array, row: int, place: int, label: int, score: float) -> None:
    """Put a label at this place of a row's sorted best, or earlier if its score is lower."""
    line = unsigned(row)
    while place and scores[line, unsigned(place - 1)] > score:
        labels[line, unsigned(place)] = labels[line, unsigned(place - 1)]
        scores[line, unsigned(place)] = scores[line, unsigned(place - 1)]
        place -= 1
    labels[line, unsigned(place)] = label
    scores[line, unsigned(place)] = score


@inlined
def _keep(labels: Array, scores: Array, row: int, label: int, score: float) -> None:
    """Replace a row's worst label, unless it has this one: every centre is in two cells."""
    last = labels.shape[1] - 1
    fresh = True
    for earlier in range(unsigned(last)):
        fresh &= labels[unsigned(row), earlier] != label
    if fresh:
        insert(labels, scores, row, last, label, score)


@inlined
def _byte_product(rows: Array, row: int, centres: Array, centre: int) -> float:
    width = centres.shape[1]
    total = splat(0)
    for column in range(0, width, 2 * WIDTH):
        mine = lanes.load_bytes(rows, row * width + column)
        total = total + lanes.pair_products(
            mine, lanes.load_bytes(centres, centre * width + column)
        )
    return lanes.total(lanes.as_floats(total))


@called
def _score_hits(tiles: Tiles, chunk: Chunk, hits: int, labels: Array, scores: Array) -> int:
    """Score the hits from bytes, and return the number of pairs.

    Each stage is a loop of its own, so that mispredicted branches hold up little else.
    """
    wanted = chunk.wanted
    count = 0
    for hit in range(unsigned(hits)):
        bits = np.int64(chunk.hits[hit, 2])
        while bits:
            wanted[unsigned(count), 0] = chunk.hits[hit, 0]
            wanted[unsigned(count), 1] = chunk.hits[hit, 1] * WIDTH + lowest_bit(bits)
            count += 1
            bits &= bits - 1
    for pair in range(unsigned(count)):
        row = wanted[pair, 0]
        place = wanted[pair, 1]
        later: Any = np.int64(pair) + _AHEAD
        ahead = tiles.members[wanted[min(later, count - 1), 1]]
        for column in range(0, tiles.rounded.shape[1], 64):
            lanes.prefetch(tiles.rounded, ahead * tiles.rounded.shape[1] + column)
        tile, lane = unsigned(place // WIDTH), unsigned(place % WIDTH)
        product = _byte_product(chunk.rounded, row, tiles.rounded, tiles.members[place])
        unit = np.float32(2) * chunk.scales[row] * tiles.terms[tile, 2, lane]
        chunk.values[pair] = tiles.terms[tile, 1, lane] - unit * product
    last = unsigned(scores.shape[1] - 1)
    for pair in range(unsigned(count)):
        row = np.int64(wanted[pair, 0])
        if chunk.values[pair] < scores[row, last]:
            _keep(labels, scores, row, tiles.members[wanted[pair, 1]], chunk.values[pair])
    return count


@inlined
def _promising(
    tiles: Tiles, chunk: Chunk, row: int, tile: int, sums: Any, bar: Any, is_first_wave: bool
) -> int:
    """Return a bit for each member of a tile whose estimate reaches the bar."""
    # |x - c|^2 - |x|^2 + price = (|c|^2 + price) - |c| * 2 |x| cos, with the margin added to cos.
    twice = lanes.quarters_added(sums) * splat_from(chunk.units, row) + splat_from(
        chunk.sum_margins, row
    )
    lengths = load(tiles.terms, 3 * tile * WIDTH)
    estimates = load(tiles.terms, (3 * tile + 1) * WIDTH) - lengths * twice
    if is_first_wave:
        bar = lanes.lesser(bar, splat(least(estimates)))
    return at_most(estimates, bar)


@inlined
def _record_hit(chunk: Chunk, hits: int, row: int, tile: int, bits: int) -> int:
    """Add a hit if any bit is set, with no branch. Returns the number of hits."""
    chunk.hits[unsigned(hits), 0] = row
    chunk.hits[unsigned(hits), 1] = tile
    chunk.hits[unsigned(hits), 2] = bits
    return hits + (bits != 0)


@called
def scan_cell(
    tiles: Tiles, chunk: Chunk, wave: int, cell: int, bar_rank: int, labels: Array, scores: Array
) -> int:
    """Scan a cell for the rows that probe it, and return the number of pairs scored.

    Two rows share each load of the codes. A row's bar, the score to beat, moves only between cells,
    so its answer does not depend on the rows beside it. The first wave scores only the likeliest
    centre of each tile, to get a bar for the later waves.
    """
    count = chunk.counts[wave, cell]
    length = chunk.tables.shape[1]
    first, stop = tiles.first[cell], tiles.first[cell + 1]
    hits = scored = np.int64(0)  # a plain 0 would have each helper compiled a second time
    for place in range(0, count, 2):
        paired = place + 1 < count
        one = np.int64(chunk.visitors[unsigned(wave), unsigned(cell), unsigned(place)])
        other = np.int64(chunk.visitors[unsigned(wave), unsigned(cell), unsigned(place + paired)])
        one_bar = splat_from(scores, one * scores.shape[1] + bar_rank - 1)
        other_bar = (
            splat_from(scores, other * scores.shape[1] + bar_rank - 1)
            if paired
            else splat(-PADDING_SCORE)
        )
        for tile in range(first, stop):
            one_sums = other_sums = lanes.no_octets()
            for stretch in range(0, length, 1024):
                for at in range(stretch, stretch + 1024, 64):
                    codes = load(tiles.codes, tile * length + at)
                    one_sums = one_sums + lanes.look_up(
                        load(chunk.tables, one * length + at), codes
                    )
                    other_sums = other_sums + lanes.look_up(
                        load(chunk.tables, other * length + at), codes
                    )
            own = unsigned(tile - first)
            chunk.masks[own, 0] = _promising(tiles, chunk, one, tile, one_sums, one_bar, wave == 0)
            chunk.masks[own, 1] = _promising(
                tiles, chunk, other, tile, other_sums, other_bar, wave == 0
            )
        # Where a hit goes depends on the masks before it. In the loop above, some processors would
        # wait for that address before they loaded the next tile.
        for tile in range(first, stop):
            own = unsigned(tile - first)
            hits = _record_hit(chunk, hits, one, tile, chunk.masks[own, 0])
            hits = _record_hit(chunk, hits, other, tile, chunk.masks[own, 1])
        if hits > _HITS or place + 2 >= count:
            scored += _score_hits(tiles, chunk, hits, labels, scores)
            hits = np.int64(0)
    return int(scored)


def chunk_for(tiles: Tiles, rows: int, keeps_products: bool) -> Chunk:
    def space(dtype: type, *shape: int) -> Array:
        array = aligned_empty(shape, np.dtype(dtype))
        array[...] = 0
        return array

    cells = len(tiles.offsets)
    bits = 4 * tiles.codes.shape[1]
    # Among many cells a chunk must be long, for each of them to get several visitors.
    chunks = max(1, round(rows / np.clip(cells, _LEAST_CHUNK, _MOST_CHUNK)))
    size = -(-rows // chunks)  # a short last chunk would read the cells for few visitors
    size += -size % ROWS_AT_ONCE
    longest = int(np.diff(tiles.first).max())
    capacity = _HITS + 2 * longest + 1
    rounded = space(np.int8, size, tiles.rounded.shape[1])
    return Chunk(
        rounded=rounded,
        quads=rounded.view(np.uint32),
        biases=space(np.int32, size),
        scales=space(np.float32, size),
        tables=space(np.int8, size, 4 * bits),
        units=space(np.float32, size),
        sum_margins=space(np.float32, size),
        lengths=space(np.float32, size),
        probe_limits=space(np.float32, size),
        visitors=np.empty((WAVES, cells, size + 1), np.uint16),  # an odd length spares the cache
        counts=space(np.int32, WAVES, cells),
        centred=space(np.float32, tiles.rounded.shape[1]),
        rotated=space(np.float32, bits),
        restored=space(np.float32, *tiles.origin.shape),
        products=space(np.float32, size if keeps_products else PRODUCT_ROWS, cells),
        masks=np.empty((longest, 2), np.uint32),
        hits=np.empty((capacity, 3), np.uint32),
        wanted=np.empty((WIDTH * capacity, 2), np.uint32),
        values=np.empty(WIDTH * capacity, np.float32),
    )


def frozen(arrays: Any) -> Any:
    """Return the same named tuple with read-only arrays, which the kernel is compiled for."""
    return type(arrays)(*(part if np.isscalar(part) else read_only(part) for part in arrays))


def empty_results(rows: int, finalists: int) -> tuple[Array, Array]:
    """Return (rows, finalists) labels and scores that any centre beats, and no padding does."""
    labels = np.full((rows, finalists), -1, np.int32)
    return labels, np.full(labels.shape, PADDING_SCORE / 4, np.float32)


@inlined
def byte_error(chunk: Chunk, row: int) -> float:
    """Return about the standard error of a row's scores from bytes."""
    return _BYTE_ERROR * chunk.scales[row] * chunk.lengths[row]
