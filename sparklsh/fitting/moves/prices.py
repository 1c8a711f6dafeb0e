"""Bounding the sizes of k-means clusters, by a price that is added to each one's distances.

A pass brings the driver each row's few best centres. On those it raises each oversized cluster's
price by the margin that sheds just its excess, again and again. Another pass then checks.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.fitting.assign.assigner import Assigner
from sparklsh.fitting.assign.passes import PassResult, Probe
from sparklsh.fitting.rows.blocks import Block
from sparklsh.fitting.rows.tallies import Tally
from sparklsh.hashing.content import salt, uniforms
from sparklsh.samplers.base import Assignment

_CHOICES = 6
_MOST_ROWS = 1 << 21  # reach the driver, at about 70 bytes each
_MOST_PASSES = 8
_MOST_BIDS = 200
_TOLERATED = 1.02  # times the bound; a pass that finds no cluster above it is the last
_AIM = 0.99  # of the bound, so that an approximate search does not leave clusters just above it
_SETTLED = 1.005  # times the aim
_NUDGE = 1e-5  # of a typical row's cost, so that rounding cannot keep a row that was shed


@dataclass(frozen=True)
class ChoiceProbe(Probe):
    """By distinct row, for a share of them: its weight, and its best centres and their scores."""

    share: float
    rows: int
    ranks = _CHOICES

    def result_bytes(self, components: Components) -> int:
        return int(self.share * self.rows) * (16 + 8 * _CHOICES)

    def observe(self, block: Block, components: Components, found: Assignment) -> Tally:
        assert found.nearest is not None
        picks = np.flatnonzero(uniforms(block.ids, salt("choices")) < self.share)
        scores = found.nearest.scores[picks]
        choices = np.empty((len(picks), 2, _CHOICES), np.int32)
        choices[:, 0] = found.nearest.labels[picks]
        choices[:, 1] = (scores - scores[:, :1]).astype(np.float32).view(np.int32)
        return Tally(block.ids[picks], block.weights[picks, None], choices)


def bounded(assigner: Assigner, components: Components, ratio: float) -> PassResult:
    """The totals under prices at which no cluster weighs more than `ratio` times the mean."""
    census = assigner.problem.census
    probe = ChoiceProbe(min(1, _MOST_ROWS / census.distinct), census.distinct)
    bound, nudge = ratio * census.weight / components.k, _NUDGE * components.typical_cost
    for passes in range(1, _MOST_PASSES + 1):
        result = assigner.count(components, (probe,))
        choices, masses = result.observed(ChoiceProbe), result.masses
        assert choices is not None and choices.payload is not None  # noqa: PT018
        labels, weights = choices.payload[:, 0], choices.sums[:, 0]
        # Copies of one row cannot be parted, so their cluster may hold at least them.
        limits = np.full(components.k, bound)
        np.maximum.at(limits, labels[:, 0], weights)
        if (
            masses <= np.maximum(_TOLERATED * limits, np.ceil(bound))
        ).all() or passes == _MOST_PASSES:
            break
        # The sample's clusters are scaled to their true weights, where it is a sample.
        seen = np.bincount(labels[:, 0], weights, components.k)
        weights = weights * (masses / np.where(seen > 0, seen, 1))[labels[:, 0]]
        margins = choices.payload[:, 1].view(np.float32)
        rises = _rises(
            labels, margins, weights, max(_AIM * ratio, 1) / ratio * bound, len(masses), nudge
        )
        components = replace(components, prices=components.search.prices + rises)
    _warn_of_excess(masses, limits, bound, ratio)
    return result


def _rises(
    labels: Array, margins: Array, weights: Array, bound: float, k: int, nudge: float
) -> Array:
    """(k,) by how much to raise each price, from (n, choices) labels and their margins."""
    rises, homes = np.zeros(k), labels[:, 0].copy()
    # What a row has not listed is at least as far as its last choice.
    known = np.where(labels >= 0, margins, 0).max(axis=1)
    ceilings = np.full(k, np.inf)
    stuck = weights > bound
    for _ in range(_MOST_BIDS):
        masses = np.bincount(homes, weights, k + 1)[:k]
        limits = np.full(k + 1, bound)
        np.maximum.at(limits, homes[stuck], weights[stuck])
        excess = np.append(np.where(masses > _SETTLED * limits[:k], masses - limits[:k], 0), 0)
        rows = np.flatnonzero((excess[homes] > 0) & ~stuck)
        if not len(rows):
            break
        own = labels[rows] == homes[rows, None]
        scores = np.where(labels[rows] >= 0, margins[rows] + rises[labels[rows]], np.inf)
        # Leaving for an unlisted centre is the last choice; the next pass shows which it was.
        others = np.column_stack([np.where(own, np.inf, scores), _UNLISTED * known[rows] + nudge])
        targets = others.argmin(axis=1)
        slack = others[np.arange(len(rows)), targets] - scores[own]
        order = np.lexsort((slack, homes[rows]))
        rows, slack, targets = rows[order], slack[order], targets[order]
        shed = np.cumsum(weights[rows]) - weights[rows]
        shed -= shed[np.searchsorted(homes[rows], homes[rows])]
        leaving = shed < excess[homes[rows]]
        steps = np.zeros(k)
        np.maximum.at(steps, homes[rows[leaving]], slack[leaving] + nudge)
        rises = np.minimum(rises + steps, ceilings)
        scores = np.where(labels[rows] >= 0, margins[rows] + rises[labels[rows]], np.inf)
        best = np.column_stack([scores, _UNLISTED * known[rows] + nudge]).argmin(axis=1)
        homes[rows] = np.column_stack([labels[rows], np.full(len(rows), k)])[
            np.arange(len(rows)), best
        ]
    return rises


_UNLISTED = 1.2


def _warn_of_excess(masses: Array, limits: Array, bound: float, ratio: float) -> None:
    if masses.max() <= max(1.05 * bound, np.ceil(bound)):
        return
    cause = "its rows are too alike for prices to part them"
    if limits.max() > bound:
        cause = f"copies of one row weigh {limits.max():,.0f}, and they cannot be parted"
    warnings.warn(
        f"maxSizeRatio={ratio:g} allows clusters of {bound:,.0f}, but the largest has "
        f"{masses.max():,.0f}: {cause}",
        stacklevel=2,
    )
