"""Join weighted centres by Ward's criterion, without a k x k array."""

from typing import Any

import numpy as np

from sparklsh.arrays import Array, distinct_pairs, match_pairs, pair_distances, spans, squared_norms
from sparklsh.search.neighbours import neighbour_pairs

_FLOAT64_UP_TO = 4096  # more centres use float32, and may join near ties in the other order
_TILE_ROWS, _TILE_COLUMNS = 256, 2048  # their costs stay in cache
_CHEAP_SHARE = 8  # a round joins only the cheapest one in so many pairs, as any order would
_LIGHTEST = 1e-6  # the least weight, relative to the mean, so that an empty cluster has a place


def joining_costs(means: Array, masses: Array, first: Array, second: Array) -> Array:
    """Return how much the k-means cost would rise if each pair were one cluster."""
    harmonic = masses[first] * masses[second] / np.maximum(masses[first] + masses[second], 1e-300)
    return harmonic * pair_distances(means, first, second)


def _join(means: Array, masses: Array, kept: Array, gone: Array) -> None:
    masses[kept] += masses[gone]
    means[kept] += (means[gone] - means[kept]) * (masses[gone] / masses[kept])[:, None]


def merge_down(
    masses: Array, means: Array, k: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Join neighbours in linear time. Return the (k, d) means left, and the dearest join's cost."""
    dearest = 0.0
    masses, means = masses.copy(), means.copy()
    alive = np.ones(len(means), bool)
    first = second = np.empty(0, np.int64)
    while (excess := int(alive.sum()) - k) > 0:
        if len(first) < alive.sum():
            survivors = np.flatnonzero(alive)
            first, second = (survivors[s] for s in neighbour_pairs(means[alive], 2, rng))
        costs = joining_costs(means, masses, first, second)
        cheap = np.argsort(costs, kind="stable")[: min(excess, max(1, len(costs) // _CHEAP_SHARE))]
        chosen = cheap[match_pairs(first[cheap], second[cheap], costs[cheap])]
        dearest = max(dearest, float(costs[chosen].max()))
        kept, gone = first[chosen], second[chosen]
        _join(means, masses, kept, gone)
        alive[gone] = False
        successors = np.arange(len(means))
        successors[gone] = kept
        first, second = distinct_pairs(successors[first], successors[second])
    return means[alive], dearest


def ward_linkage(centres: Array, weights: Array) -> Array:
    """Return SciPy's (k - 1, 4) linkage matrix, with SciPy's heights if the weights are equal.

    Two clusters that are each other's nearest will be joined whatever else is joined first. So each
    round joins all such pairs, and searches again only for those that it disturbed.
    """
    k = len(centres)
    points = centres - centres.mean(axis=0)
    masses = np.maximum(weights / weights.mean(), _LIGHTEST)
    unit = float(np.abs(points).max()) or 1.0
    points /= unit
    nodes = np.arange(k)  # each live cluster's node in the tree
    nearest = np.full(k, -1)  # each one's cheapest partner; -1 if that must be searched for
    heights = np.zeros(2 * k - 1)
    children = np.empty((k - 1, 2), np.intp)
    made = 0
    while len(points) > 1:
        stale = np.flatnonzero(nearest < 0)
        nearest[stale] = _cheapest_partners(points, masses, stale)
        costs = 2 * joining_costs(points, masses, np.arange(len(points)), nearest)
        # The cheapest pair of all passes this test even where rounding or ties spoil the symmetry.
        mutual = np.flatnonzero(costs <= costs[nearest] * (1 + 1e-12))
        kept = mutual[match_pairs(mutual, nearest[mutual], costs[mutual])]
        gone = nearest[kept]
        new = slice(made, made + len(kept))
        children[new] = np.column_stack([nodes[kept], nodes[gone]])
        nodes[kept] = k + np.arange(new.start, new.stop)
        made = new.stop
        heights[nodes[kept]] = np.maximum(np.sqrt(costs[kept]), heights[children[new]].max(axis=1))
        _join(points, masses, kept, gone)
        everyone = np.arange(len(points))
        alive = ~np.isin(everyone, gone)
        changed = ~alive | np.isin(everyone, kept)
        renumbered = np.cumsum(alive) - 1
        nearest = np.where(changed | changed[nearest], -1, renumbered[nearest])[alive]
        points, masses, nodes = points[alive], masses[alive], nodes[alive]
    return _in_order(children, heights[k:] * unit)


def _cheapest_partners(points: Array, masses: Array, which: Array) -> Array:
    kind: Any = np.float64 if len(points) <= _FLOAT64_UP_TO else np.float32
    norms = squared_norms(points)
    ones = np.ones(len(points))
    inverses = (1 / masses).astype(kind)
    # [-2 x, |x|^2, 1] . [y, 1, |y|^2] = |x - y|^2
    right = np.empty((len(points), points.shape[1] + 2), kind)
    right[:, :-2], right[:, -2], right[:, -1] = points, ones, norms
    found, least = np.zeros(len(which), np.intp), np.full(len(which), np.inf)
    for span in spans(len(which), _TILE_ROWS):
        own = which[span]
        left = np.column_stack([-2 * points[own], norms[own], ones[own]]).astype(kind)
        for others in spans(len(points), _TILE_COLUMNS):
            costs = left @ right[others].T
            costs /= inverses[own, None] + inverses[others]
            inside = np.flatnonzero((own >= others.start) & (own < others.stop))
            costs[inside, own[inside] - others.start] = np.inf
            best = costs.argmin(axis=1)
            values = costs[np.arange(len(own)), best]
            found[span] = np.where(values < least[span], others.start + best, found[span])
            least[span] = np.minimum(values, least[span])
    return found


def _in_order(children: Array, heights: Array) -> Array:
    """Sort the joins by height and number them in that order, as SciPy expects."""
    k = len(children) + 1
    order = np.argsort(heights, kind="stable")
    numbers = np.append(np.arange(k), k + np.argsort(order))
    children = np.sort(numbers[children[order]], axis=1)
    counts = [1] * k
    for first, second in children.tolist():
        counts.append(counts[first] + counts[second])
    return np.column_stack([children, heights[order], counts[k:]]).astype(np.float64)
