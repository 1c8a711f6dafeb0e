"""Bounding the sizes of k-means clusters, by a price that is added to each one's distances.

A pass brings the driver each row's few best centres, and an auction on those sets the prices. If
the next pass finds rows gone elsewhere, those centres join their choices and the auction is held
again. Centres are updated from a pass that holds the bound, so they move to the rows they keep.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.components import Components
from sparklsh.fitting.moves.auction import Auction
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
_MORE_CHOICES = 3  # from each further pass
_MOST_ROWS = 1 << 21  # reach the driver, at about 70 bytes each
_STEP_EXCESS = 0.02  # of all rows; with no more beyond the bound, an update leads the right way
_FINAL_EXCESS = 1.02  # times the bound, for any cluster of the returned model
_PROMISED = 1.05  # times the bound; the docs say so
_MOST_PASSES = 10  # for one update; it seldom takes more than four
_AIM = 0.99  # of the bound, so that an approximate search does not leave clusters just above it
_NUDGE = 1e-6  # of a typical row's cost: a few times the rounding of a distance


@dataclass(frozen=True)
class ChoiceProbe(Probe):
    """By distinct row, for a share of them: its weight, and its best centres and distances."""

    share: float
    rows: int
    ranks = _CHOICES
    sure = 2

    def result_bytes(self, components: Components) -> int:
        return int(self.share * self.rows) * (16 + 8 * _CHOICES)

    def observe(self, block: Block, components: Components, found: Assignment) -> Tally:
        assert found.nearest is not None
        picks = np.flatnonzero(uniforms(block.ids, salt("choices")) < self.share)
        labels = found.nearest.labels[picks]
        distances = found.nearest.scores[picks] - components.search.prices[labels]
        # The distances' bits, so that one array of one type holds both.
        bits = distances.astype(np.float32).view(np.int32)
        choices = np.stack([labels.astype(np.int32), bits], axis=1)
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
    market, least_excess = None, np.inf
    for _ in range(_MOST_PASSES):
        result = assigner.assign(components, step, probes)
        market = _Market.of(problem, result, market)
        if market.excess < least_excess:
            best, least_excess = result, market.excess
        if market.excess <= (0 if step.final else _STEP_EXCESS):
            break
        auction = market.auction()
        prices = auction.prices + _repelling_price(components) * auction.trapped
        if np.array_equal(prices, components.search.prices):
            break
        components = replace(components, prices=prices)
    if step.final:
        _Market.of(problem, best).warn_of_excess()
    return best


def _repelling_price(components: Components) -> float:
    """Twice the centres' diameter, squared. At that price rows show where else they would go."""
    return 16 * float(squared_norms(components.means - components.means.mean(axis=0)).max())


def priced(problem: Problem, updated: Components, result: PassResult) -> Components:
    """With the prices for the next step."""
    prices = result.components.prices
    if result.observed(ChoiceProbe) is not None:
        auction = _Market.of(problem, result).auction()
        prices = prices if auction.trapped.any() else auction.prices
    return updated if prices is None else replace(updated, prices=prices)


@dataclass(frozen=True, eq=False)
class _Market:
    components: Components
    masses: Array  # (k,) of all rows
    labels: Array  # (n, choices) of some rows; -1 where fewer were found
    distances: Array  # (n, choices)
    weights: Array  # (n,)
    alone: Array  # (k,) the weight of each cluster's heaviest distinct row, which cannot be parted
    ratio: float
    bound: float
    row: float  # a row's mean weight

    @classmethod
    def of(
        cls, problem: Problem, result: PassResult, earlier: "_Market | None" = None
    ) -> "_Market":
        choices, ratio = result.observed(ChoiceProbe), problem.settings.max_size_ratio
        assert choices is not None
        assert choices.payload is not None
        assert ratio is not None
        labels, distances = choices.payload[:, 0], choices.payload[:, 1].view(np.float32)
        k, census, weights = result.components.k, problem.census, choices.sums[:, 0]
        alone = np.zeros(k)
        np.maximum.at(alone, labels[:, 0], weights)
        # The sample's clusters are scaled to their true weights, where it is a sample.
        seen = np.bincount(labels[:, 0], weights, k)
        weights = weights * (result.masses / np.where(seen > 0, seen, 1))[labels[:, 0]]
        if earlier is not None:
            labels = np.hstack([labels[:, :_MORE_CHOICES], earlier.labels])
            distances = np.hstack([distances[:, :_MORE_CHOICES], earlier.distances])
        bound, row = ratio * census.weight / k, census.weight / census.rows
        return cls(
            result.components, result.masses, labels, distances, weights, alone, ratio, bound, row
        )

    def _allowed(self, tolerance: float) -> float:
        """Rows are whole, so a cluster may pass the bound by less than one."""
        return max(tolerance * self.bound, self.bound + 0.999 * self.row)

    @property
    def excess(self) -> float:
        """The share of all weight that lies beyond the bound, and could be parted."""
        allowed = np.maximum(self._allowed(_FINAL_EXCESS), _FINAL_EXCESS * self.alone)
        return float(np.maximum(self.masses - allowed, 0).sum() / self.masses.sum())

    def auction(self) -> Auction:
        aim = max(_AIM * self.ratio, 1) / self.ratio * self.bound
        limits, nudge = np.maximum(aim, self.alone), _NUDGE * self.components.typical_cost
        auction = Auction(self.labels, self.distances, self.weights, limits, nudge, self.row)
        auction.run()
        return auction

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
