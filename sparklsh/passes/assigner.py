"""The driver's side of a pass: get a sampler, run it, and repeat if the audit falls short."""

import logging
import math
import warnings

from sparklsh.components import Components
from sparklsh.hashing.content import salt
from sparklsh.passes.planner import Planner, Request, Step
from sparklsh.passes.recall import RecallControl
from sparklsh.passes.result import PassResult
from sparklsh.passes.task import Pass, Probe
from sparklsh.problem.problem import Problem
from sparklsh.rows.data import Reading

log = logging.getLogger("sparklsh")

_LEAST_AUDITED = 0.5  # of a whole pass's audit, in each of its mini-batches
_OUT_OF_RANGE = {
    "biased": (0.02, "met an estimate that was too low, so their draws are biased"),
    "fallback": (0.3, "ran out of retries and were drawn exactly, which is slow"),
}


class Assigner:
    def __init__(self, problem: Problem, planner: Planner, control: RecallControl) -> None:
        self.problem = problem
        self.planner = planner
        self.control = control
        self._told_of_numba = False

    def assign(
        self, components: Components, step: Step, probes: tuple[Probe, ...] = ()
    ) -> PassResult:
        """The statistics for an update; or in a final step, the sizes and the objective."""
        problem, control = self.problem, self.control
        distinct = problem.census.distinct
        rate = control.audit_rows(distinct) / distinct * max(1, _LEAST_AUDITED / step.part.share)
        reading = self._reading(components, step, probes)
        while True:
            request = Request(problem, components, step, control)
            sampler = self.planner.sampler(request)
            task = Pass(
                sampler,
                step.mode,
                salt(problem.settings.seed, "draw", step.iteration),
                probes,
                audit_rate=rate if sampler.audited else 0.0,
                audit_round=control.audits,
                step=problem.data.step if reading.rounded else 0.0,
                updates=not step.final,
                fitted_rows=request.fitted_rows,
            )
            result = PassResult(task, components, problem.data.aggregate(task, reading))
            self._report(result)
            if self.planner.review(result, control, step):
                return result
            log.info("recall %.4f is short of the target; repeating", result.audit.recall)

    def _reading(self, components: Components, step: Step, probes: tuple[Probe, ...]) -> Reading:
        census, each = self.problem.census, components.bytes_each
        row_bytes = math.inf
        if step.final:
            each = row_bytes = 32
        elif step.mode == "nearest":
            # Whole steps add up to integers, of at most half the size.
            each //= 2 if self.problem.data.step and not census.is_weighted else 1
            row_bytes = 2 * each
        size = components.k * each + sum(probe.result_bytes(components) for probe in probes)
        size += 64 * self.control.audit_rows(census.distinct)
        return Reading(size, step.part, rounded=not step.final, row_bytes=row_bytes)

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
