"""These kernels do a mixture's work on (row, component) pairs, which come sorted by component."""

import numpy as np
from numba import types

from sparklsh.arrays import Array
from sparklsh.search.kernels import lanes
from sparklsh.search.kernels.jit import compiled, filled, given, inlined
from sparklsh.search.kernels.lanes import WIDTH, load, splat, unsigned

# Every kernel here starts with (n, d) rows, each pair's component and row, and (k, d) means.
_PAIRS = (
    given(types.float32, 2),
    given(types.intp, 1),
    given(types.intp, 1),
    given(types.float32, 2),
)
_SCRATCH = filled(types.float32, 1)


@compiled(*_PAIRS, given(types.float32, 2), filled(types.float32, 1))
def diagonal(
    rows: Array, members: Array, picks: Array, means: Array, variances: Array, halves: Array
) -> None:
    """Fill `halves` with half of each pair's squared Mahalanobis distance."""
    width = means.shape[1]
    whole = width - width % WIDTH
    for pair in range(len(members)):
        member = members[pair]
        row = picks[pair]
        sums = splat(0.0)
        for column in range(0, whole, WIDTH):
            gaps = load(rows, row * rows.shape[1] + column) - load(means, member * width + column)
            sums = sums + gaps * gaps / load(variances, member * width + column)
        total = lanes.total(sums)
        for column in range(whole, width):
            gap = rows[row, column] - means[member, column]
            total += gap * gap / variances[member, column]
        halves[pair] = 0.5 * total


@compiled(*_PAIRS, given(types.float64, 1), filled(types.float64, 2))
def add_squares(
    rows: Array, members: Array, picks: Array, means: Array, weights: Array, table: Array
) -> None:
    """Add to a table of `Statistics`. If it has one column of squares, that gets their mean."""
    width = unsigned(rows.shape[1])
    first_sum = unsigned(1)
    first_square = first_sum + width
    by_column = table.shape[1] > 2 + rows.shape[1]
    for pair in range(len(members)):
        member = unsigned(members[pair])
        row = unsigned(picks[pair])
        weight = weights[pair]
        table[member, 0] += weight
        for column in range(width):
            table[member, first_sum + column] += weight * (
                rows[row, column] - means[member, column]
            )
        if by_column:
            for column in range(width):
                gap = np.float64(rows[row, column] - means[member, column])
                table[member, first_square + column] += weight * gap * gap
        else:
            squares = 0.0
            for column in range(width):
                squares += np.float64(rows[row, column] - means[member, column]) ** 2
            table[member, first_square] += weight * squares / width


@inlined
def _project(
    rows: Array, row: int, means: Array, covariances: Array, member: int, gaps: Array, along: Array
) -> float:
    """Fill in a row's `gaps` from a mean, and their parts `along` its directions. Return |gaps|^2.

    `gaps` is padded with zeros, so a load may run on into the next row of `covariances`.
    """
    width = means.shape[1]
    rank = covariances.shape[1] - 1
    for column in range(unsigned(width)):
        gaps[column] = rows[unsigned(row), column] - means[unsigned(member), column]
    start = member * (rank + 1) * width
    # Four directions share each load of the gaps. Past the rank, the last one is taken again.
    for first in range(0, rank, 4):
        at_a = start + first * width
        at_b = start + min(first + 1, rank - 1) * width
        at_c = start + min(first + 2, rank - 1) * width
        at_d = start + min(first + 3, rank - 1) * width
        a = b = c = d = splat(0.0)
        for column in range(0, width, WIDTH):
            mine = load(gaps, column)
            a = a + mine * load(covariances, at_a + column)
            b = b + mine * load(covariances, at_b + column)
            c = c + mine * load(covariances, at_c + column)
            d = d + mine * load(covariances, at_d + column)
        for place, sums in enumerate((a, b, c, d)):
            along[unsigned(first + place)] = lanes.total(sums)
    squares = splat(0.0)
    for column in range(0, width, WIDTH):
        squares = squares + load(gaps, column) * load(gaps, column)
    return lanes.total(squares)


@compiled(*_PAIRS, given(types.float32, 3), filled(types.float32, 1), _SCRATCH, _SCRATCH)
def _low_rank(
    rows: Array,
    members: Array,
    picks: Array,
    means: Array,
    covariances: Array,
    halves: Array,
    gaps: Array,
    along: Array,
) -> None:
    rank = covariances.shape[1] - 1
    for pair in range(len(members)):
        member = members[pair]
        across = _project(rows, picks[pair], means, covariances, member, gaps, along)
        within = np.float32(0)
        for place in range(unsigned(rank)):
            square = along[place] * along[place]
            across -= square
            within += square / covariances[unsigned(member), unsigned(rank), place]
        halves[pair] = 0.5 * (within + across / covariances[member, rank, rank])


@compiled(
    *_PAIRS,
    *(given(types.float32, 3), given(types.float64, 1), filled(types.float64, 2)),
    *(_SCRATCH, _SCRATCH),
)
def _add_sketches(
    rows: Array,
    members: Array,
    picks: Array,
    means: Array,
    covariances: Array,
    weights: Array,
    table: Array,
    gaps: Array,
    along: Array,
) -> None:
    width = means.shape[1]
    rank = covariances.shape[1] - 1
    for pair in range(len(members)):
        member = members[pair]
        squared = _project(rows, picks[pair], means, covariances, member, gaps, along)
        table[member, 0] += weights[pair]
        table[member, 1 + (rank + 1) * width] += weights[pair] * squared
        for line in range(rank + 1):
            factor = weights[pair] * (along[line - 1] if line else 1.0)
            first = unsigned(1 + line * width)
            for column in range(unsigned(width)):
                table[unsigned(member), first + column] += factor * gaps[column]


def _scratch(covariances: Array) -> tuple[Array, Array]:
    gaps = np.zeros(covariances.shape[2] + WIDTH, np.float32)
    along = np.empty(covariances.shape[1] + 3, np.float32)
    return gaps, along


def low_rank(
    rows: Array, members: Array, picks: Array, means: Array, covariances: Array, halves: Array
) -> None:
    """Fill `halves` with half of each pair's squared Mahalanobis distance."""
    _low_rank(rows, members, picks, means, covariances, halves, *_scratch(covariances))


def add_sketches(
    rows: Array,
    members: Array,
    picks: Array,
    means: Array,
    covariances: Array,
    weights: Array,
    table: Array,
) -> None:
    """Add the weighted pairs to a table of `SketchStatistics`."""
    _add_sketches(rows, members, picks, means, covariances, weights, table, *_scratch(covariances))
