"""This is the compiled search behind `SignSearch`.

A chunk of rows is searched cell by cell, so that a cell's codes are read from memory once. A row
meets 16 centres at a time: their signs select sums of its rotated values from small tables, as in
André, Kermarrec and Le Scouarnec's fast scan, and the total estimates its product with each.
"""

from typing import Any

import numpy as np
from numba import types

from sparklsh.arrays import Array, aligned_empty, read_only
from sparklsh.search.kernels import lanes, probing
from sparklsh.search.kernels.jit import called, compiled, filled, given, inlined, record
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
    AdaptiveProbing,
    Chunk,
    Tiles,
)

_LEAST_CHUNK, _MOST_CHUNK = 384, 4096  # rows: their tables should stay in a core's own cache
_HITS = 1024  # a hit is a tile with a promising estimate; this many may wait to be scored
# A score is twice a product, in which both sides are rounded with a variance of 1/12 of a step².
_BYTE_ERROR = 2 * (2 / 12) ** 0.5

_FLOATS = given(types.float32, 2)
_TILES = record(
    Tiles,
    origin=_FLOATS,
    flips=_FLOATS,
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
    centres=_FLOATS,
    prices=given(types.float32, 1),
)
_ADAPTIVE = record(
    AdaptiveProbing,
    probe_cosines=given(types.float32, 1),
    cosine_margins=given(types.float32, 1),
    shortest=types.float64,
    longest=types.float64,
    least_price=types.float64,
)
_CHUNK = record(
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
    hits=filled(types.uint32, 2),
    wanted=filled(types.uint32, 2),
    values=filled(types.float32, 1),
)


@inlined
def _insert(labels: Array, scores: Array, row: int, place: int, label: int, score: float) -> None:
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
        _insert(labels, scores, row, last, label, score)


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
def _record_hit(
    tiles: Tiles,
    chunk: Chunk,
    hits: int,
    row: int,
    tile: int,
    sums: Any,
    bar: Any,
    is_first_wave: bool,
) -> int:
    """Add a hit if any of a tile's estimates reaches the bar. Returns the number of hits."""
    # |x - c|^2 - |x|^2 + price = (|c|^2 + price) - |c| * 2 |x| cos, with the margin added to cos.
    twice = lanes.quarters_added(sums) * splat_from(chunk.units, row) + splat_from(
        chunk.sum_margins, row
    )
    lengths = load(tiles.terms, 3 * tile * WIDTH)
    estimates = load(tiles.terms, (3 * tile + 1) * WIDTH) - lengths * twice
    if is_first_wave:
        bar = lanes.lesser(bar, splat(least(estimates)))
    bits = at_most(estimates, bar)
    chunk.hits[unsigned(hits), 0] = row
    chunk.hits[unsigned(hits), 1] = tile
    chunk.hits[unsigned(hits), 2] = bits
    return hits + (bits != 0)


@called
def _scan_cell(
    tiles: Tiles, chunk: Chunk, wave: int, cell: int, bar_rank: int, labels: Array, scores: Array
) -> int:
    """Scan a cell for the rows that probe it, and return the number of pairs scored.

    Two rows share each load of the codes. A row's bar, the score to beat, moves only between cells,
    so its answer does not depend on the rows beside it. The first wave scores only the likeliest
    centre of each tile, to get a bar for the later waves.
    """
    count = chunk.counts[wave, cell]
    length = chunk.tables.shape[1]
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
        for tile in range(tiles.first[cell], tiles.first[cell + 1]):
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
            hits = _record_hit(tiles, chunk, hits, one, tile, one_sums, one_bar, wave == 0)
            hits = _record_hit(tiles, chunk, hits, other, tile, other_sums, other_bar, wave == 0)
        if hits > _HITS or place + 2 >= count:
            scored += _score_hits(tiles, chunk, hits, labels, scores)
            hits = np.int64(0)
    return int(scored)


@inlined
def _squared_distance(rows: Array, row: int, centres: Array, centre: int) -> float:
    width = rows.shape[1]
    whole = width - width % WIDTH
    squares = splat(0.0)
    for column in range(0, whole, WIDTH):
        gaps = load(rows, row * width + column) - load(centres, centre * width + column)
        squares = squares + gaps * gaps
    total = lanes.total(squares)
    for column in range(unsigned(whole), unsigned(width)):
        gap = rows[row, column] - centres[centre, column]
        total += gap * gap
    return total


@inlined
def _restore(tiles: Tiles, centre: int, restored: Array) -> None:
    """Turn a rounded centre back into floats, as `RoundedCentres` does."""
    scale = tiles.scales[centre]
    for column in range(unsigned(restored.shape[1])):
        value = np.float32(tiles.rounded[unsigned(centre), column])
        restored[0, column] = value * scale + tiles.origin[0, column]


@called
def _rescore(rows: Array, tiles: Tiles, chunk: Chunk, labels: Array, scores: Array) -> None:
    """Replace the finalists' scores from bytes by exact ones, and sort them again."""
    for row in range(len(rows)):
        for rank in range(labels.shape[1]):
            label = labels[row, rank]
            if label < 0:
                continue
            if len(tiles.centres):
                distance = _squared_distance(rows, row, tiles.centres, label)
            else:
                _restore(tiles, label, chunk.restored)
                distance = _squared_distance(rows, row, chunk.restored, np.int64(0))
            scores[row, rank] = distance + tiles.prices[label]
        for rank in range(1, labels.shape[1]):
            _insert(labels, scores, row, rank, labels[row, rank], scores[row, rank])


@compiled(
    *(_FLOATS, _TILES, _CHUNK, _ADAPTIVE, types.float32, types.float32, types.intp),
    *(filled(types.int32, 2), filled(types.float32, 2), filled(types.float32, 1)),
    filled(types.int64, 1),
)
def _search(
    rows: Array,
    tiles: Tiles,
    chunk: Chunk,
    adaptive: AdaptiveProbing,
    probe_margin: float,
    cosine_margin: float,
    bar_rank: int,  # a centre must beat the score of this rank
    labels: Array,  # (n, finalists) out
    scores: Array,  # (n, finalists) out
    errors: Array,  # (n,) out: about the standard error of a score from bytes
    work: Array,  # (2,) out: pairs probed, and pairs scored
) -> None:
    is_adaptive = len(adaptive.probe_cosines) > 0
    for start in range(0, len(rows), len(chunk.scales)):
        stop = min(start + len(chunk.scales), len(rows))
        own_labels, own_scores = labels[start:stop], scores[start:stop]
        probing.prepare_rows(rows, start, stop - start, tiles, chunk, cosine_margin)
        for row in range(stop - start):
            errors[start + row] = _BYTE_ERROR * chunk.scales[row] * chunk.lengths[row]
        probing.choose_cells(stop - start, tiles, chunk, probe_margin)
        for turn in range(WAVES + 1 if is_adaptive else WAVES):
            if is_adaptive and turn > 0:
                probing.adapt_margins(chunk, adaptive, cosine_margin, own_scores, bar_rank)
            if turn == WAVES:
                probing.choose_more_cells(chunk, adaptive, own_scores, bar_rank)
            wave = min(turn, WAVES - 1)
            for cell in range(len(tiles.offsets)):
                if chunk.counts[wave, cell]:
                    work[1] += _scan_cell(
                        tiles, chunk, wave, cell, bar_rank, own_labels, own_scores
                    )
                    if wave > 0:  # the first wave's cell comes again in the second
                        work[0] += tiles.sizes[cell] * chunk.counts[wave, cell]
        _rescore(rows[start:stop], tiles, chunk, own_labels, own_scores)


@compiled(
    *(_FLOATS, _FLOATS, _FLOATS, filled(types.float32, 1), filled(types.float32, 1)),
    *(filled(types.int8, 2), filled(types.float32, 2), filled(types.uint16, 2)),
)
def _encode(
    points: Array,
    origin: Array,
    flips: Array,
    centred: Array,  # (width,) scratch
    rotated: Array,  # (bits,) scratch
    rounded: Array,  # (n, width) out
    measures: Array,  # (n, 2) out: the scale, and the squared length
    signs: Array,  # (n, bits / 16) out
) -> None:
    for row in range(len(points)):
        probing.centre(points, row, origin, centred)
        measures[row, 0], measures[row, 1] = probing.round_to_bytes(centred, rounded, row)
        probing.rotate(centred, flips, rotated)
        for word in range(signs.shape[1]):
            signs[row, word] = at_most(splat(0.0), load(rotated, word * WIDTH))


def encode(points: Array, origin: Array, flips: Array, bits: int) -> tuple[Array, Array, Array]:
    """Return (n, width) bytes, (n, 2) scales and squared lengths, and (n, bits / 8) signs."""
    width = points.shape[1] + -points.shape[1] % (2 * WIDTH)
    rounded = aligned_empty((len(points), width), np.dtype(np.int8))
    measures = np.empty((len(points), 2), np.float32)
    signs = np.empty((len(points), bits // WIDTH), np.uint16)
    scratch = np.zeros(width, np.float32), np.empty(bits, np.float32)
    _encode(points, origin, flips, *scratch, rounded, measures, signs)
    return rounded, measures, signs.view(np.uint8)


def _chunk_for(tiles: Tiles, rows: int, keeps_products: bool) -> Chunk:
    def space(dtype: type, *shape: int) -> Array:
        array = aligned_empty(shape, np.dtype(dtype))
        array[...] = 0
        return array

    cells = len(tiles.offsets)
    bits = 4 * tiles.codes.shape[1]
    # Among many cells a chunk must be long, for each of them to get several visitors.
    size = min(rows, int(np.clip(cells, _LEAST_CHUNK, _MOST_CHUNK)))
    size += -size % ROWS_AT_ONCE
    capacity = _HITS + 2 * int(np.diff(tiles.first).max()) + 1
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
        hits=np.empty((capacity, 3), np.uint32),
        wanted=np.empty((WIDTH * capacity, 2), np.uint32),
        values=np.empty(WIDTH * capacity, np.float32),
    )


def _frozen(arrays: Any) -> Any:
    """Return the same named tuple with read-only arrays, which the kernel is compiled for."""
    return type(arrays)(*(part if np.isscalar(part) else read_only(part) for part in arrays))


def search(
    rows: Array,
    tiles: Tiles,
    adaptive: AdaptiveProbing,
    probe_margin: float,
    cosine_margin: float,
    bar_rank: int,
    finalists: int,
) -> tuple[Array, Array, Array, Array]:
    """Return (n, finalists) labels and scores, best first, and then two measures of the search.

    Those are the (n,) errors of the scores that chose the finalists, and the pairs that were probed
    and scored.
    """
    labels = np.full((len(rows), finalists), -1, np.int32)
    scores = np.full(labels.shape, PADDING_SCORE / 4, np.float32)
    errors = np.empty(len(rows), np.float32)
    work = np.zeros(2, np.int64)
    if len(rows):
        chunk = _chunk_for(tiles, len(rows), keeps_products=len(adaptive.probe_cosines) > 0)
        rows, tiles, adaptive = np.ascontiguousarray(rows), _frozen(tiles), _frozen(adaptive)
        _search(
            rows,
            tiles,
            chunk,
            adaptive,
            probe_margin,
            cosine_margin,
            bar_rank,
            labels,
            scores,
            errors,
            work,
        )
    scores[labels < 0] = np.inf
    return labels, scores, errors, work
