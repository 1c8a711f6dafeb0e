"""These kernels choose among cells that go by direction, from products of bytes.

Points have length one, and a cell's score is minus its cosine with the point.
"""

from typing import Any

import numpy as np
from numba import types

from sparklsh.arrays import Array, aligned_empty
from sparklsh.search.kernels import lanes, probing
from sparklsh.search.kernels.cell import FLOATS, frozen
from sparklsh.search.kernels.jit import called, compiled, filled, given, inlined, record
from sparklsh.search.kernels.lanes import WIDTH, at_most, least, load, lowest_bit, splat, unsigned
from sparklsh.search.kernels.layout import (
    CENTROID_BIAS,
    PADDING_SCORE,
    PRODUCT_ROWS,
    Centroids,
    RoundedRows,
)

_HALVINGS = 12  # of the range of gaps, which is 2; bytes err by more than what is left
_CENTROIDS = record(
    Centroids,
    centroids=given(types.uint32, 3),
    centroid_scales=given(types.float32, 1),
    offsets=given(types.float32, 1),
)
_ROWS = record(
    RoundedRows,
    rounded=filled(types.int8, 2),
    quads=filled(types.uint32, 2),
    biases=filled(types.int32, 1),
    scales=filled(types.float32, 1),
    centred=filled(types.float32, 1),
    products=filled(types.float32, 2),
)


@inlined
def _round(rows: RoundedRows, row: int) -> None:
    """Turn `rows.centred` into this row of bytes."""
    rows.scales[row] = probing.round_to_bytes(rows.centred, rows.rounded, row)[0]
    rows.biases[row] = CENTROID_BIAS * probing.byte_total(rows.rounded, row)


@called
def _score(points: Array, start: int, count: int, centroids: Centroids, rows: RoundedRows) -> None:
    for row in range(count):
        for column in range(unsigned(points.shape[1])):
            rows.centred[column] = points[unsigned(start + row), column]
        _round(rows, row)
    probing.score_cells(centroids, rows, np.int64(0), count)


@called
def _best(scores: Array, row: int) -> int:
    """Return the first cell that has a row's lowest score."""
    cells = scores.shape[1]
    lowest = splat(PADDING_SCORE)
    for cell in range(0, cells, WIDTH):
        lowest = lanes.lesser(lowest, load(scores, row * cells + cell))
    best = splat(least(lowest))
    first = 0
    while not at_most(load(scores, row * cells + first), best):
        first += WIDTH
    return first + lowest_bit(at_most(load(scores, row * cells + first), best))


@compiled(FLOATS, _CENTROIDS, FLOATS, _ROWS, _ROWS, types.float32, filled(types.int32, 2))
def _list(
    points: Array,
    centroids: Centroids,
    units: Array,  # (cells, d) the centroids as floats
    rows: RoundedRows,
    residuals: RoundedRows,
    weight: float,
    listed: Array,  # (n, 1 or 2) out
) -> None:
    """Fill in each point's cell, and perhaps its second as `Cells.best_two` defines that."""
    cells = rows.products.shape[1]
    for start in range(0, len(points), PRODUCT_ROWS):
        count = min(PRODUCT_ROWS, len(points) - start)
        _score(points, start, count, centroids, rows)
        for row in range(count):
            listed[start + row, 0] = _best(rows.products, row)
        if listed.shape[1] == 1:
            continue
        for row in range(count):
            home = unsigned(listed[start + row, 0])
            along = -rows.products[row, home]
            for column in range(unsigned(points.shape[1])):
                value = points[unsigned(start + row), column]
                residuals.centred[column] = value - along * units[home, column]
            _round(residuals, row)
        probing.score_cells(centroids, residuals, np.int64(0), count)
        for row in range(count):
            home = unsigned(listed[start + row, 0])
            # A residual's squared length, and its product with the point, are both this.
            square = max(np.float32(1) - rows.products[row, home] ** 2, np.float32(1e-3))
            factor = splat(weight / (np.float32(2) * square))
            for cell in range(0, cells, WIDTH):
                parallel = lanes.lesser(load(residuals.products, row * cells + cell), splat(2.0))
                parallel = parallel + splat(square)
                score = load(rows.products, row * cells + cell)
                lanes.store(rows.products, row * cells + cell, score + factor * parallel * parallel)
            rows.products[row, home] = PADDING_SCORE / 2
            listed[start + row, 1] = _best(rows.products, row)


@inlined
def _count_at_most(values: Array, size: int, limit: Any) -> Any:
    count = np.int32(0)  # twice as many fit in a vector as of Python's integers
    for place in range(unsigned(size)):
        count = np.int32(count + np.int32(values[place] <= limit))
    return count


@compiled(
    *(FLOATS, _CENTROIDS, _ROWS, types.float32, filled(types.float32, 1)),
    *(filled(types.int32, 1), filled(types.int32, 1), filled(types.float32, 1)),
)
def _probe(
    points: Array,
    centroids: Centroids,
    rows: RoundedRows,
    reach: float,
    own_gaps: Array,  # (cells,) scratch
    counts: Array,  # (n,) out
    probed: Array,  # (n * cells,) out: its start holds the cells, row after row
    gaps: Array,  # (n * cells,) out: likewise
) -> None:
    """Find by bisection the widest gap at which `gap * sqrt(cells within it)` is in reach."""
    cells = rows.products.shape[1]
    end = 0
    for start in range(0, len(points), PRODUCT_ROWS):
        count = min(PRODUCT_ROWS, len(points) - start)
        _score(points, start, count, centroids, rows)
        for row in range(count):
            best = rows.products[row, _best(rows.products, row)]
            for cell in range(0, cells, WIDTH):
                lanes.store(own_gaps, cell, load(rows.products, row * cells + cell) - splat(best))
            limit, step = np.float32(0), np.float32(2)
            for _ in range(_HALVINGS):
                tried = limit + step
                if tried * np.sqrt(np.float32(_count_at_most(own_gaps, cells, tried))) <= reach:
                    limit = tried
                step *= np.float32(0.5)
            first = end
            for cell in range(0, cells, WIDTH):
                bits = at_most(load(own_gaps, cell), splat(limit))
                while bits:
                    probed[end] = cell + lowest_bit(bits)
                    gaps[end] = own_gaps[probed[end]]
                    end += 1
                    bits &= bits - 1
            counts[start + row] = end - first


def listed(points: Array, centroids: Centroids, units: Array, count: int, weight: float) -> Array:
    """Return the (n, count) cells that list each point, where `count` is 1 or 2."""
    cells = np.empty((len(points), count), np.int32)
    scratch = _scratch(centroids), _scratch(centroids)
    _list(points, frozen(centroids), units, *scratch, weight, cells)
    return cells


def probed(points: Array, centroids: Centroids, reach: float) -> tuple[Array, Array, Array]:
    """Return the (n,) numbers of cells within each point's reach, those cells, and their gaps."""
    size = len(centroids.offsets)
    counts = np.empty(len(points), np.int32)
    cells, gaps = np.empty(len(points) * size, np.int32), np.empty(len(points) * size, np.float32)
    own_gaps = aligned_empty((size,), np.dtype(np.float32))
    _probe(points, frozen(centroids), _scratch(centroids), reach, own_gaps, counts, cells, gaps)
    return counts, cells[: counts.sum()], gaps[: counts.sum()]


def _scratch(centroids: Centroids) -> RoundedRows:
    width = 4 * centroids.centroids.shape[1]
    rounded = np.zeros((PRODUCT_ROWS, width), np.int8)
    return RoundedRows(
        rounded=rounded,
        quads=rounded.view(np.uint32),
        biases=np.zeros(PRODUCT_ROWS, np.int32),
        scales=np.zeros(PRODUCT_ROWS, np.float32),
        centred=np.zeros(width, np.float32),
        products=aligned_empty((PRODUCT_ROWS, len(centroids.offsets)), np.dtype(np.float32)),
    )
