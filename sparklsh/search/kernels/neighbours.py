"""These kernels serve the search for each row's nearest rows, whose cells a router has chosen."""

import numpy as np
from numba import types

from sparklsh.arrays import Array
from sparklsh.search.kernels import probing
from sparklsh.search.kernels.cell import (
    CHUNK,
    FLOATS,
    TILES,
    byte_error,
    chunk_for,
    empty_results,
    frozen,
    scan_cell,
)
from sparklsh.search.kernels.encoding import encode
from sparklsh.search.kernels.jit import compiled, filled, given
from sparklsh.search.kernels.lanes import unsigned
from sparklsh.search.kernels.layout import WAVES, Chunk, Tiles

__all__ = ["encode", "finalists", "squared_distances"]

_NEAR_CELLS = 8  # a row's best cells go first, so that their scores rule out most later members
_PLACES = given(types.int64, 1)


@compiled(
    *(FLOATS, TILES, CHUNK, _PLACES, _PLACES, types.float32, types.intp),
    *(filled(types.int32, 2), filled(types.float32, 2), filled(types.float32, 1)),
)
def _finalists(
    rows: Array,
    tiles: Tiles,
    chunk: Chunk,
    starts: Array,  # (n + 1,) where each row's cells begin
    cells: Array,  # row after row, the best first
    cosine_margin: float,
    bar_rank: int,
    labels: Array,  # (n, finalists) out
    scores: Array,  # (n, finalists) out
    errors: Array,  # (n,) out
) -> None:
    for start in range(0, len(rows), len(chunk.scales)):
        stop = min(start + len(chunk.scales), len(rows))
        probing.prepare_rows(rows, start, stop - start, tiles, chunk, cosine_margin)
        probing.forget_visitors(chunk)
        for row in range(stop - start):
            errors[start + row] = byte_error(chunk, row)
            first = starts[start + row]
            for place in range(first, starts[start + row + 1]):
                if place == first:
                    probing.visit(chunk, np.int64(0), cells[place], row)
                probing.visit(chunk, 2 - (place - first < _NEAR_CELLS), cells[place], row)
        for wave in range(WAVES):
            for cell in range(len(tiles.offsets)):
                if chunk.counts[wave, cell]:
                    scan_cell(
                        tiles, chunk, wave, cell, bar_rank, labels[start:stop], scores[start:stop]
                    )


def finalists(
    rows: Array,
    tiles: Tiles,
    starts: Array,
    cells: Array,
    cosine_margin: float,
    bar_rank: int,
    count: int,
) -> tuple[Array, Array, Array]:
    """Return each row's (n, count) best labels and their scores from bytes, and (n,) errors.

    A member is scored only if its signs say that it may beat the score of rank `bar_rank`.
    """
    labels, scores = empty_results(len(rows), count)
    errors = np.empty(len(rows), np.float32)
    chunk = chunk_for(tiles, len(rows), keeps_products=False)
    probes = starts, cells.astype(np.int64)
    _finalists(rows, frozen(tiles), chunk, *probes, cosine_margin, bar_rank, labels, scores, errors)
    scores[labels < 0] = np.inf
    return labels, scores, errors


@compiled(
    *(given(types.float64, 2), _PLACES, [FLOATS, given(types.float64, 2)], _PLACES),
    *(given(types.float64, 1), filled(types.float64, 1)),
    fastmath=True,
)
def squared_distances(
    queries: Array, owners: Array, rows: Array, places: Array, factors: Array, out: Array
) -> None:
    """Fill in the squared distance of `queries[owners[i]]` from `factors[i] * rows[places[i]]`."""
    for pair in range(len(out)):
        query, row = unsigned(owners[pair]), unsigned(places[pair])
        total = 0.0
        for column in range(unsigned(rows.shape[1])):
            gap = queries[query, column] - factors[pair] * rows[row, column]
            total += gap * gap
        out[pair] = total
