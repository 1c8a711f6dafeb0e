"""The loop of k-means: assign some rows, update the centres, and move a few."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sparklsh.assign.assigner import Assigner
from sparklsh.assign.planner import Step
from sparklsh.assign.state import State, is_negligible
from sparklsh.fit.kmeans import move
from sparklsh.fit.kmeans.averages import Averages, movement
from sparklsh.fit.kmeans.far import FarRows, far_groups
from sparklsh.fit.kmeans.schedule import Plan
from sparklsh.model.rows.folds import WHOLE, Part
from sparklsh.model.training import Training


def starting_steps(training: Training, state: State) -> Iterator[Step]:
    """A short run that starts a mixture: two passes, or one if that has all the steps."""

    def lasting(passes: int) -> Training:
        passes = min(passes, training.settings.max_iter)
        return replace(training, settings=replace(training.settings, max_iter=passes))

    short = lasting(1 if Plan.of(lasting(1), state.components.k).has_all_steps else 2)
    plan = replace(Plan.of(short, state.components.k), only_starts=True)
    return steps(Assigner(short, state), plan)


def steps(assigner: Assigner, plan: Plan | None = None) -> Iterator[Step]:
    """Run k-means on the assigner's state, whose memory is `Averages`. Yields after each step."""
    training, state = assigner.training, assigner.state
    settings, plan = training.settings, plan or Plan.of(training, state.components.k)
    averages: Averages = state.memory
    ratio = settings.max_size_ratio
    rule: move.Rule = partial(move.by_size, ratio) if ratio else move.by_cost
    while not state.is_over(settings.max_iter):
        before, earlier = state.components, state.previous
        stride = plan.stride(state.passes, len(state.current))
        step, is_whole = stride.step, stride.step.part == WHOLE

        assigner.will_read(Part(0, plan.share))
        extras = FarRows.for_step(training, before, step)
        result = assigner.assign(before, step, extras, averages.axes)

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

        whole = assigner.advance(step, result, averages.centres(means, stride, training.floor))
        state.converged = stride.ends_plan and plan.is_enough
        if whole and is_whole and settings.tol and not len(movers) + len(rescue.movers):
            gains_little = is_negligible(whole.gain_over(earlier, before.dimension))
            is_still = movement(before, state.components) <= settings.tol
            state.converged = is_still or (training.stops_early and gains_little)
        yield step
