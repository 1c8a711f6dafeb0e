"""Run the E step from the driver: plan a sampler, run it, and repeat if the audit falls short.

A sampler is a way to assign rows, exact or approximate. The audit assigns a few rows exactly as
well, to measure the sampler's recall.
"""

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
from sparklsh.assign.task import ExtraStatistics, Pass
from sparklsh.model.families import Components
from sparklsh.model.rows.data import ReadPlan
from sparklsh.model.rows.folds import HashRange
from sparklsh.model.rows.rounding import TOLERATED_NOISE, noise_variance
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import salt

log = logging.getLogger("sparklsh")

_LEAST_AUDITED = 0.25  # a mini-batch audits at least this share of what a whole pass would
_SCALAR_BYTES = 64  # the size of a key and the few numbers that go with it
# The samplers of `thesis.py` warn if more than this share of the rows have this trouble.
_OUT_OF_RANGE = {
    "biased": (0.02, "met an estimate that was too low, so their draws are biased"),
    "fallback": (0.3, "ran out of retries and were drawn exactly, which is slow"),
}
# With this many quanta to a standard deviation, rounding adds 0.5% to a mean's sampling error.
_QUANTA_A_DEVIATION = 6


@dataclass(frozen=True)
class Precision:
    """Says how coarsely a fit may round its rows."""

    in_bytes: bool = False  # whether rows that were rounded to bytes will do
    quantum: float = 0.0  # rows are summed in multiples of this power of two; with 0, in floats

    @classmethod
    def choose(cls, training: Training, components: Components) -> "Precision":
        if training.space.dtype != "float32" or not training.settings.may_round:
            return cls()
        coarsest = cls(in_bytes=True, quantum=math.inf)
        return coarsest.refined(training, components)

    def refined(self, training: Training, components: Components) -> "Precision":
        """Return this precision, or a finer one if the clusters have proved tighter."""
        if not self.quantum:
            return self
        variance = max(components.finest_variance, training.floor)
        noise = noise_variance(training.census.largest) * training.space.stretch**2
        quantum = 2.0 ** math.floor(math.log2(variance**0.5 / _QUANTA_A_DEVIATION))
        in_bytes = self.in_bytes and noise <= TOLERATED_NOISE * variance
        return Precision(in_bytes, min(self.quantum, quantum))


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
        began = time.perf_counter()
        planner, control = self.planner, self.control
        distinct = training.census.distinct
        audit_rows = control.audit_rows(distinct, step.leniency)
        audit_rate = audit_rows / distinct * max(1, _LEAST_AUDITED / step.part.share)
        reading = self._reading(training, components, step, extras, audit_rows)
        while True:
            with training.data.unchanging():
                sampler = planner.sampler(Request(training, components, step, control))
                if step.is_nudge and self.precision.in_bytes:
                    sampler = sampler.rounded()  # that blurs a centre no more than it does a row
                task = Pass(
                    sampler,
                    step.mode,
                    salt(training.settings.seed, "draw", step.iteration),
                    extras,
                    audit_rate=audit_rate if sampler.audited else 0.0,
                    audit_round=control.audits,
                    quantum=self.precision.quantum,
                    axes=axes,
                    updates=not step.final,
                )
                result = PassResult(task, components, training.data.aggregate(task, reading), began)
            self._report(result)
            if planner.review(result, control, step):
                control.carry_over(result.audit, step.leniency, step.ends_pass)
                return result
            log.info("recall %.4f is short of the target; repeating", result.audit.recall)

    def will_read(self, training: Training, part: HashRange) -> None:
        """Have these rows cached, as coarsely as the coming steps may see them."""
        training.data.will_read(part, self.precision.in_bytes)

    def accept(self, training: Training, result: PassResult, updated: Components) -> Components:
        """Return the M step's components, normalised if cosine, and refine the rounding to suit."""
        updated = training.space.normalised(updated)
        self.precision = self.precision.refined(training, updated)
        return updated

    def _reading(
        self,
        training: Training,
        components: Components,
        step: Step,
        extras: tuple[ExtraStatistics, ...],
        audit_rows: int,
    ) -> ReadPlan:
        """Say which rows the step reads, and how many bytes a task returns: in all, and a row."""
        row_bytes: float
        if step.final:
            row_bytes = component_bytes = _SCALAR_BYTES
        elif step.mode == "nearest":
            sum_bytes = components.bytes_each
            if self.precision.quantum and not training.census.is_weighted:
                sum_bytes //= 4  # quantised sums are small integers
            row_bytes = _SCALAR_BYTES + sum_bytes
            component_bytes = 2 * row_bytes  # a cluster is summed in two halves
        else:
            row_bytes = math.inf  # a row may add to every component
            component_bytes = components.bytes_each
        size = components.k * component_bytes + _SCALAR_BYTES * audit_rows
        size += sum(extra.result_bytes(components) for extra in extras)
        return ReadPlan(size, step.part, self.precision.in_bytes and not step.final, row_bytes)

    def _report(self, result: PassResult) -> None:
        if result.count("without numba") and not self._told_of_numba:
            self._told_of_numba = True
            log.warning("executors without Numba search with NumPy, which is several times slower")
        for kind, (tolerated, consequence) in _OUT_OF_RANGE.items():
            if result.count(kind) > tolerated * result.rows:
                warnings.warn(
                    f"sampler '{result.task.sampler.name}' is out of its range on this data: over "
                    f"{tolerated:.0%} of rows {consequence}. Use sampler 'auto'.",
                    stacklevel=2,
                )
