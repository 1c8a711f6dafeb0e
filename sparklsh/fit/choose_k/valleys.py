"""Joins components between which the rows themselves show no valley.

Gaussians fall off fast, so their density dips between the two halves of an evenly filled stripe,
or of a lopsided cluster. A count of the rows there does not.
"""

import numpy as np

from sparklsh.arrays import Array, match_pairs, order_by, runs
from sparklsh.fit.choose_k.score import from_groups, labels_in
from sparklsh.model.families import ExplicitComponents
from sparklsh.model.rows.blocks import Block

_FAR = 10.0  # No tail reaches a cluster that is so many of its standard deviations away.
_PLACES = np.array([0, 2, 3, 4, 6]) / 6  # Rows are counted here, from one mean to the other.
_HALF_WINDOW = 1 / 5  # Each count takes in so much of that way, on either side.
_SIGNIFICANT = 2.5  # A valley must be so many standard errors deep, as three places are tried.


def joined_without_valleys(
    components: ExplicitComponents, sample: Block, floor: float
) -> ExplicitComponents:
    """Join such pairs, the flattest first, until none is left. With none, nothing changes."""
    labels = labels_in(components, sample.rows)
    joined = components
    while True:
        labels = np.unique(labels, return_inverse=True)[1]
        groups = from_groups(type(components), sample, labels, floor)
        first, second, depths = _valleys(groups, sample.rows, labels)
        is_flat = depths < _SIGNIFICANT
        if not is_flat.any():
            return components if joined is components else groups
        first, second = first[is_flat], second[is_flat]
        chosen = match_pairs(first, second, depths[is_flat])
        successors = np.arange(groups.k)
        successors[second[chosen]] = first[chosen]
        labels, joined = successors[labels], groups


def _valleys(groups: ExplicitComponents, rows: Array, labels: Array) -> tuple[Array, Array, Array]:
    """Return the (p,) pairs of groups that are near each other, and the depths between them."""
    drops = groups.log_peaks[:, None] - groups.log_joint(groups.means.astype(rows.dtype))
    is_larger = groups.weights[:, None] >= groups.weights
    first, second = np.nonzero(is_larger & (2 * drops < _FAR**2) & ~np.eye(groups.k, dtype=bool))
    order = order_by(labels)
    members = [rows[order[run]] for _, run in runs(labels[order])]
    gaps = groups.means[second] - groups.means[first]
    axes = groups.solve(groups.covariances[first], gaps)  # the direction that parts them best
    depths = np.empty(len(first))
    for pair, (one, other) in enumerate(zip(first, second, strict=True)):
        both = np.vstack([members[one], members[other]]) - groups.means[one]
        depths[pair] = _depth(both @ axes[pair] / (gaps[pair] @ axes[pair] or 1))
    return first, second, depths


def _depth(places: Array) -> float:
    """Return the depth of the valley between 0 and 1, in standard errors.

    A small cluster beside a large one has a low peak. So the depth is measured from the curve that
    falls by a steady factor from one peak to the other; a flat or a Gaussian lump stays above that.
    """
    counts = np.count_nonzero(np.abs(places - _PLACES[:, None]) <= _HALF_WINDOW, axis=1)
    steady = counts[0] ** (1 - _PLACES) * counts[-1] ** _PLACES
    return float(np.max((steady - counts) / np.sqrt(np.maximum(steady + counts, 1))))
