"""List the planners by name, with `auto`, which takes the one that it estimates to be fastest."""

from dataclasses import dataclass, field

from sparklsh.arrays import Array
from sparklsh.assign.buckets.planner import BoundsPlanner, BucketPlanner
from sparklsh.assign.planner import ExactPlanner, Planner, Request, Step
from sparklsh.assign.queries import Index, Sampler
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.assign.signs.planner import SignPlanner
from sparklsh.assign.thesis import CollisionPlanner, TablePlanner

_CLEAR_GAIN = 0.8  # a sampler must cost under this share of exact, as the estimates are rough


@dataclass(eq=False)
class AutoPlanner(Planner):
    """Chooses by counts of work at fixed prices, so that no choice reads a clock."""

    chosen: Planner = field(default_factory=Planner)
    estimated_at: int = 0  # the last iteration in which costs were estimated

    def sampler(self, request: Request) -> Sampler:
        if self._should_reconsider(request):
            self.estimated_at = request.step.iteration
            estimates = (planner.estimate(request) for planner in PLANNERS.values())
            best = min(filter(None, estimates), key=lambda each: each.nanoseconds, default=None)
            if best and best.nanoseconds < _CLEAR_GAIN * request.exact_nanoseconds:
                self.chosen = best.planner
                return best.sampler
        return self.chosen.sampler(request)

    def _should_reconsider(self, request: Request) -> bool:
        """Estimates take time, so a fit that stays exact asks in iterations 1, 2, 4, 8, ..."""
        is_still_exact = type(self.chosen) is Planner
        is_due = request.step.iteration >= 2 * self.estimated_at and not request.step.final
        return is_still_exact and is_due and request.is_worth_planning

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        return self.chosen.review(result, control, step)

    def renumber(self, successors: Array) -> None:
        self.chosen.renumber(successors)

    def index(self, sampler: Sampler) -> Index | None:
        return self.chosen.index(sampler)

    def candidates(self, result: PassResult) -> float:
        return self.chosen.candidates(result)


PLANNERS: dict[str, type[Planner]] = {
    "auto": AutoPlanner,
    "exact": ExactPlanner,
    "signs": SignPlanner,
    "buckets": BucketPlanner,
    "bounds": BoundsPlanner,
    "collisions": CollisionPlanner,
    "tables": TablePlanner,
}
