"""The mixture's loop at a given k. Only far groups and empty components make one move."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.kmeans.far import FarRows, Rescue, far_groups
from sparklsh.fit.mixture.m_step import update_keeping
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.renumbering import Renumbering
from sparklsh.model.families import Components
from sparklsh.model.families.statistics import Moments
from sparklsh.model.training import Training

_NUDGE = 2.0  # one column's deviations from a halved mean, so that rounding cannot undo the cut


@dataclass(eq=False)
class FixedK(Policy):
    # (k,) the k-means cost of removing each component; None where none may go to far rows.
    losses: Array | None = None

    def extras(
        self, training: Training, components: Components, step: Step
    ) -> tuple[ExtraStatistics, ...]:
        return () if self.losses is None else FarRows.for_step(training, components, step)

    def update(self, training: Training, moments: Moments, step: Step) -> Renumbering:
        rows = moments.counts.sum() * training.census.distinct / training.census.weight
        updated = update_keeping(moments, training.floor, rows)
        if step.is_early:  # a rare component's rows may all lie in the other half
            updated = replace(updated, weights=(updated.weights + moments.reference.weights) / 2)
        return Renumbering.none(updated)

    def revise(
        self, training: Training, updated: Renumbering, result: PassResult, step: Step
    ) -> Renumbering:
        rescued = self._rescued(training, result, updated.components)
        return rescued or Renumbering.none(_refilled(training, updated.components, result))

    def mend(self, training: Training, result: PassResult) -> Renumbering | None:
        return self._rescued(training, result, result.components)

    def _rescued(
        self, training: Training, result: PassResult, components: Components
    ) -> Renumbering | None:
        """These components, of which some have gone to the pass's far groups; None if none has."""
        if self.losses is None:
            return None
        met, pool = result.components, result.observed(FarRows)
        groups = far_groups(met, pool, tight=True, worth=float(np.median(self.losses)))
        rescue = Rescue.choose(groups, self.losses, met.weights * training.census.weight, met.means)
        if not len(rescue.movers):
            return None
        weights, means, covariances = (
            values.copy()
            for values in (components.weights, components.means, components.covariances)
        )
        # The far rows have pulled at the components that took them, so those stay as they were.
        pulled = groups.pulled(pool, rescue.groups)
        means[pulled], covariances[pulled] = met.means[pulled], met.covariances[pulled]
        weights[rescue.movers] = groups.weights[rescue.groups] / training.census.weight
        means[rescue.movers] = groups.means[rescue.groups]
        covariances[rescue.movers] = met.typical_covariance()
        self.losses[rescue.movers] = groups.gains[rescue.groups]
        weights /= weights.sum()
        return Renumbering.none(
            replace(components, weights=weights, means=means, covariances=covariances)
        )


def _refilled(training: Training, components: Components, result: PassResult) -> Components:
    """Each empty component takes half of one of the costliest. Overwrites their arrays."""
    empty, variances = np.flatnonzero(components.is_empty), components.mean_variances()
    if not len(empty):
        return components
    costs = components.weights * variances * (variances > training.floor) * ~components.is_empty
    donors = np.argsort(-costs, kind="stable")[: min(len(empty), np.count_nonzero(costs))]
    empty, means = empty[: len(donors)], components.means
    # A mean's last shift is a draw from its cluster's shape, so it tends to the widest axis.
    shifts = means[donors] - result.components.means[donors]
    shifts += 1e-9 * training.generator("halves").standard_normal(shifts.shape)
    shifts *= _NUDGE * np.sqrt(variances[donors] / squared_norms(shifts))[:, None]
    means[empty] = means[donors] + shifts
    means[donors] -= shifts
    components.weights[empty] = components.weights[donors] = components.weights[donors] / 2
    components.covariances[empty] = components.covariances[donors]
    return replace(components)
