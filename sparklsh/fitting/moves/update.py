"""From a pass's moments to the next components, with their eigenvalues clamped."""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.components.base import EMPTY_SHARE
from sparklsh.components.statistics import Moments
from sparklsh.fitting.moves.edits import Edit, without

_HALF_A_ROW = 0.5  # a component with less is one that no row prefers


def update_keeping(moments: Moments, floor: float, rows: float) -> Components:
    """Maximum likelihood at a fixed k.

    A component that holds too few of the `rows` for a shape of its own borrows the typical one.
    """
    counts = np.maximum(moments.counts, EMPTY_SHARE * moments.counts.sum())
    counts *= rows / counts.sum()
    lacking = np.maximum(moments.family.rows_needed(moments.means.shape[1]) - counts, 0)
    return _estimate(moments.family, counts, moments.means, moments.spreads, floor, lacking)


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
