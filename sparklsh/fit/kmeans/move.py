"""The one move of k-means: a centre that is hardly missed goes where it saves more.

It takes half of a wide cluster, as in faiss's e-means, or a group of far rows.
"""

from collections.abc import Callable

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.fit.kmeans.averages import Averages
from sparklsh.fit.kmeans.far import Groups, Rescue, without_twins

# The centres that leave, and the clusters that they halve; from the averages and the means.
Rule = Callable[[Averages, Array], tuple[Array, Array]]

_HARDLY_MISSED = 0.3  # of the median loss, as in e-means
_HALVES_LOSS = 8  # times the gain: twice what Gaussian halves would lose, so that they can settle


def by_cost(averages: Averages, means: Array) -> tuple[Array, Array]:
    losses = averages.leaving_costs
    cheap = np.flatnonzero(losses <= _HARDLY_MISSED * np.median(losses))
    cheap = cheap[np.argsort(losses[cheap], kind="stable")]
    return _paired(without_twins(cheap, losses, averages.masses, means), losses, averages.gains)


def if_empty(averages: Averages, means: Array) -> tuple[Array, Array]:
    empty = np.flatnonzero((averages.masses == 0) & (averages.worths == 0))
    return _paired(empty, np.zeros(len(means)), averages.gains)


def by_size(ratio: float, averages: Averages, means: Array) -> tuple[Array, Array]:
    """For bounded sizes: the smallest clusters halve those that are too large."""
    masses = averages.masses
    is_large = (masses > ratio * masses.mean()) & (averages.widths > 0)
    smallest = np.argsort(masses, kind="stable")[: is_large.sum()]
    return _paired(smallest, masses, is_large * masses / 2)


def _paired(movers: Array, losses: Array, gains: Array) -> tuple[Array, Array]:
    """Movers in their order with the best donors, for as long as those gain more than they lose."""
    if not len(movers):
        return movers, movers
    gains = gains.copy()
    gains[movers] = 0
    donors = np.argsort(-gains, kind="stable")[: len(movers)]
    pays = gains[donors] > losses[movers]
    return movers[pays], donors[pays]


def halve(averages: Averages, means: Array, movers: Array, donors: Array) -> None:
    """Put each mover and its donor at the means of the donor's halves."""
    axes = averages.axes[donors].astype(means.dtype)
    lengths = np.sqrt(averages.gains[donors] / averages.masses[donors] / squared_norms(axes))
    offsets = axes * lengths[:, None]
    means[movers] = means[donors] + offsets
    means[donors] -= offsets
    averages.axes[movers] = averages.axes[donors]
    averages.worths[movers] = averages.worths[donors] = 0
    # However far other centres are, each half now has the other close by.
    averages.losses[donors] = np.minimum(
        averages.losses[donors], _HALVES_LOSS * averages.gains[donors]
    )
    sums = averages.masses, averages.costs, averages.losses, averages.widths, averages.axis_units
    for average in sums:
        average[movers] = average[donors] = average[donors] / 2
    averages.restart(np.concatenate([movers, donors]), means)


def settle(averages: Averages, means: Array, rescue: Rescue, groups: Groups) -> None:
    """Put centres at the means of far groups."""
    movers, served = rescue.movers, rescue.groups
    means[movers] = groups.means[served]
    averages.masses[movers] = groups.weights[served]
    averages.losses[movers] = averages.worths[movers] = groups.gains[served]
    averages.costs[movers] = averages.widths[movers] = averages.axis_units[movers] = 0
    averages.restart(movers, means)
