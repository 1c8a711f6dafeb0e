"""The part of EM that differs between a given k and an inferred one."""

from abc import ABC, abstractmethod

from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.mixture.renumbering import Renumbering
from sparklsh.model.families import Components
from sparklsh.model.families.statistics import Moments
from sparklsh.model.training import Training


class Policy(ABC):
    """Does the M step, and decides which components to add, remove or move after it."""

    keeps_k = False  # whether an inferred k must stay, so that an empty cluster gets a row

    def is_deciding(self, training: Training, iteration: int) -> bool:
        """Say whether this pass may change k, for which it needs each row's whole posterior."""
        return False

    def extras(
        self, training: Training, components: Components, step: Step
    ) -> tuple[ExtraStatistics, ...]:
        """Return the statistics that the E step must gather for `revise` or `cover_far_rows`."""
        return ()

    @abstractmethod
    def update(self, training: Training, moments: Moments, step: Step) -> Renumbering:
        """Do the M step: estimate the weights, means and covariances, and clamp the eigenvalues."""

    def revise(
        self, training: Training, updated: Renumbering, result: PassResult, step: Step
    ) -> Renumbering:
        """Add, remove or move components after the M step. The result includes `updated`."""
        return updated

    def cover_far_rows(self, training: Training, result: PassResult) -> Renumbering | None:
        """Give components to any groups of far rows that the final count found, or return None."""
        return None

    def finish(self, training: Training) -> None:  # noqa: B027
        """Warn of whatever the policy had to leave undone."""


def is_ending(training: Training, iteration: int) -> bool:
    """Say whether a pass is among the last, which let EM settle: no draws, and no change of k.

    A fit that `maxIter` cuts short would otherwise lose up to 0.003 nats a row, and with only one
    such pass 0.001.
    """
    max_iter = training.settings.max_iter
    last_passes = 1 if max_iter < 5 else 2
    return iteration > max_iter - last_passes
