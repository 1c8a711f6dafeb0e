"""Planning the `signs` sampler: the least effort that the audited rows needed."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array
from sparklsh.assign.planner import Offer, Planner, Request, Step
from sparklsh.assign.queries import Index, Query, Sampler
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.assign.signs.sampler import ASKING, LENGTH, REACH, RELIEF, SLACK, Signs, SignSampler
from sparklsh.assign.signs.tails import LEADERS
from sparklsh.search.cells import TRAINING_STEPS

# Of the misses aimed for. More slack costs little, and more reach a lot.
_CELLS_SHARE, _SIGNS_SHARE = 0.85, 0.15
_LIST_SHARE = 0.6  # of a posterior's misses, at most; the search gets what the lists leave
_TRIED_LENGTHS = 24  # of a list, evenly spaced in their logarithm
_LOOK_COST = 2  # of a tail's look at one mean, against one pair of a large product
_LISTED_COST = 2  # of scoring a listed pair, against one pair of a large product
_PRICED_ROWS = 256  # enough to count the work of a row


@dataclass(eq=False)
class SignPlanner(Planner):
    signs: Signs | None = None
    needs: Array | None = None  # of lately audited rows, as `Signs.needs_of` gives them
    in_floats: bool = False  # once bytes have proved too coarse to tell the centres apart

    def sampler(self, request: Request) -> Sampler:
        if request.control.wants_exact:
            return super().sampler(request)
        return self._planned(request)

    def _planned(self, request: Request) -> SignSampler:
        training, components = request.training, request.narrow
        if self.signs is None:
            rng = training.generator("signs")
            # After an early step there are many more, in each of which the cells are refitted.
            steps = 1 if request.step.is_early else TRAINING_STEPS
            signs = Signs.train(
                components.means, request.is_spacious, rng, training.data.distribute, steps
            )
        else:
            signs = self.signs.for_centres(components.means, training.data.distribute)
        if self.needs is None:
            self.needs = signs.needs_of(components, *request.tried)
        needs, aim = self.needs, request.control.aim()
        if request.step.mode != "nearest":
            signs = _with_lists(request, signs, needs, _LIST_SHARE * aim)
            # An answer beyond the list is the tail's to find, and asks nothing of the search.
            is_beyond = needs[:, LENGTH] > signs.length
            aim -= np.mean(signs.misses(needs) & is_beyond)
            needs = np.where(is_beyond[:, None], 0, needs)
        reach = _enough(needs[:, REACH], _CELLS_SHARE * aim)
        slack = _enough(needs[:, SLACK], _SIGNS_SHARE * aim)
        self.signs = replace(
            signs,
            # A little more, so that rounding cannot lose the last of those rows.
            reach=min(reach, 1e6) * 1.001 + 1e-6,
            slack=max(slack, signs.signs.error) if self._is_signed(signs) else None,
            target=request.control.target,
        )
        if request.step.final:
            return self.signs.sampler(components, training.space.dtype)
        return SignSampler.of(components, self.signs, training.space.dtype, request.step.mode)

    def _is_signed(self, signs: Signs) -> bool:
        return signs.cells.by_direction and not self.in_floats

    @classmethod
    def offer(cls, request: Request) -> Offer | None:
        # In few dimensions the signs of neighbouring centres are alike.
        if not request.is_spacious:
            return None
        planner = cls()
        sampler = planner._planned(request)
        rows, search = request.calibration_rows[:_PRICED_ROWS], sampler.search
        length = 1 if request.step.mode == "nearest" else sampler.signs.length
        found = search.find(rows, length, length)
        work = found.probed / len(rows), found.scored / len(rows)
        nanoseconds = search.index.nanoseconds(*work, search.is_tuned)
        if request.step.mode != "nearest":
            counts = sampler.assign(Query(rows, "best")).counts
            work = counts["probed"] / len(rows), counts.get("tailed", 0) / len(rows)
            nanoseconds += _posterior_nanoseconds(request, *work)
        return Offer(nanoseconds, planner, sampler)

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        if (lessons := result.lessons) is None:
            return True
        assert lessons.payload is not None
        assert self.signs is not None
        assert self.needs is not None
        foreseen = float(self.signs.misses(lessons.payload).mean())
        self.in_floats |= 1 - result.audit.recall > foreseen + control.allowed
        # Mass alone sizes a shortlist: the last nats are those of a few rows with very long tails.
        audit = result.audit if step.mode == "nearest" else replace(result.audit, regret=0)
        stands = control.review(audit, overshoots=False)
        # Enough rows to see the rare needs. After a failure, the older ones are out of date.
        kept = max(len(lessons.payload), control.remembered_rows if stands else 0)
        self.needs = np.concatenate([lessons.payload, self.needs])[:kept]
        return stands

    def index(self, sampler: Sampler) -> Index | None:
        return self.signs if isinstance(sampler, SignSampler) else None


def _posterior_nanoseconds(request: Request, scored: float, tailed: float) -> float:
    """What a row costs beyond its search, if it scores so many and asks so often for a tail."""
    components = request.components
    pairs = scored * (costs.LISTED_PAIR + _LISTED_COST * request.pair_nanoseconds)
    return pairs + tailed * components.k * _LOOK_COST * costs.product(components.dimension)


def _enough(needs: Array, missed: float) -> float:
    """The least effort at which no more than this share of the rows need more."""
    return float(np.quantile(needs, 1 - missed, method="higher"))


def _with_lists(request: Request, signs: Signs, needs: Array, missed: float) -> Signs:
    """With the cheapest length and relief at which lists and tails miss this share of answers."""

    def with_length(length: int) -> Signs:
        relief = _enough(np.where(needs[:, LENGTH] > length, needs[:, RELIEF], -np.inf), missed)
        return replace(signs, length=length, relief=relief if relief > -np.inf else None)

    def nanoseconds(plan: Signs) -> float:
        tailed = 0.0 if plan.relief is None else float(np.mean(needs[:, ASKING] < plan.relief))
        return _posterior_nanoseconds(request, plan.length, tailed)

    without_tails = max(LEADERS, _enough(needs[:, LENGTH], missed))
    lengths = np.geomspace(LEADERS, without_tails, _TRIED_LENGTHS).round().astype(int)
    return min(
        map(with_length, np.minimum(lengths, request.components.k).tolist()), key=nanoseconds
    )
