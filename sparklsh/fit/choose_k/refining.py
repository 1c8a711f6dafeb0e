"""The start has found the clusters, and they are no Gaussian modes.

Merges and splits that a Gaussian likelihood judges would undo it, so only far groups are born.
"""

from dataclasses import dataclass
from typing import Any

from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.choose_k.births import far_births
from sparklsh.fit.kmeans.far import FarRows
from sparklsh.fit.mixture.m_step import update_pruning
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.renumbering import Renumbering
from sparklsh.model.families import Components
from sparklsh.model.families.statistics import Moments
from sparklsh.model.training import Training


@dataclass(eq=False)
class Refining(Policy):
    held: bool  # whether updates leave the start as it is
    blur: Any  # (d,) variance that every component keeps, for the rounding of each column
    capped: bool = False

    def extras(
        self, training: Training, components: Components, step: Step
    ) -> tuple[ExtraStatistics, ...]:
        return (FarRows.around(components, step.part.share),)

    def update(self, training: Training, moments: Moments, step: Step) -> Renumbering:
        if self.held:
            return Renumbering.none(moments.reference)
        census = training.census
        shape_rows = census.dimension + 2  # the weakest Wishart prior that has a mean
        return update_pruning(
            moments.blurred(self.blur), training.floor, census.distinct, shape_rows
        )

    def revise(
        self, training: Training, updated: Renumbering, result: PassResult, step: Step
    ) -> Renumbering:
        renumbering, self.capped = far_births(
            training, updated.components, result.observed(FarRows)
        )
        return updated.then(renumbering)

    def finish(self, training: Training) -> None:
        if self.capped:
            training.warn_capped()

    def mend(self, training: Training, result: PassResult) -> Renumbering | None:
        renumbering, self.capped = far_births(training, result.components, result.observed(FarRows))
        return renumbering if renumbering.components.k > result.components.k else None
