"""In DP-means, a row that is farther than a radius from every centre opens a cluster."""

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
from sparklsh.fit.kmeans.requests import CANDIDATE_VALUES, greedy_cover, sample_rows
from sparklsh.fit.state import State, movement
from sparklsh.model.families import Centres, Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt
from sparklsh.search.nearest import nearest


@dataclass(frozen=True)
class UncoveredRows(ExtraStatistics):
    """Collects a sample of the rows that are farther than the radius from their centres."""

    squared_radius: float
    salt: int

    @classmethod
    def of(cls, training: Training, iteration: int) -> "UncoveredRows":
        settings = training.settings
        assert settings.max_radius is not None
        cost = settings.max_radius if settings.cosine else settings.max_radius**2
        return cls(cost / training.space.cost_unit, salt(settings.seed, "births", iteration))

    def result_bytes(self, components: Components) -> int:
        return 8 * CANDIDATE_VALUES

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        costs = row_costs(block, components, found)
        uncovered = np.flatnonzero(costs > self.squared_radius)
        return sample_rows(block, uncovered, costs[uncovered], self.salt)

    def new_centres(self, components: Components, result: PassResult) -> Array:
        """Return (m, d) collected rows that, as further centres, cover all the collected rows."""
        uncovered = result.observed(UncoveredRows)
        assert uncovered is not None
        assert uncovered.payload is not None
        # An approximate search may have missed a centre that is near enough, so this one is exact.
        is_far = nearest(uncovered.payload, components.means)[1] > self.squared_radius
        return greedy_cover(uncovered.payload[is_far], self.squared_radius)


def steps(training: Training, state: State) -> Iterator[Step]:
    """Run DP-means, changing the state. Yields after each pass."""
    settings, history = training.settings, state.history
    while not history.is_over(settings.max_iter):
        before = state.components
        step = Step(history.iteration, "nearest")
        is_last = step.iteration == settings.max_iter

        # The E step.
        collector = UncoveredRows.of(training, step.iteration)
        result = state.assigner.assign(training, before, step, (collector,))
        uncovered = result.observed(UncoveredRows)
        assert uncovered is not None

        # The M step drops empty clusters. The last moves no centre, which might uncover a row.
        moments = result.moments()
        has_rows = moments.counts > 0
        means = before.means if is_last else moments.means
        updated: Components = Centres.constrained(
            moments.counts[has_rows], means[has_rows], moments.covariances[has_rows], training.floor
        )
        updated = training.space.normalised(updated)
        state.assigner.planner.renumber(np.where(has_rows, np.cumsum(has_rows) - 1, -1))

        # Uncovered rows open clusters.
        opened = collector.new_centres(updated, result)
        room = training.most_components - updated.k
        if len(opened) > room:
            training.warn_capped()
        elif is_last and len(uncovered.keys) == uncovered.limit:
            warnings.warn("some rows are still beyond maxRadius; raise maxIter", stacklevel=2)
        updated = _appended(updated, opened[:room], weight=1 / training.census.rows)
        state.advance(training, step, result, updated)

        # The stopping test allows no movement at all while any row is uncovered.
        tolerance = 0 if len(uncovered.keys) else settings.tol
        history.converged = settings.tol > 0 and movement(before, state.components) <= tolerance
        yield step


def _appended(centres: Components, means: Array, weight: float) -> Components:
    weights = np.append(centres.weights, np.full(len(means), weight))
    variances = np.full(len(weights), centres.covariances[0])
    return Centres(weights / weights.sum(), np.concatenate([centres.means, means]), variances)
