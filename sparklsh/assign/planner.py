"""A planner is the driver's side of a sampler: it prepares each pass, and learns from it."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array, squared_norms
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Assignment, Index, Query, Sampler
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.assign.task import AUDITED_RANKS
from sparklsh.model.families import Components, Mode
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.folds import WHOLE, Part
from sparklsh.model.training import Training
from sparklsh.search.nearest import Nearest

_SPACIOUS = 0.3  # of the rows' variance; embeddings are above a half, and image patches below 0.2


@dataclass(frozen=True)
class Step:
    """One update: a pass over the data, or over a part of it."""

    iteration: int
    mode: Mode
    part: Part = WHOLE
    ends_pass: bool = True
    is_early: bool = False  # later passes will undo its misses, so it may search less
    final: bool = False  # it only counts; its sampler is saved, and will meet rows that are new


@dataclass(frozen=True, eq=False)
class Request:
    """What a planner may look at."""

    training: Training
    components: Components
    step: Step
    control: RecallControl

    @property
    def pair_nanoseconds(self) -> float:
        return self.components.pair_nanoseconds(self.step.mode)

    @property
    def exact_nanoseconds(self) -> float:
        return self.components.k * self.pair_nanoseconds

    @property
    def is_worth_planning(self) -> bool:
        slow = self.training.census.rows * self.exact_nanoseconds > costs.PLANNING
        return slow and not self.control.wants_exact

    @cached_property
    def narrow(self) -> Components:
        return self.components.narrowed(self.training.space.dtype)

    @cached_property
    def is_spacious(self) -> bool:
        """Whether even its nearest centre is far from a row, as in many intrinsic dimensions."""
        variance = np.median(
            squared_norms(self.calibration_rows - np.median(self.calibration_rows, axis=0))
        )
        # Not the median: where centres are nearly as many as rows, most rows lie on one.
        gaps = squared_norms(self.calibration_rows - self.narrow.means[self.nearest.labels[:, 0]])
        return bool(np.quantile(gaps, 0.75) > _SPACIOUS * variance)

    @property
    def calibration_rows(self) -> Array:
        return self._calibration_sample.rows

    @cached_property
    def _calibration_sample(self) -> Block:
        """Rows to try a plan on: the sample's last ones, which seeding has left alone.

        A mixture may be planned from the calibration sample in every pass, and gets other rows each time.
        """
        sample = self.training.sample
        count = min(self.control.audit_rows(self.training.census.distinct), len(sample))
        turn = 0 if self.step.mode == "nearest" else self.control.audits
        return sample.take((-turn * count - 1 - np.arange(count)) % len(sample))

    @cached_property
    def nearest(self) -> Nearest:
        search = self.narrow.search
        labels = search.ranked_distributed(
            self.calibration_rows, AUDITED_RANKS, self.training.data.distribute
        )
        return search.scored(self.calibration_rows, labels)

    @cached_property
    def tried(self) -> tuple[Block, Assignment]:
        """The calibration sample, and its exact assignment: the nearest means, or a draw from each posterior."""
        if self.step.mode == "nearest":
            return self._calibration_sample, Assignment.of(self.nearest, self.narrow.search.prices)
        work = partial(_draws, self.narrow, self._calibration_sample)
        nanoseconds = len(self.calibration_rows) * self.exact_nanoseconds
        return self._calibration_sample, Assignment(
            self.training.data.distribute(work, len(self.calibration_rows), nanoseconds)
        )


def _draws(components: Components, block: Block, which: slice) -> Array:
    query = Query(block.rows[which], "sample", block.ids[which])
    return ExactSampler(components).assign(query).labels


@dataclass(frozen=True, eq=False)
class Offer:
    """What a planner could do for the passes to come."""

    nanoseconds: float  # a row
    planner: "Planner"
    sampler: Sampler


@dataclass(eq=False)
class Planner:
    """Plans exact passes, which is also what every other planner falls back on."""

    def sampler(self, request: Request) -> Sampler:
        return ExactSampler(request.components)

    @classmethod
    def offer(cls, request: Request) -> Offer | None:
        """For `auto`; None if this planner cannot help."""
        return None

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        """Learn from a step, and say whether it stands."""
        return True

    def renumber(self, successors: Array) -> None:
        """Follow a change of k: `successors` gives each old component's new number, or -1."""

    def index(self, sampler: Sampler) -> Index | None:
        """What `transform` needs in order to answer as this final sampler does."""
        return None

    def candidates(self, result: PassResult) -> float:
        """How many components a row met, on average."""
        return result.count("probed") / max(1, result.rows) or float(result.components.k)


class ExactPlanner(Planner):
    """The user's own choice of exact passes, which `auto` never questions."""
