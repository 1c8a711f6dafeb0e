"""The loop of k-means assigns some rows, updates the centres, and moves the least useful ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparklsh.assign.assigner import Assigner
from sparklsh.assign.result import PassResult
from sparklsh.fit.kmeans import split
from sparklsh.fit.kmeans.averages import Averages
from sparklsh.fit.kmeans.far import FarMoves, FarRows, far_groups
from sparklsh.fit.kmeans.last_pass import LastPass
from sparklsh.fit.kmeans.schedule import KMeansSchedule, KMeansStep
from sparklsh.fit.state import Outcome, State, is_negligible, movement
from sparklsh.model.families import Components
from sparklsh.model.rows.folds import WHOLE, HashRange
from sparklsh.model.training import Training


@dataclass(eq=False, kw_only=True)
class KMeansState(State):
    averages: Averages
    last_pass: LastPass | None = None  # the latest pass, or the one in progress

    @classmethod
    def at(cls, training: Training, centres: Components, assigner: Assigner) -> Self:
        """Return the state before the first step from these centres."""
        averages = Averages.start(centres.k, centres.dimension, training.generator("axes"))
        return cls.first(training, centres, assigner, averages=averages)


def steps(training: Training, state: KMeansState, schedule: KMeansSchedule) -> Iterator[KMeansStep]:
    """Run k-means, changing the state. Yields after each step."""
    history = state.history
    while not history.is_over(training.settings.max_iter):
        step = schedule.step(len(history.passes), len(history.current))
        state.assigner.will_read(training, HashRange(0, schedule.share))
        _take_step(training, state, step)
        if step.part != WHOLE:
            history.converged = step.is_last_batch and schedule.ends_after_batches
        yield step


def _take_step(training: Training, state: KMeansState, step: KMeansStep) -> None:
    """Run one E step and one M step. After a pass of Lloyd's, test for convergence."""
    old_centres, old_pass = state.components, state.history.previous
    if state.last_pass is None or not state.history.current:
        state.last_pass = LastPass.start(old_centres.k)
    result = _e_step(training, state, step)
    centres, any_relocated = _m_step(training, state.averages, state.last_pass, step, result)
    state.advance(training, step, result, centres)
    if step.part == WHOLE and not any_relocated:  # the cost was measured before they moved
        state.history.converged = _has_converged(training, state, old_centres, old_pass)


def _e_step(training: Training, state: KMeansState, step: KMeansStep) -> PassResult:
    """Assign the step's rows to their nearest centres, sum them, and collect the farthest."""
    centres, averages, census = state.components, state.averages, training.census
    if step.is_nudge:
        row_weight = census.weight / census.distinct
        prices = averages.noise_prices(step, row_weight, centres.typical_cost)
        centres = replace(centres, prices=prices)
    far_rows = FarRows.for_step(training, centres, step)
    return state.assigner.assign(training, centres, step, far_rows, averages.axes)


def _m_step(
    training: Training, averages: Averages, seen: LastPass, step: KMeansStep, result: PassResult
) -> tuple[Components, bool]:
    """Return the new centres, and whether any has left its cluster for another place."""
    old = replace(result.components, prices=None)
    averages.update_losses(result, step)
    seen.add(result, step.part.share)

    # Choose the groups of far rows that will get a centre. A mini-batch holds too few rows to tell
    # a loose group from chance, so there only tight groups count.
    losses = averages.removal_costs
    far_rows = result.observed(FarRows)
    groups = far_groups(
        old,
        far_rows,
        tight=step.part != WHOLE,
        typical_loss=float(np.median(losses)),
        share=step.part.share,
    )
    to_groups = FarMoves.choose(groups, losses, averages.masses, old.means, averages.rival_gain)

    # Update the means. The sums still hold those far rows, which would drag their old centres out
    # of their clusters, so those centres stand still for this step.
    frozen = groups.old_centres(far_rows, to_groups.groups)
    means = averages.update_means(result, step, frozen=frozen)
    result.aggregates.pop("sums", None)  # they take nearly as much memory as the centres

    # Move the least useful centres: to those groups, and then to split wide clusters.
    averages.move_to_groups(means, to_groups, groups)
    moved, halved = split.choose(averages, means, step, training.settings.max_size_ratio)
    split.apply(averages, means, moved, halved)
    seen.move_to_groups(to_groups, groups)
    seen.split(moved, halved)

    if step.is_last_batch:
        means = averages.pop_plain_means()
    return averages.centres(means, training.floor), len(to_groups.centres) + len(moved) > 0


def _has_converged(
    training: Training, state: KMeansState, old_centres: Components, old_pass: Outcome | None
) -> bool:
    """Say whether a pass of Lloyd's has hardly changed the centres or, on large data, the cost."""
    tol, this_pass = training.settings.tol, state.history.previous
    assert this_pass is not None
    if movement(old_centres, state.components) < tol:
        return True
    # Without this, a large fit from a given start takes thrice the passes, to save 0.7%.
    gain = this_pass.gain_over(old_pass, old_centres.dimension)
    return training.stops_early and is_negligible(gain)
