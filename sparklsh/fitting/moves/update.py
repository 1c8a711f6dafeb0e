"""From a pass's moments to the next components, with their eigenvalues clamped."""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.components import Components
from sparklsh.components.statistics import Moments
from sparklsh.fitting.moves.edits import Edit, without

_EMPTY_SHARE = 1e-12
_NUDGE = 2.0  # one column's deviations, between a halved component's mean and each half's
_HALF_A_ROW = 0.5


def update_refilling(
    moments: Moments, floor: float, rows: float, rng: np.random.Generator
) -> Components:
    """Maximum likelihood at a fixed k: an empty component takes half of a costly one.

    A component that holds too few of the `rows` for a shape of its own borrows the typical one.
    """
    counts, means, spreads = moments.counts.copy(), moments.means, moments.spreads
    if len(empty := np.flatnonzero(counts <= 0)):
        diagonals = np.einsum("kii->ki", spreads) if spreads.ndim == 3 else spreads
        variances = diagonals.reshape(len(spreads), -1).mean(axis=1)
        donors = np.argsort(-counts * variances, kind="stable")[: len(empty)]
        donors = donors[variances[donors] > floor * 1e-6]
        directions = rng.standard_normal((len(donors), means.shape[1]))
        halve(counts, means, donors, empty[: len(donors)], variances[donors], directions)
        spreads[empty[: len(donors)]] = spreads[donors]
    counts = np.maximum(counts, _EMPTY_SHARE * counts.sum())
    counts *= rows / counts.sum()
    lacking = np.maximum(moments.family.rows_needed(means.shape[1]) - counts, 0)
    return _estimate(moments.family, counts, means, spreads, floor, lacking)


def halve(
    counts: Array,
    means: Array,
    donors: Array,
    takers: Array,
    variances: Array,
    directions: Array,
) -> None:
    """In place: each taker moves to share its donor's rows, on the far side of a plane."""
    steps = directions * (_NUDGE * np.sqrt(variances / squared_norms(directions)))[:, None]
    means[takers] = means[donors] + steps
    means[donors] -= steps
    counts[donors] /= 2
    counts[takers] = counts[donors]


def update_pruning(moments: Moments, floor: float, rows: float, shape_rows: float) -> Edit:
    """Where k is inferred from `rows` rows: drop what holds under half a row; shrink the rest."""
    counts = moments.counts * (rows / moments.counts.sum())
    dead = np.flatnonzero(counts < min(_HALF_A_ROW, counts.max()))
    edit = without(moments.family(counts / rows, moments.means, moments.spreads), dead)
    alive = edit.components
    components = _estimate(
        type(alive), alive.weights * rows, alive.means, alive.spreads, floor, shape_rows
    )
    return replace(edit, components=components)


def _estimate(
    family: type[Components],
    counts: Array,
    means: Array,
    spreads: Array,
    floor: float,
    shape_rows: Array | float,
) -> Components:
    if not np.any(shape_rows):
        return family.constrained(counts, means, spreads, floor)
    return family.shrunk(counts, means, spreads, floor, shape_rows)
