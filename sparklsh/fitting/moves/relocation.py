"""Moving k-means centres that earn little into the clusters that cost the most.

Without its centre, a row would go to its second nearest. The sum of those margins over a cluster
is what its centre earns.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.components.statistics import centre_sums
from sparklsh.fitting.assign.passes import Probe
from sparklsh.fitting.moves.update import halve
from sparklsh.fitting.rows.blocks import Block
from sparklsh.fitting.rows.tallies import Tally
from sparklsh.samplers.base import Assignment
from sparklsh.search.nearest import NearestSearch

_LITTLE = 0.3  # of the median earning
_FAR = 5  # typical costs of a row: with such margins a cluster stays, however small it is
_SEPARATED = 2.5  # standard deviations of its margins by which a typical cluster stands apart
_MOST_MOVED = 0.2  # of the centres
_NEIGHBOURS = 1.0  # two weak centres are neighbours within this many times their mean margin


@dataclass(frozen=True)
class MarginProbe(Probe):
    """By cluster: weight, and the weighted sums of margins, of their squares, and of costs."""

    widest: float  # stands for the margin of a row whose runner-up was not found
    ranks = 2

    @classmethod
    def around(cls, components: Components) -> "MarginProbe":
        return cls(2 * _FAR * components.typical_cost)

    def result_bytes(self, components: Components) -> int:
        return 40 * components.k

    def observe(self, block: Block, components: Components, found: Assignment) -> Tally:
        assert found.nearest is not None
        scores = found.nearest.scores.astype(np.float64)
        margins = scores[:, 1] - scores[:, 0]
        margins[np.isinf(margins)] = self.widest
        columns = np.column_stack([np.ones(len(block)), margins, margins**2, scores[:, 0]])
        return Tally(*centre_sums(found.labels, [columns], block.weights))


def is_crowded(margins: Tally) -> bool:
    """Whether most clusters touch others. Among separated ones, halving one gains next to nothing."""
    _, means, squares, _ = (margins.sums / margins.sums[:, :1]).T
    variances = squares - means**2
    varied = variances > 1e-9 * squares
    return bool(varied.any() and np.median(means[varied] ** 2 / variances[varied]) < _SEPARATED**2)


def relocated(components: Components, margins: Tally, rng: np.random.Generator) -> Components:
    """`components` are updated, so their weights reflect earlier mini-batches as well."""
    seen, k = margins.sums / margins.sums[:, :1], components.k
    margin, cost = np.full(k, np.median(seen[:, 1])), np.zeros(k)
    margin[margins.keys], cost[margins.keys] = seen[:, 1], seen[:, 3]
    earnings, costs = components.weights * margin, components.weights * cost
    weak = (earnings < _LITTLE * np.median(earnings)) & (margin < _FAR * components.typical_cost)
    movers = np.flatnonzero(weak)
    movers = movers[np.argsort(earnings[movers], kind="stable")][: int(_MOST_MOVED * k)]
    movers = _apart(movers, components.means, margin)
    costs[weak] = 0
    donors = np.argsort(-costs, kind="stable")[: len(movers)]
    worthwhile = costs[donors] > earnings[movers]
    donors, movers = donors[worthwhile], movers[worthwhile]
    weights, means = components.weights.copy(), components.means
    halve(weights, means, donors, movers, cost[donors] / components.dimension, rng)
    weights[donors] *= _FORGET
    weights[movers] *= _FORGET
    return replace(components, weights=weights / weights.sum(), means=means)


_FORGET = 1.0


def _apart(movers: Array, means: Array, margins: Array) -> Array:
    """Two neighbours may each be weak only because of the other, so the later one stays."""
    if len(movers) < 2:
        return movers
    places = means[movers].astype(np.float32)
    found = NearestSearch(places).ranked(places, 2)
    earlier = found.labels.min(axis=1) < np.arange(len(movers))
    return movers[~(earlier & (found.scores[:, 1] < _NEIGHBOURS * 2 * margins[movers]))]
