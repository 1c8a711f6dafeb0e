"""The merged tallies of a pass, as the driver reads them."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.components.sketches import statistics_for
from sparklsh.components.statistics import Moments
from sparklsh.passes.recall import Audit
from sparklsh.passes.task import Pass, Probe
from sparklsh.rows.tallies import Tallies, Tally


@dataclass(frozen=True, eq=False)
class PassResult:
    task: Pass
    components: Components  # those that the rows met, at full precision
    tallies: Tallies

    def count(self, kind: str) -> float:
        tally = self.tallies.get(f"count {kind}")
        return 0.0 if tally is None else float(tally.sums[0, 0])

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
        if not self.components.shares_variance or "statistics" not in self.tallies:
            return 0.0
        return float(self.tallies["statistics"].sums[:, -1].sum()) * self.components.dimension

    @property
    def objective_variance(self) -> float:
        """Of the sum of the rows' costs or log densities, were others like them drawn."""
        if not self.rows:
            return 0.0
        mean = self.count("objective") / self.weight
        return max(0.0, float(self.tallies["squares"].sums[0] @ [1, -2 * mean, mean**2]))

    @property
    def sizes(self) -> Array:
        return self._by_label()[:, 0].astype(np.int64)

    @property
    def masses(self) -> Array:
        return self._by_label()[:, 1]

    @property
    def costs(self) -> Array:
        return self._by_label()[:, 2]

    def _by_label(self) -> Array:
        return self.tallies.get("sizes", Tally.empty(3)).dense(self.components.k)

    def moments(self) -> Moments:
        reference = self.components
        if self.task.mode != "nearest":
            table = self.tallies["statistics"].dense(reference.k)
            return statistics_for(reference, table).moments()
        sums = self.tallies.get("sums", Tally.empty(reference.dimension))
        unit = self.task.step or 1
        return Moments.of_sums(reference, self.masses, self.costs, sums.keys, sums.sums, unit)

    @property
    def audit(self) -> Audit:
        if "audit" not in self.tallies:
            return Audit()
        table = self.tallies["audit"].sums
        found, lost, unit = (table[:, 1:] / table[:, :1]).mean(axis=0)
        return Audit(float(found), float(lost / unit) if unit else 0.0)

    @property
    def usage(self) -> Tally | None:
        """By (bucket, component), the mass that all rows gave each listed pair."""
        return self.tallies.get("usage")

    @property
    def lessons(self) -> Tally | None:
        """What the sampler drew from the audited rows' exact answers, for its planner."""
        return self.tallies.get("lessons")

    def observed(self, kind: type[Probe]) -> Tally | None:
        """What a probe of this kind gathered; None if there was none, or there were no rows."""
        places = (n for n, probe in enumerate(self.task.probes) if isinstance(probe, kind))
        return self.tallies.get(f"probe {next(places, None)}")
