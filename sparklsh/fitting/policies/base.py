"""A policy decides k. It owns its probes, its revisions and its state."""

from abc import ABC, abstractmethod
from typing import ClassVar

from sparklsh.components import Components
from sparklsh.components.statistics import Moments
from sparklsh.fitting.moves.edits import Edit
from sparklsh.passes.planner import Step
from sparklsh.passes.result import PassResult
from sparklsh.passes.task import Probe
from sparklsh.problem.problem import Problem


class Policy(ABC):
    # It promises something of each row, so it takes no mini-batches, rounded rows or early stop.
    needs_every_row: ClassVar[bool] = False

    @property
    def is_weighing(self) -> bool:
        """Whether it needs each row's posterior, and more passes, to decide k."""
        return False

    @property
    def is_settled(self) -> bool:
        """Whether the fit may stop after the last revision."""
        return True

    @property
    def refines_only(self) -> bool:
        """Whether its start has the clusters, so that draws and long EM could only lose them."""
        return False

    def probes(self, problem: Problem, components: Components, step: Step) -> tuple[Probe, ...]:
        return ()

    @abstractmethod
    def update(self, problem: Problem, moments: Moments, result: PassResult, step: Step) -> Edit:
        """New weights, means and covariances, with the eigenvalues clamped."""

    @abstractmethod
    def revise(self, problem: Problem, updated: Edit, result: PassResult, step: Step) -> Edit:
        """Open, close or move components. The edit goes on from the one given."""

    def mend(self, problem: Problem, result: PassResult, step: Step) -> Edit | None:
        """Give components to the far groups that the totals found, if there are any."""
        return None

    def finish(self, problem: Problem) -> None:  # noqa: B027
        """Warn of whatever it had to leave undone."""
