"""DP-means: a row that is farther than a radius from every centre opens a cluster."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array
from sparklsh.assign.planner import Step
from sparklsh.assign.queries import Assignment
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.kmeans.far import row_costs
from sparklsh.fit.kmeans.requests import POOL_VALUES, leaders, requests
from sparklsh.fit.state import State, movement
from sparklsh.model.families import Centres, Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt
from sparklsh.search.nearest import nearest


@dataclass(frozen=True)
class UncoveredRows(ExtraStatistics):
    """DP-means: a row asks when it is farther than the radius from its centre."""

    squared_radius: float
    salt: int

    @classmethod
    def of(cls, training: Training, iteration: int) -> "UncoveredRows":
        settings, radius = training.settings, training.settings.max_radius
        assert radius is not None
        cost = radius if settings.cosine else radius**2
        return cls(cost / training.space.cost_unit, salt(settings.seed, "births", iteration))

    def result_bytes(self, components: Components) -> int:
        return 8 * POOL_VALUES

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        gaps = row_costs(block, components, found)
        asking = np.flatnonzero(gaps > self.squared_radius)
        return requests(block, asking, gaps[asking], self.salt)

    def new_centres(self, components: Components, result: PassResult) -> Array:
        pool = result.observed(UncoveredRows)
        assert pool is not None
        assert pool.payload is not None
        # A shortlist may have missed a centre that is near enough, so all are asked here.
        far = nearest(pool.payload, components.means)[1] > self.squared_radius
        return leaders(pool.payload[far], self.squared_radius)


def steps(training: Training, state: State) -> Iterator[Step]:
    """Run DP-means, changing the state. Yields after each pass."""
    settings, space, history = training.settings, training.space, state.history
    while not history.is_over(settings.max_iter):
        before, step = state.components, Step(history.iteration, "nearest")
        extra = UncoveredRows.of(training, step.iteration)
        result = state.assigner.assign(training, before, step, (extra,))
        pool, moments = result.observed(UncoveredRows), result.moments()
        assert pool is not None

        # The last pass only opens centres, since moving one may uncover a row.
        is_last, kept = step.iteration == settings.max_iter, np.flatnonzero(moments.counts)
        means = (before.means if is_last else moments.means)[kept]
        moved_to = moments.counts[kept], means, moments.covariances[kept], training.floor
        updated = space.normalised(Centres.constrained(*moved_to))
        state.assigner.planner.renumber(
            np.where(moments.counts, np.cumsum(moments.counts > 0) - 1, -1)
        )

        opened, room = extra.new_centres(updated, result), training.most_components - updated.k
        if len(opened) > room:
            training.warn_capped()
        elif is_last and len(pool.keys) == pool.limit:
            warnings.warn("some rows are still beyond maxRadius; raise maxIter", stacklevel=2)
        state.advance(
            training, step, result, _with(updated, opened[:room], 1 / training.census.rows)
        )

        moved = movement(before, state.components)
        history.converged = settings.tol > 0 and moved <= (0 if len(pool.keys) else settings.tol)
        yield step


def _with(centres: Components, means: Array, weight: float) -> Components:
    weights = np.append(centres.weights, np.full(len(means), weight))
    variances = np.full(len(weights), centres.covariances[0])
    return Centres(weights / weights.sum(), np.concatenate([centres.means, means]), variances)
