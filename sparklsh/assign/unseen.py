"""What a row would find, had it not shaped its centre.

Centres lean toward the rows that made them, which makes those rows easier than new ones. Plans
must hold for new ones.
"""

from typing import NamedTuple

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.model.families import Components
from sparklsh.search.nearest import Nearest

_LEAST_REMAINING = 0.75  # rows: a centre with fewer would not be there at all


class Answers(NamedTuple):
    labels: Array  # (n,)
    centres: Array  # (n, d) where each would then lie
    leads: Array  # (n,) by how much it would beat the next best


def as_if_unseen(
    components: Components, rows: Array, exact: Nearest, fitted_rows: float
) -> Answers:
    """From each row's three nearest. With no `fitted_rows`, the rows are new already."""
    labels, scores = exact.labels, exact.scores.astype(np.float64)
    own = components.means[labels[:, 0]].astype(rows.dtype)
    if fitted_rows and components.k > 1:
        remaining = components.weights[labels[:, 0]] * fitted_rows - 1
        before = squared_norms(own - rows)
        own += (own - rows) / np.maximum(remaining, _LEAST_REMAINING)[:, None]
        scores[:, 0] += squared_norms(own - rows) - before
        scores[remaining < _LEAST_REMAINING, 0] = np.inf
    stays = scores[:, 0] <= scores[:, 1]
    winners = np.where(stays, labels[:, 0], labels[:, 1])
    centres = np.where(stays[:, None], own, components.means[winners].astype(rows.dtype))
    scores.sort(axis=1)
    return Answers(winners, centres, scores[:, 1] - scores[:, 0])
