"""Planning the samplers that work on rows grouped by bucket: `buckets` and `bounds`."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, with_ones
from sparklsh.components import Full
from sparklsh.fitting.assign.passes import PassResult, mass_by_pair
from sparklsh.fitting.assign.planner import Offer, Planner, Request
from sparklsh.fitting.assign.recall import RecallControl
from sparklsh.fitting.assign.shortlists import Shortlister
from sparklsh.fitting.rows.problem import Problem
from sparklsh.hashing.anchors import AnchorHash
from sparklsh.samplers.base import Assignment, Index, Query, Sampler
from sparklsh.samplers.bounds import PROJECTED_SHARE, BoundsSampler
from sparklsh.samplers.buckets import BucketIndex, BucketSampler
from sparklsh.samplers.exact import ExactSampler
from sparklsh.samplers.screen import Screen

_CENTRES_PER_BUCKET = 16
_BUCKETS_PER_ROOT = (4, 12)  # times sqrt(k) at least: for round components, and for shaped ones
_MOST_BUCKETS = 8192
_ROWS_PER_BUCKET = 400
_SAMPLED_PER_BUCKET = 16
_REGROUP_NS_PER_VALUE = 25
_FORESEEN_PASSES = 12  # that share the cost of grouping
_FREE_NS = 150  # a row; a pass spends several times this on moving and summing it
_EXACT_BEYOND = 0.6  # of k: longer lists save less than they cost
_SCREEN_FROM_DIMENSION = 24
_SCREEN_ALWAYS_UP_TO = 512  # components; among more, place alone may be enough
_PLACE_MISSES, _PLACE_WIDTH = 0.1, 1 / 16  # of the aim and of k, for it to count as enough
_SCREEN_PASSES = 0.3  # of all pairs: a screen that passes more is not worth its cost
_SCREEN_COST = 1 / 6  # of scoring all components
_SCREEN_SHARE = 1 / 16  # of the dimensions
_SETTLED = 0.55  # of the budget: a sweep that would find fewer misses is left out
_BOUNDS_ROWS = 4000


@dataclass(eq=False)
class BucketPlanner(Planner):
    lists: Shortlister | None = None  # None until the rows are grouped

    def sampler(self, request: Request) -> Sampler:
        if request.control.wants_exact:
            return super().sampler(request)
        if self.lists is not None:
            return _listed(self.lists, request) or super().sampler(request)
        # Asking costs a pilot run, so an answer of no is questioned ever more rarely.
        due = request.iteration.bit_count() == 1 and not request.final
        if due and (sampler := _listed(lists := _new_lists(request), request)):
            self.lists = lists
            self.begin(request.problem)
            return sampler
        return super().sampler(request)

    @classmethod
    def offer(cls, request: Request) -> Offer | None:
        components, settings = request.components, request.problem.settings
        passes = min(_FORESEEN_PASSES, settings.max_iter + 2 - request.iteration)
        setup = _REGROUP_NS_PER_VALUE * components.dimension / passes
        if request.exact_nanoseconds < 2 * setup or request.is_spacious:
            return None
        if (sampler := _listed(lists := _new_lists(request), request)) is None:
            return None
        met = lists.mean_length(sampler.shortlists)
        met += _SCREEN_COST * components.k if sampler.screen else 0
        return Offer(setup + met * request.pair_nanoseconds, cls(lists), sampler)

    def begin(self, problem: Problem) -> None:
        if self.lists is not None:
            problem.data.regroup(self.lists.hash, self.lists.bucket_sizes)

    def review(self, result: PassResult, control: RecallControl) -> bool:
        if self.lists is None:
            return True
        sampler, audit, hard = result.task.sampler, result.audit, result.task.mode == "nearest"
        if getattr(sampler, "screen", None):
            audit = replace(audit, regret=0)  # longer lists would not change a screen's misses
        elif hard and not control.audits:
            # From the next pass on, a missed row keeps its last centre.
            audit = replace(audit, regret=audit.regret / 2)
        self.lists.learn(result.exact_usage, result.usage, hard)
        # A plan for hard labels ignores that most rows keep their centre.
        return control.review(audit, overshoots=hard)

    def renumber(self, successors: Array) -> None:
        if self.lists is not None:
            self.lists.renumber(successors)

    def index(self, sampler: Sampler) -> Index | None:
        if self.lists is None or not isinstance(sampler, BucketSampler):
            return None
        return BucketIndex(self.lists.hash, sampler.shortlists, sampler.screen)

    def candidates(self, result: PassResult) -> float:
        if self.lists is None or not isinstance(result.task.sampler, BucketSampler):
            return float(result.components.k)
        return self.lists.mean_length(result.task.sampler.shortlists)

    @property
    def groups_rows(self) -> bool:
        return self.lists is not None


class BoundsPlanner(BucketPlanner):
    """Buckets only tell `bounds` where to look first, so it misses nothing."""

    draws_only = plain = True

    def sampler(self, request: Request) -> Sampler:
        components, rows = request.components, request.problem.sample.rows[:_BOUNDS_ROWS]
        if not components.worth_screening:
            return ExactSampler(components)
        if self.lists is None and request.is_worth_planning and not request.final:
            self.lists = _new_lists(request)
            self.begin(request.problem)
        if self.lists is None:
            return BoundsSampler(components, Screen.build(components, rows, PROJECTED_SHARE))
        screen = Screen.build(components, rows, PROJECTED_SHARE, self.lists.hash.anchors)
        return BoundsSampler(components, screen, self.lists.favourites(components, rows.dtype))

    @classmethod
    def offer(cls, request: Request) -> Offer | None:
        return None


def _new_lists(request: Request) -> Shortlister:
    sample, census, k = request.problem.sample, request.problem.census, request.components.k
    per_root = _BUCKETS_PER_ROOT[request.components.scales_columns]
    count = max(k // _CENTRES_PER_BUCKET, int(per_root * k**0.5))
    count = min(count, _MOST_BUCKETS, max(8, census.rows // _ROWS_PER_BUCKET), len(sample))
    # Rows that shaped the anchors would flatter the pilot, which takes the sample's last ones.
    spare = request.control.audit_rows(census.distinct)
    training = sample.rows[:-spare] if len(sample) - spare >= 8 * count else sample.rows
    point_hash = AnchorHash.train(training, count, request.problem.generator("anchors"))
    keys = point_hash(sample.rows[-_SAMPLED_PER_BUCKET * count :])
    sizes = 0.5 + np.bincount(keys, minlength=len(point_hash.anchors))
    return Shortlister(point_hash, sizes / sizes.sum())


def _listed(lists: Shortlister, request: Request) -> BucketSampler | None:
    """None where exact is as cheap."""
    components, pilot, hard = request.components, request.pilot, request.mode == "nearest"
    if components.worth_screening and components.dimension >= _SCREEN_FROM_DIMENSION:
        if sampler := _screened(lists, request):
            return sampler
    elif not hard:
        # A mixture can change too much in one step for the last audit to speak for the next pass.
        exact = ExactSampler(components).assign(Query(pilot, "soft"))
        lists.exact_usage = mass_by_pair(exact, lists.hash(pilot))
    elif request.final or not len(lists.exact_usage.keys):
        exact = Assignment(request.nearest.labels[:, 0])
        lists.exact_usage = mass_by_pair(exact, lists.hash(pilot))
    planned = lists.plan(
        components,
        pilot.dtype,
        request.aim,
        widest=int(_EXACT_BEYOND * components.k),
        free=int(_FREE_NS / request.pair_nanoseconds),
        hard=hard,
        final=request.final,
    )
    return None if planned is None else BucketSampler(components, planned)


def _screened(lists: Shortlister, request: Request) -> BucketSampler | None:
    """None where neither place nor a screen tells the components apart."""
    components, pilot, final = request.components, request.pilot, request.final
    assert isinstance(components, Full)
    screen, keys = Screen.build(components, pilot, _SCREEN_SHARE), lists.hash(pilot)
    exact = BoundsSampler(components, screen).assign(Query(pilot, "soft"))
    lists.exact_usage = mass_by_pair(exact, keys)
    if components.k > _SCREEN_ALWAYS_UP_TO:
        # Where place alone finds practically every row's component, a long sweep is wasted.
        aim, widest = _PLACE_MISSES * request.aim, int(_PLACE_WIDTH * components.k)
        options = {"widest": widest, "free": 0, "hard": False, "final": True}
        if planned := lists.plan(components, pilot.dtype, aim, **options):  # type: ignore[arg-type]
            return BucketSampler(components, planned)
    # While components still win rows in new buckets, lists alone would starve the tight ones.
    budget, unforeseen = request.control.budget, lists.unforeseen()
    sweeps = final or unforeseen > _SETTLED * budget
    # The calibration counts a row as lost if it could be, and about a third of those are.
    at_risk = budget / 2 if final else budget - (0 if sweeps else unforeseen)
    screen = replace(screen, anchors=lists.hash.anchors)
    screen = screen.calibrated(components, pilot, keys, exact, at_risk)
    assert exact.log_density is not None
    everyone, no_pointers = np.arange(components.k), screen.maps[:, :0]
    estimates = screen.estimates(components, with_ones(pilot[:256]), everyone, no_pointers)
    if np.mean(estimates > exact.log_density[:256]) >= _SCREEN_PASSES:
        return None
    planned = (lists.favourites if sweeps else lists.all_used)(components, pilot.dtype)
    return BucketSampler(components, planned, screen, sweeps)
