"""k is given. Centres of our own start are exchanged; of the user's, only those left empty."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.components.statistics import Moments
from sparklsh.fitting.moves.edits import Edit
from sparklsh.fitting.moves.exchange import Departures, Moves, exchanged
from sparklsh.fitting.moves.far import FarProbe, Groups, far_groups
from sparklsh.fitting.moves.update import update_keeping
from sparklsh.fitting.policies.base import Policy
from sparklsh.passes.planner import Step
from sparklsh.passes.queries import Query, Sampler
from sparklsh.passes.result import PassResult
from sparklsh.passes.task import Probe
from sparklsh.problem.problem import Problem
from sparklsh.samplers.auto import PLANNERS
from sparklsh.search.neighbours import intrinsic_dimension
from sparklsh.search.ward import joining_costs

_HALVING_FROM_K = 128  # with fewer, restarts on the sample have done better already
_REALISED = 0.55  # of a halving's ideal gain; counting on more makes centres go back and forth
_HALVING_PASSES = 2  # later moves only undo earlier ones,
_HALVING_ROWS = 200  # as they do once so many rows a centre have been read
_SETTLING = 0.2  # of the passes, kept free of moves so that halves find their places
_RESTING_STEPS = 2  # in which two halves still lie close, and would look cheap to join
_SEARCH_NANOSECONDS = 1e4  # about what a sampler takes for a row, to judge if Spark should help


@dataclass(eq=False)
class FixedK(Policy):
    mending: bool = False  # whether the start may still lack clusters that its sample missed
    halving_gain: float = 0.0  # the share of its cost that a cluster saves if halved; 0 stops that
    moved: Any = None  # (k,) the step in which each centre last moved
    quiet: bool = True  # whether the last step moved none

    @classmethod
    def after_seeding(cls, problem: Problem, seeds: Components) -> Self:
        policy = cls(mending=len(problem.sample) < problem.census.distinct)
        plain = PLANNERS[problem.settings.sampler].plain
        if problem.settings.family.shares_variance and seeds.k >= _HALVING_FROM_K and not plain:
            # By Zador's law, twice the centres in D dimensions leave 2^(-2/D) of the cost.
            ideal = 1 - 2 ** (-2 / intrinsic_dimension(problem.sample.rows))
            policy.halving_gain = _REALISED * ideal
        return policy

    @property
    def is_settled(self) -> bool:
        return self.quiet

    def probes(self, problem: Problem, components: Components, step: Step) -> tuple[Probe, ...]:
        return (FarProbe.around(components, step.part.share),) if self.mending else ()

    def update(self, problem: Problem, moments: Moments, result: PassResult, step: Step) -> Edit:
        rows = moments.counts.sum() * problem.census.distinct / problem.census.weight
        return Edit.none(update_keeping(moments, problem.floor, rows))

    def revise(self, problem: Problem, updated: Edit, result: PassResult, step: Step) -> Edit:
        components, census = updated.components, problem.census
        is_early = step.read - step.part.share < min(
            _HALVING_PASSES, _HALVING_ROWS * components.k / census.distinct
        )
        if not (is_early and step.read < (1 - _SETTLING) * problem.settings.max_iter):
            self.halving_gain = 0.0
        # A mini-batch cannot tell a tail's chance group from a cluster unless it is tight.
        is_whole = step.part.share == 1
        groups = far_groups(components, result.observed(FarProbe), tight=not is_whole)
        moves, components = self._exchange(problem, components, groups, result, step)
        self.mending &= bool(len(moves.groups)) or not is_whole
        return Edit.none(components)

    def mend(self, problem: Problem, result: PassResult, step: Step) -> Edit | None:
        self.halving_gain = 0.0
        groups = far_groups(result.components, result.observed(FarProbe), tight=True)
        if not len(groups.gains):
            return None
        moves, components = self._exchange(problem, result.components, groups, result, step)
        return Edit.none(components) if len(moves.movers) else None

    def _exchange(
        self,
        problem: Problem,
        components: Components,
        groups: Groups,
        result: PassResult,
        step: Step,
    ) -> tuple[Moves, Components]:
        """Gains and losses are for all rows, whatever part of them the step read."""
        total, k = problem.census.weight, components.k
        if self.moved is None:
            self.moved = np.full(k, -_RESTING_STEPS - 1)
        resting = self.moved >= step.number - _RESTING_STEPS
        masses = components.weights * total
        if step.part.share == 1 and not step.final:
            masses[components.is_empty] = 0
        else:
            masses += total / problem.census.distinct / min(1, step.read)  # a row not yet read
        variances = _variances(problem, components, result)
        costs = masses * variances * components.dimension * (variances > 1e-6 * problem.floor)

        first = second = np.empty(0, np.intp)
        if k > 1 and (self.halving_gain or len(groups.gains)):
            first, second = _neighbours(problem, result)
            first, second = (side[~(resting[first] | resting[second])] for side in (first, second))
        losses = joining_costs(components.means, masses, first, second)
        # Any cluster with some spread is worth a centre that has no rows.
        halving_gains = max(self.halving_gain, np.finfo(float).eps) * costs
        moves = Moves.choose(
            Departures.of(masses, first, second, losses), groups.gains, halving_gains
        )
        self.quiet = not len(moves.movers)
        if self.quiet:
            return moves, components
        self.moved[moves.movers] = self.moved[moves.donors] = step.number
        # A mean's last shift is a draw from its cluster's shape, so it tends to the widest axis.
        shifts = components.means[moves.donors] - result.components.means[moves.donors]
        noise = problem.generator("exchange", step.number).standard_normal(shifts.shape)
        shifts += 1e-9 * components.typical_cost**0.5 * noise
        return moves, exchanged(components, moves, groups, total, shifts, variances[moves.donors])


def _variances(problem: Problem, components: Components, result: PassResult) -> Array:
    """(k,) of each cluster's values. Where they share one, it counts as a row beside the step's."""
    if not (components.shares_variance and result.task.mode == "nearest"):
        return components.mean_variances()
    row = problem.census.weight / problem.census.distinct
    costs = (result.costs + row * components.typical_cost) / (result.masses + row)
    return costs / components.dimension * (result.costs > 0)


def _neighbours(problem: Problem, result: PassResult) -> tuple[Array, Array]:
    """Each centre and its nearest other, by the search that the rows have just used."""
    sampler, k = result.task.sampler, result.components.k
    dtype = problem.coordinates.dtype
    if result.task.mode == "nearest":
        work = partial(_two_nearest, sampler, dtype)
        pairs = problem.data.spread(work, k, k * _SEARCH_NANOSECONDS)
    else:
        means = result.components.means
        pairs = result.components.search.spread_ranked(means.astype(dtype), 2, problem.data.spread)
    everyone = np.arange(k)
    others = np.where(pairs[:, 0] == everyone, pairs[:, 1], pairs[:, 0])
    return everyone[others >= 0], others[others >= 0]


def _two_nearest(sampler: Sampler, dtype: np.dtype, which: slice) -> Array:
    means = sampler.components.means[which].astype(dtype)
    found = sampler.assign(Query(means, "nearest", ranks=2, sure=2))
    assert found.nearest is not None
    return found.nearest.labels
