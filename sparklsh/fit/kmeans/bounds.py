"""Bound the sizes of k-means clusters, by a price that is added to each one's distances.

A pass brings the driver each row's few best centres, and an auction on those sets the prices. If
the next pass finds rows gone elsewhere, those centres join their choices and the auction is held
again. Centres are updated from a pass that holds the bound, so they move to the rows they keep.
"""

import time
import warnings
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.assign.assigner import Assigner
from sparklsh.assign.planner import Step
from sparklsh.assign.queries import Assignment
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.kmeans.auction import NEARLY_ONE, Auction
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.folds import WHOLE
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt, uniforms

PROMISED = 1.05  # The docs promise that no cluster is larger than this times the bound.
_FINAL_EXCESS = 1.02  # A cluster is oversized above this times the bound.
_AIM = 0.99  # Prices aim at this share of the bound, to leave room for an approximate search.
_STEP_EXCESS = 0.02  # An M step can use a pass with this share of all rows beyond the bound.
_MOST_PASSES = 10  # An E step makes at most this many passes; it seldom needs more than four.
_CHOICES = 6  # A shed row seldom goes beyond this many best centres, and each slows the search.
_FREE_CHOICES = 1 << 16  # A small table's rows get more choices, up to this many in all,
_MOST_CHOICES = 64  # and up to this many for one row.
_MORE_CHOICES = 3  # Each further pass adds this many choices for a row.
_MOST_ROWS = 1 << 21  # At most this many rows reach the driver, at about 70 bytes each.


@dataclass(frozen=True)
class RowChoices(ExtraStatistics):
    """Collects, for a share of the distinct rows, each one's weight and its best centres."""

    share: float
    rows: int  # the table's distinct rows
    ranks: int = _CHOICES
    recalled_ranks = 2

    @classmethod
    def of(cls, rows: int, k: int) -> "RowChoices":
        choices = int(np.clip(_FREE_CHOICES // rows, _CHOICES, _MOST_CHOICES))
        return cls(min(1, _MOST_ROWS / rows), rows, max(min(k, choices), cls.recalled_ranks))

    def result_bytes(self, components: Components) -> int:
        return int(self.share * self.rows) * (16 + 8 * self.ranks)

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        assert found.nearest is not None
        picks = np.flatnonzero(uniforms(block.ids, salt("choices")) < self.share)
        labels = found.nearest.labels[picks]
        distances = found.nearest.scores[picks] - components.search.prices[labels]
        # The distances travel as their bits, so that one int32 array holds the labels too.
        bits = distances.astype(np.float32).view(np.int32)
        choices = np.stack([labels.astype(np.int32), bits], axis=1)
        return SumsByKey(block.ids[picks], block.weights[picks, None], choices)


class BoundedAssigner(Assigner):
    """Repeats each whole pass at higher prices, until it holds the bound."""

    def assign(
        self,
        training: Training,
        components: Components,
        step: Step,
        extras: tuple[ExtraStatistics, ...] = (),
        axes: Array | None = None,
    ) -> PassResult:
        if step.part != WHOLE or step.mode != "nearest":
            return super().assign(training, components, step, extras, axes)
        extras = (*extras, RowChoices.of(training.census.distinct, components.k))
        began = time.perf_counter()
        demand = None
        least_excess = np.inf
        auction_prices = np.zeros(components.k)
        for _ in range(_MOST_PASSES):
            result = super().assign(training, components, step, extras, axes)
            if demand is not None and not demand.has_rows_of(result):
                # The table gives other rows at each reading. Prices can suit only one of those.
                training.data.will_read(WHOLE, rounded=False)
                result = super().assign(training, components, step, extras, axes)
                demand = None
                least_excess = np.inf
            demand = _Demand.of(training, result, demand)
            if demand.excess < least_excess:
                best, least_excess = result, demand.excess
            if demand.excess <= (0 if step.final else _STEP_EXCESS):
                break
            auction = demand.auction(auction_prices)
            prices = auction.prices + _repelling_price(components) * auction.trapped
            if np.array_equal(prices, components.search.prices):
                break
            components = replace(components, prices=prices)
            auction_prices = auction.prices
        if step.final:
            _Demand.of(training, best).warn_of_excess()
        return replace(best, began=began)

    def accept(self, training: Training, result: PassResult, updated: Components) -> Components:
        """Give the next step the least prices that would have held the bound in this one."""
        prices = None  # a mini-batch holds no bound
        if result.observed(RowChoices) is not None:
            auction = _Demand.of(training, result).auction(np.zeros(updated.k))
            prices = result.components.prices if auction.trapped.any() else auction.prices
        return super().accept(training, result, replace(updated, prices=prices))


def _repelling_price(components: Components) -> float:
    """Return a price that drives all rows from a cluster, which shows where else they would go."""
    # This is at least (2 x the largest distance between two centres)².
    return 16 * float(squared_norms(components.means - components.means.mean(axis=0)).max())


@dataclass(frozen=True, eq=False)
class _Demand:
    """Holds the clusters' sizes in one pass, and where their rows would go at other prices."""

    masses: Array  # (k,) the weight of all of each cluster's rows
    heaviest: Array  # (k,) the weight of its heaviest distinct row, whose copies cannot be parted
    ids: Array  # (n,) hashes of some distinct rows
    labels: Array  # (n, choices) their best centres; -1 where fewer were found
    distances: Array  # (n, choices) squared, without prices
    weights: Array  # (n,)
    ratio: float  # `maxSizeRatio`
    bound: float  # the most weight that this allows a cluster
    row_weight: float  # a row's mean weight

    @classmethod
    def of(
        cls, training: Training, result: PassResult, earlier: "_Demand | None" = None
    ) -> "_Demand":
        """Read a pass's choices, and add those of an earlier pass over the same rows."""
        choices = result.observed(RowChoices)
        ratio = training.settings.max_size_ratio
        assert choices is not None
        assert choices.payload is not None
        assert ratio is not None
        k = result.components.k
        labels, distances = choices.payload[:, 0], choices.payload[:, 1].view(np.float32)
        weights = choices.sums[:, 0]
        heaviest = np.zeros(k)
        np.maximum.at(heaviest, labels[:, 0], weights)
        # Where the rows are a sample, each cluster's are scaled up to its true weight.
        seen = np.bincount(labels[:, 0], weights, k)
        weights = weights * (result.masses / np.where(seen > 0, seen, 1))[labels[:, 0]]
        if earlier is not None:
            labels = np.hstack([labels[:, :_MORE_CHOICES], earlier.labels])
            distances = np.hstack([distances[:, :_MORE_CHOICES], earlier.distances])
        bound = ratio * result.weight / k
        row_weight = result.weight / result.rows
        return cls(
            result.masses,
            heaviest,
            choices.keys,
            labels,
            distances,
            weights,
            ratio,
            bound,
            row_weight,
        )

    def has_rows_of(self, result: PassResult) -> bool:
        choices = result.observed(RowChoices)
        return choices is not None and np.array_equal(choices.keys, self.ids)

    def _allowed(self, tolerance: float) -> float:
        return max(tolerance * self.bound, self.bound + NEARLY_ONE * self.row_weight)

    @property
    def excess(self) -> float:
        """Return the share of all weight that lies beyond the bound, and could be parted."""
        allowed = np.maximum(self._allowed(_FINAL_EXCESS), _FINAL_EXCESS * self.heaviest)
        return float(np.maximum(self.masses - allowed, 0).sum() / self.masses.sum())

    def auction(self, prices: Array) -> Auction:
        """Run an auction that starts from these (k,) prices."""
        aim = max(_AIM * self.ratio, 1) / self.ratio * self.bound
        limits = np.maximum(aim, self.heaviest)
        auction = Auction(
            self.labels, self.distances, self.weights, limits, self.row_weight, prices.copy()
        )
        auction.run()
        return auction

    def warn_of_excess(self) -> None:
        if self.masses.max() <= self._allowed(PROMISED):
            return
        cause = f"prices did not part its rows in {_MOST_PASSES} passes"
        if self.heaviest.max() > self.bound:
            cause = f"copies of one row weigh {self.heaviest.max():,.6g}, and they cannot be parted"
        warnings.warn(
            f"maxSizeRatio={self.ratio:g} allows clusters of {self.bound:,.6g}, but the largest "
            f"has {self.masses.max():,.6g}: {cause}",
            stacklevel=2,
        )
