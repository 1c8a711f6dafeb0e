"""Choose centres on the driver, by greedy k-means++ and the best of some restarts."""

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array, group_means, spans, squared_norms
from sparklsh.search.hashing.content import generator
from sparklsh.search.nearest import NearestSearch, nearest
from sparklsh.search.ward import merge_down

_GROWTH = 0.25  # A round adds this share of the seeds so far, which are all drawn at once.
_MOST_RESTARTS = 24  # With this many, the cost is within 1% of scikit-learn's best of ten.
_STEPS_A_RESTART = 40  # Lloyd's algorithm needs about this many steps on a small table.
_MOST_STEPS = 100  # A restart stops after this many steps, and the loop does the rest.
_TILE_SCORES = 1 << 22  # At most this many distances from trial seeds to rows are held at once.
# Restarts take turns to draw these shares of k as extra seeds. With only the first, some small
# tables end 1% dearer.
_SURPLUSES = (0.5, 1.0, 0.0)


class _Seeds:
    """Holds the rows that k-means++ has chosen so far."""

    def __init__(self, rows: Array, weights: Array, rng: np.random.Generator) -> None:
        self.rows, self.weights, self.rng = rows, weights, rng
        self.chosen = [int(np.argmax(weights / rng.exponential(size=len(rows))))]
        self.labels = np.zeros(len(rows), np.intp)  # (n,) each row's nearest seed
        self.costs = squared_norms(rows - rows[self.chosen[0]])  # (n,) its squared distance to that

    def draw(self, count: int) -> Array:
        """Draw the numbers of so many different rows, with chances of weight times cost."""
        # The largest values of chance / Exp(1) are a weighted sample without replacement.
        keys = self.weights * self.costs / self.rng.exponential(size=len(self.rows))
        keys[self.chosen] = -1
        return self.rng.permutation(np.sort(np.argpartition(-keys, count - 1)[:count]))

    def add(self, seeds: Array) -> None:
        labels, distances = nearest(self.rows, self.rows[seeds])
        labels[seeds] = np.arange(len(seeds))
        is_nearer = distances < self.costs
        is_nearer[seeds] = True
        self.labels[is_nearer] = len(self.chosen) + labels[is_nearer]
        self.costs[is_nearer] = distances[is_nearer]
        self.chosen += seeds.tolist()

    def best_of(self, trials: Array) -> Array:
        """Pick from each line of (m, t) row numbers, in turn, the one that lowers the cost most."""
        row_costs = self.costs
        weights = (self.weights / self.weights.mean()).astype(row_costs.dtype)
        lengths = squared_norms(self.rows)
        best = []
        for span in spans(len(trials), _TILE_SCORES // (trials.shape[1] * len(self.rows))):
            tried = trials[span].ravel()
            distances = -2 * self.rows[tried] @ self.rows.T  # |x - y|² = -2 x·y + |x|² + |y|²
            distances += lengths
            distances += lengths[tried, None]
            by_line = distances.reshape(*trials[span].shape, -1)
            for line, new_costs in zip(trials[span], by_line, strict=True):
                np.minimum(new_costs, row_costs, out=new_costs)  # (t, n)
                winner = (new_costs @ weights).argmin()
                row_costs = new_costs[winner]
                best.append(line[winner])
        return np.array(best)


def _trial_nanoseconds(rows: Array, k: int) -> float:
    return len(rows) * k * (costs.product(rows.shape[1]) + costs.EXPONENTIAL)


def _trials(rows: Array, k: int, budget_ns: float) -> int:
    """Return how many rows to try for each seed: scikit-learn's 2 + log k, if time allows."""
    return int(np.clip(budget_ns / _trial_nanoseconds(rows, k), 1, 2 + np.log(k)))


def seed_centres(
    rows: Array,
    weights: Array,
    k: int,
    rng: np.random.Generator,
    budget_ns: float = costs.SEEDING,
    surplus: float = _SURPLUSES[0],
) -> Array:
    """Return (k, d) centres for (n, d) distinct rows, where n is at least k.

    More seeds are drawn than are needed, and Ward's criterion merges their clusters down to k.
    """
    most_trials = _trials(rows, k, budget_ns)
    wanted = min(len(rows), int(k * (1 + surplus)))
    seeds = _Seeds(rows, weights, rng)
    while (have := len(seeds.chosen)) < wanted:
        count = min(wanted - have, max(1, int(_GROWTH * have)))
        trials = min(most_trials, (len(rows) - have) // count)
        drawn = seeds.draw(count * trials)
        if trials > 1:
            drawn = seeds.best_of(drawn.reshape(count, trials))
        seeds.add(drawn)
    masses, means = group_means(rows, weights, seeds.labels, wanted)
    return merge_down(masses, means, k, rng)[0]


def lloyd(rows: Array, weights: Array, centres: Array, steps: int) -> tuple[Array, Array]:
    """Run Lloyd's algorithm for at most so many steps. Returns (k, d) centres and (n,) labels."""
    labels = NearestSearch(centres).find(rows)
    for _ in range(steps):
        masses, means = group_means(rows, weights, labels, len(centres))
        centres = np.where(masses[:, None] > 0, means, centres)
        previous = labels
        labels = NearestSearch(centres).find(rows)
        if np.array_equal(labels, previous):
            break
    return centres, labels


def best_centres(rows: Array, weights: Array, k: int, seed: int, budget_ns: float) -> Array:
    """Return the best (k, d) centres of as many runs of k-means as the budget allows."""
    dimension = rows.shape[1]
    row_ns = k * costs.product(dimension) + costs.SORTED_VALUE * dimension
    step_ns = len(rows) * row_ns + costs.CALL
    affordable_steps = int(budget_ns / step_ns)
    seeding_budget = max(costs.SEEDING, budget_ns)
    if affordable_steps < 4:  # too few to be worth making here
        return seed_centres(rows, weights, k, generator(seed, "seeding"), seeding_budget)

    seeding_ns = _trials(rows, k, seeding_budget) * _trial_nanoseconds(rows, k)
    runs = int(np.clip(budget_ns / (seeding_ns + _STEPS_A_RESTART * step_ns), 1, _MOST_RESTARTS))
    steps = min(_MOST_STEPS, affordable_steps // runs)
    results = []
    for run in range(runs):
        rng = generator(seed, "seeding", run)
        surplus = _SURPLUSES[run % len(_SURPLUSES)]
        seeds = seed_centres(rows, weights, k, rng, seeding_budget, surplus)
        centres, labels = lloyd(rows, weights, seeds, steps)
        cost = weights @ squared_norms(rows - centres[labels])
        results.append((cost, run, centres))
    return min(results)[2]
