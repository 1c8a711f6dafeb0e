"""The end of a fit: every row meets the very components and index that `transform` will use."""

import warnings

import numpy as np

from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.errors import InputError
from sparklsh.fit.empty import without_empty
from sparklsh.fit.fitted import Fitted, Totals
from sparklsh.fit.kmeans.loop import KMeansState
from sparklsh.fit.mixture.fixed_k import FixedK
from sparklsh.fit.mixture.loop import MixtureState
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.state import State
from sparklsh.model.training import Training

# Each repair costs one more pass over all rows, and one is nearly always enough.
_MOST_FAR_PASSES = 4  # repairs that give components to groups of far rows
_MOST_REFILLS = 8  # repairs that move the centres of empty clusters


def label_all_rows(
    training: Training, state: State, extras: tuple[ExtraStatistics, ...] = ()
) -> PassResult:
    """Label all rows, and add up the sizes and the objective.

    The state's components are first replaced by what a saved model would give back, since saving
    rounds them, and `transform` must agree with these sizes.
    """
    state.components = training.space.inverse_transform_components(state.components)
    state.components = training.space.transform_components(state.components)
    result = state.assigner.assign(training, state.components, _final_step(state), extras)
    if not result.rows:
        raise InputError("the table had rows when the fit began, and has none now")
    return result


def label_and_repair(training: Training, state: State) -> PassResult:
    """Label all rows, repair any far group or empty cluster that this shows, and label again.

    A repair changes the state's components, and may change an inferred k.
    """
    policy, previous = _repair_policy(state), state.history.previous
    # The rarest clusters show only to a step that reads all rows at once.
    read_in_parts = previous is not None and (previous.steps > 1 or previous.share < 1)
    far_passes = _MOST_FAR_PASSES if read_in_parts else 0
    # With no passes, the user asks for the start as it is.
    refills = _MOST_REFILLS if training.settings.max_iter else 0
    while True:
        extras = policy.extras(training, state.components, _final_step(state)) if far_passes else ()
        result = label_all_rows(training, state, extras)
        if extras and (mended := policy.cover_far_rows(training, result)):
            far_passes -= 1
        elif refills and (mended := without_empty(training, result.components, result.sizes)):
            far_passes, refills = 0, refills - 1
        else:
            break
        state.components = training.space.normalised(mended.components)
        state.assigner.planner.renumber(mended.successors)
    if training.settings.max_iter and (empty := np.count_nonzero(result.sizes == 0)):
        warnings.warn(f"no row could be found for {empty:,} of the clusters", stacklevel=2)
    policy.finish(training)
    return result


def summarise(
    training: Training, state: State, result: PassResult, largest_first: bool
) -> tuple[Fitted, Totals]:
    """Return the model in the data's units, and the facts about its fit."""
    space, history, family = training.space, state.history, type(result.components)
    index = state.assigner.planner.index(result.task.sampler)
    order = np.argsort(-result.masses, kind="stable") if largest_first else None
    totals = Totals(
        objective=space.objective(family, result.cost, result.log_likelihood, result.weight),
        sizes=(result.sizes if order is None else result.sizes[order]).tolist(),
        history=history.passes,
        recall=result.audit.recall,
        rows=result.rows,
        rows_skipped=training.census.skipped,
        distinct_rows=training.census.distinct,
        weight=result.weight,
        seconds={},
        converged=history.converged,
        sampler=history.previous.sampler if history.previous else result.task.sampler.name,
        inference=state.inference,
    )
    # One change at a time, so that at most two copies of a large model are held.
    state.components = result.components
    del result
    state.components = space.inverse_transform_components(state.components)
    if order is not None:
        state.components = state.components.take(order)
        index = index and index.reordered(order)
    return Fitted(state.components, space, index), totals


def _final_step(state: State) -> Step:
    return Step(state.history.iteration, state.components.labelling_mode, final=True)


def _repair_policy(state: State) -> Policy:
    """Return the policy that decides which components go to far groups of rows."""
    if isinstance(state, MixtureState):
        return state.policy
    if isinstance(state, KMeansState):
        return FixedK(np.maximum(state.averages.removal_costs, state.averages.rival_gain))
    return FixedK()  # DP-means has left no row far from a centre
