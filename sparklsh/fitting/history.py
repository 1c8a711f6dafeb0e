"""What is kept of each step, and of each pass."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparklsh import progress
from sparklsh.arrays import spans, squared_norms
from sparklsh.components import Components, Mode
from sparklsh.passes.planner import Step
from sparklsh.passes.result import PassResult
from sparklsh.problem.problem import Problem

_TILE_VALUES = 1 << 17  # stay in cache


@dataclass(frozen=True)
class Outcome:
    """Of some steps. The sums are over the rows that they read, in working coordinates."""

    sampler: str
    mode: Mode
    k: int
    share: float  # of all rows
    weight: float
    cost: float
    log_likelihood: float  # 0 in `nearest` mode
    variance: float  # of whichever of those two the mode optimises
    recall: float
    candidates: float
    movement: float  # the most that a mean has moved, over a row's typical distance from its own
    seconds: float

    @classmethod
    def of(
        cls, result: PassResult, step: Step, after: Components, candidates: float, seconds: float
    ) -> "Outcome":
        return cls(
            sampler=result.task.sampler.name,
            mode=step.mode,
            k=after.k,
            share=step.part.share,
            weight=result.weight,
            cost=result.cost,
            log_likelihood=result.log_likelihood or 0.0,
            variance=result.objective_variance,
            recall=result.audit.recall,
            candidates=candidates,
            movement=_movement(result.components, after),
            seconds=seconds,
        )

    @classmethod
    def of_parts(cls, parts: list["Outcome"]) -> "Outcome":
        added = "share", "weight", "cost", "log_likelihood", "variance", "movement", "seconds"
        totals: dict[str, Any] = {
            name: sum(getattr(part, name) for part in parts) for name in added
        }
        shares = [part.share for part in parts]
        for name in ("recall", "candidates"):
            totals[name] = float(
                np.average([getattr(part, name) for part in parts], weights=shares)
            )
        return replace(parts[-1], **totals)


def gain_between(earlier: Outcome, later: Outcome, dimension: int) -> tuple[float, float]:
    """In nats a value; and its standard error, if the two read different rows."""
    if not (earlier.weight and later.weight):
        return np.inf, 0.0
    error = sum(part.variance / part.weight**2 for part in (earlier, later)) ** 0.5
    if later.mode != "nearest":
        gain = later.log_likelihood / later.weight - earlier.log_likelihood / earlier.weight
        return gain / dimension, error / dimension
    unit = 2 * later.cost / later.weight or 1.0
    return (earlier.cost / earlier.weight - later.cost / later.weight) / unit, error / unit


def entry(
    problem: Problem, family: type[Components], whole: Outcome, iteration: int
) -> dict[str, float]:
    """A pass as the summary shows it. One that stopped early is scaled up to all rows."""
    weight = problem.census.weight
    scale = weight / whole.weight
    sums = scale * whole.cost, scale * whole.log_likelihood
    record = {
        "iteration": iteration,
        "seconds": whole.seconds,
        "k": whole.k,
        "objective": problem.coordinates.objective(family, *sums, weight),
        "recall": whole.recall,
        "candidates": whole.candidates,
        "share": round(whole.share, 9),
    }
    progress.log.info(
        "iteration %(iteration)3d  k=%(k)d  objective=%(objective).6g  recall=%(recall).4f  "
        "%(seconds).1f s",
        record,
    )
    return record


def _movement(before: Components, after: Components) -> float:
    if before.k != after.k:
        return np.inf
    tiles = spans(before.k, _TILE_VALUES // before.dimension)
    most = max(squared_norms(after.means[span] - before.means[span]).max() for span in tiles)
    return float(most / after.typical_cost) ** 0.5
