"""Find which points lie near each other, with no array of all pairs."""

import numpy as np

from sparklsh.arrays import Array, distinct_pairs, order_by, runs
from sparklsh.search.cells import Cells
from sparklsh.search.nearest import NearestSearch, lowest_scores

_EXACT_NEIGHBOURS_UP_TO = 2048  # among so few points, cells would save nothing
_PROBES = 4  # how many cells each point probes
_JUDGED_POINTS = 2048  # this many are enough to show how crowded the cells are
# Cells by direction part more near pairs, so they must be this many times less crowded.
_LESS_CROWDED = 2


def widest_coordinate(points: Array) -> Array:
    """Return the (n,) coordinates of the points along about their principal axis, in any unit."""
    centred = points - points.mean(axis=0)
    along = centred @ centred[0]
    for _ in range(3):
        along = centred @ (along / (np.abs(along).max() or 1) @ centred)
    return along


def locality_order(points: Array) -> Array:
    """Order the points so that runs lie together, by halving along the widest direction."""
    if len(points) <= 2:
        return np.arange(len(points))
    halves = np.array_split(np.argsort(widest_coordinate(points), kind="stable"), 2)
    return np.concatenate([half[locality_order(points[half])] for half in halves])


def neighbour_pairs(
    points: Array, count: int, rng: np.random.Generator, *, only_twins: bool = False
) -> tuple[Array, Array]:
    """Return pairs that link each of (n, d) points to about `count` of its nearest others.

    With `only_twins` it is quicker, but may miss any pair that is not unusually close.
    """
    everyone = np.arange(len(points))
    if len(points) <= _EXACT_NEIGHBOURS_UP_TO:
        cells = [(everyone, everyone)]
    else:
        cells = _cells(points, only_twins, rng)
    first, second = [], []
    for residents, others in cells:
        closest = others[_closest(points[residents], points[others], count + 1)]
        first.append(np.repeat(residents, closest.shape[1]))
        second.append(closest.ravel())
    return distinct_pairs(np.concatenate(first), np.concatenate(second))


def _cells(points: Array, only_twins: bool, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """Return, for each cell, the points whose best cell it is, and all the points that probe it."""
    count = int(2 * len(points) ** 0.5)
    if only_twins:
        centroids = _untrained_centroids(points, count, rng)
    else:
        centroids = Cells.train(points, count, False, rng).places
    probes = _closest(points, centroids, _PROBES)
    order = order_by(probes.ravel())
    visitors, ranks = np.divmod(order, probes.shape[1])
    return [
        (visitors[run][ranks[run] == 0], visitors[run]) for _, run in runs(probes.ravel()[order])
    ]


def _untrained_centroids(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Take random points, or their directions if that crowds the cells much less."""
    seeds = points[rng.permutation(len(points))[:count]]

    def crowding(centroids: Array) -> float:
        homes = _closest(points[:: len(points) // _JUDGED_POINTS], centroids, 1)
        return np.square(np.bincount(homes[:, 0])).sum()

    by_direction = Cells(np.median(seeds, axis=0), seeds, True).around(seeds).places
    is_better = _LESS_CROWDED * crowding(by_direction) < crowding(seeds)
    return by_direction if is_better else seeds


def _closest(points: Array, others: Array, count: int) -> Array:
    """Return (n, count) positions in `others`, nearest first."""
    table = NearestSearch(others).table(points.dtype)
    return lowest_scores(points, table, min(count, len(others)))[0]
