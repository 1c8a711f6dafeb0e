"""Ways to add, remove and merge components, in which as many as possible keep their numbers."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array
from sparklsh.model.families import Components, ExplicitComponents


@dataclass(frozen=True, eq=False)
class Renumbering:
    """Holds the components after a change, and says what became of those before it."""

    components: Components
    successors: Array  # (old k,) each old component's new number, or -1 if it was removed

    @classmethod
    def none(cls, components: Components) -> "Renumbering":
        """Return a change in which every component keeps its number."""
        return cls(components, np.arange(components.k))

    def then(self, later: "Renumbering") -> "Renumbering":
        """Compose this change with one that follows it."""
        successors = np.where(self.successors < 0, -1, later.successors[self.successors])
        return Renumbering(later.components, successors)


def appended(
    components: Components, weights: Array, means: Array, covariances: Array
) -> Renumbering:
    """Add m components after the others, from (m,) weights, (m, d) means and m covariances."""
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
    """Remove some components. The last survivors fill the gaps, and the others stay in place."""
    if not len(removed):
        return Renumbering.none(components)
    k = components.k - len(removed)
    order = np.arange(k)
    order[np.sort(removed[removed < k])] = np.setdiff1d(np.arange(k, components.k), removed)
    successors = np.full(components.k, -1)
    successors[order] = np.arange(k)
    return Renumbering(components.take(order), successors)


def merged(
    components: ExplicitComponents, first: Array, second: Array, floor: float
) -> Renumbering:
    """Replace disjoint pairs by their moment-matched unions, each under the heavier's number."""
    if not len(first):
        return Renumbering.none(components)
    weights = components.weights.copy()
    means = components.means.copy()
    covariances = components.covariances.copy()
    swap = weights[second] > weights[first]
    kept = np.where(swap, second, first)
    gone = np.where(swap, first, second)
    shares = weights[gone] / (weights[kept] + weights[gone])
    gaps = means[gone] - means[kept]
    covariances[kept] = components.pooled_covariances(
        covariances[kept], covariances[gone], gaps, shares
    )
    means[kept] += shares[:, None] * gaps
    weights[kept] += weights[gone]
    renumbering = without(type(components)(weights, means, covariances), gone)
    renumbering.successors[gone] = renumbering.successors[kept]
    union = renumbering.components
    clamped = components.constrained(union.weights, union.means, union.covariances, floor)
    return Renumbering(clamped, renumbering.successors)
