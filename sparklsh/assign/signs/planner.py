"""Plan the `signs` sampler: take the least effort that nearly all of the audited rows needed."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array
from sparklsh.assign.planner import CostEstimate, Planner, Request, Step
from sparklsh.assign.queries import Index, Query, Sampler
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.assign.signs.effort import Effort, required_effort
from sparklsh.assign.signs.sampler import SignSampler, TunedSignIndex
from sparklsh.assign.signs.shortlist import SHORTEST
from sparklsh.search.cells import TRAINING_STEPS

# Unprobed cells, and poor estimates from signs, may cause these shares of the search's misses.
# A wider probe margin costs a lot, and a wider cosine margin little.
_CELLS_SHARE, _SIGNS_SHARE = 0.85, 0.15
_LIST_SHARE = 0.6  # shortlists may cause this share of a posterior's misses; the search, the rest
_TRIED_LENGTHS = 24  # this many lengths of list are priced, evenly spaced in their logarithm
_RANGE_COST = 2  # a range search's look at one mean costs this many pairs of a large product
_LISTED_COST = 2  # and so does scoring one listed pair
# Few centres change cells in a mini-batch. Listing all anew would save a tenth of the candidates.
_RELISTED_SHARE = 0.25
# The signs of so many centres take a tenth of a row's time, so leniency stops there.
_CHEAP_CANDIDATES = 512
_COUNTED_ROWS = 64  # enough to count the centres that a margin probes
_PRICED_ROWS = 256  # enough to count the work of a row


@dataclass(eq=False)
class SignPlanner(Planner):
    """Keeps the index up to date as the means move, and tunes it for each step."""

    signs: TunedSignIndex | None = None
    efforts: Array | None = None  # (n, 5) the `Effort.table` of the latest audited rows
    in_floats: bool = False  # set once bytes have proved too coarse to tell the centres apart

    def sampler(self, request: Request) -> Sampler:
        if request.control.wants_exact:
            return super().sampler(request)
        return self._planned(request)

    def _planned(self, request: Request) -> SignSampler:
        components = request.narrow
        signs = self._index_of(request)
        if self.efforts is None:
            exact = request.exact_answers()
            self.efforts = required_effort(signs, components, request.calibration, exact).table()
        self.signs = _tuned(signs, Effort.from_table(self.efforts), request)
        if self.in_floats or not signs.cells.by_direction:
            self.signs = replace(self.signs, cosine_margin=None)
        dtype = request.training.space.dtype
        if request.step.final:
            return self.signs.sampler(components, dtype)
        return SignSampler.of(components, self.signs, dtype, request.step.mode)

    def _index_of(self, request: Request) -> TunedSignIndex:
        means, distribute = request.narrow.means, request.training.data.distribute
        if self.signs is not None:
            share = _RELISTED_SHARE if request.step.is_nudge else 1
            return self.signs.for_centres(means, distribute, share)
        # After an early step there are many more, in each of which the cells are refitted.
        steps = 1 if request.step.is_early else TRAINING_STEPS
        rng = request.training.generator("signs")
        return TunedSignIndex.train(means, request.is_high_dimensional, rng, distribute, steps)

    @classmethod
    def estimate(cls, request: Request) -> CostEstimate | None:
        if not request.is_high_dimensional:
            return None  # in few dimensions, the signs of neighbouring centres are alike
        planner = cls()
        sampler = planner._planned(request)
        rows = request.calibration.rows[:_PRICED_ROWS]
        length = 1 if request.step.mode == "nearest" else sampler.signs.length
        found = sampler.search.find(rows, length, recalled_ranks=length)
        probed, scored = found.probed / len(rows), found.scored / len(rows)
        nanoseconds = sampler.signs.nanoseconds(probed, scored, sampler.search.is_tuned)
        if request.step.mode != "nearest":
            counts = sampler.assign(Query(rows, "best")).counts
            scored, searches = counts["probed"] / len(rows), counts["range searches"] / len(rows)
            nanoseconds += _posterior_nanoseconds(request, scored, searches)
        return CostEstimate(nanoseconds, planner, sampler)

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        if result.feedback is None:
            return True
        latest = result.feedback.payload
        assert latest is not None
        assert self.signs is not None
        assert self.efforts is not None
        audit = result.audit
        # Misses that too little effort does not explain come from rounding to bytes.
        explained = float(misses(self.signs, Effort.from_table(latest)).mean())
        if 1 - audit.recall > explained + control.allowance(step.leniency):
            self.in_floats = True
        if step.mode != "nearest":
            audit = replace(audit, regret=0)  # a few odd rows lose most nats; mass sizes the lists
        stands = control.review(audit, overshoots=False, leniency=step.leniency)
        # Older rows help to show rare needs. After a failure, they are out of date.
        kept = len(latest)
        if stands:
            kept = max(kept, control.remembered_rows(step.is_early))
        self.efforts = np.concatenate([latest, self.efforts])[:kept]
        return stands

    def index(self, sampler: Sampler) -> Index | None:
        return self.signs if isinstance(sampler, SignSampler) else None


def misses(signs: TunedSignIndex, effort: Effort) -> Array:
    """Tell which rows need more effort than these settings give."""
    cosine_margin = np.inf if signs.cosine_margin is None else signs.cosine_margin
    shape_gain = -np.inf if signs.shape_gain is None else signs.shape_gain
    search_misses = (effort.probe_margin > signs.probe_margin) | (
        effort.cosine_margin > cosine_margin
    )
    return np.where(effort.length > signs.length, effort.shape_gain > shape_gain, search_misses)


def _tuned(signs: TunedSignIndex, effort: Effort, request: Request) -> TunedSignIndex:
    """Return the index with the least settings at which these rows miss only the request's aim."""
    aim = request.aim
    probe_margins, cosine_margins = effort.probe_margin, effort.cosine_margin
    if request.step.mode != "nearest":
        signs = _with_cheapest_lists(signs, effort, request)
        # An answer beyond the shortlist is for the range search to find, and needs no margins.
        is_beyond = effort.length > signs.length
        aim -= float(np.mean(misses(signs, effort) & is_beyond))
        probe_margins = np.where(is_beyond, 0, probe_margins)
        cosine_margins = np.where(is_beyond, 0, cosine_margins)
    probe_margin = _enough(probe_margins, _CELLS_SHARE * aim)
    if request.step.is_nudge and signs.cells.by_direction:
        rows = request.calibration.rows[:_COUNTED_ROWS]
        probe_margin = max(probe_margin, signs.margin_to_probe(rows, _CHEAP_CANDIDATES))
    cosine_margin = _enough(cosine_margins, _SIGNS_SHARE * aim)
    return replace(
        signs,
        probe_margin=min(probe_margin, 1e6) * 1.001 + 1e-6,  # a little more, to allow for rounding
        cosine_margin=max(cosine_margin, signs.signs.error),
        target=request.control.target,
    )


def _with_cheapest_lists(signs: TunedSignIndex, effort: Effort, request: Request) -> TunedSignIndex:
    """Choose the cheapest mix of a longer shortlist for all rows, and range searches for some.

    On embeddings, lists alone met a fifth more components. `AdaptiveRadii` in place of the planned
    gain met over twice as many, and failed audits.
    """
    missed = _LIST_SHARE * request.aim

    def with_length(length: int) -> TunedSignIndex:
        gain = _enough(np.where(effort.length > length, effort.shape_gain, -np.inf), missed)
        return replace(signs, length=length, shape_gain=gain if gain > -np.inf else None)

    def nanoseconds(plan: TunedSignIndex) -> float:
        searches = (
            0.0 if plan.shape_gain is None else float(np.mean(effort.idle_gain < plan.shape_gain))
        )
        return _posterior_nanoseconds(request, plan.length, searches)

    longest = max(SHORTEST, _enough(effort.length, missed))  # this needs no range search
    lengths = np.geomspace(SHORTEST, longest, _TRIED_LENGTHS).round().astype(int)
    lengths = np.minimum(lengths, request.components.k)
    return min(map(with_length, lengths.tolist()), key=nanoseconds)


def _posterior_nanoseconds(request: Request, scored: float, range_searches: float) -> float:
    """Estimate a row's time after its search, from its mean pairs and range searches."""
    components = request.components
    pairs = scored * (costs.LISTED_PAIR + _LISTED_COST * request.pair_nanoseconds)
    return pairs + range_searches * components.k * _RANGE_COST * costs.product(components.dimension)


def _enough(required: Array, missed: float) -> float:
    """Return the least setting at which only this share of the rows require more."""
    return float(np.quantile(required, 1 - missed, method="higher"))
