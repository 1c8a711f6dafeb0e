"""Planning the `signs` sampler: the least reach and slack that the audited rows needed."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.passes.planner import Offer, Planner, Request, Step
from sparklsh.passes.queries import Index, Sampler
from sparklsh.passes.recall import RecallControl
from sparklsh.passes.result import PassResult
from sparklsh.samplers.signs.sampler import Signs, SignSampler

# Of the misses aimed for. More slack costs little, and more reach a lot.
_CELLS_SHARE, _SIGNS_SHARE = 0.85, 0.15
_PRICED_ROWS = 256  # enough to count the work of a row


@dataclass(eq=False)
class SignPlanner(Planner):
    signs: Signs | None = None
    needs: Array | None = None  # (n, 2) the reach and slack of lately audited rows
    in_floats: bool = False  # once bytes have proved too coarse to tell the centres apart

    def sampler(self, request: Request) -> Sampler:
        if request.control.wants_exact:
            return super().sampler(request)
        return self._planned(request)

    def _planned(self, request: Request) -> SignSampler:
        problem, components = request.problem, request.narrow
        if self.signs is None:
            rng = problem.generator("signs")
            signs = Signs.train(components.means, request.is_spacious, rng, problem.data.spread)
        else:
            signs = self.signs.over(components.means, problem.data.spread)
        if self.needs is None:
            self.needs = signs.needs(request.pilot, request.answers.centres, request.answers.leads)
        aim = request.aim(len(self.needs))
        reach = np.quantile(self.needs[:, 0], 1 - _CELLS_SHARE * aim, method="higher")
        slack = np.quantile(self.needs[:, 1], 1 - _SIGNS_SHARE * aim, method="higher")
        self.signs = replace(
            signs,
            # A little more, so that rounding cannot lose the last of those rows.
            reach=float(min(reach, 1e6)) * 1.001 + 1e-6,
            slack=max(float(slack), signs.signs.error) if self._is_signed(signs) else None,
        )
        return SignSampler.of(components, self.signs, problem.coordinates.dtype, request.step.mode)

    def _is_signed(self, signs: Signs) -> bool:
        return signs.cells.by_direction and not self.in_floats

    @classmethod
    def offer(cls, request: Request) -> Offer | None:
        # In few dimensions the signs of neighbouring centres are alike.
        if not request.is_spacious:
            return None
        planner = cls()
        sampler = planner._planned(request)
        rows = request.pilot[:_PRICED_ROWS]
        found, search = sampler.search.find(rows), sampler.search
        work = found.probed / len(rows), found.scored / len(rows)
        return Offer(search.index.nanoseconds(*work, search.is_tuned), planner, sampler)

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        if (lessons := result.lessons) is None:
            return True
        assert lessons.payload is not None
        assert self.signs is not None
        assert self.needs is not None
        effort = self.signs.reach, np.inf if self.signs.slack is None else self.signs.slack
        foreseen = float((lessons.payload > effort).any(axis=1).mean())
        self.in_floats |= 1 - result.audit.recall > foreseen + control.allowed
        # Enough rows to see the rare needs, and no older ones than that takes.
        kept = max(len(lessons.payload), control.full_audit)
        self.needs = np.concatenate([lessons.payload, self.needs])[:kept]
        return control.review(result.audit, overshoots=False)

    def index(self, sampler: Sampler) -> Index | None:
        return self.signs if isinstance(sampler, SignSampler) else None
