"""The loop of the thesis: assign the rows, update, clamp the eigenvalues, revise k."""

import time

from sparklsh import progress
from sparklsh.fitting import history
from sparklsh.fitting.finish import finish
from sparklsh.fitting.fitted import Fitted, Stopwatch, Totals
from sparklsh.fitting.moves.prices import assign_within_bound, priced
from sparklsh.fitting.start.choose import Initial
from sparklsh.fitting.state import Checkpoints, State, begin
from sparklsh.passes.assigner import Assigner
from sparklsh.problem.settings import Settings
from sparklsh.rows.data import Data


def fit(
    data: Data, settings: Settings, initial: Initial = None, checkpoints: Checkpoints | None = None
) -> tuple[Fitted, Totals]:
    watch = Stopwatch()
    saved = checkpoints.load() if checkpoints else None
    problem, state = begin(data, settings, initial, saved, watch)
    assigner = Assigner(problem, state.planner, state.control)
    with watch.stage("iterations", settings.max_iter, len(state.history)):
        while not state.schedule.is_over(settings.max_iter):
            if state.schedule.rereads(problem, state.components.k):
                data.will_reread()
            take_step(assigner, state)
            if checkpoints:
                checkpoints.save(state)
    return finish(assigner, state, watch)


def take_step(assigner: Assigner, state: State) -> None:
    """One update, from all rows or from a mini-batch."""
    problem, policy, schedule = assigner.problem, state.policy, state.schedule
    began = time.perf_counter()
    step = schedule.next_step(problem, policy, state.components)

    probes = policy.probes(problem, state.components, step)
    result = assign_within_bound(assigner, state.components, step, probes)
    moments = schedule.with_memory(problem, result.moments(), step)
    edit = policy.update(problem, moments, result, step)  # which clamps the eigenvalues
    edit = policy.revise(problem, edit, result, step)
    state.components = priced(problem, problem.coordinates.normalised(edit.components), result)
    state.planner.renumber(edit.successors)

    candidates = state.planner.candidates(result)
    seconds = time.perf_counter() - began
    outcome = history.Outcome.of(result, step, state.components, candidates, seconds)
    progress.advance(step.part.share)
    if whole := schedule.advance(problem, policy, step, outcome, float(moments.counts.sum())):
        state.history.append(history.entry(problem, type(state.components), whole, schedule.passes))
        state.sampler = whole.sampler
