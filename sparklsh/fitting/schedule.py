"""Which rows each step reads, how it assigns them, and when the fit stops."""

from dataclasses import dataclass, field

import numpy as np

from sparklsh.components import Components, Mode
from sparklsh.components.statistics import Moments
from sparklsh.fitting.history import Outcome, gain_between
from sparklsh.fitting.policies.base import Policy
from sparklsh.passes.planner import Step
from sparklsh.problem.problem import Problem
from sparklsh.rows.lots import LOT_EDGES, LOTS, WHOLE, Part
from sparklsh.samplers.auto import PLANNERS

_GROWTH = 0.25  # of all rows read before it, so that a batch's noise shrinks as the fit settles
_FORGETTING = 2.5  # the t-th row ends up weighing as t to this power; early ones met poor centres
_JOB_NANOSECONDS = 1e9  # of exact work, below which a mini-batch does not repay its job
_VALUE_NANOSECONDS = 10  # to bring one value from the cache to a worker
# Nats a value that the last doubling of the rows, or the last pass, must gain for a fit to go on.
# For k-means that is half the share by which the cost fell.
_WORTHWHILE_GAIN = 1e-3
_DRAWS_LEVEL_OFF = 1e-3  # nats a row; below this the noise of a draw outweighs its progress
_TOL_ROWS = 1000  # a mixture's `tol` is for this many rows, where there are more
_AMPLE_ROWS = 256  # a centre, as faiss trains on; a fit with more seldom reads them twice


@dataclass(eq=False)
class Schedule:
    drawing: bool  # whether rows still draw their component; a fit ends without draws
    own_start: bool
    converged: bool = False
    passes: int = 0  # that are complete
    steps: int = 0
    current: list[Outcome] = field(default_factory=list)  # the steps of the pass in progress
    previous: Outcome | None = None  # the last pass, if the next can be compared with it
    lots_read: int = 0  # in the pass in progress
    remembered: float = 0.0  # the weight of rows that the components stand for
    saw_all: bool = True  # whether the last step read every row

    def is_over(self, max_iter: int) -> bool:
        return self.converged or self.passes >= max_iter

    def rereads(self, problem: Problem, k: int) -> bool:
        """Whether all rows are likely to be read at least twice more."""
        settings = problem.settings
        stops_soon = _stops_early(problem) and problem.census.distinct > _AMPLE_ROWS * k
        return settings.max_iter - self.passes > 1 and (self.passes > 0 or not stops_soon)

    def next_step(self, problem: Problem, policy: Policy, components: Components) -> Step:
        settings = problem.settings
        passes_left = settings.max_iter - self.passes - 1
        # A fit ends at an optimum, not at a draw or just after a change of k.
        is_ending = passes_left < (1 if settings.max_iter < 5 else 2)
        weighing = policy.is_weighing and not is_ending
        draws_only = PLANNERS[settings.sampler].draws_only
        # Moves are judged on expected counts, unless the chosen sampler exists to draw.
        draws = draws_only or not (weighing or policy.refines_only)
        mode: Mode = "soft" if weighing else components.settling_mode
        if self.drawing and draws and not is_ending:
            mode = "sample"
        part, ends_pass = WHOLE, True
        if not (weighing or policy.needs_every_row):
            part, ends_pass = self._next_part(problem, components)
        read = self._read + part.share
        return Step(self.passes + 1, mode, self.steps, part, ends_pass, weighing, read)

    @property
    def _read(self) -> float:
        """In passes."""
        return self.passes + sum(outcome.share for outcome in self.current)

    def _next_part(self, problem: Problem, components: Components) -> tuple[Part, bool]:
        """Also whether it ends the pass. The sample's rows, which shaped the start, come last."""
        settings, census = problem.settings, problem.census
        if count := settings.mini_batches:
            left = count - len(self.current)
            return Part((left - 1) / count, left / count), left == 1
        if not self.own_start or PLANNERS[settings.sampler].plain or settings.max_size_ratio:
            return WHOLE, True
        k, dimension = components.means.shape
        row_nanoseconds = k * components.pair_nanoseconds(components.settling_mode)
        row_nanoseconds += _VALUE_NANOSECONDS * dimension
        least = max(k * components.batch_rows, _JOB_NANOSECONDS / row_nanoseconds)
        wanted = max(least / census.distinct, _GROWTH * self._read)
        first = int(np.searchsorted(LOT_EDGES, len(problem.sample) / census.distinct))
        lots = (first + np.arange(self.lots_read, LOTS)) % LOTS
        shares = np.cumsum(np.diff(LOT_EDGES)[lots])
        count = max(1, round(shares[-1] / wanted))
        last = int(np.abs(shares - shares[-1] / count).argmin())
        if last == LOTS - 1:
            return WHOLE, True
        part = Part(float(LOT_EDGES[lots[0]]), float(LOT_EDGES[lots[last] + 1]))
        return part, last == len(lots) - 1

    def with_memory(self, problem: Problem, moments: Moments, step: Step) -> Moments:
        """A whole pass speaks for itself. A mini-batch is added to a fading memory of others."""
        if step.part == WHOLE:
            return moments
        census = problem.census
        weight = len(moments.counts) * census.weight / census.distinct  # a seed counts as a row
        if self.remembered:
            weight = self.remembered * (self._read / step.read) ** _FORGETTING
        return moments.blended(weight)

    def advance(
        self, problem: Problem, policy: Policy, step: Step, outcome: Outcome, remembered: float
    ) -> Outcome | None:
        """Move on past a step, and judge whether to stop. Returns the pass, if that is over."""
        self.steps += 1
        self.remembered = remembered
        self.saw_all = step.part == WHOLE
        self.current.append(outcome)
        self.lots_read += len(step.part.lots)
        judged = not step.weighing and policy.is_settled and problem.settings.tol > 0
        whole = Outcome.of_parts(self.current)
        if judged and step.ends_pass:
            self._judge_pass(problem, step.mode, whole, policy)
        if (
            judged
            and not self.passes
            and _stops_early(problem)
            and not problem.settings.mini_batches
        ):
            self._judge_batches(problem, step.mode)
        if not (step.ends_pass or self.converged):
            return None
        self.passes += 1
        self.previous = whole if judged else None
        self.current, self.lots_read = [], 0
        return whole

    def _judge_batches(self, problem: Problem, mode: Mode) -> None:
        """In the first pass all rows are new, so batches show the gain of each doubling."""
        read = np.cumsum([outcome.share for outcome in self.current])
        begun = np.append(0, read[:-1])
        quarter, half = (int(np.abs(begun - read[-1] * share).argmin()) for share in (1 / 4, 1 / 2))
        if not 0 < quarter < half:
            return
        earlier, later = map(Outcome.of_parts, (self.current[quarter:half], self.current[half:]))
        gain, error = gain_between(earlier, later, problem.census.dimension)
        if -error < gain < _WORTHWHILE_GAIN - error:
            self._level_off(mode)

    def _judge_pass(self, problem: Problem, mode: Mode, whole: Outcome, policy: Policy) -> None:
        settings, census = problem.settings, problem.census
        if mode == "nearest":
            self.converged = whole.movement <= settings.tol
        elif mode != "sample":
            self.converged = whole.movement == 0
        if self.previous is None or self.previous.mode != mode or self.previous.k != whole.k:
            return
        gain = gain_between(self.previous, whole, census.dimension)[0]
        nats = gain * census.dimension  # a row
        if mode == "sample" and nats < _DRAWS_LEVEL_OFF:
            self._level_off(mode)
        if mode == "soft":
            unit = max(min(1 / census.weight, 1 / census.rows), 1 / _TOL_ROWS)
            self.converged |= abs(nats) < settings.tol * unit
        early = (
            _stops_early(problem) or (settings.stop_early and policy.refines_only)
        ) and not policy.needs_every_row
        # A search that misses some answers may lose a little at the optimum; a real rise is none.
        if early and -_WORTHWHILE_GAIN / 10 < gain < _WORTHWHILE_GAIN:
            self._level_off(mode)

    def _level_off(self, mode: Mode) -> None:
        self.converged = mode != "sample"
        self.drawing = False


def _stops_early(problem: Problem) -> bool:
    return problem.settings.stop_early and problem.is_large
