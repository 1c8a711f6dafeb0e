"""The communities of a border graph, at the level that describes a random walk on it most briefly.

That is Rosvall and Bergstrom's map equation. A longer walk favours broader communities.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import entr

from sparklsh.arrays import Array
from sparklsh.errors import InputError

_RESOLUTIONS = 2 ** np.arange(-4, 7, 0.25)
_LINKS_A_STRIDE = 250_000  # a graph of several times as many tries only every so many resolutions
_LONGEST_WALK = 16
_ONE_STEP_K = 50  # at this many communities the walk takes one step, and at a quarter of it, two
_SHORTEST_WALK = 0.7
_FEW_COLUMNS, _MOST_STRETCH = 11, 1.4  # in few columns borders are short, so walks must be longer
_STRIDE = 1.2
_FADED = 0.5  # of the shortest walk's saving
_PLATEAU, _PLATEAU_K = (1.7, 4), 0.7  # times the walk; of the communities
_SMALL, _CLOSED = 0.007, 0.6  # of all steps; of the steps that start in it
_ALPHA_POWER = 0.1
_PAST_THE_BEST = 1.5  # times the communities that the shortest walk prefers; finer is not tried
_WALK_COLUMNS = 256


@dataclass(frozen=True, eq=False)
class Level:
    labels: Array  # (m,) each node's community
    visits: Array  # (k,) the share of its time that a walk spends in each
    exits: Array  # (steps + 1, k) and the share of walks that start there and end elsewhere

    @classmethod
    def of(cls, links: sparse.csr_matrix, labels: Array) -> "Level":
        labels = np.unique(labels, return_inverse=True)[1]
        degrees, k = np.asarray(links.sum(axis=1)).ravel(), labels.max() + 1
        walk = sparse.diags(1 / np.where(degrees > 0, degrees, 1)) @ links
        shares, steps = (
            degrees / degrees.sum(),
            int(min(_LONGEST_WALK, 2 + 5 * _ONE_STEP_K**0.5 / k**0.5)),
        )
        visits, nodes = np.bincount(labels, shares, k), np.arange(len(labels))
        # Many communities share columns, with random signs so that their walks cancel on average.
        columns, signs = labels % _WALK_COLUMNS, np.random.default_rng(0).choice([-1, 1], k)[labels]
        inside, exits = np.zeros((len(labels), min(k, _WALK_COLUMNS))), [0 * visits]
        inside[nodes, columns] = signs
        for _ in range(steps):
            inside = walk @ inside
            staying = np.bincount(labels, shares * signs * inside[nodes, columns], k)
            exits.append(np.maximum(visits - staying, 0))
        return cls(labels, visits, np.array(exits))

    @property
    def k(self) -> int:
        return len(self.visits)

    def saving(self, steps: float) -> float:
        """Nats a step by which it shortens the walk's description; steps may be fractional."""
        steps = min(steps, len(self.exits) - 1 - 1e-9)
        low, part = int(steps), steps % 1
        exits = (1 - part) * self.exits[low] + part * self.exits[low + 1]
        return float(entr(exits.sum()) - 2 * entr(exits).sum() + entr(exits + self.visits).sum())


@dataclass(frozen=True)
class Walk:
    alpha: float
    dimension: int

    def steps(self, k: float) -> float:
        """Among few clusters each is broad, and a short walk would tell its parts apart."""
        stretch = min(_MOST_STRETCH, 1 + (_FEW_COLUMNS / self.dimension) ** 2)
        return max(_SHORTEST_WALK, (_ONE_STEP_K / k) ** 0.5) * stretch / self.alpha**_ALPHA_POWER


def _levels(links: sparse.csr_matrix, seed: int, walk: Walk) -> list[Level]:
    """Leiden's communities from coarse to fine."""
    try:
        from sknetwork.clustering import Leiden  # only the driver needs it
    except ImportError:
        raise InputError(
            "inferring k needs scikit-network on the driver; install it, or set k"
        ) from None
    found, shortest = [Level.of(links, np.zeros(links.shape[0], int))], walk.steps(np.inf)
    for place, resolution in enumerate(_RESOLUTIONS[:: 1 + links.nnz // _LINKS_A_STRIDE]):
        leiden = Leiden(
            resolution, "newman", shuffle_nodes=True, random_state=(seed + place) % 2**31
        )
        found.append(Level.of(links, leiden.fit_predict(links / links.data.mean())))
        best = max(found, key=lambda level: level.saving(shortest))
        if resolution > 2 and found[-1].k > _PAST_THE_BEST * best.k:
            break
    return found


def communities(links: sparse.csr_matrix, seed: int, walk: Walk, surely_some: bool) -> Level:
    """The finest level that is best at the walk length which its own number of communities sets.

    Any level fades under a long enough walk. If there are `surely_some`, the walk stops before.
    """
    found, steps = _levels(links, seed, walk), walk.steps(np.inf)

    def best_at(length: float) -> Level:
        return max(found, key=lambda level: level.saving(length))

    best = finest = best_at(steps)
    least = _FADED * finest.saving(steps) if surely_some else -np.inf
    while (wanted := min(_LONGEST_WALK, walk.steps(best.k))) > steps:
        steps = min(wanted, _STRIDE * steps)
        if (level := best_at(steps)).saving(steps) < least:
            break
        best = level
    # A slightly coarser level that stays best for much longer walks is the natural one.
    longer, longest = (best_at(times * steps) for times in _PLATEAU)
    if longer.k == longest.k >= _PLATEAU_K * best.k:
        best = longer
    # A long walk leaves any small community, so those that a short one finds closed are kept.
    small = (finest.visits < _SMALL) & (finest.exits[1] < _CLOSED * finest.visits)
    kept = small[finest.labels] & surely_some
    return Level.of(links, np.where(kept, best.k + finest.labels, best.labels))
