"""A planner is the driver's side of a sampler: it prepares each step, and learns from it."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Assignment, Index, Query, Sampler
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import AUDITED_RANKS
from sparklsh.model.families import Components, Mode
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.folds import WHOLE, HashRange
from sparklsh.model.training import Training
from sparklsh.search.cells import is_high_dimensional
from sparklsh.search.nearest import Nearest

_EARLY_LENIENCY = 15  # this hardly raises the cost, since later passes undo the misses
_NUDGE_LENIENCY = 5  # rows then meet under half as many centres, for 0.1% of the cost


@dataclass(frozen=True)
class Step:
    """Describes one E step: a pass over the data, or over a part of it."""

    iteration: int
    mode: Mode
    part: HashRange = WHOLE
    ends_pass: bool = True
    is_early: bool = False  # later passes will undo its misses, so it may search less
    final: bool = False  # it only counts rows, and its sampler's index is saved with the model
    # It is a mini-batch of k-means, whose sums only nudge the centres, so its search may be rough.
    is_nudge: bool = False

    @property
    def leniency(self) -> float:
        """Return how many times more this step may miss than the target recall allows."""
        if self.is_early:
            return _EARLY_LENIENCY
        return _NUDGE_LENIENCY if self.is_nudge else 1


@dataclass(frozen=True, eq=False)
class Request:
    """Holds what a planner may look at, and works out on demand what planners share."""

    training: Training
    components: Components
    step: Step
    control: RecallControl

    @property
    def pair_nanoseconds(self) -> float:
        return self.components.pair_nanoseconds(self.step.mode)

    @property
    def exact_nanoseconds(self) -> float:
        """Return the time for one row to meet every component."""
        return self.components.k * self.pair_nanoseconds

    @property
    def is_worth_planning(self) -> bool:
        is_slow = self.training.census.rows * self.exact_nanoseconds > costs.PLANNING
        return is_slow and not self.control.wants_exact

    @property
    def aim(self) -> float:
        """Return the share of the calibration sample's answers that a plan may miss."""
        return self.control.aim(self.step.leniency)

    @property
    def audit_rows(self) -> int:
        return self.control.audit_rows(self.training.census.distinct, self.step.leniency)

    @cached_property
    def narrow(self) -> Components:
        """Return the components in the rows' float type."""
        return self.components.astype(self.training.space.dtype)

    @cached_property
    def is_high_dimensional(self) -> bool:
        """Tell whether rows are far even from their nearest centres, as embeddings are."""
        centres = self.narrow.means[self.nearest.labels[:, 0]]
        return is_high_dimensional(self.calibration.rows, centres)

    @cached_property
    def calibration(self) -> Block:
        """Return the rows to try a plan on: the sample's last ones, which seeding has left alone.

        A mixture may be planned from them in every pass, so it gets other rows each time.
        """
        sample = self.training.sample
        count = min(self.audit_rows, len(sample))
        turn = 0 if self.step.mode == "nearest" else self.control.audits
        return sample.take((-turn * count - 1 - np.arange(count)) % len(sample))

    @cached_property
    def nearest(self) -> Nearest:
        """Return the exact nearest means of the calibration rows."""
        search, rows = self.narrow.search, self.calibration.rows
        labels = search.ranked_distributed(rows, AUDITED_RANKS, self.training.data.distribute)
        return search.scored(rows, labels)

    def exact_answers(self) -> Assignment:
        """Assign the calibration rows exactly: to their nearest means, or by posterior draws."""
        if self.step.mode == "nearest":
            return Assignment.of(self.nearest, self.narrow.search.prices)
        count = len(self.calibration)
        work = partial(_draws, self.narrow, self.calibration)
        labels = self.training.data.distribute(work, count, count * self.exact_nanoseconds)
        return Assignment(labels)


def _draws(components: Components, block: Block, which: slice) -> Array:
    query = Query(block.rows[which], "sample", block.ids[which])
    return ExactSampler(components).assign(query).labels


@dataclass(frozen=True, eq=False)
class CostEstimate:
    """Says what a row would cost with this planner, whose first sampler is ready to use."""

    nanoseconds: float
    planner: "Planner"
    sampler: Sampler


@dataclass(eq=False)
class Planner:
    """Plans exact passes, which is also what every other planner falls back on."""

    def sampler(self, request: Request) -> Sampler:
        """Return the sampler that the executors will run in this step."""
        return ExactSampler(request.components)

    @classmethod
    def estimate(cls, request: Request) -> CostEstimate | None:
        """Estimate this sampler's cost for `auto`. Return None if it cannot serve this model."""
        return None

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        """Learn from a step, and tell whether it stands or must be repeated."""
        return True

    def renumber(self, successors: Array) -> None:
        """Follow a change of k: `successors` gives each old component's new number, or -1."""

    def index(self, sampler: Sampler) -> Index | None:
        """Return what `transform` needs in order to answer as this final sampler does."""
        return None

    def candidates(self, result: PassResult) -> float:
        """Return how many components a row met, on average."""
        if not result.count("probed"):
            return float(result.components.k)
        return result.count("probed") / result.rows


class ExactPlanner(Planner):
    """Stands for the user's own choice of exact passes, which `auto` never questions."""
