"""Remove the clusters that no row is labelled with, or give each of them a row."""

from dataclasses import replace
from functools import partial

import numpy as np

from sparklsh.arrays import Array, with_ones
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Query
from sparklsh.fit.mixture.renumbering import Renumbering, without
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows_read import CALIBRATION_ROWS
from sparklsh.model.training import Training

_ODDS = 2  # A moved component wins its row at these odds, so that rounding cannot undo that.
_FEW_ROWS = 256  # The worst fitted of so many rows is fitted badly enough to deserve a centre.


def without_empty(
    training: Training, components: Components, sizes: Array, keeps_k: bool = False
) -> Renumbering | None:
    """Return components that should all have rows, or None if there is nothing to change.

    Where k is inferred, empty clusters are dropped, unless that would renumber the user's start,
    or the fit `keeps_k`.
    """
    settings = training.settings
    empty = np.flatnonzero(sizes == 0)
    if not len(empty):
        return None
    may_drop = settings.max_radius is not None or not (settings.has_start or keeps_k)
    if settings.k is None and may_drop:
        return without(components, empty)
    return _moved_to_rows(training, components, empty)


def _moved_to_rows(training: Training, components: Components, empty: Array) -> Renumbering | None:
    """Put the empty components on the sampled rows that the others fit worst."""
    rows, labels, misfits = _worst_rows(training, components, len(empty), CALIBRATION_ROWS)
    worst = np.arange(min(len(empty), len(rows)))
    if not len(worst):
        return None

    # Each moved component starts as a copy of the one that has its row now.
    moved = empty[: len(worst)]
    sources = np.arange(components.k)
    sources[moved] = labels[worst]
    copies = components.take(sources)
    copies.means[moved] = rows.rows[worst]
    weights = components.weights.copy()
    weights[moved] = 1 / training.census.distinct
    if not components.shares_variance:
        winning = _ODDS * components.weights[sources[moved]] * np.exp(-misfits[worst])
        weights[moved] = np.maximum(weights[moved], winning)
    return Renumbering.none(replace(copies, weights=weights / weights.sum()))


def with_proven_rows(
    training: Training, centres: Components, unproven: Array, least_gain: float
) -> Components | None:
    """Put these centres on sampled rows, of which they are then sure. This overwrites the means.

    Each row comes from another cluster, so that none loses all of its rows. Returns None, and
    changes nothing, if there are too few such rows, or they would save less cost than `least_gain`.
    """
    rows, labels, costs = _worst_rows(training, centres, len(unproven), _FEW_ROWS)
    worst = np.sort(np.unique(labels, return_index=True)[1])[: len(unproven)]
    if len(worst) < len(unproven) or rows.weights[worst] @ costs[worst] < least_gain:
        return None
    centres.means[unproven] = rows.rows[worst]
    weights = centres.weights.copy()
    weights[unproven] = 1 / training.census.distinct
    return replace(centres, weights=weights / weights.sum())


def _worst_rows(
    training: Training, components: Components, needed: int, least: int
) -> tuple[Block, Array, Array]:
    """Try at least `least` sampled rows, and return those that are no centres, worst fitted first.

    Returns the n rows, their (n,) labels and their (n,) misfits.
    """
    # Each row that is tried meets all k components, so only a few are. A row that is a centre
    # already is of no use, so the more of the table those take up, the more rows are needed.
    sample, filled = training.sample, components.k - needed
    distinct = len(sample) if training.is_all_sampled else training.census.distinct
    free_share = max(1, distinct - filled) / distinct
    some = sample.take(slice(max(least, int(2 * needed / free_share))))
    nanoseconds = len(some) * components.k * components.pair_nanoseconds(components.labelling_mode)
    work = partial(_misfits, components, some.rows)
    labels, misfits = training.data.distribute(work, len(some), nanoseconds).T
    worst = np.argsort(-some.weights * misfits, kind="stable")
    worst = worst[misfits[worst] > 0]
    return some.take(worst), labels[worst], misfits[worst]


def _misfits(components: Components, rows: Array, which: slice) -> Array:
    """Return (n, 2): each row's label, and how much worse it scores there than the mean would."""
    if components.shares_variance:
        found = ExactSampler(components).assign(Query(rows[which], "nearest"))
        assert found.costs is not None
        return np.column_stack([found.labels, found.costs])
    labels = ExactSampler(components).assign(Query(rows[which], "best")).labels
    padded = with_ones(rows[which].astype(np.float64))
    scores = components.pair_log_joint(padded, labels, np.arange(len(labels)))
    return np.column_stack([labels, components.log_peaks[labels] - scores])
