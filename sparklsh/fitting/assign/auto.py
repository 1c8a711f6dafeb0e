"""The planners by name, and `auto`, which takes the one that a pilot shows to be fastest."""

from dataclasses import dataclass, field

from sparklsh.arrays import Array
from sparklsh.fitting.assign.buckets import BoundsPlanner, BucketPlanner
from sparklsh.fitting.assign.passes import PassResult
from sparklsh.fitting.assign.planner import ExactPlanner, Planner, Request
from sparklsh.fitting.assign.recall import RecallControl
from sparklsh.fitting.assign.signs import SignPlanner
from sparklsh.fitting.assign.thesis import CollisionPlanner, TablePlanner
from sparklsh.fitting.rows.problem import Problem
from sparklsh.samplers.base import Index, Sampler

_CLEAR_GAIN = 0.8  # of the exact cost; the estimates are too rough to chase less


@dataclass(eq=False)
class AutoPlanner(Planner):
    """Costs come from counts on the pilot and fixed prices, so that no choice reads a clock."""

    chosen: Planner = field(default_factory=Planner)
    asked: int = 0  # the last iteration in which offers were sought

    def sampler(self, request: Request) -> Sampler:
        # Asking costs a pilot run, so an answer of no is questioned ever more rarely.
        due = request.iteration >= 2 * self.asked and not request.final
        if type(self.chosen) is Planner and due and request.is_worth_planning:
            self.asked = request.iteration
            offers = (planner.offer(request) for planner in PLANNERS.values())
            best = min(filter(None, offers), key=lambda offer: offer.nanoseconds, default=None)
            if best and best.nanoseconds < _CLEAR_GAIN * request.exact_nanoseconds:
                self.chosen = best.planner
                self.chosen.begin(request.problem)
                return best.sampler
        return self.chosen.sampler(request)

    def begin(self, problem: Problem) -> None:
        self.chosen.begin(problem)

    def review(self, result: PassResult, control: RecallControl) -> bool:
        return self.chosen.review(result, control)

    def renumber(self, successors: Array) -> None:
        self.chosen.renumber(successors)

    def index(self, sampler: Sampler) -> Index | None:
        return self.chosen.index(sampler)

    def candidates(self, result: PassResult) -> float:
        return self.chosen.candidates(result)

    @property
    def groups_rows(self) -> bool:
        return self.chosen.groups_rows


PLANNERS: dict[str, type[Planner]] = {
    "auto": AutoPlanner,
    "exact": ExactPlanner,
    "signs": SignPlanner,
    "buckets": BucketPlanner,
    "bounds": BoundsPlanner,
    "collisions": CollisionPlanner,
    "tables": TablePlanner,
}
