"""The one move at a fixed k: a centre that is hardly missed goes where it saves more.

Leaving costs what Ward's criterion says that joining its neighbour would, and nothing if it has no
rows. It goes to a far group, or it takes half of a costly cluster.
"""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, match_pairs, squared_norms
from sparklsh.components import Components
from sparklsh.fitting.moves.far import Groups

_MOST_MOVED = 0.2  # of the centres in one step; after more, the others' losses would be stale
_NUDGE = 2.0  # one column's deviations from a halved mean, so that rounding cannot undo the cut


@dataclass(frozen=True, eq=False)
class Departures:
    """Centres that could leave, the cheapest first. No centre is in two of them."""

    movers: Array
    heirs: Array  # the neighbour that takes each one's rows; itself if it has none
    losses: Array

    @classmethod
    def of(cls, masses: Array, first: Array, second: Array, losses: Array) -> "Departures":
        """From all empty centres, and from pairs of neighbours, the lighter of which leaves."""
        empty = np.flatnonzero(masses == 0)
        usable = np.flatnonzero((masses[first] > 0) & (masses[second] > 0))
        chosen = usable[match_pairs(first[usable], second[usable], losses[usable])]
        chosen = chosen[: max(1, int(_MOST_MOVED * len(masses)))]
        first, second = first[chosen], second[chosen]
        lighter = masses[first] <= masses[second]
        return cls(
            np.concatenate([empty, np.where(lighter, first, second)]),
            np.concatenate([empty, np.where(lighter, second, first)]),
            np.concatenate([np.zeros(len(empty)), losses[chosen]]),
        )


@dataclass(frozen=True, eq=False)
class Moves:
    movers: Array
    heirs: Array
    groups: Array  # where the first movers go
    donors: Array  # and whose rows the others share

    @classmethod
    def choose(cls, leaving: Departures, group_gains: Array, halving_gains: Array) -> "Moves":
        """The cheapest departures, for as long as the best places left gain more than they lose."""
        gains = np.concatenate([group_gains, halving_gains])

        def best_places() -> Array:
            order = np.argsort(-gains, kind="stable")[: len(leaving.losses)]
            return order[gains[order] > leaving.losses[: len(order)]]

        # A cluster that is joined cannot be halved in the same step.
        count = len(best_places())
        gains[len(group_gains) + leaving.movers[:count]] = 0
        gains[len(group_gains) + leaving.heirs[:count]] = 0
        places = best_places()
        is_group = places < len(group_gains)
        movers, heirs = leaving.movers[: len(places)], leaving.heirs[: len(places)]
        return cls(movers, heirs, places[is_group], places[~is_group] - len(group_gains))


def exchanged(
    components: Components,
    moves: Moves,
    groups: Groups,
    total_weight: float,
    directions: Array,
    variances: Array,
) -> Components:
    """Overwrites the means. Each donor, of the given variance, is cut across its direction."""
    weights, means, spreads = components.weights.copy(), components.means, components.spreads.copy()
    movers, heirs, donors = moves.movers, moves.heirs, moves.donors
    settlers, takers = np.split(movers, [len(moves.groups)])

    shares = weights[movers] / (weights[movers] + weights[heirs])
    gaps = means[movers] - means[heirs]
    if not components.shares_variance:
        spreads[heirs] = components.joined_spreads(heirs, movers, shares)
    means[heirs] += shares[:, None] * gaps
    weights[heirs] += weights[movers]

    weights[settlers] = groups.weights[moves.groups] / total_weight
    means[settlers] = groups.means[moves.groups]
    spreads[settlers] = components.typical_spread()

    steps = directions * (_NUDGE * np.sqrt(variances / squared_norms(directions)))[:, None]
    means[takers] = means[donors] + steps
    means[donors] -= steps
    weights[donors] /= 2
    weights[takers] = weights[donors]
    spreads[takers] = spreads[donors]
    return type(components)(weights / weights.sum(), means, spreads, components.prices)
