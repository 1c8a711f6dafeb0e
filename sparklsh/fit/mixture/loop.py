"""The loop of the thesis: assign the rows, update, clamp the eigenvalues, revise k."""

from collections.abc import Iterator

from sparklsh.assign.assigner import Assigner
from sparklsh.assign.planner import Step
from sparklsh.fit.mixture.schedule import Course
from sparklsh.model.rows.folds import Part


def steps(assigner: Assigner) -> Iterator[Step]:
    """Run EM on the assigner's state, whose memory is a `Course`. Yields after each step."""
    training, state = assigner.training, assigner.state
    course: Course = state.memory
    policy = course.policy
    while not state.is_over(training.settings.max_iter):
        before, earlier = state.components, state.previous
        step = course.next_step(training, state)

        assigner.will_read(Part(0, step.part.high))
        result = assigner.assign(before, step, policy.extras(training, before, step))

        renumbering = policy.update(training, course.moments(training, result, step), step)
        renumbering = policy.revise(training, renumbering, result, step)

        whole = assigner.advance(step, result, renumbering.components)
        state.planner.renumber(renumbering.successors)
        if whole:
            state.converged = course.has_converged(training, before, state, earlier)
        yield step
