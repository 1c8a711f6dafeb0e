"""k is inferred under a Dirichlet process: deaths, merges, splits and births in each round.

Merges and splits are judged by Gaussian likelihoods. Where the clusters are not Gaussian modes,
they would undo the start, so there only far groups of rows are born.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sparklsh.arrays import Array, match_pairs
from sparklsh.components import Components
from sparklsh.components.statistics import Moments
from sparklsh.fitting.infer.decide import infer
from sparklsh.fitting.moves import births, splits
from sparklsh.fitting.moves.edits import Edit, merged
from sparklsh.fitting.moves.evidence import FEW_ROWS, Prior, judge_neighbours
from sparklsh.fitting.moves.far import FarProbe, far_groups
from sparklsh.fitting.moves.update import update_pruning
from sparklsh.fitting.policies.base import Policy
from sparklsh.fitting.start.choose import warn_capped
from sparklsh.hashing.content import salt
from sparklsh.passes.planner import Step
from sparklsh.passes.result import PassResult
from sparklsh.passes.task import Probe
from sparklsh.problem.problem import Problem
from sparklsh.problem.settings import Settings
from sparklsh.rows.tallies import Tally

_QUIET_ROUNDS = 3  # the split axes need this many passes to find their directions
_GROWING_ROUNDS = 16


@dataclass(eq=False)
class DirichletProcess(Policy):
    axes: Array  # (k, d) along which each component is examined for a split
    ages: Array  # (k,) rounds since each component was split or born
    weighing: bool = True
    sizes: list[int] = field(default_factory=list)  # k after each round that changed it
    rounds: int = 0
    quiet: int = 0
    capped: bool = False
    by_modes: bool = True
    held: bool = False  # whether updates leave the start as it is
    blur: Any = None  # (d,) variance added for rounded columns, unless it goes by modes

    @classmethod
    def applies(cls, settings: Settings) -> bool:
        return settings.k is None

    @classmethod
    def start(cls, problem: Problem, given: Components | None) -> tuple[Self, Components]:
        found = infer(problem, given)
        components = problem.coordinates.normalised(found.components)
        axes = splits.random_axes(components, problem.generator("axes"))
        # A search that ended at maxK has nothing left to decide.
        weighing = given is not None or components.k < problem.most_components
        ages = np.full(components.k, _QUIET_ROUNDS)
        return cls(
            axes, ages, weighing, by_modes=found.by_modes, held=found.final, blur=found.blur
        ), components

    @property
    def is_weighing(self) -> bool:
        return self.weighing and self.by_modes

    @property
    def refines_only(self) -> bool:
        return not self.by_modes

    def probes(self, problem: Problem, components: Components, step: Step) -> tuple[Probe, ...]:
        if step.final or not self.by_modes:
            return (FarProbe.around(components, step.part.share),)
        if not step.weighing:
            return ()
        pool_salt = salt(problem.settings.seed, "births", step.iteration)
        asking = births.BirthProbe.around(components, _prior(problem), pool_salt)
        return asking, splits.SplitProbe(self.axes)

    def update(self, problem: Problem, moments: Moments, result: PassResult, step: Step) -> Edit:
        # Every row may have asked for a new component, which leaves nothing to update from.
        if self.held or not moments.counts.any():
            return Edit.none(result.components)
        prior = _prior(problem)
        shape_rows = prior.shape_rows(moments.family) if step.weighing else prior.dimension + 2
        if not self.by_modes:
            moments = replace(moments, spreads=moments.family.blurred(moments.spreads, self.blur))
        return update_pruning(moments, problem.floor, prior.rows, shape_rows)

    def revise(self, problem: Problem, updated: Edit, result: PassResult, step: Step) -> Edit:
        if (far := result.observed(FarProbe)) is not None:
            return updated.then(self._far_births(problem, updated.components, far, step))
        pool, table = result.observed(births.BirthProbe), result.observed(splits.SplitProbe)
        if pool is None or table is None:
            return updated
        components, prior = updated.components, _prior(problem)
        rng = problem.generator("update", step.iteration)
        alive = np.flatnonzero(updated.successors >= 0)
        alive = alive[np.argsort(updated.successors[alive])]
        profiles = splits.Profiles.of(self.axes[alive], table.dense(len(self.axes))[alive])
        ages = self.ages[alive] + 1
        first, second = _mergers(problem, components, ages, rng)
        changed, edit = np.concatenate([first, second]), Edit.none(components)
        # A k that keeps coming back means that merges are undoing the growth.
        if self.rounds < _GROWING_ROUNDS and len(self.sizes) - len(set(self.sizes)) < 2:
            room = max(0, problem.most_components - components.k + len(first))
            parents, line = splits.find_splits(components, profiles, prior, barred=changed)
            weights, means = births.dirichlet_births(components, pool, problem.census.weight)
            self.capped = len(parents) + len(means) > room
            parents, spare = parents[:room], max(0, room - len(parents))
            if len(parents):
                edit = splits.split(components, parents, line, profiles)
            if len(means[:spare]):
                edit = edit.then(births.born(edit.components, weights[:spare], means[:spare]))
            changed = np.concatenate([changed, parents])
            ages[parents] = 0
        moved = bool(len(first)) or edit.components.k > components.k
        edit = edit.then(merged(edit.components, first, second, problem.floor))
        self.axes = splits.random_axes(edit.components, rng)
        steady = np.setdiff1d(np.arange(components.k), changed)
        self.axes[edit.successors[steady]] = profiles.next_axes()[steady]
        self.ages = np.zeros(edit.components.k, np.int64)
        self.ages[edit.successors] = ages
        self.rounds, self.quiet = self.rounds + 1, 0 if moved else self.quiet + 1
        self.sizes += [edit.components.k] * moved
        self.weighing = self.quiet < _QUIET_ROUNDS
        return updated.then(edit)

    def _far_births(self, problem: Problem, components: Components, far: Tally, step: Step) -> Edit:
        """Groups far outside every cluster, which gain more likelihood than a cluster costs."""
        groups, census = far_groups(components, far, tight=True), problem.census
        nats = groups.gains * census.distinct / census.weight
        nats *= census.dimension / (2 * components.typical_cost)
        wanted = np.flatnonzero(
            (groups.sizes > FEW_ROWS) & (nats > _prior(problem).price(census.distinct))
        )
        room = problem.most_components - components.k
        self.capped, wanted, self.rounds = len(wanted) > room, wanted[:room], self.rounds + 1
        self.weighing = (bool(len(wanted)) or not step.ends_pass) and self.rounds < _GROWING_ROUNDS
        return births.born(components, groups.weights[wanted] / census.weight, groups.means[wanted])

    def mend(self, problem: Problem, result: PassResult, step: Step) -> Edit | None:
        if (far := result.observed(FarProbe)) is None:
            return None
        edit = self._far_births(problem, result.components, far, step)
        return edit if edit.components.k > result.components.k else None

    def finish(self, problem: Problem) -> None:
        if self.capped:
            warn_capped(problem.most_components)


def _prior(problem: Problem) -> Prior:
    return Prior(problem.census.distinct, problem.census.dimension, problem.settings.alpha)


def _mergers(
    problem: Problem, components: Components, ages: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    verdicts = judge_neighbours(components, _prior(problem), problem.settings.join_modes, rng)
    # Halves get time to split again, or a row of clusters would never come apart.
    grown = np.minimum(ages[verdicts.first], ages[verdicts.second]) >= _QUIET_ROUNDS
    same = np.flatnonzero(verdicts.same & grown)
    same = same[match_pairs(verdicts.first[same], verdicts.second[same], verdicts.margin[same])]
    return verdicts.first[same], verdicts.second[same]
