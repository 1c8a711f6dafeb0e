"""A policy decides k in the mixture's loop. It owns its probes, its revisions and its state."""

from abc import ABC, abstractmethod

from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.mixture.renumbering import Renumbering
from sparklsh.model.families import Components
from sparklsh.model.families.statistics import Moments
from sparklsh.model.training import Training


class Policy(ABC):
    def is_deciding(self, training: Training, iteration: int) -> bool:
        """Whether this pass must give it each row's posterior, so that it can change k."""
        return False

    def extras(
        self, training: Training, components: Components, step: Step
    ) -> tuple[ExtraStatistics, ...]:
        return ()

    @abstractmethod
    def update(self, training: Training, moments: Moments, step: Step) -> Renumbering:
        """New weights, means and covariances, with the eigenvalues clamped."""

    def revise(
        self, training: Training, updated: Renumbering, result: PassResult, step: Step
    ) -> Renumbering:
        """Open, close or move components. The edit goes on from the one given."""
        return updated

    def mend(self, training: Training, result: PassResult) -> Renumbering | None:
        """Give components to the far groups that the totals found, if there are any."""
        return None

    def finish(self, training: Training) -> None:  # noqa: B027
        """Warn of whatever it had to leave undone."""


def is_ending(training: Training, iteration: int) -> bool:
    """Whether a pass is among the last, since a fit must not end at a draw or a change of k."""
    most = training.settings.max_iter
    return most - iteration < (1 if most < 5 else 2)
