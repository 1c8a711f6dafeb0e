"""The driver reads the merged aggregates of a pass through this class."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.assign.recall import Audit
from sparklsh.assign.sums import COST, MASS, ROWS, SCALARS
from sparklsh.assign.task import ExtraStatistics, Pass
from sparklsh.model.families import Components
from sparklsh.model.families.sketches import statistics_for
from sparklsh.model.families.statistics import Moments
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey


@dataclass(frozen=True, eq=False)
class PassResult:
    """Holds what one E step found."""

    task: Pass
    components: Components  # the components that the rows met, at full precision
    aggregates: Aggregates
    began: float = 0.0  # `time.perf_counter` at the start of the step

    def count(self, kind: str) -> float:
        by_key = self.aggregates.get(f"count {kind}")
        return 0.0 if by_key is None else float(by_key.sums[0, 0])

    @property
    def rows(self) -> int:
        return int(self.count("rows"))

    @property
    def weight(self) -> float:
        return self.count("weight")

    @property
    def log_likelihood(self) -> float | None:
        return None if self.task.mode == "nearest" else self.count("objective")

    @property
    def cost(self) -> float:
        """Return the weighted sum of squared distances; 0 for a mixture with shaped components."""
        if self.task.mode == "nearest":
            return self.count("objective")
        if not self.components.shares_variance or "statistics" not in self.aggregates:
            return 0.0
        return float(self.aggregates["statistics"].sums[:, -1].sum()) * self.components.dimension

    @cached_property
    def by_half(self) -> Array:
        """Return the (k, 2, columns) `sums.SCALARS` of the two halves of each cluster."""
        k = self.components.k
        scalars = self.aggregates.get("sizes", SumsByKey.empty(len(SCALARS)))
        return scalars.dense(2 * k).reshape(k, 2, -1)

    def by_label(self, column: int) -> Array:
        """Return the (k,) totals of one of the `sums.SCALARS`."""
        return self.by_half[:, :, column].sum(axis=1)

    @property
    def sizes(self) -> Array:
        return self.by_label(ROWS).astype(np.int64)

    @property
    def masses(self) -> Array:
        return self.by_label(MASS)

    def half_sums(self, span: slice) -> Array:
        """Return (m, 2, d) for each half of these clusters, the sum of its rows less the centre."""
        means = self.components.means[span]
        sums: Array = np.zeros((2 * len(means), means.shape[1]), means.dtype)
        if by_key := self.aggregates.get("sums"):
            run = slice(*np.searchsorted(by_key.keys, [2 * span.start, 2 * span.stop]))
            sums[by_key.keys[run] - 2 * span.start] = by_key.sums[run]
        sums = sums.reshape(len(means), 2, -1)
        if quantum := self.task.quantum:
            # Quantised sums were taken about the centres that were sent, rounded to the quantum.
            sent = self.task.sampler.components.means[span]
            sums *= quantum
            masses = self.by_half[span, :, MASS, None].astype(means.dtype)
            sums += masses * (np.rint(sent / quantum) * quantum - means)[:, None]
        return sums

    def moments(self) -> Moments:
        """Return the weights, means and covariances that the M step starts from."""
        reference = self.components
        if self.task.mode != "nearest":
            table = self.aggregates["statistics"].dense(reference.k)
            return statistics_for(reference, table).moments()
        masses = np.where(self.masses > 0, self.masses, 1)
        shifts = self.half_sums(slice(0, reference.k)).sum(axis=1) / masses[:, None]
        covariances = np.maximum(self.by_label(COST) / masses - squared_norms(shifts), 0)
        means = reference.means + shifts
        return Moments(reference, self.masses, means, covariances / reference.dimension)

    @property
    def audit(self) -> Audit:
        if "audit" not in self.aggregates:
            return Audit()
        table = self.aggregates["audit"].sums
        # Divide by the times that each row was seen, so that every distinct row counts once.
        found, lost, unit = (table[:, 1:] / table[:, :1]).mean(axis=0)
        return Audit(float(found), float(lost / unit) if unit else 0.0)

    @property
    def usage(self) -> SumsByKey | None:
        """Return the mass that all rows gave to each listed (bucket, component) pair."""
        return self.aggregates.get("usage")

    @property
    def feedback(self) -> SumsByKey | None:
        """Return what the sampler drew from the audited rows' exact answers, for its planner."""
        return self.aggregates.get("feedback")

    def observed(self, kind: type[ExtraStatistics]) -> SumsByKey | None:
        """Return the extra statistics of this kind, or None if none were gathered."""
        places = (n for n, extra in enumerate(self.task.extras) if isinstance(extra, kind))
        return self.aggregates.get(f"extra {next(places, None)}")
