"""From a pass's moments to the next components, with their eigenvalues clamped."""

import numpy as np

from sparklsh.arrays import Array
from sparklsh.fit.mixture.renumbering import Renumbering, without
from sparklsh.model.families import Components
from sparklsh.model.families.base import EMPTY_SHARE
from sparklsh.model.families.statistics import Moments

_HALF_A_ROW = 0.5  # a component with less is one that no row prefers


def update_keeping(moments: Moments, floor: float, rows: float) -> Components:
    """Maximum likelihood at a fixed k.

    A component that holds too few of the `rows` for a shape of its own borrows the typical one.
    """
    counts = _rows_each(moments, rows)
    return moments.estimated(counts, floor, np.maximum(moments.reference.rows_needed - counts, 0))


def update_pruning(moments: Moments, floor: float, rows: float, shape_rows: float) -> Renumbering:
    """Where k is inferred from `rows` rows: drop what holds under half a row; shrink the rest."""
    counts = _rows_each(moments, rows)
    dead = np.flatnonzero((counts < min(_HALF_A_ROW, counts.max())) | (moments.counts == 0))
    return without(moments.estimated(counts, floor, shape_rows), dead)


def _rows_each(moments: Moments, rows: float) -> Array:
    counts = np.maximum(moments.counts, EMPTY_SHARE * moments.counts.sum())
    return counts * (rows / counts.sum())
