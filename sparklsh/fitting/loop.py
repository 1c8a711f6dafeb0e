"""The loop of the thesis: assign the rows, update, clamp the eigenvalues, revise k."""

import time

from sparklsh import progress
from sparklsh.fitting.assign.assigner import Assigner
from sparklsh.fitting.finish import finish, record
from sparklsh.fitting.fitted import Fitted, Stopwatch, Totals
from sparklsh.fitting.rows.data import Data
from sparklsh.fitting.settings import Settings
from sparklsh.fitting.start.choose import Initial
from sparklsh.fitting.state import Checkpoints, State, begin


def fit(
    data: Data, settings: Settings, initial: Initial = None, checkpoints: Checkpoints | None = None
) -> tuple[Fitted, Totals]:
    watch, saved = Stopwatch(), checkpoints.load() if checkpoints else None
    problem, state = begin(data, settings, initial, saved, watch)
    assigner = Assigner(problem, state.planner, state.control)
    with watch.stage("iterations", settings.max_iter, len(state.history)):
        while not state.schedule.converged and len(state.history) < settings.max_iter:
            iterate(assigner, state)
            if checkpoints:
                checkpoints.save(state)
    return finish(assigner, state, watch)


def iterate(assigner: Assigner, state: State) -> None:
    """One pass over the rows, in one step or in several mini-batches."""
    problem, policy, schedule = assigner.problem, state.policy, state.schedule
    before, began, outcomes = state.components, time.perf_counter(), []
    for step in schedule.steps(assigner, policy, before, len(state.history) + 1):
        probes = policy.probes(problem, state.components, step)
        result = assigner.assign(state.components, step, probes)
        edit = policy.update(problem, schedule.moments(problem, result, step), result, step)
        edit = policy.revise(problem, edit, result, step)
        state.components = problem.coordinates.constrain(edit.components)
        state.planner.renumber(edit.successors)
        outcomes.append(assigner.outcome(result))
        progress.advance(1 / step.batches)
    objective = record(problem, state, outcomes, time.perf_counter() - began)
    schedule.review(problem, policy, before, state.components, objective, step.mode)
