"""How many rows each cluster gives to a subset that is spread evenly over the subjects.

A large subject has many clusters, so equal quotas by cluster would change nothing. As in Vo and
others' curation (2024), quotas are equal among groups of alike clusters. No one grouping is known
to be the subjects, so those of a whole hierarchy are averaged.
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from sparklsh.arrays import Array
from sparklsh.search.cells import Cells

_MOST_LEAVES = 4096  # of the hierarchy, all pairs of which are compared
_FEWEST_GROUPS = 8  # with fewer, the odd stray cluster would be a group, and the rest one other
_LEVELS = 8  # enough that each is two or three times as fine as the last, at most


def quotas(means: Array, sizes: Array, total: int, rng: np.random.Generator) -> Array:
    """(k,) whole numbers that add up to `total`, none of them above its cluster's size."""
    filled, wanted = np.flatnonzero(sizes), np.zeros(len(sizes))
    levels = _groupings(means[filled], rng)
    wanted[filled] = np.mean([_by_group(groups, sizes[filled], total) for groups in levels], axis=0)
    return _whole(wanted, sizes, total, rng)


def _groupings(means: Array, rng: np.random.Generator) -> list[Array]:
    """Each centre's group, at levels from coarse to fine, by average linkage."""
    leaves = np.arange(len(means))
    if len(means) > _MOST_LEAVES:
        cells = Cells.train(means, _MOST_LEAVES, False, rng)
        leaves, means = cells.homes(means), cells.places
    if len(means) <= _FEWEST_GROUPS:
        return [leaves]
    tree = linkage(means, "average")
    counts = np.geomspace(_FEWEST_GROUPS, len(means), _LEVELS).round()
    return [fcluster(tree, count, "maxclust")[leaves] for count in counts]


def _by_group(groups: Array, sizes: Array, total: int) -> Array:
    """Equal shares for the groups, or all that they have; in a group, by its clusters' sizes."""
    held = np.bincount(groups, sizes)
    ascending = np.sort(held)
    smaller = np.cumsum(ascending) - ascending
    share = ((total - smaller) / np.arange(len(held), 0, -1)).max()
    return sizes * np.minimum(1, share / held[groups])


def _whole(wanted: Array, sizes: Array, total: int, rng: np.random.Generator) -> Array:
    """Rounded up with a chance equal to the fraction, so that small quotas get their due."""
    whole = np.minimum(np.floor(wanted).astype(np.int64), sizes)
    fractions = np.where(whole < sizes, wanted - whole, -1)
    odds = fractions / np.maximum(1 - fractions, 1e-12) * rng.pareto(1, len(whole))
    whole[np.argsort(-odds, kind="stable")[: total - whole.sum()]] += 1
    return whole
