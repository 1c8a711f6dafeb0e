"""Revises k in the loop where the clusters are not Gaussian modes.

Splits and merges by a Gaussian likelihood would undo such clusters. So k grows only by far groups
of rows, which the sample missed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.choose_k.merges import FEW_ROWS, Prior
from sparklsh.fit.choose_k.placeholders import without_medians
from sparklsh.fit.kmeans.far import ISOLATED, FarRows, far_groups
from sparklsh.fit.mixture.m_step import rows_each, update_pruning
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.renumbering import Renumbering, appended
from sparklsh.model.families import Components
from sparklsh.model.families.statistics import Moments
from sparklsh.model.training import Training


class GrowingPolicy(Policy):
    """Opens components for the far groups that a pass finds, and warns if maxK forbids some."""

    capped: bool
    has_gaps = False  # whether the table has gaps that were filled with medians

    def cover_far_rows(self, training: Training, result: PassResult) -> Renumbering | None:
        grown = self._open_far_groups(training, result.components, result)
        return grown if grown.components.k > result.components.k else None

    def finish(self, training: Training) -> None:
        if self.capped:
            training.warn_capped()

    def _open_far_groups(
        self, training: Training, components: Components, result: PassResult
    ) -> Renumbering:
        census = training.census
        groups = far_groups(components, result.observed(FarRows), tight=True)
        # Without the penalty, a group of tiny weight is opened and dies again in every pass.
        nats = groups.gains * census.distinct / census.weight
        nats *= census.dimension / (2 * components.typical_cost)  # the cost saved / 2 variance
        penalty = Prior.of(training).penalty(census.distinct)
        wanted = np.flatnonzero((groups.sizes > FEW_ROWS) & (nats > penalty))
        if self.has_gaps and len(wanted):
            real = without_medians(training, groups.means[wanted], components.means)
            costs = components.search.ranked(real, 1).scores[:, 0]
            wanted = wanted[costs > ISOLATED * components.typical_cost]
        taken = wanted[: max(0, training.most_components - components.k)]
        self.capped = len(taken) < len(wanted)
        return opened(components, groups.weights[taken] / census.weight, groups.means[taken])


@dataclass(eq=False)
class Refining(GrowingPolicy):
    is_frozen: bool  # whether the M step leaves the components as they are
    jitter_variances: Any  # (d,) the variance of each column's jitter, which every component keeps
    capped: bool = False
    keeps_k: bool = False
    has_gaps: bool = False

    def extras(
        self, training: Training, components: Components, step: Step
    ) -> tuple[ExtraStatistics, ...]:
        if self.keeps_k:
            return ()
        return (FarRows.around(components, step.part.share),)

    def update(self, training: Training, moments: Moments, step: Step) -> Renumbering:
        if self.is_frozen:
            return Renumbering.none(moments.reference)
        census = training.census
        prior_rows = census.dimension + 2  # the weakest Wishart prior that has a mean
        moments = moments.blurred(self.jitter_variances)
        if self.keeps_k:
            counts = rows_each(moments, census.distinct)
            return Renumbering.none(moments.estimated(counts, training.floor, prior_rows))
        return update_pruning(moments, training.floor, census.distinct, prior_rows)

    def revise(
        self, training: Training, updated: Renumbering, result: PassResult, step: Step
    ) -> Renumbering:
        if self.keeps_k:
            return updated
        return updated.then(self._open_far_groups(training, updated.components, result))


def opened(components: Components, weights: Array, means: Array) -> Renumbering:
    """Append components with these (m,) weights and (m, d) means, and the typical covariance."""
    if not len(means):
        return Renumbering.none(components)
    covariances = np.repeat(components.typical_covariance()[None], len(means), axis=0)
    return appended(components, weights, means, covariances)
