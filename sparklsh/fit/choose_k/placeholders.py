"""Keeps gaps that were filled with a column's median from passing for clusters.

Such rows share one value exactly, away from the rest of their cluster. So while k is chosen, each
of those cells takes the value of the most similar row that has a real one. Later, a group of rows
counts as far from the clusters only by the columns in which it does not lie on the median.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.model.rows.blocks import Block
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch

_NEAR_VALUES = 4  # On each side, so many values show how often a real one repeats.
_HEAPED = 3  # A placeholder has more than this many times the rows of any of those.
_MOST_GAPS = 0.25  # A value with a larger share of the rows may well be a cluster's own.
_RANKED_ROWS = 8192  # The median of so many rows is within about 1% of the table's, by rank.
_OUTER = 0.475  # So this share of them, at either end, does not hold the table's.
_DONORS = 4096  # Among so many rows, a row finds one of its own cluster.
_SMALL = 0.05  # The rows that have a gap in one column make up less of a table than this.
_SLACK = 0.05  # A few real rows may move a group's mean off the median by this share of the scale.


def heaped_medians(rows: Array) -> Array:
    """Say which cells of (n, d) rows hold their column's median, far more often than is natural."""
    is_filled = np.zeros(rows.shape, bool)
    for column, is_median in _repeated_medians(rows):
        values, counts = np.unique(rows[:, column], return_counts=True)
        place = np.searchsorted(values, rows[is_median.argmax(), column])
        near = np.delete(counts, place)[max(0, place - _NEAR_VALUES) : place + _NEAR_VALUES]
        # The 1 allows for chance: among rounded values that occur once, a few occur four times.
        if len(near) == 2 * _NEAR_VALUES and counts[place] > _HEAPED * (near.max() + 1):
            is_filled[:, column] = is_median
    return is_filled


def gathered_medians(rows: Array, labels: Array) -> Array:
    """Say which cells hold their column's median, as most rows of their small cluster do.

    In a count the median is common anyway, so gaps show only by the clusters that they make.
    """
    is_filled = np.zeros(rows.shape, bool)
    sizes = np.bincount(labels)
    for column, is_median in _repeated_medians(rows):
        copies = np.bincount(labels, is_median)
        is_gathered = (copies > 1) & (2 * copies > sizes) & (sizes < _SMALL * len(rows))
        is_filled[:, column] = is_median & is_gathered[labels]
    return is_filled


def _repeated_medians(rows: Array) -> Iterator[tuple[int, Array]]:
    """Yield each column that may have filled gaps, and which of the rows hold its median."""
    # The table's median is only near the sample's, but it is the commonest value there.
    ordered = np.sort(rows[:_RANKED_ROWS], axis=0)
    outer = int(_OUTER * len(ordered))
    middles = ordered[outer : len(ordered) - outer].T
    counted = (np.unique(middle, return_counts=True) for middle in middles)
    is_median = rows == np.array([values[counts.argmax()] for values, counts in counted])
    copies = is_median.sum(axis=0)
    for column in np.flatnonzero((copies > _HEAPED) & (copies < _MOST_GAPS * len(rows))):
        if len(np.unique(rows[:, column])) > 2 * _NEAR_VALUES:  # fewer may be codes
            yield int(column), is_median[:, column]


def without_placeholders(sample: Block, is_filled: Array) -> Block:
    """Give each of the (n, d) marked cells the value of the row that is nearest in the others."""
    if not is_filled.any() or sample.rows.shape[1] == 1:
        return sample
    rows = sample.rows.copy()
    for column in np.flatnonzero(is_filled.any(axis=0)):
        donors = rows[~is_filled[:, column]][:_DONORS]
        search = NearestSearch(np.delete(donors, column, axis=1))
        takers = np.flatnonzero(is_filled[:, column])
        rows[takers, column] = donors[search.find(np.delete(rows[takers], column, axis=1)), column]
    return replace(sample, rows=rows)


def without_medians(training: Training, points: Array, centres: Array) -> Array:
    """Give each of (g, d) points its nearest centre's value wherever it may hold a placeholder."""
    space = training.space
    sample, points, centres = (
        (space.inverse_transform(each) - space.origin) / space.scale
        for each in (training.sample.rows[:_RANKED_ROWS], points, centres)
    )
    low, high = np.quantile(sample, [_OUTER, 1 - _OUTER], axis=0)
    is_real = (points < low - _SLACK) | (points > high + _SLACK)
    # These are squared distances in the real columns, less each point's own part.
    distances = is_real @ centres.T**2 - 2 * (is_real * points) @ centres.T
    points = np.where(is_real, points, centres[distances.argmin(axis=1)])
    return space.transform(points * space.scale + space.origin)
