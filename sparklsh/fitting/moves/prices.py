"""Bounding the sizes of k-means clusters, by a price that is added to each one's distances.

A pass brings the driver each row's few best centres. On those it raises each oversized cluster's
price by the margin that sheds just its excess, again and again. Another pass then checks.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.hashing.content import salt, uniforms
from sparklsh.passes.assigner import Assigner
from sparklsh.passes.planner import Step
from sparklsh.passes.queries import Assignment
from sparklsh.passes.result import PassResult
from sparklsh.passes.task import Probe
from sparklsh.rows.blocks import Block
from sparklsh.rows.tallies import Tally

_CHOICES = 6
_MOST_ROWS = 1 << 21  # reach the driver, at about 70 bytes each
_MOST_PASSES = 8
_MOST_BIDS = 200
_TOLERATED = 1.02  # times the bound; a pass that finds no cluster above it is the last
_AIM = 0.99  # of the bound, so that an approximate search does not leave clusters just above it
_SETTLED = 1.005  # times the aim
_NUDGE = 1e-5  # of a typical row's cost, so that rounding cannot keep a row that was shed
_UNLISTED = 1.5  # times a row's last margin: a guess at that of the centres beyond its choices
_WARNED = 1.05


@dataclass(frozen=True)
class ChoiceProbe(Probe):
    """By distinct row, for a share of them: its weight, and its best centres and their scores."""

    share: float
    rows: int
    ranks = sure = _CHOICES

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


def bounded(assigner: Assigner, components: Components, ratio: float, step: Step) -> PassResult:
    """The totals under prices at which no cluster weighs more than `ratio` times the mean."""
    census = assigner.problem.census
    probe = ChoiceProbe(min(1, _MOST_ROWS / census.distinct), census.distinct)
    bound = ratio * census.weight / components.k
    for passes in range(1, _MOST_PASSES + 1):
        result = assigner.assign(components, step, (probe,))
        choices, masses = result.observed(ChoiceProbe), result.masses
        assert choices is not None and choices.payload is not None  # noqa: PT018
        labels, weights = choices.payload[:, 0], choices.sums[:, 0]
        # Copies of one row cannot be parted, so their cluster may hold at least them.
        alone = np.zeros(components.k)
        np.maximum.at(alone, labels[:, 0], weights)
        limits = np.maximum(bound, alone)
        if (
            masses <= np.maximum(_TOLERATED * limits, np.ceil(bound))
        ).all() or passes == _MOST_PASSES:
            break
        # The sample's clusters are scaled to their true weights, where it is a sample.
        seen = np.bincount(labels[:, 0], weights, components.k)
        weights = weights * (masses / np.where(seen > 0, seen, 1))[labels[:, 0]]
        margins, aim = choices.payload[:, 1].view(np.float32), max(_AIM * ratio, 1) / ratio * bound
        rises = _rises(labels, margins, weights, np.maximum(aim, alone), components.typical_cost)
        components = replace(components, prices=components.search.prices + rises)
    _warn_of_excess(masses, limits, bound, ratio)
    return result


def _rises(
    labels: Array, margins: Array, weights: Array, limits: Array, typical_cost: float
) -> Array:
    """(k,) by how much to raise each price, from (n, choices) labels and their margins."""
    k, listed = len(limits), labels >= 0
    # A last choice stands for all other centres. The next pass shows which one a row went to.
    beyond = _UNLISTED * np.where(listed.all(axis=1), margins[:, -1], typical_cost)
    labels = np.column_stack([np.where(listed, labels, k), np.full(len(labels), k)])
    margins = np.column_stack([margins, beyond])
    rises, limits, homes = np.zeros(k + 1), np.append(limits, np.inf), labels[:, 0].copy()
    for _ in range(_MOST_BIDS):
        masses = np.bincount(homes, weights, k + 1)
        rows = np.flatnonzero((masses > _SETTLED * limits)[homes])
        scores = margins[rows] + rises[labels[rows]]
        own = labels[rows] == homes[rows, None]
        slack = np.where(own, np.inf, scores).min(axis=1) - scores[own]
        order = np.lexsort((slack, homes[rows]))
        owners, shed = homes[rows[order]], np.cumsum(weights[rows[order]]) - weights[rows[order]]
        leaving = shed - shed[np.searchsorted(owners, owners)] < (masses - limits)[owners]
        # Copies that fill a cluster by themselves would only overfill the next.
        leaving &= weights[rows[order]] < 0.5 * limits[owners]
        if not leaving.any():
            break
        steps = np.zeros(k + 1)
        np.maximum.at(steps, owners[leaving], slack[order][leaving] + _NUDGE * typical_cost)
        rises += steps
        best = (margins[rows] + rises[labels[rows]]).argmin(axis=1)
        homes[rows] = labels[rows, best]
    return rises[:k]


def _warn_of_excess(masses: Array, limits: Array, bound: float, ratio: float) -> None:
    if masses.max() <= max(_WARNED * bound, np.ceil(bound)):
        return
    cause = "its rows are too alike for prices to part them"
    if limits.max() > bound:
        cause = f"copies of one row weigh {limits.max():,.0f}, and they cannot be parted"
    warnings.warn(
        f"maxSizeRatio={ratio:g} allows clusters of {bound:,.0f}, but the largest has "
        f"{masses.max():,.0f}: {cause}",
        stacklevel=2,
    )
