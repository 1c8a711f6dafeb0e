"""Starting centres from the driver's sample: k-means++, and the best of some restarts."""

import numpy as np

from sparklsh import costs
from sparklsh.arrays import (
    Array,
    group_means,
    spans,
    squared_norms,
)
from sparklsh.search.hashing.content import generator
from sparklsh.search.nearest import NearestSearch, nearest
from sparklsh.search.ward import merge_down

_GROWTH = 0.25  # of the seeds in one round, which are drawn together
_MOST_RESTARTS = 24  # then the cost is within 1% of the best of ten starts of scikit-learn
_STEPS_A_RESTART = 40  # about what Lloyd's algorithm needs on a small table
_MOST_STEPS = 100  # the loop does the rest
_TILE_SCORES = 1 << 22  # of trial rows against all rows
_SURPLUSES = (0.5, 1.0, 0.0)  # of k; restarts differ in this, as no one value suits every table


class _Seeds:
    """Rows chosen by k-means++, a round at a time."""

    def __init__(self, rows: Array, weights: Array, rng: np.random.Generator) -> None:
        self.rows, self.weights, self.rng = rows, weights, rng
        self.chosen = [int(np.argmax(weights / rng.exponential(size=len(rows))))]
        self.gaps = squared_norms(rows - rows[self.chosen[0]])
        self.homes = np.zeros(len(rows), np.intp)  # each row's nearest seed

    def draw(self, count: int) -> Array:
        """Rows in random order, by their squared distances. In a race, none can win twice."""
        speeds = self.weights * self.gaps / self.rng.exponential(size=len(self.rows))
        speeds[self.chosen] = -1
        return self.rng.permutation(np.sort(np.argpartition(-speeds, count - 1)[:count]))

    def add(self, seeds: Array) -> None:
        labels, gaps = nearest(self.rows, self.rows[seeds])
        labels[seeds] = np.arange(len(seeds))
        is_nearer = gaps < self.gaps
        is_nearer[seeds] = True
        self.homes[is_nearer] = len(self.chosen) + labels[is_nearer]
        self.gaps[is_nearer] = gaps[is_nearer]
        self.chosen += seeds.tolist()

    def best_of(self, trials: Array) -> Array:
        """From each line of trial rows, the one that lowers the cost most after those before it."""
        gaps, best = self.gaps, []
        weights = (self.weights / self.weights.mean()).astype(gaps.dtype)
        lengths = squared_norms(self.rows)
        for span in spans(len(trials), _TILE_SCORES // (trials.shape[1] * len(gaps))):
            distances = -2 * self.rows[trials[span].ravel()] @ self.rows.T
            distances += lengths
            distances += lengths[trials[span].ravel(), None]
            for options, outcomes in zip(
                trials[span], np.split(distances, len(trials[span])), strict=True
            ):
                np.minimum(outcomes, gaps, out=outcomes)
                place = (outcomes @ weights).argmin()
                gaps = outcomes[place]
                best.append(options[place])
        return np.array(best)


def _trial_nanoseconds(rows: Array, k: int) -> float:
    return len(rows) * k * (costs.product(rows.shape[1]) + costs.EXPONENTIAL)


def _trials(rows: Array, k: int, budget_ns: float) -> int:
    return int(np.clip(budget_ns / _trial_nanoseconds(rows, k), 1, 2 + np.log(k)))


def seed_centres(
    rows: Array,
    weights: Array,
    k: int,
    rng: np.random.Generator,
    budget_ns: float = costs.SEEDING,
    surplus: float = _SURPLUSES[0],
) -> Array:
    """(k, d) centres for at least k distinct rows.

    Each seed is the best of as many trials as can be afforded. More seeds are drawn than needed,
    and Ward's criterion joins the closest.
    """
    trials, wanted = _trials(rows, k, budget_ns), min(len(rows), int(k * (1 + surplus)))
    seeds = _Seeds(rows, weights, rng)
    while (lacking := wanted - len(seeds.chosen)) > 0:
        count = min(lacking, max(1, int(_GROWTH * len(seeds.chosen))))
        each = min(trials, (len(rows) - len(seeds.chosen)) // count)
        drawn = seeds.draw(count * each)
        seeds.add(seeds.best_of(drawn.reshape(count, each)) if each > 1 else drawn)
    return merge_down(*group_means(rows, weights, seeds.homes, wanted), k, rng)[0]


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
    one_step = (
        len(rows) * (k * costs.product(dimension) + costs.SORTED_VALUE * dimension) + costs.CALL
    )
    affordable = int(budget_ns / one_step)
    for_trials = max(costs.SEEDING, budget_ns)
    if affordable < 4:
        return seed_centres(rows, weights, k, generator(seed, "seeding"), for_trials)
    seeding = _trials(rows, k, for_trials) * _trial_nanoseconds(rows, k)
    one_start = _STEPS_A_RESTART * one_step + seeding
    starts, results = int(np.clip(budget_ns / one_start, 1, _MOST_RESTARTS)), []
    for start in range(starts):
        rng, surplus = generator(seed, "seeding", start), _SURPLUSES[start % len(_SURPLUSES)]
        seeds = seed_centres(rows, weights, k, rng, for_trials, surplus)
        centres, labels = lloyd(rows, weights, seeds, min(_MOST_STEPS, affordable // starts))
        results.append((weights @ squared_norms(rows - centres[labels]), start, centres))
    return min(results)[2]
