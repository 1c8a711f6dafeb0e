"""EM at a given k. A component is moved only if it is empty, or to a group of far rows."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.kmeans.far import FarMoves, FarRows, far_groups
from sparklsh.fit.mixture.m_step import update_keeping
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.renumbering import Renumbering
from sparklsh.model.families import Components
from sparklsh.model.families.base import EMPTY_SHARE
from sparklsh.model.families.statistics import Moments
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch

# The halves of a split component start so many standard deviations of one column from its mean,
# so that rounding cannot undo the split.
_SPLIT_DISTANCE = 2.0


@dataclass(eq=False)
class FixedK(Policy):
    # (k,) the k-means cost of removing each component, or None if none may move to far rows.
    losses: Array | None = None

    def extras(
        self, training: Training, components: Components, step: Step
    ) -> tuple[ExtraStatistics, ...]:
        return () if self.losses is None else FarRows.for_step(training, components, step)

    def update(self, training: Training, moments: Moments, step: Step) -> Renumbering:
        rows = moments.counts.sum() * training.census.distinct / training.census.weight
        updated = update_keeping(moments, training.floor, rows)
        if step.is_early:
            # The step may have read only half of the rows. Without this average, a component whose
            # few rows all lie in the other half would be lost.
            updated = replace(updated, weights=(updated.weights + moments.reference.weights) / 2)
        return Renumbering.none(updated)

    def revise(
        self, training: Training, updated: Renumbering, result: PassResult, step: Step
    ) -> Renumbering:
        moved = self._moved_to_far_rows(training, result, updated.components, step.part.share)
        return moved or Renumbering.none(_refilled(training, updated.components))

    def cover_far_rows(self, training: Training, result: PassResult) -> Renumbering | None:
        return self._moved_to_far_rows(training, result, result.components)

    def _moved_to_far_rows(
        self, training: Training, result: PassResult, components: Components, share: float = 1
    ) -> Renumbering | None:
        """Move the least useful components to groups of far rows, or return None if none pays.

        Otherwise the far rows that the sample missed would share components with ordinary rows.
        """
        if self.losses is None:
            return None
        old, total_weight = result.components, training.census.weight
        far_rows = result.observed(FarRows)
        typical_loss = float(np.median(self.losses))
        groups = far_groups(old, far_rows, tight=True, typical_loss=typical_loss, share=share)
        moves = FarMoves.choose(groups, self.losses, old.weights * total_weight, old.means)
        if not len(moves.centres):
            return None
        weights = components.weights.copy()
        means = components.means.copy()
        covariances = components.covariances.copy()
        # The far rows have distorted the components that they were assigned to, so undo that.
        pulled = groups.old_centres(far_rows, moves.groups)
        means[pulled] = old.means[pulled]
        covariances[pulled] = old.covariances[pulled]
        weights[moves.centres] = groups.weights[moves.groups] / total_weight
        means[moves.centres] = groups.means[moves.groups]
        covariances[moves.centres] = old.typical_covariance()
        self.losses[moves.centres] = groups.gains[moves.groups]  # or they might be moved again
        # The nearest component inherits the rows, and its loss was small because of the one that
        # left. Now it is about the cost of sending its rows to its own nearest neighbour.
        search = NearestSearch(means)
        heirs = search.find(old.means[moves.centres])
        gaps = search.ranked(means[heirs], 2).scores[:, 1]
        self.losses[heirs] = np.maximum(self.losses[heirs], total_weight * weights[heirs] * gaps)
        weights /= weights.sum()
        return Renumbering.none(
            replace(components, weights=weights, means=means, covariances=covariances)
        )


def _refilled(training: Training, components: Components) -> Components:
    """Split the costliest components in two, to replace the empty ones. This overwrites arrays.

    Otherwise a start with misplaced means would end with fewer clusters and a worse likelihood.
    """
    is_empty = components.weights < 2 * EMPTY_SHARE
    if not is_empty.any():
        return components
    means, variances = components.means, components.mean_variances()
    can_split = (variances > training.floor) & ~is_empty
    costs = np.where(can_split, components.weights * variances, 0)
    count = min(np.count_nonzero(is_empty), np.count_nonzero(costs))
    empty = np.flatnonzero(is_empty)[:count]
    donors = np.argsort(-costs, kind="stable")[:count]
    shifts = training.generator("halves").standard_normal((count, components.dimension))
    shifts *= _SPLIT_DISTANCE * np.sqrt(variances[donors] / squared_norms(shifts))[:, None]
    means[empty] = means[donors] + shifts
    means[donors] -= shifts
    components.weights[empty] = components.weights[donors] = components.weights[donors] / 2
    components.covariances[empty] = components.covariances[donors]
    return replace(components)  # a new object, without the cached properties
