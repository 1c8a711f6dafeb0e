"""k is inferred under a Dirichlet process: deaths, merges, splits and births in each round."""

from dataclasses import dataclass, field
from typing import Self, cast

import numpy as np

from sparklsh.arrays import Array, match_pairs
from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.choose_k import births, splits
from sparklsh.fit.choose_k.evidence import Prior, judge_neighbours
from sparklsh.fit.kmeans.far import FarRows
from sparklsh.fit.mixture.m_step import update_pruning
from sparklsh.fit.mixture.policy import Policy, is_ending
from sparklsh.fit.mixture.renumbering import Renumbering, merged
from sparklsh.model.families import Components, Summable
from sparklsh.model.families.statistics import Moments
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt

_QUIET_ROUNDS = 3  # the split axes need this many passes to find their directions
_GROWING_ROUNDS = 16  # each may double k, so later growth only undoes merges


@dataclass(eq=False)
class DirichletProcess(Policy):
    axes: Array  # (k, d) along which each component is examined for a split
    ages: Array  # (k,) rounds since each component was split or born
    weighing: bool = True
    sizes: list[int] = field(default_factory=list)  # k after each round that changed it
    rounds: int = 0
    quiet: int = 0
    capped: bool = False

    @classmethod
    def around(cls, training: Training, components: Summable, weighing: bool) -> Self:
        axes = splits.random_axes(components, training.generator("axes"))
        return cls(axes, np.full(components.k, _QUIET_ROUNDS), weighing)

    def is_deciding(self, training: Training, iteration: int) -> bool:
        return self.weighing and not is_ending(training, iteration)

    def extras(
        self, training: Training, components: Components, step: Step
    ) -> tuple[ExtraStatistics, ...]:
        if step.final:
            return (FarRows.around(components, step.part.share),)
        if not self.is_deciding(training, step.iteration):
            return ()
        pool_salt = salt(training.settings.seed, "births", step.iteration)
        asking = births.BirthRequests.around(components, Prior.of(training), pool_salt)
        return asking, splits.SplitStatistics(self.axes)

    def update(self, training: Training, moments: Moments, step: Step) -> Renumbering:
        # Every row may have asked for a new component, which leaves nothing to update from.
        if not moments.counts.any():
            return Renumbering.none(moments.reference)
        prior = Prior.of(training)
        is_deciding = self.is_deciding(training, step.iteration)
        shape_rows = prior.shape_rows(moments.family) if is_deciding else prior.dimension + 2
        return update_pruning(moments, training.floor, prior.rows, shape_rows)

    def revise(
        self, training: Training, updated: Renumbering, result: PassResult, step: Step
    ) -> Renumbering:
        pool, table = result.observed(births.BirthRequests), result.observed(splits.SplitStatistics)
        if pool is None or table is None:
            return updated
        components, prior = updated.components, Prior.of(training)
        assert isinstance(components, Summable)
        rng = training.generator("update", step.iteration)
        alive = np.flatnonzero(updated.successors >= 0)
        alive = alive[np.argsort(updated.successors[alive])]
        profiles = splits.Profiles.of(self.axes[alive], table.dense(len(self.axes))[alive])
        ages = self.ages[alive] + 1
        first, second = _mergers(training, components, ages, rng)
        changed, renumbering = np.concatenate([first, second]), Renumbering.none(components)
        # A k that keeps coming back means that merges are undoing the growth.
        if self.rounds < _GROWING_ROUNDS and len(self.sizes) - len(set(self.sizes)) < 2:
            room = max(0, training.most_components - components.k + len(first))
            parents, line = splits.find_splits(components, profiles, prior, barred=changed)
            weights, means = births.dirichlet_births(components, pool, training.census.weight)
            self.capped = len(parents) + len(means) > room
            parents, spare = parents[:room], max(0, room - len(parents))
            if len(parents):
                renumbering = splits.split(components, parents, line, profiles)
            if len(means[:spare]):
                renumbering = renumbering.then(
                    births.born(renumbering.components, weights[:spare], means[:spare])
                )
            changed = np.concatenate([changed, parents])
            ages[parents] = 0
        moved = bool(len(first)) or renumbering.components.k > components.k
        renumbering = renumbering.then(
            merged(cast(Summable, renumbering.components), first, second, training.floor)
        )
        self.axes = splits.random_axes(cast(Summable, renumbering.components), rng)
        steady = np.setdiff1d(np.arange(components.k), changed)
        self.axes[renumbering.successors[steady]] = profiles.next_axes()[steady]
        self.ages = np.zeros(renumbering.components.k, np.int64)
        self.ages[renumbering.successors] = ages
        self.rounds, self.quiet = self.rounds + 1, 0 if moved else self.quiet + 1
        self.sizes += [renumbering.components.k] * moved
        self.weighing = self.quiet < _QUIET_ROUNDS
        return updated.then(renumbering)

    def mend(self, training: Training, result: PassResult) -> Renumbering | None:
        renumbering, self.capped = births.far_births(
            training, result.components, result.observed(FarRows)
        )
        return renumbering if renumbering.components.k > result.components.k else None

    def finish(self, training: Training) -> None:
        if self.capped:
            training.warn_capped()


def _mergers(
    training: Training, components: Summable, ages: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    verdicts = judge_neighbours(components, Prior.of(training), training.settings.join_modes, rng)
    # Halves get time to split again, or a row of clusters would never come apart.
    grown = np.minimum(ages[verdicts.first], ages[verdicts.second]) >= _QUIET_ROUNDS
    same = np.flatnonzero(verdicts.same & grown)
    same = same[match_pairs(verdicts.first[same], verdicts.second[same], verdicts.margin[same])]
    return verdicts.first[same], verdicts.second[same]
