"""Which points lie near each other, with no array of all pairs."""

import numpy as np

from sparklsh.arrays import Array, distinct_pairs, order_by, runs
from sparklsh.search.cells import Cells
from sparklsh.search.nearest import NearestSearch, lowest_scores

_EXACT_NEIGHBOURS_UP_TO = 2048  # points, among which cells would save nothing
_JUDGED_POINTS = 2048  # show how crowded the cells are
_LESS_CROWDED = 2  # times; otherwise near points are more often together in cells by distance


def widest_coordinate(points: Array) -> Array:
    """(n,) where each point lies along about their principal axis, in any unit."""
    centred = points - points.mean(axis=0)
    along = centred @ centred[0]
    for _ in range(3):
        along = centred @ (along / (np.abs(along).max() or 1) @ centred)
    return along


def locality_order(points: Array) -> Array:
    """An order in which runs of points are close together: halve along the widest direction."""
    if len(points) <= 2:
        return np.arange(len(points))
    halves = np.array_split(np.argsort(widest_coordinate(points), kind="stable"), 2)
    return np.concatenate([half[locality_order(points[half])] for half in halves])


def neighbour_pairs(
    points: Array, count: int, rng: np.random.Generator, *, only_twins: bool = False
) -> tuple[Array, Array]:
    """Pairs that link each point to about `count` of its nearest others, with no k x k array.

    With `only_twins` it is quicker, but may miss any pair that is not unusually close.
    """
    everyone = np.arange(len(points))
    if len(points) <= _EXACT_NEIGHBOURS_UP_TO:
        cells = [(everyone, everyone)]
    else:
        count_of_cells = int(2 * len(points) ** 0.5)
        if only_twins:
            anchors = _even_anchors(points, count_of_cells, rng)
        else:
            anchors = Cells.train(points, count_of_cells, False, rng).places
        probes = _closest(points, anchors, 4)
        listed = order_by(probes.ravel())
        visitors = (listed // probes.shape[1], listed % probes.shape[1] == 0)
        cells = [
            (visitors[0][span][visitors[1][span]], visitors[0][span])
            for _, span in runs(probes.ravel()[listed])
        ]
    first, second = [], []
    for residents, others in cells:
        closest = others[_closest(points[residents], points[others], count + 1)]
        first.append(np.repeat(residents, closest.shape[1]))
        second.append(closest.ravel())
    return distinct_pairs(np.concatenate(first), np.concatenate(second))


def _even_anchors(points: Array, count: int, rng: np.random.Generator) -> Array:
    """At random points; or in their directions, if that crowds the cells much less."""
    seeds = points[rng.permutation(len(points))[:count]]

    def crowding(anchors: Array) -> float:
        homes = _closest(points[:: len(points) // _JUDGED_POINTS], anchors, 1)
        return np.square(np.bincount(homes[:, 0])).sum()

    by_direction = Cells(np.median(seeds, axis=0), seeds, True).around(seeds).places
    is_better = _LESS_CROWDED * crowding(by_direction) < crowding(seeds)
    return by_direction if is_better else seeds


def _closest(points: Array, others: Array, count: int) -> Array:
    """(n, count) positions in `others`, nearest first."""
    table = NearestSearch(others).table(points.dtype)
    return lowest_scores(points, table, min(count, len(others)))[0]
