"""Keeping the books: each iteration's record, and the totals of the returned model."""

import numpy as np

from sparklsh import progress
from sparklsh.fitting.assign.assigner import Assigner, Outcome
from sparklsh.fitting.fitted import Fitted, Stopwatch, Totals
from sparklsh.fitting.moves.prices import bounded
from sparklsh.fitting.rows.problem import Problem
from sparklsh.fitting.state import State


def record(problem: Problem, state: State, outcomes: list[Outcome], seconds: float) -> float:
    """Add a pass to the history. Returns what it lowered or raised, in working coordinates."""
    whole, family = Outcome.of_parts(outcomes), type(state.components)
    objective = problem.coordinates.objective(
        family, whole.cost, whole.log_likelihood, problem.census.weight
    )
    entry = {
        "iteration": len(state.history) + 1,
        "seconds": seconds,
        "k": state.components.k,
        "objective": objective,
        "recall": whole.recall,
        "candidates": whole.candidates,
    }
    state.history.append(entry)
    state.sampler = whole.sampler
    progress.log.info(
        "iteration %(iteration)3d  k=%(k)d  objective=%(objective).6g  recall=%(recall).4f  "
        "%(seconds).1f s",
        entry,
    )
    return whole.cost if whole.log_likelihood is None else whole.log_likelihood


def finish(assigner: Assigner, state: State, watch: Stopwatch) -> tuple[Fitted, Totals]:
    """Total up with exactly the components and index that `transform` will use."""
    problem, coordinates, census = (
        assigner.problem,
        assigner.problem.coordinates,
        assigner.problem.census,
    )
    state.policy.finish(problem)
    with watch.stage("totals"):
        # As they will be after saving. One step at a time, so that at most two copies are held.
        state.components = coordinates.leave_components(state.components)
        state.components = coordinates.enter_components(state.components)
        if (ratio := problem.settings.max_size_ratio) is None:
            result = assigner.count(state.components)
        else:
            result = bounded(assigner, state.components, ratio)
        index, sizes, masses = state.planner.index(result.task.sampler), result.sizes, result.masses
        outcome, state.components = assigner.outcome(result), result.components
        del result
        state.components = coordinates.leave_components(state.components)
        if state.schedule.own_start:
            order = np.argsort(-masses, kind="stable")
            state.components, sizes = state.components.take(order), sizes[order]
            index = index and index.reordered(order)
    return Fitted(state.components, coordinates, index), Totals(
        objective=coordinates.objective(
            type(state.components), outcome.cost, outcome.log_likelihood, census.weight
        ),
        sizes=sizes.tolist(),
        history=state.history,
        recall=outcome.recall,
        rows=census.rows,
        rows_skipped=census.skipped,
        distinct_rows=census.distinct,
        weight=census.weight,
        seconds=watch.seconds | {"iterations": sum(entry["seconds"] for entry in state.history)},
        converged=state.schedule.converged,
        sampler=state.sampler or outcome.sampler,
    )
