"""Decides how many rows each cluster gives to a subset that covers all subjects evenly.

A large subject has many clusters, so equal quotas by cluster would change nothing. As in Vo and
others' curation (2024), quotas are equal among groups of similar clusters. No one grouping is known
to be the subjects, so those of a whole hierarchy are averaged.
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from sparklsh.arrays import Array
from sparklsh.search.cells import Cells

_MOST_LEAVES = 4096  # The hierarchy compares all pairs of its leaves.
_FEWEST_GROUPS = 8  # With fewer, an outlying cluster would be one group, and the rest another.
_LEVELS = 8  # With so many, each is at most two or three times as fine as the last.


def quotas(
    means: Array,
    sizes: Array,
    total: int,
    rng: np.random.Generator,
    most_leaves: int = _MOST_LEAVES,
) -> Array:
    """Return (k,) whole numbers that add up to `total`, none of them above its cluster's size.

    The (k, d) means are first gathered into `most_leaves` cells, if there are more than that.
    """
    filled = np.flatnonzero(sizes)
    levels = _groupings(means[filled], most_leaves, rng)
    wanted = np.zeros(len(sizes))
    wanted[filled] = np.mean([_by_group(groups, sizes[filled], total) for groups in levels], axis=0)
    return _rounded(wanted, sizes, total, rng)


def _groupings(means: Array, most_leaves: int, rng: np.random.Generator) -> list[Array]:
    """Return (k,) each centre's group at several levels, coarse to fine, by average linkage."""
    leaves = np.arange(len(means))
    if len(means) > most_leaves:
        cells = Cells.train(means, most_leaves, False, rng)
        leaves, means = cells.homes(means), cells.places
    if len(means) <= _FEWEST_GROUPS:
        return [leaves]
    tree = linkage(means, "average")
    counts = np.geomspace(_FEWEST_GROUPS, len(means), _LEVELS).round()
    return [fcluster(tree, count, "maxclust")[leaves] for count in counts]


def _by_group(groups: Array, sizes: Array, total: int) -> Array:
    """Give each group an equal quota, or all that it has, and divide that by cluster size."""
    rows = np.bincount(groups, sizes)
    ascending = np.sort(rows)
    smaller = np.cumsum(ascending) - ascending
    # If the i smallest groups give all their rows, the others divide the rest equally.
    quota = ((total - smaller) / np.arange(len(rows), 0, -1)).max()
    return sizes * np.minimum(1, quota / rows[groups])


def _rounded(wanted: Array, sizes: Array, total: int, rng: np.random.Generator) -> Array:
    """Round each up with a chance equal to the fraction, so that small quotas get their due."""
    whole = np.minimum(np.floor(wanted).astype(np.int64), sizes)
    fractions = np.where(whole < sizes, wanted - whole, -1)
    # Rosén's Pareto sampling draws just as many as are missing, with about those chances.
    odds = fractions / np.maximum(1 - fractions, 1e-12) * rng.pareto(1, len(whole))
    whole[np.argsort(-odds, kind="stable")[: total - whole.sum()]] += 1
    return whole
