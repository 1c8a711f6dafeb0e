"""The driver's side of a pass: get a sampler, run it, and repeat if the audit falls short."""

import logging
import math
import time
import warnings

from sparklsh.arrays import Array
from sparklsh.assign.planner import Request, Step
from sparklsh.assign.result import PassResult
from sparklsh.assign.state import Outcome, State
from sparklsh.assign.sums import Cuts
from sparklsh.assign.task import ExtraStatistics, Pass
from sparklsh.model.families import Components
from sparklsh.model.rows.data import Reading
from sparklsh.model.rows.folds import Part
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt

log = logging.getLogger("sparklsh")

_LEAST_AUDITED = 0.25  # of a whole pass's audit, in each of its mini-batches
_SCALAR_BYTES = 64  # of a key, and the few numbers that go with it
_OUT_OF_RANGE = {
    "biased": (0.02, "met an estimate that was too low, so their draws are biased"),
    "fallback": (0.3, "ran out of retries and were drawn exactly, which is slow"),
}


class Assigner:
    def __init__(self, training: Training, state: State) -> None:
        self.training, self.state = training, state
        self._told_of_numba = False
        self._began = time.perf_counter()

    def assign(
        self,
        components: Components,
        step: Step,
        extras: tuple[ExtraStatistics, ...] = (),
        axes: Array | None = None,
    ) -> PassResult:
        """The statistics for an update; or in a final step, the sizes and the objective."""
        training, planner, control = self.training, self.state.planner, self.state.control
        control.is_lenient = step.is_early
        distinct = training.census.distinct
        rate = control.audit_rows(distinct) / distinct * max(1, _LEAST_AUDITED / step.part.share)
        reading = self._reading(components, step, extras)
        while True:
            request = Request(training, components, step, control)
            with training.data.unchanging():
                sampler = planner.sampler(request)
                task = Pass(
                    sampler,
                    step.mode,
                    salt(training.settings.seed, "draw", step.iteration),
                    extras,
                    audit_rate=rate if sampler.audited else 0.0,
                    audit_round=control.audits,
                    cuts=Cuts(self.state.precision.step, axes),
                    updates=not step.final,
                    fitted_rows=request.fitted_rows,
                )
                result = PassResult(task, components, training.data.aggregate(task, reading))
            self._report(result)
            if planner.review(result, control, step):
                control.note_step(result.audit, step.ends_pass)
                return result
            log.info("recall %.4f is short of the target; repeating", result.audit.recall)

    def will_read(self, part: Part) -> None:
        self.training.data.will_read(part, self.state.precision.in_bytes)

    def advance(self, step: Step, result: PassResult, updated: Components) -> Outcome | None:
        """Move the state on past a step. Returns the outcome of its pass, if that is over."""
        training, state = self.training, self.state
        state.components = training.space.normalised(updated)
        state.precision = state.precision.refined(training, state.components)
        began, self._began = self._began, time.perf_counter()
        candidates = state.planner.candidates(result)
        state.current.append(Outcome.of(result, step, updated.k, candidates, self._began - began))
        return state.end_pass(training) if step.ends_pass else None

    def _reading(
        self, components: Components, step: Step, extras: tuple[ExtraStatistics, ...]
    ) -> Reading:
        census, precision, each = self.training.census, self.state.precision, components.bytes_each
        row_bytes = math.inf
        if step.final:
            each = row_bytes = _SCALAR_BYTES
        elif step.mode == "nearest":
            # Whole steps add up to integers, of a quarter of the size.
            row_bytes = _SCALAR_BYTES + each // (
                4 if precision.step and not census.is_weighted else 1
            )
            each = 2 * row_bytes
        size = components.k * each + sum(extra.result_bytes(components) for extra in extras)
        size += _SCALAR_BYTES * self.state.control.audit_rows(census.distinct)
        return Reading(size, step.part, precision.in_bytes and not step.final, row_bytes)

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
