"""The driver's side of a pass: get a sampler, run it, and repeat if the audit falls short."""

import logging
import warnings
from dataclasses import dataclass, replace

from sparklsh.components import Components
from sparklsh.fitting.assign.passes import Pass, PassResult, Probe
from sparklsh.fitting.assign.planner import Planner, Request
from sparklsh.fitting.assign.recall import RecallControl
from sparklsh.fitting.rows.data import WHOLE, Part
from sparklsh.fitting.rows.problem import Problem
from sparklsh.hashing.content import salt
from sparklsh.samplers.base import Mode, Sampler

log = logging.getLogger("sparklsh")

_LEAST_AUDITED = 0.5  # of a whole pass's audit, in each of its mini-batches
_OUT_OF_RANGE = {
    "biased": (0.02, "met an estimate that was too low, so their draws are biased"),
    "fallback": (0.3, "ran out of retries and were drawn exactly, which is slow"),
}


@dataclass(frozen=True)
class Step:
    """One update: a pass over the data, or over a part of it."""

    iteration: int
    mode: Mode
    batch: int = 0
    batches: int = 1

    @property
    def ends_pass(self) -> bool:
        return self.batch == self.batches - 1

    @property
    def part(self) -> Part:
        # From the top down, so that the sample's rows, which shaped the start, come last.
        left = self.batches - self.batch
        return Part((left - 1) / self.batches, left / self.batches)


@dataclass(frozen=True)
class Outcome:
    """What the history keeps of a pass, in working coordinates."""

    sampler: str
    rows: int
    cost: float
    log_likelihood: float | None
    recall: float
    candidates: float

    @classmethod
    def of_parts(cls, parts: list["Outcome"]) -> "Outcome":
        """Only k-means has mini-batches, so there is no log-likelihood to add up."""
        rows = sum(part.rows for part in parts)
        return replace(
            parts[-1],
            rows=rows,
            cost=sum(part.cost for part in parts),
            recall=sum(part.recall * part.rows for part in parts) / rows,
            candidates=sum(part.candidates * part.rows for part in parts) / rows,
        )


class Assigner:
    def __init__(self, problem: Problem, planner: Planner, control: RecallControl) -> None:
        self.problem, self.planner, self.control = problem, planner, control
        self._told_of_numba = False
        self._prepared: Sampler | None = None
        planner.begin(problem)

    def prepare(self, components: Components, mode: Mode, iteration: int) -> None:
        """Plan the next `assign` now, so that the planner's choice can be known before it."""
        request = Request(self.problem, components, mode, iteration, self.control)
        self._prepared = self.planner.sampler(request)

    def assign(
        self, components: Components, step: Step, probes: tuple[Probe, ...] = ()
    ) -> PassResult:
        """The statistics for an update."""
        size = components.k * components.bytes_each(components.dimension)
        return self._run(components, step, step.part, probes, size, final=False)

    def count(self, components: Components, probes: tuple[Probe, ...] = ()) -> PassResult:
        """Sizes and the objective, from each row's one best component, at full precision."""
        step = Step(0, components.labelling_mode)
        return self._run(components, step, WHOLE, probes, 32 * components.k, final=True)

    def outcome(self, result: PassResult) -> Outcome:
        name, recall = result.task.sampler.name, result.audit.recall
        candidates = self.planner.candidates(result)
        return Outcome(name, result.rows, result.cost, result.log_likelihood, recall, candidates)

    def _run(
        self,
        components: Components,
        step: Step,
        part: Part,
        probes: tuple[Probe, ...],
        size: int,
        final: bool,
    ) -> PassResult:
        data, control, distinct = self.problem.data, self.control, self.problem.census.distinct
        size += sum(probe.result_bytes(components) for probe in probes)
        rate = control.audit_rows(distinct) / distinct * max(1, _LEAST_AUDITED * step.batches)
        draws = salt(self.problem.settings.seed, "draw", step.iteration)
        while True:
            sampler, self._prepared = self._prepared, None
            sampler = sampler or self.planner.sampler(
                Request(
                    self.problem, components, step.mode, step.iteration, control, final, step.batch
                )
            )
            # Grouped rows are audited even in an exact pass, to learn whether lists would do.
            audited = sampler.audited or (self.planner.groups_rows and not self.planner.plain)
            audit, grid = (rate if audited else 0.0, control.audits), 0.0 if final else data.step
            task = Pass(sampler, step.mode, draws, probes, *audit, grid, updates=not final)
            result = PassResult(task, components, data.aggregate(task, size, part, precise=final))
            self._report(result)
            if self.planner.review(result, control) or not sampler.audited:
                return result
            log.info("recall %.4f is short of the target; repeating", result.audit.recall)

    def _report(self, result: PassResult) -> None:
        if result.count("untuned") and not self._told_of_numba:
            self._told_of_numba = True
            log.warning("executors without Numba search with NumPy, which is several times slower")
        for kind, (tolerated, consequence) in _OUT_OF_RANGE.items():
            if result.count(kind) > tolerated * result.rows:
                warnings.warn(
                    f"sampler '{result.task.sampler.name}' is out of its range on this data: over "
                    f"{tolerated:.0%} of rows {consequence}. Use sampler 'auto'.",
                    stacklevel=2,
                )
