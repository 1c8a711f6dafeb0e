"""The planners by name, and `auto`, which takes the one that a calibration sample shows to be fastest."""

from dataclasses import dataclass, field

from sparklsh.arrays import Array
from sparklsh.assign.buckets.planner import BoundsPlanner, BucketPlanner
from sparklsh.assign.planner import ExactPlanner, Planner, Request, Step
from sparklsh.assign.queries import Index, Sampler
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.assign.signs.planner import SignPlanner
from sparklsh.assign.thesis import CollisionPlanner, TablePlanner

_CLEAR_GAIN = 0.8  # of the exact cost; the estimates are too rough to chase less


@dataclass(eq=False)
class AutoPlanner(Planner):
    """Costs come from counts on the calibration sample and fixed prices, so that no choice reads a clock."""

    chosen: Planner = field(default_factory=Planner)
    asked: int = 0  # the last iteration in which offers were sought

    def sampler(self, request: Request) -> Sampler:
        # Asking costs a calibration sample run, so an answer of no is questioned ever more rarely.
        due = request.step.iteration >= 2 * self.asked and not request.step.final
        if type(self.chosen) is Planner and due and request.is_worth_planning:
            self.asked = request.step.iteration
            offers = (planner.offer(request) for planner in PLANNERS.values())
            best = min(filter(None, offers), key=lambda offer: offer.nanoseconds, default=None)
            if best and best.nanoseconds < _CLEAR_GAIN * request.exact_nanoseconds:
                self.chosen = best.planner
                return best.sampler
        return self.chosen.sampler(request)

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
