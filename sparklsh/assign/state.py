"""Everything that one step hands to the next. A checkpoint is this, saved."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparklsh.assign.planner import Planner, Step
from sparklsh.assign.precision import Precision
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.model.families import Components, Mode
from sparklsh.model.space import Space
from sparklsh.model.training import Training

# Nats a value that a pass over large data must gain for a fit to go on. For k-means that is half
# the share by which the cost fell.
_WORTHWHILE_GAIN = 1e-3


@dataclass(frozen=True)
class Outcome:
    """What some steps found. The sums are over the rows that they read, in working coordinates."""

    sampler: str
    mode: Mode
    k: int
    share: float  # of all rows
    weight: float
    cost: float
    log_likelihood: float  # 0 in `nearest` mode
    recall: float
    candidates: float
    seconds: float
    steps: int = 1

    @classmethod
    def of(
        cls, result: PassResult, step: Step, k: int, candidates: float, seconds: float
    ) -> "Outcome":
        sums = result.weight, result.cost, result.log_likelihood or 0.0
        name, recall = result.task.sampler.name, result.audit.recall
        return cls(name, step.mode, k, step.part.share, *sums, recall, candidates, seconds)

    @classmethod
    def of_parts(cls, parts: list["Outcome"]) -> "Outcome":
        def each(name: str) -> list[float]:
            return [getattr(part, name) for part in parts]

        added = "share", "weight", "cost", "log_likelihood", "seconds", "steps"
        totals: dict[str, Any] = {name: sum(each(name)) for name in added}
        for name in ("recall", "candidates"):
            totals[name] = float(np.average(each(name), weights=each("share")))
        return replace(parts[-1], **totals)

    def gain_over(self, earlier: "Outcome | None", dimension: int) -> float:
        """In nats a value; infinite if the two cannot be compared."""
        if earlier is None or earlier.k != self.k:
            return np.inf
        if (earlier.mode == "nearest") != (self.mode == "nearest"):
            return np.inf
        if self.mode == "nearest":
            return (earlier.cost / earlier.weight * self.weight / (self.cost or 1) - 1) / 2
        return (
            self.log_likelihood / self.weight - earlier.log_likelihood / earlier.weight
        ) / dimension


def is_negligible(gain: float) -> bool:
    """A search that misses some answers may lose a little at the optimum; a real rise is none."""
    return -_WORTHWHILE_GAIN / 10 < gain < _WORTHWHILE_GAIN


@dataclass(eq=False)
class State:
    components: Components
    space: Space
    planner: Planner
    control: RecallControl
    memory: Any  # the loop's own: k-means's averages, or the mixture's course
    precision: Precision = field(default_factory=Precision)
    own_start: bool = True  # then clusters are numbered afresh at the end
    inference: dict[str, Any] | None = None  # how k was chosen
    history: list[dict[str, float]] = field(default_factory=list)  # of the passes done
    current: list[Outcome] = field(default_factory=list)  # the steps of the pass in progress
    previous: Outcome | None = None  # the last pass
    converged: bool = False

    @property
    def passes(self) -> int:
        return len(self.history)

    def is_over(self, max_iter: int) -> bool:
        return self.converged or self.passes >= max_iter

    def end_pass(self, training: Training) -> Outcome:
        """Enter the pass in the history, scaled up to all rows."""
        whole, weight = Outcome.of_parts(self.current), training.census.weight
        scale = weight / whole.weight
        sums = scale * whole.cost, scale * whole.log_likelihood
        objective = training.space.objective(type(self.components), *sums, weight)
        self.history.append(
            {
                "iteration": self.passes + 1,
                "seconds": whole.seconds,
                "k": whole.k,
                "objective": objective,
                "recall": whole.recall,
                "candidates": whole.candidates,
                "share": round(whole.share, 9),
            }
        )
        self.current, self.previous = [], whole
        return whole
