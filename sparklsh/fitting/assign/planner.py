"""A planner is the driver's side of a sampler: it prepares each pass, and learns from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from sparklsh.arrays import Array, group_means, squared_norms
from sparklsh.components import Components
from sparklsh.fitting.assign.passes import PassResult
from sparklsh.fitting.assign.recall import RecallControl
from sparklsh.fitting.rows.problem import Problem
from sparklsh.samplers.base import Index, Mode, Sampler
from sparklsh.samplers.exact import ExactSampler
from sparklsh.search.nearest import Nearest

_WORTH_PLANNING_NS = 3e8  # an exact pass that is quicker than this is not worth a pilot
_SURE_PILOT = 4000  # rows. No audit sees what `transform` will meet, so a smaller one aims lower
_SPACIOUS = 0.3  # of the rows' variance
_MOST_HELD_OUT = 1 / 4  # of the distinct rows
_LEAST_REMAINING = 0.75  # rows: a centre with fewer is held out whole


@dataclass(frozen=True, eq=False)
class Request:
    """What a planner may look at."""

    problem: Problem
    components: Components
    mode: Mode
    iteration: int
    control: RecallControl
    final: bool = False  # the sampler will be saved, and must serve rows that the fit never saw
    batch: int = 0

    @property
    def pair_nanoseconds(self) -> float:
        return self.components.pair_nanoseconds(self.components.dimension, self.mode)

    @property
    def exact_nanoseconds(self) -> float:
        return self.components.k * self.pair_nanoseconds

    @property
    def is_worth_planning(self) -> bool:
        slow = self.problem.census.rows * self.exact_nanoseconds > _WORTH_PLANNING_NS
        return slow and not self.control.wants_exact

    @property
    def aim(self) -> float:
        """The share of the pilot's answers that a plan may miss."""
        return self.control.aim(max(1, (_SURE_PILOT / len(self.pilot)) ** 0.3) if self.final else 0)

    @cached_property
    def is_spacious(self) -> bool:
        """Whether even its nearest centre is far from a row, as in many intrinsic dimensions."""
        if not self.components.shares_variance:
            return False
        variance = squared_norms(self.pilot - self.pilot.mean(axis=0)).mean()
        # Not the median: where centres are nearly as many as rows, most rows lie on one.
        return bool(np.quantile(self.nearest.scores, 0.75) > _SPACIOUS * variance)

    @cached_property
    def pilot(self) -> Array:
        """Rows to try a plan on: the sample's last ones, which seeding has left alone.

        A mixture is planned from the pilot in every pass, and gets other rows each time.
        """
        sample, distinct = self.problem.sample, self.problem.census.distinct
        count = min(self.control.audit_rows(distinct), len(sample))
        if self.final and self.mode == "nearest":
            count = max(1, min(count, int(_MOST_HELD_OUT * distinct)))
        turn = 0 if self.mode == "nearest" else self.control.audits
        places = -turn * count - 1 - np.arange(count)
        return sample.rows.take(places, axis=0, mode="wrap")

    @cached_property
    def tried(self) -> Components:
        """The centres to try it against. Once updated, as if they had never seen the pilot.

        Centres lean toward the rows that made them, which makes those rows easier than new ones,
        or than those of an earlier mini-batch.
        """
        components, pilot = self.components, self.pilot
        if self.iteration == 1 or self.mode != "nearest" or components.k < 2:
            return components
        touched, labels = np.unique(components.search.find(pilot), return_inverse=True)
        counts, centroids = group_means(pilot, np.ones(len(pilot)), labels, len(touched))
        remaining = components.weights[touched] * self.problem.census.distinct - counts
        means, prices = components.means.astype(pilot.dtype), components.search.prices.copy()
        whole = remaining < _LEAST_REMAINING
        pushes = np.where(whole, 0, counts / np.maximum(remaining, _LEAST_REMAINING))
        means[touched] += pushes[:, None] * (means[touched] - centroids)
        prices[touched[whole]] = 8 * means.shape[1] * float(np.abs(pilot).max()) ** 2
        return replace(components, means=means, prices=prices)

    @cached_property
    def nearest(self) -> Nearest:
        """The pilot's exact answers."""
        return self.tried.search.ranked(self.pilot, 1)


@dataclass(frozen=True, eq=False)
class Offer:
    """What a planner could do for the passes to come."""

    nanoseconds: float  # a row and pass, with a share of any work to set it up
    planner: "Planner"
    sampler: Sampler


@dataclass(eq=False)
class Planner:
    """Plans exact passes, which is also what every other planner falls back on."""

    draws_only: ClassVar[bool] = False  # its sampler exists to draw from the posterior
    plain: ClassVar[bool] = False  # the user wants the textbook algorithm, with no short cuts

    def sampler(self, request: Request) -> Sampler:
        return ExactSampler(request.components)

    @classmethod
    def offer(cls, request: Request) -> Offer | None:
        """For `auto`; None if this planner cannot help."""
        return None

    def begin(self, problem: Problem) -> None:
        """Lay the rows out for this planner: when it takes over, and when a fit resumes."""

    def review(self, result: PassResult, control: RecallControl) -> bool:
        """Learn from a pass, and say whether it stands."""
        return not result.task.audit_rate or control.review(result.audit, overshoots=False)

    def renumber(self, successors: Array) -> None:
        """Follow a change of k: `successors` gives each old component's new number, or -1."""

    def index(self, sampler: Sampler) -> Index | None:
        """What `transform` needs in order to answer as this final sampler does."""
        return None

    def candidates(self, result: PassResult) -> float:
        """How many components a row met, on average."""
        return result.count("probed") / max(1, result.rows) or float(result.components.k)

    @property
    def groups_rows(self) -> bool:
        """Whether the rows are cached by bucket, which makes parts of a pass as dear as all."""
        return False


class ExactPlanner(Planner):
    plain = True
