"""Revises k in the loop under a Dirichlet process, where the clusters are Gaussian modes.

After each pass, components die, merge, split and are born, until a few passes change nothing.
"""

from dataclasses import dataclass, field
from typing import Self, cast

import numpy as np
from scipy.special import chdtri

from sparklsh.arrays import Array, group_means
from sparklsh.assign.planner import Step
from sparklsh.assign.queries import NEW, Assignment
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.choose_k.merges import FEW_ROWS, Prior, examine_neighbours
from sparklsh.fit.choose_k.refining import GrowingPolicy, opened
from sparklsh.fit.choose_k.splits import (
    AxisHistograms,
    SplitStatistics,
    find_splits,
    random_axes,
    split,
)
from sparklsh.fit.kmeans.far import FarRows
from sparklsh.fit.kmeans.requests import CANDIDATE_VALUES, greedy_cover, sample_rows
from sparklsh.fit.mixture.m_step import update_pruning
from sparklsh.fit.mixture.policy import is_ending
from sparklsh.fit.mixture.renumbering import Renumbering, merged
from sparklsh.model.families import Components, ExplicitComponents
from sparklsh.model.families.base import LOG_2PI
from sparklsh.model.families.statistics import Moments
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt
from sparklsh.search.nearest import nearest

_SETTLING_PASSES = 3  # The axes for splits need so many passes to find their directions.
_GROWING_PASSES = 16  # Each pass may double k, so growth after so many only undoes merges.
_DECISIVE_NATS = 5.0  # A birth needs odds of 150 to 1.


@dataclass(eq=False)
class DirichletProcess(GrowingPolicy):
    axes: Array  # (k, d) along which each component is examined for a split
    ages: Array  # (k,) the passes since each component was split or born
    is_revising: bool = True  # whether k may still change
    sizes: list[int] = field(default_factory=list)  # k after each pass that made a move
    passes: int = 0  # the passes that have looked for moves
    quiet_passes: int = 0  # the passes since the last move
    capped: bool = False

    @classmethod
    def around(cls, training: Training, components: ExplicitComponents, may_revise: bool) -> Self:
        axes = random_axes(components, training.generator("axes"))
        return cls(axes, np.full(components.k, _SETTLING_PASSES), may_revise)

    def is_deciding(self, training: Training, iteration: int) -> bool:
        return self.is_revising and not is_ending(training, iteration)

    def extras(
        self, training: Training, components: Components, step: Step
    ) -> tuple[ExtraStatistics, ...]:
        if step.final:
            return (FarRows.around(components, step.part.share),)
        if not self.is_deciding(training, step.iteration):
            return ()
        return BirthRequests.around(training, components, step), SplitStatistics(self.axes)

    def update(self, training: Training, moments: Moments, step: Step) -> Renumbering:
        """Run the M step, in which components with too few rows die."""
        # Every row may have asked for a new component, which leaves nothing to update from.
        if not moments.counts.any():
            return Renumbering.none(moments.reference)
        prior = Prior.of(training)
        prior_rows: float = prior.dimension + 2  # the weakest Wishart prior that has a mean
        if self.is_deciding(training, step.iteration):
            prior_rows = prior.shrinkage_rows(moments.family)
        return update_pruning(moments, training.floor, prior.rows, prior_rows)

    def revise(
        self, training: Training, updated: Renumbering, result: PassResult, step: Step
    ) -> Renumbering:
        """Merge, split and open components, after the M step."""
        requests, table = result.observed(BirthRequests), result.observed(SplitStatistics)
        if requests is None or table is None:
            return updated
        components = cast(ExplicitComponents, updated.components)
        rng = training.generator("update", step.iteration)
        # These are the survivors' numbers in the E step, in the order of their new ones.
        alive = np.flatnonzero(updated.successors >= 0)
        alive = alive[np.argsort(updated.successors[alive])]
        histograms = AxisHistograms.of(self.axes[alive], table.dense(len(self.axes))[alive])
        ages = self.ages[alive] + 1

        first, second = _find_merges(training, components, ages, rng)
        changed = np.concatenate([first, second])
        grown = Renumbering.none(components)
        if self._may_grow():
            parents, halves = find_splits(components, histograms, Prior.of(training), changed)
            weights, means = _find_births(components, requests, training.census.weight)
            room = max(0, training.most_components - components.k + len(first))
            self.capped = len(parents) + len(means) > room
            parents = parents[:room]
            room -= len(parents)
            grown = split(components, parents, halves, histograms)
            grown = grown.then(opened(grown.components, weights[:room], means[:room]))
            changed = np.concatenate([changed, parents])
            ages[parents] = 0
        moves = grown.then(
            merged(cast(ExplicitComponents, grown.components), first, second, training.floor)
        )

        self.axes = random_axes(cast(ExplicitComponents, moves.components), rng)
        unchanged = np.setdiff1d(np.arange(components.k), changed)
        self.axes[moves.successors[unchanged]] = histograms.next_axes()[unchanged]
        self.ages = np.zeros(moves.components.k, np.int64)
        self.ages[moves.successors] = ages
        self.passes += 1
        self.quiet_passes += 1
        if len(first) or grown.components.k > components.k:
            self.quiet_passes = 0
            self.sizes.append(moves.components.k)
        self.is_revising = self.quiet_passes < _SETTLING_PASSES
        return updated.then(moves)

    def _may_grow(self) -> bool:
        # A k that keeps coming back means that merges are undoing the growth, as in a skewed cloud.
        # Going on takes half as many passes again, and leaves a cluster too many.
        returns = len(self.sizes) - len(set(self.sizes))
        return self.passes < _GROWING_PASSES and returns < 2


def _find_merges(
    training: Training, components: ExplicitComponents, ages: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the first and the second members of disjoint pairs that should merge."""
    tests = examine_neighbours(components, Prior.of(training), training.settings.join_modes, rng)
    # New halves get time to split again, or a grid of clusters would never come apart.
    are_settled = np.minimum(ages[tests.first], ages[tests.second]) >= _SETTLING_PASSES
    return tests.disjoint(tests.should_merge & are_settled, tests.evidence)


@dataclass(frozen=True, eq=False)
class BirthRequests(ExtraStatistics):
    """Collects rows that draw a new component in the E step, as the Dirichlet process lets them."""

    mean: Array  # (d,) of the prior predictive density, a Gaussian that covers all components
    variances: Array  # (d,) of that density
    log_odds: float  # log(alpha / n)
    salt: int

    @classmethod
    def around(cls, training: Training, components: Components, step: Step) -> "BirthRequests":
        mean = components.weights @ components.means
        variances = components.weights @ (components.variances() + (components.means - mean) ** 2)
        log_odds = np.log(training.settings.alpha / training.census.distinct)
        pool_salt = salt(training.settings.seed, "births", step.iteration)
        return cls(mean, 2 * variances, log_odds, pool_salt)

    def result_bytes(self, components: Components) -> int:
        return CANDIDATE_VALUES

    def log_new(self, rows: Array) -> Array:
        """Return (n,) the log of a new component's weight times its density at (n, d) rows."""
        distances = np.square(rows - self.mean.astype(rows.dtype)) @ (1 / self.variances)
        return self.log_odds - 0.5 * (distances + (np.log(self.variances) + LOG_2PI).sum())

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        assert found.log_density is not None
        asking = np.flatnonzero(found.labels == NEW)
        gains = self.log_new(block.rows[asking]) - found.log_density[asking]
        return sample_rows(block, asking, gains, self.salt)


def _find_births(
    components: Components, requests: SumsByKey, total_weight: float
) -> tuple[Array, Array]:
    """Group the rows that asked. Returns the weights and means of decisive groups, best first."""
    assert requests.payload is not None
    if not len(requests.keys):
        return np.empty(0), components.means[:0]
    variance = float(components.weights @ components.variances().mean(axis=1))
    # Two rows of one typical component are farther apart than this once in a thousand times.
    centres = greedy_cover(requests.payload, 2 * variance * chdtri(components.dimension, 1e-3))
    labels = nearest(requests.payload, centres)[0]
    weights, means = group_means(requests.payload, requests.sums[:, 0], labels, len(centres))
    gains = np.bincount(labels, np.maximum(requests.sums[:, 1], 0), len(centres)).astype(np.float64)
    # One or two outliers need ten times the evidence, or their births double the passes.
    gains[np.bincount(labels, minlength=len(centres)) < FEW_ROWS] /= 10
    order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > _DECISIVE_NATS)]
    return weights[order] / total_weight, means[order]
