"""The loop of EM: the E step, the M step, any change of k, and the stopping test.

k-means runs here too, as a mixture of plain centres, if it infers k or draws its labels.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from sparklsh.assign.planner import Step
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.schedule import MixtureSchedule
from sparklsh.fit.state import State
from sparklsh.model.rows.folds import HashRange
from sparklsh.model.training import Training


@dataclass(eq=False, kw_only=True)
class MixtureState(State):
    policy: Policy  # keeps k as it is, or revises it
    schedule: MixtureSchedule


def steps(training: Training, state: MixtureState) -> Iterator[Step]:
    """Run EM, changing the state. Yields after each step."""
    policy, schedule, history = state.policy, state.schedule, state.history
    while not history.is_over(training.settings.max_iter):
        before, previous_pass = state.components, history.previous
        step = schedule.next_step(training, before, history, policy)

        # The E step: assign the rows, and add up their sufficient statistics.
        state.assigner.will_read(training, HashRange(0, step.part.high))
        extras = policy.extras(training, before, step)
        result = state.assigner.assign(training, before, step, extras)

        # The M step, and any change of k.
        updated = policy.update(training, schedule.moments(training, result, step), step)
        revised = policy.revise(training, updated, result, step)
        state.advance(training, step, result, revised.components)
        state.assigner.planner.renumber(revised.successors)

        # The stopping test, and the end of the drawing phase.
        if step.ends_pass:
            this_pass, after = history.previous, state.components
            assert this_pass is not None
            gain_per_value = this_pass.gain_over(previous_pass, before.dimension)
            gain = gain_per_value * before.dimension  # in nats a row
            # The gain was measured before `revise`, so it says nothing of what that has moved.
            if revised.components is updated.components:
                history.converged = schedule.has_converged(training, step, gain, before, after)
            schedule.end_drawing_if_done(training, step, gain, before)
        yield step
