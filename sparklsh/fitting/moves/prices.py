"""Bounding the sizes of k-means clusters, by a price that is added to each one's distances.

A pass brings the driver each row's few best centres. On those it raises each oversized cluster's
price by the margin that sheds just its excess, again and again. The centres are updated only from
a pass that holds the bound, so they move to the rows that they will keep.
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
from sparklsh.problem.problem import Problem
from sparklsh.rows.blocks import Block
from sparklsh.rows.lots import WHOLE
from sparklsh.rows.tallies import Tally

_CHOICES = 6  # a shed row seldom goes further, and each one slows the search
_MOST_ROWS = 1 << 21  # reach the driver, at about 70 bytes each
_STEP_EXCESS = 0.02  # of all rows; with no more beyond the bound, an update leads the right way
_FINAL_EXCESS = 1.02  # times the bound, for any cluster of the returned model
_PROMISED = 1.05  # times the bound; the docs say so
_MOST_PASSES = 24  # for one update. Prices can double in each, so this spans any data's scales
_MOST_BIDS = 200  # on the choices of one pass
_AIM = 0.99  # of the bound, so that an approximate search does not leave clusters just above it
_SETTLED = 1.005  # times the aim
_KEPT_PRICE = 0.7  # after an update. Bids only raise prices, so those no longer needed must fade
_NUDGE = 1e-5  # of a typical row's cost, so that rounding cannot keep a row that was shed
_UNLISTED = 1.5  # times a row's last margin: a guess at that of the centres beyond its choices


@dataclass(frozen=True)
class ChoiceProbe(Probe):
    """By distinct row, for a share of them: its weight, and its best centres and their scores."""

    share: float
    rows: int
    ranks = _CHOICES
    sure = 2

    def result_bytes(self, components: Components) -> int:
        return int(self.share * self.rows) * (16 + 8 * _CHOICES)

    def observe(self, block: Block, components: Components, found: Assignment) -> Tally:
        assert found.nearest is not None
        picks = np.flatnonzero(uniforms(block.ids, salt("choices")) < self.share)
        scores = found.nearest.scores[picks]
        choices = np.empty((len(picks), 2, _CHOICES), np.int32)
        choices[:, 0] = found.nearest.labels[picks]
        # The margins' bits, so that one array of one type holds both.
        choices[:, 1] = (scores - scores[:, :1]).astype(np.float32).view(np.int32)
        return Tally(block.ids[picks], block.weights[picks, None], choices)


def assign_within_bound(
    assigner: Assigner, components: Components, step: Step, probes: tuple[Probe, ...]
) -> PassResult:
    """A step's pass, repeated at higher prices until it holds the bound, if there is one."""
    problem = assigner.problem
    if not problem.settings.max_size_ratio or step.part != WHOLE or step.mode != "nearest":
        return assigner.assign(components, step, probes)
    distinct = problem.census.distinct
    probes = (*probes, ChoiceProbe(min(1, _MOST_ROWS / distinct), distinct))
    for _ in range(_MOST_PASSES):
        result = assigner.assign(components, step, probes)
        market = _Market.of(problem, result)
        if market.is_settled(step.final):
            break
        prices = market.bid(1.0)
        if np.array_equal(prices, components.search.prices):
            break
        components = replace(components, prices=prices)
    if step.final:
        market.warn_of_excess()
    return result


def priced(problem: Problem, updated: Components, result: PassResult) -> Components:
    """With the prices for the next step."""
    if result.observed(ChoiceProbe) is not None:
        return replace(updated, prices=_Market.of(problem, result).bid(_KEPT_PRICE))
    return (
        updated
        if result.components.prices is None
        else replace(updated, prices=result.components.prices)
    )


@dataclass(frozen=True, eq=False)
class _Market:
    components: Components
    masses: Array  # (k,) of all rows
    labels: Array  # (n, choices) of some rows; -1 where fewer were found
    margins: Array  # (n, choices) by how much each scored worse than the first
    weights: Array  # (n,)
    alone: Array  # (k,) the weight of each cluster's heaviest distinct row, which cannot be parted
    ratio: float
    bound: float
    row: float  # a row's mean weight

    @classmethod
    def of(cls, problem: Problem, result: PassResult) -> "_Market":
        choices, ratio = result.observed(ChoiceProbe), problem.settings.max_size_ratio
        assert choices is not None
        assert choices.payload is not None
        assert ratio is not None
        labels, margins = choices.payload[:, 0], choices.payload[:, 1].view(np.float32)
        k, census, weights = result.components.k, problem.census, choices.sums[:, 0]
        alone = np.zeros(k)
        np.maximum.at(alone, labels[:, 0], weights)
        # The sample's clusters are scaled to their true weights, where it is a sample.
        seen = np.bincount(labels[:, 0], weights, k)
        weights = weights * (result.masses / np.where(seen > 0, seen, 1))[labels[:, 0]]
        bound, row = ratio * census.weight / k, census.weight / census.rows
        return cls(
            result.components, result.masses, labels, margins, weights, alone, ratio, bound, row
        )

    def _allowed(self, tolerance: float) -> float:
        """Rows are whole, so a cluster may pass the bound by less than one."""
        return max(tolerance * self.bound, self.bound + 0.999 * self.row)

    def is_settled(self, final: bool) -> bool:
        excess = self.masses - np.maximum(self._allowed(_FINAL_EXCESS), _FINAL_EXCESS * self.alone)
        return bool(
            np.maximum(excess, 0).sum() <= (0 if final else _STEP_EXCESS * self.masses.sum())
        )

    def bid(self, kept: float) -> Array:
        """(k,) the least prices, from this share of the present ones up, that hold the bound."""
        k, present, listed = self.components.k, self.components.search.prices, self.labels >= 0
        typical_cost = self.components.typical_cost
        # A last choice stands for all other centres. The next pass shows which one a row went to.
        # It lies at least the row's own price away, so that a crowd's prices can rise together.
        last = np.where(listed, self.margins, 0).max(axis=1)
        beyond = np.maximum(_UNLISTED * last, last + present[self.labels[:, 0]] / 2)
        beyond[listed.sum(axis=1) == k] = np.inf
        beyond[~listed[:, 1]] = typical_cost
        labels = np.column_stack([np.where(listed, self.labels, k), np.full(len(listed), k)])
        margins = np.column_stack([self.margins, beyond])

        aim = max(_AIM * self.ratio, 1) / self.ratio * self.bound
        limits = np.append(np.maximum(aim, self.alone), np.inf)
        changes = np.append((kept - 1) * present, 0)
        homes = labels[np.arange(len(labels)), (margins + changes[labels]).argmin(axis=1)]
        for _ in range(_MOST_BIDS):
            masses = np.bincount(homes, self.weights, k + 1)
            rows = np.flatnonzero((masses > _SETTLED * limits)[homes])
            scores = margins[rows] + changes[labels[rows]]
            own = labels[rows] == homes[rows, None]
            slack = np.where(own, np.inf, scores).min(axis=1) - scores[own]
            order = np.lexsort((slack, homes[rows]))
            owners, weights = homes[rows[order]], self.weights[rows[order]]
            shed = np.cumsum(weights) - weights
            leaving = shed - shed[np.searchsorted(owners, owners)] < (masses - limits)[owners]
            # Copies that fill a cluster by themselves would only overfill the next.
            leaving &= (weights < 0.5 * limits[owners]) | (weights <= self.row)
            if not leaving.any():
                break
            rises = np.zeros(k + 1)
            np.maximum.at(rises, owners[leaving], slack[order][leaving] + _NUDGE * typical_cost)
            changes += rises
            homes[rows] = labels[rows, (margins[rows] + changes[labels[rows]]).argmin(axis=1)]
        prices = present + changes[:k]
        return prices - prices.min()

    def warn_of_excess(self) -> None:
        if self.masses.max() <= self._allowed(_PROMISED):
            return
        cause = f"prices did not part its rows in {_MOST_PASSES} passes"
        if self.alone.max() > self.bound:
            cause = f"copies of one row weigh {self.alone.max():,.6g}, and they cannot be parted"
        warnings.warn(
            f"maxSizeRatio={self.ratio:g} allows clusters of {self.bound:,.6g}, but the largest "
            f"has {self.masses.max():,.6g}: {cause}",
            stacklevel=2,
        )
