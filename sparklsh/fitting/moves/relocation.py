"""Moving k-means centres that earn little into the clusters that cost the most.

Without its centre, a row would go to its second nearest. The sum of those margins over a cluster
is what its centre earns.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.components.statistics import label_sums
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
_MEMORY = 0.5  # what is left of a ledger after each update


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
        return Tally(*label_sums(found.labels, columns, block.weights))


def is_crowded(margins: Tally) -> bool:
    """Whether most clusters touch others. Halving a separate one gains next to nothing."""
    _, means, squares, _ = (margins.sums / margins.sums[:, :1]).T
    variances = squares - means**2
    varied = variances > 1e-9 * squares
    return bool(varied.any() and np.median(means[varied] ** 2 / variances[varied]) < _SEPARATED**2)


def entered(ledger: Array | None, margins: Tally, k: int, batches: int) -> Array:
    """(3, k) fading sums of weight, margins and costs; one mini-batch alone is too noisy."""
    fresh = batches * margins.dense(k).T[[0, 1, 3]]
    return fresh if ledger is None or batches == 1 else _MEMORY * ledger + fresh


def relocated(
    components: Components, earlier: Array, ledger: Array, rng: np.random.Generator
) -> Components:
    """Overwrites the means, and brings the ledger up to date. `earlier` are the last means."""
    (masses, earnings, costs), means = ledger, components.means
    margins, typical = earnings / np.where(masses > 0, masses, 1), np.median(earnings)
    weak = (earnings < _LITTLE * typical) & (margins < _FAR * components.typical_cost)
    movers = np.flatnonzero(weak)
    movers = movers[np.argsort(earnings[movers], kind="stable")][: int(_MOST_MOVED * len(means))]
    movers = _apart(movers, means, _FAR * components.typical_cost)
    donors = np.argsort(np.where(weak, 0, -costs), kind="stable")[: len(movers)]
    worthwhile = (costs[donors] > earnings[movers]) & ~weak[donors]
    donors, movers = donors[worthwhile], movers[worthwhile]
    # A mean's last shift is a draw from its cluster's own shape, so it tends to the widest axis.
    directions = means[donors] - earlier[donors]
    directions += 1e-9 * components.typical_cost**0.5 * rng.standard_normal(directions.shape)
    weights, variances = components.weights.copy(), costs[donors] / masses[donors] / means.shape[1]
    halve(weights, means, donors, movers, variances, directions)
    ledger[:, donors] /= 2
    earnings[donors] = np.maximum(earnings[donors], typical)  # time to prove themselves
    ledger[:, movers] = ledger[:, donors]
    return replace(components, weights=weights / weights.sum())


def _apart(movers: Array, means: Array, far: float) -> Array:
    """Two neighbours may each be weak only because of the other, so the later one stays.

    So does a centre `far` from all others, whose few rows may not have been in this batch.
    """
    if not len(movers):
        return movers
    places = means.astype(np.float32)
    nearest = NearestSearch(places).ranked(places[movers], 2)
    close = nearest.scores[:, 1] < far
    movers, pairs = movers[close], nearest.labels[close]
    neighbours = np.where(pairs[:, 0] == movers, pairs[:, 1], pairs[:, 0])
    turns = np.full(len(means), len(movers))
    turns[movers] = np.arange(len(movers))
    both = turns[neighbours] < len(movers)
    return np.delete(movers, np.maximum(turns[movers], turns[neighbours])[both])
