"""The M step, which turns a pass's moments into the next components."""

import numpy as np

from sparklsh.arrays import Array
from sparklsh.fit.mixture.renumbering import Renumbering, without
from sparklsh.model.families import Components
from sparklsh.model.families.base import EMPTY_SHARE
from sparklsh.model.families.statistics import Moments

_HALF_A_ROW = 0.5  # no row prefers a component that holds less


def update_keeping(moments: Moments, floor: float, rows: float) -> Components:
    """Estimate all k components by maximum likelihood, from moments that stand for `rows` rows.

    A component with too few rows makes up the shortfall from the average shape of a covariance.
    """
    counts = rows_each(moments, rows)
    shortfalls = np.maximum(moments.reference.rows_needed - counts, 0)
    return moments.estimated(counts, floor, shortfalls)


def update_pruning(moments: Moments, floor: float, rows: float, shape_rows: float) -> Renumbering:
    """Estimate the components of an inferred k, and drop those that hold under half a row.

    The moments stand for `rows` rows, and the average shape counts as `shape_rows` more in each.
    """
    counts = rows_each(moments, rows)
    dead = np.flatnonzero((counts < min(_HALF_A_ROW, counts.max())) | (moments.counts == 0))
    return without(moments.estimated(counts, floor, shape_rows), dead)


def rows_each(moments: Moments, rows: float) -> Array:
    """Return (k,) positive counts that follow the components' weights and add up to `rows`."""
    counts = np.maximum(moments.counts, EMPTY_SHARE * moments.counts.sum())
    return counts * (rows / counts.sum())
