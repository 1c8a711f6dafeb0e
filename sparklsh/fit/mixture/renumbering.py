"""Adding, removing and merging components while as many as possible keep their numbers."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array
from sparklsh.model.families import Components, Summable


@dataclass(frozen=True, eq=False)
class Renumbering:
    components: Components
    successors: Array  # each old component's new number, or -1

    @classmethod
    def none(cls, components: Components) -> "Renumbering":
        return cls(components, np.arange(components.k))

    def then(self, later: "Renumbering") -> "Renumbering":
        successors = np.where(self.successors < 0, -1, later.successors[self.successors])
        return Renumbering(later.components, successors)


def appended(
    components: Components, weights: Array, means: Array, covariances: Array
) -> Renumbering:
    weights = np.concatenate([components.weights, weights])
    prices = components.prices
    grown = type(components)(
        weights / weights.sum(),
        np.concatenate([components.means, means]),
        np.concatenate([components.covariances, covariances]),
        None if prices is None else np.append(prices, np.zeros(len(means))),
    )
    return Renumbering(grown, np.arange(components.k))


def without(components: Components, removed: Array) -> Renumbering:
    """The highest-numbered survivors fill the gaps; all others stay where they are."""
    if not len(removed):
        return Renumbering.none(components)
    k = components.k - len(removed)
    order = np.arange(k)
    order[np.sort(removed[removed < k])] = np.setdiff1d(np.arange(k, components.k), removed)
    successors = np.full(components.k, -1)
    successors[order] = np.arange(k)
    return Renumbering(components.take(order), successors)


def merged(components: Summable, first: Array, second: Array, floor: float) -> Renumbering:
    """Replace disjoint pairs by their moment-matched unions, each under the heavier's number."""
    if not len(first):
        return Renumbering.none(components)
    weights, means, covariances = (
        a.copy() for a in (components.weights, components.means, components.covariances)
    )
    swap = weights[second] > weights[first]
    kept, gone = np.where(swap, second, first), np.where(swap, first, second)
    share, gaps = weights[gone] / (weights[kept] + weights[gone]), means[gone] - means[kept]
    covariances[kept] = components.joined_covariances(kept, gone, share)
    means[kept] += share[:, None] * gaps
    weights[kept] += weights[gone]
    renumbering = without(type(components)(weights, means, covariances), gone)
    renumbering.successors[gone] = renumbering.successors[kept]
    union = renumbering.components
    clamped = components.constrained(union.weights, union.means, union.covariances, floor)
    return Renumbering(clamped, renumbering.successors)
