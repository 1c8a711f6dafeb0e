"""The totals: every row meets exactly the components and index that `transform` will use."""

import numpy as np

from sparklsh.fitting.fitted import Fitted, Stopwatch, Totals
from sparklsh.fitting.moves.prices import assign_within_bound
from sparklsh.fitting.state import State
from sparklsh.passes.assigner import Assigner
from sparklsh.passes.planner import Step
from sparklsh.passes.result import PassResult

_MOST_LOOKS = 4  # each is a pass, and seldom is there need for a second


def finish(assigner: Assigner, state: State, watch: Stopwatch) -> tuple[Fitted, Totals]:
    problem = assigner.problem
    coordinates, census = problem.coordinates, problem.census
    with watch.stage("totals"):
        result = _count(assigner, state)
        state.policy.finish(problem)
        index = state.planner.index(result.task.sampler)
        sizes, masses, recall = result.sizes, result.masses, result.audit.recall
        sampler = state.sampler or result.task.sampler.name
        family = type(result.components)
        objective = coordinates.objective(family, result.cost, result.log_likelihood, census.weight)
        state.components = result.components
        del result  # one step at a time, so that at most two copies of the model are held
        state.components = coordinates.leave_components(state.components)
        if state.schedule.own_start:
            order = np.argsort(-masses, kind="stable")
            state.components = state.components.take(order)
            sizes = sizes[order]
            index = index and index.reordered(order)
    return Fitted(state.components, coordinates, index), Totals(
        objective=objective,
        sizes=sizes.tolist(),
        history=state.history,
        recall=recall,
        rows=census.rows,
        rows_skipped=census.skipped,
        distinct_rows=census.distinct,
        weight=census.weight,
        seconds=watch.seconds | {"iterations": sum(entry["seconds"] for entry in state.history)},
        converged=state.schedule.converged,
        sampler=sampler,
        inference=state.inference,
    )


def _count(assigner: Assigner, state: State) -> PassResult:
    """After mini-batches this is also the one look at all rows, which shows the rarest clusters."""
    problem, schedule = assigner.problem, state.schedule
    coordinates = problem.coordinates
    looks = 0 if schedule.saw_all or problem.settings.max_size_ratio else _MOST_LOOKS
    while True:
        # As they will be after saving.
        state.components = coordinates.leave_components(state.components)
        state.components = coordinates.enter_components(state.components)
        step = Step.totals(state.components, schedule.passes, schedule.steps + looks)
        probes = state.policy.probes(problem, state.components, step) if looks else ()
        result = assign_within_bound(assigner, state.components, step, probes)
        if not probes or (edit := state.policy.mend(problem, result, step)) is None:
            return result
        state.components = coordinates.normalised(edit.components)
        state.planner.renumber(edit.successors)
        looks -= 1
