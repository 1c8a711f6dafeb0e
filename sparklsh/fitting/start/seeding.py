"""Starting centres from a sample: greedy k-means++ within cells, then the cheapest merges.

Cells keep the work near rows * 128 distances at any k. They also cut through clusters, so a few
more centres than needed are drawn, and the surplus goes where Ward's criterion misses it least.
"""

import numpy as np

from sparklsh.arrays import (
    Array,
    group_means,
    order_by,
    runs,
    spans,
    squared_norms,
    with_ones,
)
from sparklsh.hashing.content import generator
from sparklsh.search.cells import Cells
from sparklsh.search.nearest import NearestSearch, product_nanoseconds
from sparklsh.search.ward import merge_down

_CENTRES_PER_CELL = 128  # smaller cells would cut more clusters, and larger ones cost more
_GROWTH = 0.4  # of the seeds in one round; their trial rows are drawn together
_MOST_SEEDS = 4  # times k, which bounds the time
_MOST_RESTARTS = 24  # then the cost is within 1% of the best of ten starts of scikit-learn
_STEPS_A_RESTART = 40  # about what Lloyd's algorithm needs on a small table
_MOST_STEPS = 100  # the loop does the rest
_SURPLUSES = (0.25, 1.0, 0.0)  # restarts differ in this, as no one value suits every table


class _Cell:
    """Greedy k-means++ on some of the rows, with trial rows drawn a round at a time."""

    def __init__(self, rows: Array, weights: Array, trials: int, rng: np.random.Generator) -> None:
        self.rows, self.trials, self.rng = rows, trials, rng
        self.weights = weights
        centred = (rows - rows.mean(axis=0)).astype(rows.dtype, copy=False)
        self._left = np.column_stack([with_ones(centred), squared_norms(centred)])
        self._right = np.vstack([-2 * centred.T, self._left[:, -1], self._left[:, -2]])
        self.chosen = [int(np.argmax(weights / rng.exponential(size=len(rows))))]
        self.gaps = squared_norms(rows - rows[self.chosen[0]])

    @property
    def cost(self) -> float:
        return float(self.weights @ self.gaps)

    def grow(self, count: int) -> None:
        free = len(self.rows) - len(self.chosen)
        count = min(count, free)
        if count < 1:
            return
        trials = min(self.trials, free // count)
        # An exponential race draws without replacement, so no row is ever chosen twice.
        speeds = self.weights * self.gaps / self.rng.exponential(size=len(self.rows))
        speeds[self.chosen] = -1
        drawn = np.sort(np.argpartition(-speeds, count * trials - 1)[: count * trials])
        drawn = self.rng.permutation(drawn).reshape(count, trials)
        weights = (self.weights / self.weights.mean()).astype(self.gaps.dtype)
        for span in spans(count, (1 << 20) // (trials * len(self.rows))):
            distances = (self._left[drawn[span].ravel()] @ self._right).reshape(
                -1, trials, len(weights)
            )
            for options, outcomes in zip(drawn[span], distances, strict=True):
                np.minimum(outcomes, self.gaps, out=outcomes)
                best = (outcomes @ weights).argmin()
                self.gaps = outcomes[best]
                self.chosen.append(options[best])
        self.gaps = np.maximum(self.gaps, 0)

    def centroids(self) -> tuple[Array, Array]:
        labels = NearestSearch(self.rows[self.chosen].astype(np.float64)).find(self.rows)
        labels[self.chosen] = np.arange(len(self.chosen))
        return group_means(self.rows, self.weights, labels, len(self.chosen))


def seed_centres(
    rows: Array, weights: Array, k: int, rng: np.random.Generator, surplus: float = 0.25
) -> Array:
    """(k, d) centres for at least k distinct rows."""
    target = int(k * (1 + surplus))
    if target >= len(rows):
        return merge_down(weights, rows.astype(np.float64), k, rng)[0]
    if target <= 2 * _CENTRES_PER_CELL:
        cells = [_Cell(rows, weights, 2 + int(np.log(k)), rng)]
    else:
        keys = Cells.train(rows, target // _CENTRES_PER_CELL, False, rng).homes(rows)
        order = order_by(keys)
        cells = [_Cell(rows[order[s]], weights[order[s]], 4, rng) for _, s in runs(keys[order])]
    while True:
        gain = _grow(cells, target, rng)
        masses, means = map(np.concatenate, zip(*(cell.centroids() for cell in cells), strict=True))
        centres, dearest = merge_down(masses, means, k, rng)
        target = int(target * (1 + _GROWTH))
        may_grow = len(cells) > 1 and surplus and target <= min(len(rows), _MOST_SEEDS * k)
        # If merging is far cheaper than the last seeds gained, cut clusters used up the surplus.
        if not (may_grow and gain > 2 * dearest):
            return centres


def _grow(cells: list[_Cell], target: int, rng: np.random.Generator) -> float:
    """Share new seeds out by cost. Returns what each saved in the last round."""
    gain = 0.0
    while (count := sum(len(cell.chosen) for cell in cells)) < target:
        costs = np.array([(c.cost + 1e-300) * (len(c.chosen) < len(c.rows)) for c in cells])
        adding = min(target - count, max(len(cells), int(_GROWTH * count)))
        edges = np.floor(np.cumsum(costs / costs.sum()) * adding + rng.random()).astype(int)
        for cell, quota in zip(cells, np.diff(edges.clip(max=adding), prepend=0), strict=True):
            cell.grow(quota)
        gain = (costs.sum() - sum(cell.cost for cell in cells)) / adding
    return gain


def recentred(rows: Array, weights: Array, centres: Array, labels: Array) -> Array:
    masses, means = group_means(rows, weights, labels, len(centres))
    return np.where(masses[:, None] > 0, means, centres)


def lloyd(rows: Array, weights: Array, centres: Array, steps: int) -> tuple[Array, Array]:
    """At most `steps` Lloyd updates on the driver: the centres, and each row's nearest."""
    labels = NearestSearch(centres).find(rows)
    for _ in range(steps):
        centres = recentred(rows, weights, centres, labels)
        labels, previous = NearestSearch(centres).find(rows), labels
        if np.array_equal(labels, previous):
            break
    return centres, labels


def best_centres(rows: Array, weights: Array, k: int, seed: int, budget_ns: float) -> Array:
    """Seeds; or the best of as many restarts, each with Lloyd's steps, as the budget allows."""
    dimension = rows.shape[1]
    row_ns = k * product_nanoseconds(dimension) + 2 * dimension + 50
    affordable = int(budget_ns / (len(rows) * row_ns + 2e5))
    if affordable < 4:
        return seed_centres(rows, weights, k, generator(seed, "seeding"))
    starts, results = min(_MOST_RESTARTS, max(1, affordable // _STEPS_A_RESTART)), []
    for start in range(starts):
        rng, surplus = generator(seed, "seeding", start), _SURPLUSES[start % len(_SURPLUSES)]
        seeds = seed_centres(rows, weights, k, rng, surplus)
        centres, labels = lloyd(rows, weights, seeds, min(_MOST_STEPS, affordable // starts))
        results.append((weights @ squared_norms(rows - centres[labels]), start, centres))
    return min(results)[2]
