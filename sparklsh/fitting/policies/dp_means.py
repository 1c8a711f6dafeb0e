"""DP-means: a row that is farther than a radius from every centre opens a cluster."""

import warnings
from dataclasses import dataclass

import numpy as np

from sparklsh.components import Components
from sparklsh.components.statistics import Moments
from sparklsh.fitting.moves.births import RadiusProbe, born
from sparklsh.fitting.moves.edits import Edit
from sparklsh.fitting.moves.update import update_pruning
from sparklsh.fitting.policies.base import Policy
from sparklsh.fitting.start.choose import warn_capped
from sparklsh.hashing.content import salt
from sparklsh.passes.planner import Step
from sparklsh.passes.result import PassResult
from sparklsh.passes.task import Probe
from sparklsh.problem.problem import Problem

_ANY_WEIGHT = 1e15  # as this many rows, even the lightest row keeps its cluster alive


@dataclass(eq=False)
class DPMeans(Policy):
    covered: bool = False  # whether the last pass left every row within the radius
    needs_every_row = True

    @property
    def is_settled(self) -> bool:
        return self.covered

    def probes(self, problem: Problem, components: Components, step: Step) -> tuple[Probe, ...]:
        return (self._probe(problem, step),)

    def _probe(self, problem: Problem, step: Step) -> RadiusProbe:
        settings = problem.settings
        assert settings.max_radius is not None
        cost = settings.max_radius if settings.cosine else settings.max_radius**2
        pool_salt = salt(settings.seed, "births", step.iteration)
        return RadiusProbe(cost / problem.coordinates.cost_unit, pool_salt)

    def update(self, problem: Problem, moments: Moments, result: PassResult, step: Step) -> Edit:
        # The last pass only opens centres, since moving one may uncover a row.
        if step.iteration == problem.settings.max_iter:
            return Edit.none(result.components)
        return update_pruning(moments, problem.floor, _ANY_WEIGHT, 0)

    def revise(self, problem: Problem, updated: Edit, result: PassResult, step: Step) -> Edit:
        current, pool = (
            problem.coordinates.normalised(updated.components),
            result.observed(RadiusProbe),
        )
        assert pool is not None
        means = self._probe(problem, step).new_centres(current, pool)
        room = problem.most_components - current.k
        if len(means) > room:
            warn_capped(problem.most_components)
        elif step.iteration == problem.settings.max_iter and len(pool.keys) == pool.limit:
            warnings.warn("some rows are still beyond maxRadius; raise maxIter", stacklevel=2)
        unmoved = np.array_equal(current.means, result.components.means)
        self.covered, means = unmoved or not len(pool.keys), means[:room]
        return updated.then(born(current, np.full(len(means), 1 / problem.census.rows), means))
