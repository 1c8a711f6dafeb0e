"""The start has found the clusters, and they are no Gaussian modes.

Merges and splits that a Gaussian likelihood judges would undo it, so only far groups are born.
"""

from dataclasses import dataclass
from typing import Any

from sparklsh.components import Components
from sparklsh.components.statistics import Moments
from sparklsh.fitting.moves.births import far_births
from sparklsh.fitting.moves.edits import Edit
from sparklsh.fitting.moves.far import FarProbe
from sparklsh.fitting.moves.update import update_pruning
from sparklsh.fitting.policies.base import Policy
from sparklsh.fitting.start.choose import warn_capped
from sparklsh.passes.planner import Step
from sparklsh.passes.result import PassResult
from sparklsh.passes.task import Probe
from sparklsh.problem.problem import Problem


@dataclass(eq=False)
class Refining(Policy):
    held: bool  # whether updates leave the start as it is
    blur: Any  # (d,) variance that every component keeps, for the rounding of each column
    capped: bool = False

    @property
    def refines_only(self) -> bool:
        return True

    def probes(self, problem: Problem, components: Components, step: Step) -> tuple[Probe, ...]:
        return (FarProbe.around(components, step.part.share),)

    def update(self, problem: Problem, moments: Moments, result: PassResult, step: Step) -> Edit:
        if self.held:
            return Edit.none(result.components)
        census = problem.census
        shape_rows = census.dimension + 2  # the weakest Wishart prior that has a mean
        return update_pruning(
            moments.blurred(self.blur), problem.floor, census.distinct, shape_rows
        )

    def revise(self, problem: Problem, updated: Edit, result: PassResult, step: Step) -> Edit:
        edit, self.capped = far_births(problem, updated.components, result.observed(FarProbe))
        return updated.then(edit)

    def finish(self, problem: Problem) -> None:
        if self.capped:
            warn_capped(problem.most_components)

    def mend(self, problem: Problem, result: PassResult, step: Step) -> Edit | None:
        edit = self.revise(problem, Edit.none(result.components), result, step)
        return edit if edit.components.k > result.components.k else None
