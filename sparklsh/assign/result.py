"""The merged aggregates of a pass, as the driver reads them."""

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
    task: Pass
    components: Components  # those that the rows met, at full precision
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
        """The weighted sum of squared distances; per-component variances give it for any mode."""
        if self.task.mode == "nearest":
            return self.count("objective")
        if not self.components.shares_variance or "statistics" not in self.aggregates:
            return 0.0
        return float(self.aggregates["statistics"].sums[:, -1].sum()) * self.components.dimension

    @cached_property
    def by_half(self) -> Array:
        """(k, 2, columns) the `sums.SCALARS` of the two halves of each cluster."""
        k, scalars = self.components.k, self.aggregates.get("sizes", SumsByKey.empty(len(SCALARS)))
        return scalars.dense(2 * k).reshape(k, 2, -1)

    def by_label(self, column: int) -> Array:
        return self.by_half[:, :, column].sum(axis=1)

    @property
    def sizes(self) -> Array:
        return self.by_label(ROWS).astype(np.int64)

    @property
    def masses(self) -> Array:
        return self.by_label(MASS)

    def half_sums(self, span: slice) -> Array:
        """(m, 2, d) for each half of these clusters, the sum of its rows less the centre."""
        means, cuts = self.components.means[span], self.task.cuts
        sums: Array = np.zeros((2 * len(means), means.shape[1]), means.dtype)
        if by_key := self.aggregates.get("sums"):
            run = slice(*np.searchsorted(by_key.keys, [2 * span.start, 2 * span.stop]))
            sums[by_key.keys[run] - 2 * span.start] = by_key.sums[run]
        sums = sums.reshape(len(means), 2, -1)
        if cuts.step:
            sums *= cuts.step
            masses = self.by_half[span, :, MASS, None].astype(means.dtype)
            sums += masses * (cuts.origins(means) - means)[:, None]
        return sums

    def moments(self) -> Moments:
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
        found, lost, unit = (table[:, 1:] / table[:, :1]).mean(axis=0)
        return Audit(float(found), float(lost / unit) if unit else 0.0)

    @property
    def usage(self) -> SumsByKey | None:
        """By (bucket, component), the mass that all rows gave each listed pair."""
        return self.aggregates.get("usage")

    @property
    def lessons(self) -> SumsByKey | None:
        """What the sampler drew from the audited rows' exact answers, for its planner."""
        return self.aggregates.get("lessons")

    def observed(self, kind: type[ExtraStatistics]) -> SumsByKey | None:
        """What a probe of this kind gathered; None if there was none, or there were no rows."""
        places = (n for n, extra in enumerate(self.task.extras) if isinstance(extra, kind))
        return self.aggregates.get(f"probe {next(places, None)}")
