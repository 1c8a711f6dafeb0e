"""The loop of k-means: assign some rows, update the centres, and move a few."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from sparklsh.assign.assigner import Assigner
from sparklsh.assign.planner import Step
from sparklsh.fit.kmeans import move
from sparklsh.fit.kmeans.averages import Averages
from sparklsh.fit.kmeans.far import FarRows, far_groups
from sparklsh.fit.kmeans.schedule import KMeansSchedule
from sparklsh.fit.state import State, is_negligible, movement
from sparklsh.model.families import Components
from sparklsh.model.rows.folds import WHOLE, Part
from sparklsh.model.training import Training


@dataclass(eq=False, kw_only=True)
class KMeansState(State):
    averages: Averages

    @classmethod
    def at(cls, training: Training, centres: Components, assigner: Assigner) -> Self:
        """Return the state before the first step from these centres."""
        averages = Averages.start(centres.k, centres.dimension, training.generator("axes"))
        return cls.first(training, centres, assigner, averages=averages)


def steps(training: Training, state: KMeansState, schedule: KMeansSchedule) -> Iterator[Step]:
    """Run k-means, changing the state. Yields after each step."""
    settings, averages, history = training.settings, state.averages, state.history
    ratio = settings.max_size_ratio
    rule: move.Rule = partial(move.by_size, ratio) if ratio else move.by_cost
    while not history.is_over(settings.max_iter):
        before, earlier = state.components, history.previous
        stride = schedule.stride(len(history.passes), len(history.current))
        step, is_whole = stride.step, stride.step.part == WHOLE

        # The E step.
        state.assigner.will_read(training, Part(0, schedule.share))
        extras = FarRows.for_step(training, before, step)
        result = state.assigner.assign(training, before, step, extras, averages.axes)

        # The M step.
        averages.weigh(result, stride)
        pool, worth = result.observed(FarRows), float(np.median(averages.leaving_costs))
        groups = far_groups(before, pool, tight=not is_whole, worth=worth)
        rescue = averages.rescue(groups, before.means)
        means = averages.updated(result, stride, held=groups.pulled(pool, rescue.groups))

        move.settle(averages, means, rescue, groups)
        movers = donors = np.empty(0, np.intp)
        if stride.moves or is_whole:
            movers, donors = (rule if stride.moves else move.if_empty)(averages, means)
        move.halve(averages, means, movers, donors)

        state.advance(training, step, result, averages.centres(means, stride, training.floor))

        # The stopping test.
        history.converged = stride.ends_plan and schedule.is_enough
        whole = history.previous
        if whole and is_whole and settings.tol and not len(movers) + len(rescue.movers):
            gains_little = is_negligible(whole.gain_over(earlier, before.dimension))
            is_still = movement(before, state.components) <= settings.tol
            history.converged = is_still or (training.stops_early and gains_little)
        yield step
