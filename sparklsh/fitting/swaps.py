"""Mending a start at fixed k: the sample that it came from cannot show the smallest clusters.

The first passes pool the rows that lie far from their seeds. Groups of them get a component each,
for as long as that saves more k-means cost than merging two neighbours adds.
"""

import numpy as np

from sparklsh.arrays import group_means, match_pairs, squared_norms
from sparklsh.components import Components
from sparklsh.fitting.births import RadiusProbe, born, leaders
from sparklsh.fitting.edits import Edit, merged
from sparklsh.fitting.tallies import Tally
from sparklsh.hashing.anchors import neighbour_pairs
from sparklsh.hashing.nearest import nearest

MENDING_ROUNDS = 4
_FAR = 5  # times the typical squared distance to a centre
_MOST_POOLED = 4096
_WORTH_MENDING = 0.002  # of the cost


def far_rows(components: Components, salt: int) -> RadiusProbe:
    typical = components.weights @ components.variances().sum(axis=1)
    return RadiusProbe(_FAR * float(typical), salt)


def swapped(
    components: Components,
    probe: RadiusProbe,
    pool: Tally,
    total_weight: float,
    floor: float,
    rng: np.random.Generator,
) -> Edit:
    # The pool keeps the smallest hashes, so the last of them is the share that it holds.
    seen = pool.keys[_MOST_POOLED - 1] * 2.0**-64 if len(pool.keys) > _MOST_POOLED else 1
    pool = pool.take(slice(_MOST_POOLED))
    assert pool.payload is not None
    if len(pool.keys) < 2 or components.k < 2:
        return Edit.none(components)
    rows, weights, gaps = pool.payload, pool.sums[:, 0] / seen, pool.sums[:, 1]
    centres = leaders(rows, probe.squared_radius)
    labels, new_gaps = nearest(rows, centres)
    # A leader gains by construction, and tails gain a little anywhere: neither shows a cluster.
    follows = (new_gaps > 0) & (_FAR * new_gaps < 2 * gaps)
    gains = np.bincount(labels, follows * weights * (gaps - new_gaps), len(centres))
    if gains.sum() < _WORTH_MENDING * total_weight * probe.squared_radius / _FAR:
        return Edit.none(components)
    first, second = neighbour_pairs(components.means, 2, rng)
    masses = total_weight / (1 / components.weights[first] + 1 / components.weights[second])
    costs = masses * squared_norms(components.means[first] - components.means[second])
    cheapest, best = match_pairs(first, second, costs), np.argsort(-gains, kind="stable")
    most = min(len(cheapest), len(best))
    count = np.count_nonzero(gains[best[:most]] > costs[cheapest[:most]])
    if not count:
        return Edit.none(components)
    sizes, means = group_means(rows, weights, labels, len(centres))
    edit = born(components, sizes[best[:count]] / total_weight, means[best[:count]])
    return edit.then(
        merged(edit.components, first[cheapest[:count]], second[cheapest[:count]], floor)
    )
