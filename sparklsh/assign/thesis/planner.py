"""Planning the samplers that only draw. The passes that finish their fits are exact."""

from dataclasses import dataclass
from typing import ClassVar

from sparklsh.assign.planner import Planner, Request
from sparklsh.assign.queries import Sampler
from sparklsh.assign.thesis.collisions import CollisionSampler
from sparklsh.assign.thesis.tables import TableSampler


@dataclass(eq=False)
class _DrawingPlanner(Planner):
    builds: ClassVar[type[CollisionSampler | TableSampler]]

    def sampler(self, request: Request) -> Sampler:
        if request.step.mode != "sample":
            return super().sampler(request)
        rng = request.training.generator("hashes", request.step.iteration)
        return self.builds.build(request.components, request.training.settings.alpha, rng)


class CollisionPlanner(_DrawingPlanner):
    builds = CollisionSampler


class TablePlanner(_DrawingPlanner):
    builds = TableSampler
