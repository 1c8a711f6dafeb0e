"""The loop of the thesis: assign the rows, update, clamp the eigenvalues, revise k."""

from collections.abc import Iterator
from dataclasses import dataclass

from sparklsh.assign.planner import Step
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.schedule import MixtureSchedule
from sparklsh.fit.state import State
from sparklsh.model.rows.folds import Part
from sparklsh.model.training import Training


@dataclass(eq=False, kw_only=True)
class MixtureState(State):
    policy: Policy  # keeps k as it is, or revises it
    schedule: MixtureSchedule


def steps(training: Training, state: MixtureState) -> Iterator[Step]:
    """Run EM, changing the state. Yields after each step."""
    policy, schedule, history = state.policy, state.schedule, state.history
    while not history.is_over(training.settings.max_iter):
        before, earlier = state.components, history.previous
        step = schedule.next_step(training, state, policy)

        # The E step.
        state.assigner.will_read(training, Part(0, step.part.high))
        extras = policy.extras(training, before, step)
        result = state.assigner.assign(training, before, step, extras)

        # The M step, and any change of k.
        updated = policy.update(training, schedule.moments(training, result, step), step)
        revised = policy.revise(training, updated, result, step)
        state.advance(training, step, result, revised.components)
        state.assigner.planner.renumber(revised.successors)

        # The stopping test.
        if step.ends_pass:
            history.converged = schedule.has_converged(training, before, state, earlier)
        yield step
