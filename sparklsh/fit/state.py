"""A loop carries a `State` from one step to the next. A checkpoint is that state, saved.

k-means and the mixture each add their own part, in `kmeans.loop` and `mixture.loop`.
"""

import time
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sparklsh.arrays import spans, squared_norms
from sparklsh.assign.assigner import Assigner
from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.model.families import Components, Mode
from sparklsh.model.space import Space
from sparklsh.model.training import Training

_TILE_VALUES = 1 << 18  # stay in cache
# A fit of large data goes on while a pass gains this many nats for each value of a row. For k-means
# that is a fall in the cost of 0.2%.
_WORTHWHILE_GAIN = 1e-3


@dataclass(frozen=True)
class Outcome:
    """Records what a step or a pass found. Sums cover the rows read, in the working space."""

    sampler: str
    mode: Mode
    k: int
    share: float  # the fraction of all rows that was read
    weight: float
    cost: float
    log_likelihood: float  # 0 in `nearest` mode
    recall: float
    candidates: float  # the components that a row met, on average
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
        """Join the steps of one pass."""

        def each(name: str) -> list[float]:
            return [getattr(part, name) for part in parts]

        added = "share", "weight", "cost", "log_likelihood", "seconds", "steps"
        totals: dict[str, Any] = {name: sum(each(name)) for name in added}
        for name in ("recall", "candidates"):
            totals[name] = float(np.average(each(name), weights=each("share")))
        return replace(parts[-1], **totals)

    def gain_over(self, earlier: "Outcome | None", dimension: int) -> float:
        """Return the gain in nats for each value of a row; infinite if k or the mode changed."""
        if earlier is None or earlier.k != self.k:
            return np.inf
        if (earlier.mode == "nearest") != (self.mode == "nearest"):
            return np.inf
        if self.mode == "nearest":
            # Round Gaussians would gain log(ratio) / 2, which is about (ratio - 1) / 2.
            ratio = earlier.cost / earlier.weight * self.weight / (self.cost or 1)
            return (ratio - 1) / 2
        gain = self.log_likelihood / self.weight - earlier.log_likelihood / earlier.weight
        return gain / dimension


def is_negligible(gain: float, worthwhile: float = _WORTHWHILE_GAIN) -> bool:
    """Say whether a pass gained too little to be worth another."""
    # An approximate search may lose a little at the optimum, but a real loss is no convergence.
    return -worthwhile / 10 < gain < worthwhile


def movement(before: Components, after: Components) -> float:
    """Return the most that a mean has moved, over a row's typical distance from its own."""
    if before.k != after.k:
        return np.inf
    tiles = spans(before.k, _TILE_VALUES // before.dimension)
    most = max(squared_norms(after.means[span] - before.means[span]).max() for span in tiles)
    return float(most / after.typical_cost) ** 0.5


@dataclass(eq=False)
class History:
    """Records how far a loop has come. A pass reads the rows once, in one step or in several."""

    passes: list[dict[str, float]] = field(default_factory=list)  # as `summary.history` shows them
    current: list[Outcome] = field(default_factory=list)  # the steps of the pass in progress
    previous: Outcome | None = None  # the last whole pass
    converged: bool = False

    @property
    def iteration(self) -> int:
        """The number of the pass in progress, from 1."""
        return len(self.passes) + 1

    def is_over(self, max_iter: int) -> bool:
        return self.converged or len(self.passes) >= max_iter

    def end_pass(self, training: Training, family: type[Components]) -> None:
        """Join the current steps into a pass, and scale its objective up to all rows."""
        whole, weight = Outcome.of_parts(self.current), training.census.weight
        scale = weight / whole.weight
        sums = scale * whole.cost, scale * whole.log_likelihood
        self.passes.append(
            {
                "iteration": self.iteration,
                "seconds": whole.seconds,
                "k": whole.k,
                "objective": training.space.objective(family, *sums, weight),
                "recall": whole.recall,
                "candidates": whole.candidates,
                "share": round(whole.share, 9),
            }
        )
        self.current, self.previous = [], whole


@dataclass(eq=False, kw_only=True)
class State:
    """Holds what all three loops keep. DP-means and an update need no more."""

    components: Components  # in the working space
    space: Space
    assigner: Assigner  # does the E step, and keeps what its sampler has learnt
    history: History = field(default_factory=History)
    inference: dict[str, Any] | None = None  # how k was chosen, for the summary

    @classmethod
    def first(
        cls, training: Training, components: Components, assigner: Assigner, **own: Any
    ) -> Self:
        """Return the state before a loop's first step."""
        components = training.space.normalised(components)
        return cls(components=components, space=training.space, assigner=assigner, **own)

    def advance(
        self, training: Training, step: Step, result: PassResult, updated: Components
    ) -> None:
        """Take the components that the M step made from a step's result, and record the step."""
        self.components = self.assigner.accept(training, result, updated)
        candidates = self.assigner.planner.candidates(result)
        seconds = time.perf_counter() - result.began
        self.history.current.append(Outcome.of(result, step, updated.k, candidates, seconds))
        if step.ends_pass:
            self.history.end_pass(training, type(self.components))

    def end(self) -> Components:
        """Return the components, and let go of all else. The state is of no use afterwards."""
        components = replace(self.components)  # a new object, without the cached properties
        vars(self).clear()
        return components
