"""The end of a fit checks that no cluster is empty and none was missed, and numbers them by size.

That takes a *last look*, in which every row meets the components and the index that `transform`
will use. k-means does without it where its last pass has shown as much. Its totals are then
estimates, until `counting` replaces them.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.assign.planner import Request, Step
from sparklsh.assign.queries import Index
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.errors import InputError
from sparklsh.fit.choose_k.levels import with_final_k
from sparklsh.fit.empty import with_proven_rows, without_empty
from sparklsh.fit.fitted import Fitted, Totals
from sparklsh.fit.kmeans.far import FarMoves, far_groups
from sparklsh.fit.kmeans.last_pass import LastPass
from sparklsh.fit.kmeans.loop import KMeansState
from sparklsh.fit.mixture.fixed_k import FixedK
from sparklsh.fit.mixture.loop import MixtureState
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.state import State
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.training import Training

# Each repair costs one more pass over all rows, and one is nearly always enough.
_MOST_FAR_PASSES = 4  # repairs that give components to groups of far rows
_MOST_REFILLS = 8  # repairs that move the centres of empty clusters
# Centres that may be empty are moved unseen if that adds at most this share to the cost.
_NEGLIGIBLE_LOSS = 1e-3
# In many dimensions a row draws its own centre well ahead of all others, so centres do not crowd
# each other out. Near copies still leave a few without rows: on text embeddings, an eighth of this.
_STRAY_EMPTY_SHARE = 5e-4


@dataclass(frozen=True, eq=False)
class Counts:
    """Holds what is known of all rows under the final components, and the index for those."""

    sizes: Array  # (k,) rows
    masses: Array  # (k,) their weight
    objective: float  # in the data's units
    recall: float
    rows: int
    weight: float
    sampler: str
    index: Index | None
    is_estimate: bool = False

    @classmethod
    def of(cls, training: Training, state: State, result: PassResult) -> "Counts":
        """Read a final step's result."""
        family, sampler = type(result.components), result.task.sampler
        sums = result.cost, result.log_likelihood, result.weight
        return cls(
            result.sizes,
            result.masses,
            objective=training.space.objective(family, *sums),
            recall=result.audit.recall,
            rows=result.rows,
            weight=result.weight,
            sampler=sampler.name,
            index=state.assigner.planner.index(sampler),
        )


def finish(training: Training, state: State, largest_first: bool) -> tuple[Fitted, Totals]:
    """Return the model and its totals, after a last look at the rows if one is needed."""
    counts = _estimated(training, state)
    if counts is None:
        counts = Counts.of(training, state, label_and_repair(training, state))
    return summarise(training, state, counts, largest_first)


def _estimated(training: Training, state: State) -> Counts | None:
    """Return the counts of k-means's last pass, or None if the fit needs its last look.

    A centre ends at the mean of the rows that it got, so it keeps some of them, unless centres are
    so crowded that others have lost all of theirs. The few that were moved too late to get any may
    be put on rows here.
    """
    if not isinstance(state, KMeansState) or not training.is_large:
        return None
    seen, averages = state.last_pass, state.averages
    if seen is None or not seen.is_whole or training.settings.max_size_ratio:
        return None
    if _are_crowded(state, seen):
        return None
    if len(unproven := seen.unproven):
        least_gain = (
            averages.removal_costs[unproven].sum() - _NEGLIGIBLE_LOSS * averages.costs.sum()
        )
        if (proven := with_proven_rows(training, state.components, unproven, least_gain)) is None:
            return None
        state.components = proven
        seen.sizes[unproven] = 1
        seen.masses[unproven] = 0
    if _has_missed_a_group(state, seen):
        return None

    planner, last = state.assigner.planner, state.history.passes[-1]
    request = Request(training, state.components, _final_step(state), state.assigner.control)
    with training.data.unchanging():
        sampler = planner.sampler(request)
    return Counts(
        np.ceil(seen.sizes).astype(np.int64),
        seen.masses,
        objective=last["objective"],
        recall=last["recall"],
        rows=training.census.rows,
        weight=training.census.weight,
        sampler=sampler.name,
        index=planner.index(sampler),
        is_estimate=True,
    )


def _are_crowded(state: KMeansState, seen: LastPass) -> bool:
    """Say whether so many centres got no row in the last pass that others may yet lose theirs."""
    in_many_dimensions = _searches_by_signs(state)  # `auto` takes that sampler only there
    tolerated = _STRAY_EMPTY_SHARE * len(seen.sizes) if in_many_dimensions else 0
    return bool(np.count_nonzero(seen.sizes == 0) > tolerated)


def _has_missed_a_group(state: KMeansState, seen: LastPass) -> bool:
    """Say whether the far rows of all mini-batches together hold a group that repays a centre."""
    if not seen.far_rows:
        return False
    centres, losses = state.components, _losses(state)
    far_rows = SumsByKey.merge([replace(part, limit=None) for part in seen.far_rows])
    groups = far_groups(centres, far_rows, tight=True, typical_loss=float(np.median(losses)))
    return len(FarMoves.choose(groups, losses, state.averages.masses, centres.means).centres) > 0


def label_all_rows(
    training: Training, state: State, extras: tuple[ExtraStatistics, ...] = ()
) -> PassResult:
    """Label all rows, and add up the sizes and the objective.

    The state's components are first replaced by what a saved model would give back, since saving
    rounds them, and `transform` must agree with these sizes.
    """
    if not _survives_saving(training, state):
        state.components = training.space.inverse_transform_components(state.components)
        state.components = training.space.transform_components(state.components)
    result = state.assigner.assign(training, state.components, _final_step(state), extras)
    if not result.rows:
        raise InputError("the table had rows when the fit began, and has none now")
    state.components = result.components  # a bound on the sizes may have changed the prices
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
        elif refills and (
            mended := without_empty(training, result.components, result.sizes, policy.keeps_k)
        ):
            far_passes, refills = 0, refills - 1
        else:
            break
        del result  # it holds the old components and their sampler, which may be large
        state.components = training.space.normalised(mended.components)
        state.assigner.planner.renumber(mended.successors)
    if training.settings.max_iter and (empty := np.count_nonzero(result.sizes == 0)):
        warnings.warn(f"no row could be found for {empty:,} of the clusters", stacklevel=2)
    policy.finish(training)
    return result


def summarise(
    training: Training, state: State, counts: Counts, largest_first: bool
) -> tuple[Fitted, Totals]:
    """Return the model in the data's units, and the facts about its fit. This ends the state."""
    space, history, index = training.space, state.history, counts.index
    order = np.argsort(-counts.masses, kind="stable") if largest_first else None
    totals = Totals(
        objective=counts.objective,
        sizes=(counts.sizes if order is None else counts.sizes[order]).tolist(),
        history=history.passes,
        recall=counts.recall,
        rows=counts.rows,
        rows_skipped=training.census.skipped,
        distinct_rows=training.census.distinct,
        weight=counts.weight,
        seconds={},
        converged=history.converged,
        sampler=history.previous.sampler if history.previous else counts.sampler,
        inference=with_final_k(state.inference, training.settings.alpha, len(counts.sizes)),
        is_estimate=counts.is_estimate,
    )
    # The model in float64 is the largest array of a fit, so all else must go before it is made.
    components = space.inverse_transform_components(state.end(), order)
    if index and order is not None:
        index = index.reordered(order)
    return Fitted(components, space, index), totals


def _survives_saving(training: Training, state: State) -> bool:
    """Say whether `transform` will search these very centres, so that no copy need show it.

    The `signs` sampler takes them in float32, which a saved float64 gives back. Under cosine they
    would be normalised again.
    """
    is_narrow = isinstance(state, KMeansState) and state.components.means.dtype == np.float32
    return is_narrow and _searches_by_signs(state) and not training.space.cosine


def _searches_by_signs(state: State) -> bool:
    last = state.history.previous
    return last is not None and last.sampler == "signs"


def _final_step(state: State) -> Step:
    return Step(state.history.iteration, state.components.labelling_mode, final=True)


def _repair_policy(state: State) -> Policy:
    """Return the policy that decides which components go to far groups of rows."""
    if isinstance(state, MixtureState):
        return state.policy
    if isinstance(state, KMeansState):
        return FixedK(_losses(state))
    return FixedK()  # DP-means has left no row far from a centre


def _losses(state: KMeansState) -> Array:
    """Return (k,) what a group of far rows must save to get each centre."""
    return np.maximum(state.averages.removal_costs, state.averages.rival_gain)
