"""Planning the samplers that only draw. The passes that finish their fits are exact."""

from dataclasses import dataclass
from typing import ClassVar

from sparklsh.fitting.assign.planner import Planner, Request
from sparklsh.samplers.base import Sampler
from sparklsh.samplers.thesis.collisions import CollisionSampler
from sparklsh.samplers.thesis.tables import TableSampler


@dataclass(eq=False)
class _DrawingPlanner(Planner):
    draws_only = plain = True
    builds: ClassVar[type[CollisionSampler | TableSampler]]

    def sampler(self, request: Request) -> Sampler:
        if request.mode != "sample":
            return super().sampler(request)
        rng = request.problem.generator("hashes", request.iteration)
        return self.builds.build(request.components, request.problem.settings.alpha, rng)


class CollisionPlanner(_DrawingPlanner):
    builds = CollisionSampler


class TablePlanner(_DrawingPlanner):
    builds = TableSampler
