"""Bounding the sizes of k-means clusters, by a price that is added to each one's distances.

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
from sparklsh.fit.kmeans.auction import Auction
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.folds import WHOLE
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt, uniforms

_CHOICES = 6  # a shed row seldom goes further, and each one slows the search
_FREE_CHOICES, _MOST_CHOICES = 1 << 16, 64  # in all, and for one row: a small table can have more
_MORE_CHOICES = 3  # from each further pass
_MOST_ROWS = 1 << 21  # reach the driver, at about 70 bytes each
_STEP_EXCESS = 0.02  # of all rows; with no more beyond the bound, an update leads the right way
_FINAL_EXCESS = 1.02  # times the bound, for any cluster of the returned model
PROMISED = 1.05  # times the bound; the docs say so
_MOST_PASSES = 10  # for one update; it seldom takes more than four
_AIM = 0.99  # of the bound, so that an approximate search does not leave clusters just above it


@dataclass(frozen=True)
class RowChoices(ExtraStatistics):
    """By distinct row, for a share of them: its weight, and its best centres and distances."""

    share: float
    rows: int
    ranks: int = _CHOICES
    sure = 2

    @classmethod
    def of(cls, rows: int, k: int) -> "RowChoices":
        ranks = min(k, max(_CHOICES, min(_FREE_CHOICES // rows, _MOST_CHOICES)))
        return cls(min(1, _MOST_ROWS / rows), rows, max(ranks, cls.sure))

    def result_bytes(self, components: Components) -> int:
        return int(self.share * self.rows) * (16 + 8 * self.ranks)

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        assert found.nearest is not None
        picks = np.flatnonzero(uniforms(block.ids, salt("choices")) < self.share)
        labels = found.nearest.labels[picks]
        distances = found.nearest.scores[picks] - components.search.prices[labels]
        # The distances' bits, so that one array of one type holds both.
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
        market, least_excess, settled = None, np.inf, np.zeros(components.k)
        for _ in range(_MOST_PASSES):
            result = super().assign(training, components, step, extras, axes)
            if market is not None and not market.has_rows_of(result):
                # The table gives other rows at each reading. Prices can suit only one of those.
                training.data.will_read(WHOLE, rounded=False)
                result = super().assign(training, components, step, extras, axes)
                market, least_excess = None, np.inf
            market = _Market.of(training, result, market)
            if market.excess < least_excess:
                best, least_excess = result, market.excess
            if market.excess <= (0 if step.final else _STEP_EXCESS):
                break
            auction = market.auction(settled)
            prices = auction.prices + _repelling_price(components) * auction.trapped
            if np.array_equal(prices, components.search.prices):
                break
            components, settled = replace(components, prices=prices), auction.prices
        if step.final:
            _Market.of(training, best).warn_of_excess()
        return replace(best, began=began)

    def accept(self, training: Training, result: PassResult, updated: Components) -> Components:
        """The next step gets the least prices that would have held the bound in this one."""
        prices = result.components.prices
        if result.observed(RowChoices) is not None:
            auction = _Market.of(training, result).auction(np.zeros(updated.k))
            prices = prices if auction.trapped.any() else auction.prices
        return super().accept(training, result, replace(updated, prices=prices))


def _repelling_price(components: Components) -> float:
    """Twice the centres' diameter, squared. At that price rows show where else they would go."""
    return 16 * float(squared_norms(components.means - components.means.mean(axis=0)).max())


@dataclass(frozen=True, eq=False)
class _Market:
    components: Components
    masses: Array  # (k,) of all rows
    ids: Array  # (n,) hashes of some distinct rows
    labels: Array  # (n, choices) of those rows; -1 where fewer were found
    distances: Array  # (n, choices)
    weights: Array  # (n,)
    alone: Array  # (k,) the weight of each cluster's heaviest distinct row, which cannot be parted
    ratio: float
    bound: float
    row: float  # a row's mean weight

    @classmethod
    def of(
        cls, training: Training, result: PassResult, earlier: "_Market | None" = None
    ) -> "_Market":
        choices, ratio = result.observed(RowChoices), training.settings.max_size_ratio
        assert choices is not None
        assert choices.payload is not None
        assert ratio is not None
        labels, distances = choices.payload[:, 0], choices.payload[:, 1].view(np.float32)
        k, weights = result.components.k, choices.sums[:, 0]
        alone = np.zeros(k)
        np.maximum.at(alone, labels[:, 0], weights)
        # The sample's clusters are scaled to their true weights, where it is a sample.
        seen = np.bincount(labels[:, 0], weights, k)
        weights = weights * (result.masses / np.where(seen > 0, seen, 1))[labels[:, 0]]
        if earlier is not None:
            labels = np.hstack([labels[:, :_MORE_CHOICES], earlier.labels])
            distances = np.hstack([distances[:, :_MORE_CHOICES], earlier.distances])
        bound, row = ratio * result.weight / k, result.weight / result.rows
        rows = choices.keys, labels, distances, weights
        return cls(result.components, result.masses, *rows, alone, ratio, bound, row)

    def has_rows_of(self, result: PassResult) -> bool:
        choices = result.observed(RowChoices)
        return choices is not None and np.array_equal(choices.keys, self.ids)

    def _allowed(self, tolerance: float) -> float:
        """Rows are whole, so a cluster may pass the bound by less than one."""
        return max(tolerance * self.bound, self.bound + 0.999 * self.row)

    @property
    def excess(self) -> float:
        """The share of all weight that lies beyond the bound, and could be parted."""
        allowed = np.maximum(self._allowed(_FINAL_EXCESS), _FINAL_EXCESS * self.alone)
        return float(np.maximum(self.masses - allowed, 0).sum() / self.masses.sum())

    def auction(self, prices: Array) -> Auction:
        """The auction that starts from these prices."""
        aim = max(_AIM * self.ratio, 1) / self.ratio * self.bound
        limits = np.maximum(aim, self.alone)
        auction = Auction(
            self.labels, self.distances, self.weights, limits, self.row, prices.copy()
        )
        auction.run()
        return auction

    def warn_of_excess(self) -> None:
        if self.masses.max() <= self._allowed(PROMISED):
            return
        cause = f"prices did not part its rows in {_MOST_PASSES} passes"
        if self.alone.max() > self.bound:
            cause = f"copies of one row weigh {self.alone.max():,.6g}, and they cannot be parted"
        warnings.warn(
            f"maxSizeRatio={self.ratio:g} allows clusters of {self.bound:,.6g}, but the largest "
            f"has {self.masses.max():,.6g}: {cause}",
            stacklevel=2,
        )
