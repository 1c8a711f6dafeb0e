"""The E step on the driver: plan a sampler, run it, and repeat if the audit falls short."""

import logging
import math
import time
import warnings
from dataclasses import dataclass, field
from typing import Self

from sparklsh.arrays import Array
from sparklsh.assign.auto import PLANNERS
from sparklsh.assign.planner import Planner, Request, Step
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.assign.sums import Cuts
from sparklsh.assign.task import ExtraStatistics, Pass
from sparklsh.model.families import Components
from sparklsh.model.rows.data import Census, Reading
from sparklsh.model.rows.folds import Part
from sparklsh.model.rows.rounding import noise_variance
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt

log = logging.getLogger("sparklsh")

_LEAST_AUDITED = 0.25  # of a whole pass's audit, in each of its mini-batches
_SCALAR_BYTES = 64  # of a key, and the few numbers that go with it
_OUT_OF_RANGE = {
    "biased": (0.02, "met an estimate that was too low, so their draws are biased"),
    "fallback": (0.3, "ran out of retries and were drawn exactly, which is slow"),
}
_TOLERATED = 0.01  # of the variance within clusters, in the row that rounding blurs most
_STEPS_A_DEVIATION = 6  # at least; so a mean's error from rounding is 0.5% of that from chance


@dataclass(frozen=True)
class Precision:
    in_bytes: bool = False  # whether rows that were rounded to bytes will do
    step: float = 0.0  # a power of two, in whose multiples rows are summed; 0 for floats

    @classmethod
    def choose(cls, training: Training, components: Components) -> "Precision":
        if training.space.dtype != "float32" or not training.settings.may_round:
            return cls()
        return cls(True, math.inf).refined(training, components)

    def refined(self, training: Training, components: Components) -> "Precision":
        """As fine as before, or finer if the clusters have proved tighter."""
        if not self.step:
            return self
        variance = max(components.finest_variance, training.floor)
        noise = noise_variance(training.census.largest) * training.space.stretch**2
        step = 2.0 ** math.floor(math.log2(variance**0.5 / _STEPS_A_DEVIATION))
        return Precision(self.in_bytes and noise <= _TOLERATED * variance, min(self.step, step))


@dataclass(eq=False)
class Assigner:
    """Assigns rows to components, and keeps what one step teaches about the next."""

    planner: Planner
    control: RecallControl
    precision: Precision = field(default_factory=Precision)
    _told_of_numba: bool = field(default=False, init=False)

    @classmethod
    def start(cls, training: Training, components: Components | None = None) -> Self:
        """Begin with the sampler of the settings. Given components, it may round the rows."""
        settings = training.settings
        assigner = cls(PLANNERS[settings.sampler](), RecallControl(settings.target_recall))
        if components is not None:
            assigner.precision = Precision.choose(training, components)
        return assigner

    def assign(
        self,
        training: Training,
        components: Components,
        step: Step,
        extras: tuple[ExtraStatistics, ...] = (),
        axes: Array | None = None,
    ) -> PassResult:
        """Return the statistics for an M step; or in a final step, the sizes and the objective.

        k-means gives (k, d) `axes`, across which each cluster's rows are summed in two halves.
        """
        planner, control, began = self.planner, self.control, time.perf_counter()
        control.is_lenient = step.is_early
        distinct = training.census.distinct
        rate = control.audit_rows(distinct) / distinct * max(1, _LEAST_AUDITED / step.part.share)
        reading = self._reading(training.census, components, step, extras)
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
                    cuts=Cuts(self.precision.step, axes),
                    updates=not step.final,
                )
                result = PassResult(task, components, training.data.aggregate(task, reading), began)
            self._report(result)
            if planner.review(result, control, step):
                control.note_step(result.audit, step.ends_pass)
                return result
            log.info("recall %.4f is short of the target; repeating", result.audit.recall)

    def will_read(self, training: Training, part: Part) -> None:
        """Have these rows cached, as coarsely as the coming steps may see them."""
        training.data.will_read(part, self.precision.in_bytes)

    def accept(self, training: Training, result: PassResult, updated: Components) -> Components:
        """Get ready for the M step's components, and return them as the rows will meet them."""
        updated = training.space.normalised(updated)
        self.precision = self.precision.refined(training, updated)
        return updated

    def _reading(
        self,
        census: Census,
        components: Components,
        step: Step,
        extras: tuple[ExtraStatistics, ...],
    ) -> Reading:
        precision, each = self.precision, components.bytes_each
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
        size += _SCALAR_BYTES * self.control.audit_rows(census.distinct)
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
