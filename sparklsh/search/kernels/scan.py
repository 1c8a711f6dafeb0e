"""This is the compiled search behind `SignSearch`: it chooses cells, scans them, and rescores."""

import numpy as np
from numba import types

from sparklsh.arrays import Array
from sparklsh.search.kernels import lanes, probing
from sparklsh.search.kernels.cell import (
    CHUNK,
    FLOATS,
    TILES,
    byte_error,
    chunk_for,
    empty_results,
    frozen,
    insert,
    scan_cell,
)
from sparklsh.search.kernels.encoding import encode
from sparklsh.search.kernels.jit import called, compiled, filled, given, inlined, record
from sparklsh.search.kernels.lanes import WIDTH, load, splat, unsigned
from sparklsh.search.kernels.layout import WAVES, AdaptiveProbing, Chunk, Tiles

__all__ = ["encode", "search"]

_ADAPTIVE = record(
    AdaptiveProbing,
    probe_cosines=given(types.float32, 1),
    cosine_margins=given(types.float32, 1),
    shortest=types.float64,
    longest=types.float64,
    least_price=types.float64,
)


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
            insert(labels, scores, row, rank, labels[row, rank], scores[row, rank])


@compiled(
    *(FLOATS, TILES, CHUNK, _ADAPTIVE, types.float32, types.float32, types.intp),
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
            errors[start + row] = byte_error(chunk, row)
        probing.choose_cells(stop - start, tiles, chunk, probe_margin)
        for turn in range(WAVES + 1 if is_adaptive else WAVES):
            if is_adaptive and turn > 0:
                probing.adapt_margins(chunk, adaptive, cosine_margin, own_scores, bar_rank)
            if turn == WAVES:
                probing.choose_more_cells(chunk, adaptive, own_scores, bar_rank)
            wave = min(turn, WAVES - 1)
            for cell in range(len(tiles.offsets)):
                if chunk.counts[wave, cell]:
                    work[1] += scan_cell(tiles, chunk, wave, cell, bar_rank, own_labels, own_scores)
                    if wave > 0:  # the first wave's cell comes again in the second
                        work[0] += tiles.sizes[cell] * chunk.counts[wave, cell]
        _rescore(rows[start:stop], tiles, chunk, own_labels, own_scores)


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
    labels, scores = empty_results(len(rows), finalists)
    errors = np.empty(len(rows), np.float32)
    work = np.zeros(2, np.int64)
    if len(rows):
        chunk = chunk_for(tiles, len(rows), keeps_products=len(adaptive.probe_cosines) > 0)
        rows, tiles, adaptive = np.ascontiguousarray(rows), frozen(tiles), frozen(adaptive)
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
