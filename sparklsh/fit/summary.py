"""The totals: every row meets exactly the components and index that `transform` will use."""

import warnings

import numpy as np

from sparklsh.assign.assigner import Assigner
from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.errors import InputError
from sparklsh.fit.empty import without_empty
from sparklsh.fit.fitted import Fitted, Stopwatch, Totals
from sparklsh.fit.kmeans.averages import Averages
from sparklsh.fit.mixture.fixed_k import FixedK
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.schedule import Course

_MOST_LOOKS = 4  # each is a pass, and seldom is there need for a second
_MOST_REFILLS = 8  # the same: a moved centre seldom takes all the rows of another


def finish(
    assigner: Assigner, watch: Stopwatch, *, allow_empty: bool = True
) -> tuple[Fitted, Totals]:
    """Return the model and its totals. An update must allow clusters that have no rows."""
    training, state = assigner.training, assigner.state
    space, census, policy = training.space, training.census, _policy(state.memory)
    state.memory = None  # one thing at a time, so that at most two copies of the model are held
    with watch.stage("totals"):
        result = _count(assigner, policy, allow_empty)
        if not allow_empty and (empty := np.count_nonzero(result.sizes == 0)):
            warnings.warn(f"no row could be found for {empty:,} of the clusters", stacklevel=2)
        policy.finish(training)
        index = state.planner.index(result.task.sampler)
        sizes, masses, family = result.sizes, result.masses, type(result.components)
        totals = {
            "objective": space.objective(family, result.cost, result.log_likelihood, result.weight),
            "recall": result.audit.recall,
            "rows": result.rows,
            "weight": result.weight,
            "sampler": state.previous.sampler if state.previous else result.task.sampler.name,
        }
        state.components = result.components
        del result
        state.components = space.inverse_transform_components(state.components)
        if state.own_start:
            order = np.argsort(-masses, kind="stable")
            state.components = state.components.take(order)
            sizes = sizes[order]
            index = index and index.reordered(order)
    return Fitted(state.components, space, index), Totals(
        **totals,  # type: ignore[arg-type]
        sizes=sizes.tolist(),
        history=state.history,
        rows_skipped=census.skipped,
        distinct_rows=census.distinct,
        seconds=watch.seconds | {"iterations": sum(entry["seconds"] for entry in state.history)},
        converged=state.converged,
        inference=state.inference,
    )


def _policy(memory: Averages | Course | None) -> Policy:
    """The policy that may still give components to far groups."""
    if isinstance(memory, Course):
        return memory.policy
    return FixedK(np.maximum(memory.leaving_costs, memory.rival_gain) if memory else None)


def _count(assigner: Assigner, policy: Policy, allow_empty: bool) -> PassResult:
    """Count the rows, and again after each mend, so that the totals are those of the last model.

    If no step read all rows at once, this is also the look that shows the rarest clusters.
    """
    training, state = assigner.training, assigner.state
    space = training.space
    last = state.previous
    looks = _MOST_LOOKS if last and last.share < last.steps else 0
    refills = 0 if allow_empty else _MOST_REFILLS
    while True:
        # As they will be after saving.
        state.components = space.inverse_transform_components(state.components)
        state.components = space.transform_components(state.components)
        step = Step(state.passes + 1, state.components.labelling_mode, final=True)
        extras = policy.extras(training, state.components, step) if looks else ()
        result = assigner.assign(state.components, step, extras)
        if not result.rows:
            raise InputError("the table had rows when the fit began, and has none now")
        if extras and (renumbering := policy.mend(training, result)):
            looks -= 1
        elif refills and (renumbering := without_empty(training, result.components, result.sizes)):
            looks, refills = 0, refills - 1
        else:
            return result
        state.components = space.normalised(renumbering.components)
        state.planner.renumber(renumbering.successors)
