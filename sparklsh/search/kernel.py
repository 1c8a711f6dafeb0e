"""The tuned search behind `SignSearch`. It needs Numba, as do `probing`, `lanes` and `jit`.

A chunk of rows is searched cell by cell, not row by row, so that each tile of 16 centres is read
from memory once and then serves all the rows that probe it.
"""

from typing import Any

import numpy as np
from numba import types

from sparklsh.arrays import Array, aligned_empty, spans
from sparklsh.search import lanes, probing
from sparklsh.search.jit import compiled, given, inlined
from sparklsh.search.lanes import WIDTH, at_most, count_ones, least, load, lowest_bit, splat
from sparklsh.search.nearest import Nearest
from sparklsh.search.probing import FAR, squared_distance

_SINE_A, _SINE_B = 3.1, 4.42  # sin(pi t) is t (A - B t^2) to within 0.02 for |t| <= 1/2
_CHUNK_ROWS = 4096
_PRODUCT_ROWS = 128  # their products with the anchors stay in cache
_LEAST_FINALISTS = 3  # scored from floats: at least this many, and one more than was asked for


@inlined
def _insert(labels: Array, scores: Array, row: int, place: int, label: int, score: float) -> None:
    """At this place of a row's sorted best, or as far before it as the score belongs."""
    at = place
    while at and scores[row, at - 1] > score:
        labels[row, at], scores[row, at] = labels[row, at - 1], scores[row, at - 1]
        at -= 1
    labels[row, at], scores[row, at] = label, score


@inlined
def _keep(labels: Array, scores: Array, row: int, label: int, score: float) -> None:
    """In place of a row's worst. A centre is in two cells, so it may come twice."""
    place = labels.shape[1] - 1
    fresh = True
    for earlier in range(place):
        fresh &= labels[row, earlier] != label
    if fresh:
        _insert(labels, scores, row, place, label, score)


@inlined
def _differing(codes: Array, tile: int, signs: Array, row: int) -> Any:
    """In how many sign bits a row differs from each of a tile's centres."""
    words, differing = codes.shape[1], splat(0)
    for word in range(0, words, 4):
        theirs, mine = (tile * words + word) * WIDTH, row * words + word
        differing = differing + (
            count_ones(load(codes, theirs) ^ lanes.spread(signs, mine))
            + count_ones(load(codes, theirs + WIDTH) ^ lanes.spread(signs, mine + 1))
            + count_ones(load(codes, theirs + 2 * WIDTH) ^ lanes.spread(signs, mine + 2))
            + count_ones(load(codes, theirs + 3 * WIDTH) ^ lanes.spread(signs, mine + 3))
        )
    return lanes.as_floats(differing)


@inlined
def _cosines(codes: Array, tile: int, signs: Array, row: int) -> Any:
    turn = splat(0.5) - _differing(codes, tile, signs, row) * splat(1 / (32 * codes.shape[1]))
    return turn * (splat(_SINE_A) - splat(_SINE_B) * turn * turn)


@inlined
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


@inlined
def _byte_product(rows: Array, row: int, centres: Array, centre: int) -> float:
    width, total = rows.shape[1], splat(0)
    for column in range(0, width, 2 * WIDTH):
        mine = lanes.load_bytes(rows, row * width + column)
        total = total + lanes.pair_products(
            mine, lanes.load_bytes(centres, centre * width + column)
        )
    return lanes.total(lanes.as_floats(total))


@compiled(
    *(given(types.float32, 2), given(types.float32, 2), given(types.uint32, 2)),
    *(given(types.int8, 2), given(types.uint16, 2), given(types.int32, 1)),
    *(given(types.float32, 2), given(types.int8, 2), given(types.float32, 1)),
    *(given(types.int32, 1), given(types.int32, 1), given(types.float32, 3)),
    *(given(types.uint32, 3), given(types.float32, 3), types.float32, types.boolean),
    *(types.int32[:, ::1], types.float32[:, ::1], types.int64[::1]),
    *(types.uint32[::1], types.uint32[::1], types.float32[::1]),
)
def _scan(
    rows: Array,
    norms: Array,  # (3, n) as `probing.hash_rows` gives them, and the step of each row's bytes
    signs: Array,
    row_bytes: Array,
    visitors: Array,  # (cells, n) of one wave
    counts: Array,
    centres: Array,  # (k, d)
    centre_bytes: Array,  # (k, d padded) from the origin, in whole steps
    prices: Array,  # (k,)
    first_tiles: Array,  # (cells + 1,)
    members: Array,  # (tiles * 16,) centre numbers; -1 pads a cell's last tile
    terms: Array,  # (tiles, 3, 16) each member's distance from the origin, constant term and step
    codes: Array,  # (tiles, words, 16) their signs; or no words and no bytes, and then
    columns: Array,  # (tiles, d, 16) their coordinates from the origin, times two
    slack: float,
    scouting: bool,  # score only the likeliest of each tile, to have a bar for the others
    labels: Array,  # (n, count) out
    scores: Array,  # (n, count) out
    work: Array,  # (2,) out: pairs probed, and pairs scored
    hits: Array,  # (n + 16,) scratch: for each visitor, the lanes that it must score
    pairs: Array,  # (16 n,) scratch: a row, and one such lane
    values: Array,  # (16 n,) scratch
) -> None:
    """Each step is a loop of its own, so that mispredicted branches hold up little else."""
    signed, ranks, flat = codes.shape[1] > 0, scores.shape[1], np.uint64
    # A runner-up is mostly among what the slack lets through; further answers are not.
    last = ranks - 1 if not signed else 0 if ranks == _LEAST_FINALISTS else ranks - 2
    squares = norms.shape[1]
    for cell in range(len(counts)):
        count = counts[cell]
        for tile in range(first_tiles[cell], first_tiles[cell + 1] if count else 0):
            lengths, constants = load(terms, 3 * tile * WIDTH), load(terms, (3 * tile + 1) * WIDTH)
            for place in range(count):
                row = np.int64(visitors[flat(cell), flat(place)])
                if signed:
                    cosines = _cosines(codes, tile, signs, row) + splat(slack)
                    products = cosines * lengths * lanes.spread(norms, row)
                else:
                    products = _products(columns, tile, rows, row)
                estimates = constants - products + lanes.spread(norms, squares + row)
                bar = lanes.spread(scores, row * ranks + last)
                if scouting:
                    bar = lanes.lesser(bar, splat(least(estimates)))
                hits[flat(place)] = at_most(estimates, bar)
            waiting = 0
            for group in range(0, count, WIDTH):
                some = at_most(splat(1.0), lanes.as_floats(load(hits, group)))
                some &= (1 << min(WIDTH, count - group)) - 1
                while some:
                    place, some = group + lowest_bit(some), some & (some - 1)
                    row, hopeful = visitors[flat(cell), flat(place)], np.int64(hits[flat(place)])
                    while hopeful:
                        pairs[flat(waiting)] = row * WIDTH + lowest_bit(hopeful)
                        waiting, hopeful = waiting + 1, hopeful & (hopeful - 1)
            for place in range(waiting):
                row, lane = np.int64(pairs[place]) >> 4, np.int64(pairs[place]) & 15
                member = np.int64(members[flat(tile * WIDTH + lane)])
                if signed:
                    unit = np.float32(2) * norms[2, flat(row)] * terms[flat(tile), 2, flat(lane)]
                    twice = unit * _byte_product(row_bytes, row, centre_bytes, member)
                    values[place] = terms[flat(tile), 1, flat(lane)] + norms[1, flat(row)] - twice
                else:
                    distance = squared_distance(rows, row, centres, member)
                    values[place] = distance + prices[flat(member)]
            for place in range(waiting):
                row, lane = np.int64(pairs[place]) >> 4, np.int64(pairs[place]) & 15
                if values[place] < scores[flat(row), flat(ranks - 1)]:
                    _keep(labels, scores, row, members[tile * WIDTH + lane], values[place])
            work[0] += 0 if scouting else WIDTH * count
            work[1] += waiting


@compiled(
    *(given(types.float32, 2), given(types.float32, 2), given(types.float32, 1)),
    *(types.int32[:, ::1], types.float32[:, ::1]),
)
def _rescore(rows: Array, centres: Array, prices: Array, labels: Array, scores: Array) -> None:
    """Replace the finalists' scores from bytes by exact ones, and sort them again."""
    for row in range(len(rows)):
        for rank in range(labels.shape[1]):
            label = labels[row, rank]
            if label >= 0:
                scores[row, rank] = squared_distance(rows, row, centres, label) + prices[label]
        for rank in range(1, labels.shape[1]):
            _insert(labels, scores, row, rank, labels[row, rank], scores[row, rank])


@compiled(
    types.float64[:, ::1], given(types.float32, 2), given(types.intp, 1), given(types.float64, 1)
)
def add_rows(sums: Array, rows: Array, labels: Array, weights: Array) -> None:
    for row in range(len(rows)):
        label, weight = np.uint64(labels[row]), weights[row]
        for column in range(np.uint64(rows.shape[1])):
            sums[label, column] += weight * rows[row, column]


@compiled(given(types.uint32, 2), given(types.uint32, 3), given(types.intp, 1), types.float32[::1])
def fewest_differing(signs: Array, codes: Array, counts: Array, fewest: Array) -> None:
    """For each row, among the tiles that hold its first `counts` codes."""
    for row in range(len(signs)):
        lowest = splat(FAR)
        for tile in range((counts[row] + WIDTH - 1) // WIDTH):
            lowest = lanes.lesser(lowest, _differing(codes, tile, signs, row))
        fewest[row] = least(lowest)


def in_bytes(points: Array, origin: Array, width: int) -> tuple[Array, Array]:
    """Each point from the origin, in steps of its own and padded to this width; and the steps."""
    rounded = aligned_empty((len(points), width), np.dtype(np.int8))
    steps = np.zeros(len(points), np.float32)
    if width:
        probing.round_rows(points, origin, np.zeros(width, np.float32), rounded, steps)
    return rounded, steps


def _cell_products(rows: Array, rounded: Array, steps: Array, tiles: Any) -> Array:
    """(n, cells) with the anchors: from the rows' bytes, if they have any."""
    if not rounded.size:
        return rows @ tiles.directions
    count = len(rows) + -len(rows) % probing.ROWS_AT_ONCE
    pairs, units = np.zeros((count, rounded.shape[1]), np.int16), np.zeros(count, np.float32)
    pairs[: len(rows)], units[: len(rows)] = rounded, steps * tiles.direction_step
    products = aligned_empty((count, len(tiles.offsets)), np.dtype(np.float32))
    probing.multiply(pairs.view(np.uint32), units, tiles.directions, products)
    return products[: len(rows)]


def search(rows: Array, tiles: Any, effort: tuple[float, float, float], count: int) -> Nearest:
    """`tiles` are a `SignSearch`'s, and `effort` is its lift, reach and slack."""
    lift, reach, slack = effort
    cells, words = len(tiles.first) - 1, tiles.codes.shape[1]
    finalists = max(count + 1, _LEAST_FINALISTS) if words else count
    labels, work = np.full((len(rows), finalists), -1, np.int32), np.zeros(2, np.int64)
    scores, size = np.full(labels.shape, FAR / 4, np.float32), min(len(rows), _CHUNK_ROWS)
    norms, signs = np.empty((3, size), np.float32), np.empty((size, words), np.uint32)
    visitors = np.empty((3, cells, size + 1), np.uint16)  # an odd length spares the cache
    scratch = np.zeros(size + WIDTH, np.uint32), np.empty(WIDTH * size, np.uint32)
    values, rotated = np.empty(WIDTH * size, np.float32), np.empty(2 * WIDTH * words, np.float32)
    hashes = tiles.offsets, tiles.origin, lift, reach, tiles.flips, rotated
    centres = tiles.centres, tiles.rounded, tiles.prices, tiles.first, tiles.members, tiles.terms
    for span in spans(len(rows), size):
        chunk, counts = rows[span], np.zeros((3, cells), np.int32)
        rounded, norms[2, : len(chunk)] = in_bytes(chunk, tiles.origin, tiles.rounded.shape[1])
        for part in spans(len(chunk), _PRODUCT_ROWS):
            products = _cell_products(chunk[part], rounded[part], norms[2, part], tiles)
            probing.hash_rows(chunk, part.start, products, *hashes, norms, signs, visitors, counts)
        for wave in range(3):
            visiting = chunk, norms, signs, rounded, visitors[wave], counts[wave]
            screen = tiles.codes, tiles.columns, slack, not wave
            _scan(*visiting, *centres, *screen, labels[span], scores[span], work, *scratch, values)
        if words:
            _rescore(chunk, tiles.centres, tiles.prices, labels[span], scores[span])
    scores[labels < 0] = np.inf
    return Nearest(labels[:, :count], scores[:, :count], *work.tolist())
