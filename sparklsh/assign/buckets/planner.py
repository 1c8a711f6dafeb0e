"""Plan the samplers that take rows bucket by bucket: `buckets` and `bounds`."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array, with_ones
from sparklsh.assign.buckets.bounds import PROJECTED_SHARE, BoundsSampler
from sparklsh.assign.buckets.sampler import BucketIndex, BucketSampler, SortedByBucket, mass_by_pair
from sparklsh.assign.buckets.screen import Screen
from sparklsh.assign.buckets.shortlists import Shortlister
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.planner import CostEstimate, Planner, Request, Step
from sparklsh.assign.queries import Assignment, Index, Query, Sampler
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.model.families import Full
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.search.cells import Cells

_CENTRES_PER_BUCKET = 16  # then finding a row's bucket costs about as much as its list
_BUCKETS_PER_ROOT = 4  # there are at least this many times sqrt(k) buckets
_SHAPED_BUCKETS_PER_ROOT = 12  # or this many, for components that scale each column
_MOST_BUCKETS = 8192  # the driver ranks the components for each bucket
_ROWS_PER_BUCKET = 400  # with fewer, a bucket's products are too small to run fast
_SAMPLED_PER_BUCKET = 16  # so many sampled rows give a bucket's size to within a quarter
_EXACT_BEYOND = 0.6  # lists longer than this share of k save less than they cost
_SCREEN_FROM_DIMENSION = 24  # below this, a density is about as quick as its bound
_SCREEN_ALWAYS_UP_TO = 512  # among more components, lists are first tried without a screen
_UNSCREENED_MISSES = 0.1  # those lists may miss this share of the aim
_UNSCREENED_WIDTH = 1 / 16  # and hold this share of k
_SCREEN_PASSES = 0.3  # a screen that passes a larger share of the pairs is not worth its cost
_SCREEN_TRIAL_ROWS = 256  # enough to measure that share
_SCREEN_COST = 1 / 6  # screening a pair costs this share of scoring it
_SCREEN_SHARE = 1 / 16  # the screen keeps this share of the dimensions
_SETTLED = 0.55  # a sweep is left out if it would save under this share of the allowed misses
_BOUNDS_ROWS = 4000  # enough rows to show the widest directions


@dataclass(eq=False)
class BucketPlanner(Planner):
    """Plans each step's shortlists from the pairs that earlier steps and audits used."""

    lists: Shortlister | None = None

    def sampler(self, request: Request) -> Sampler:
        if request.control.wants_exact:
            return super().sampler(request)
        self.lists = self.lists or _new_lists(request)
        if sampler := _listed(self.lists, request):
            if request.step.final:
                index = BucketIndex(self.lists.cells, sampler.shortlists, sampler.screen)
                return index.sampler(request.components, request.training.space.dtype)
            return SortedByBucket(sampler, self.lists.cells)
        self.lists.exact_usage = SumsByKey.empty()  # an exact step has no audit to renew it
        return super().sampler(request)

    @classmethod
    def estimate(cls, request: Request) -> CostEstimate | None:
        components = request.components
        hashing = _bucket_count(request) * costs.product(components.dimension)
        hashing += costs.SORTED_VALUE * components.dimension
        if request.exact_nanoseconds < 2 * hashing or request.is_high_dimensional:
            return None
        lists = _new_lists(request)
        sampler = _listed(lists, request)
        if sampler is None:
            return None
        met = lists.mean_length(sampler.shortlists)
        if sampler.screen:
            met += _SCREEN_COST * components.k
        nanoseconds = hashing + met * request.pair_nanoseconds
        return CostEstimate(nanoseconds, cls(lists), SortedByBucket(sampler, lists.cells))

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        sampler = _inner(result.task.sampler)
        if self.lists is None or sampler is None:
            return True
        audit = result.audit
        hard = step.mode == "nearest"
        if sampler.screen:
            audit = replace(audit, regret=0)  # longer lists would not change a screen's misses
        elif hard and not control.audits:
            # From the next pass on, a missed row keeps its last centre.
            audit = replace(audit, regret=audit.regret / 2)
        self.lists.learn(result.feedback, result.usage, hard, step.part.share)
        # A plan for hard labels ignores that most rows keep their centre, if they have one yet.
        overshoots = hard and (step.iteration > 1 or step.ends_pass)
        return control.review(audit, overshoots=overshoots, leniency=step.leniency)

    def renumber(self, successors: Array) -> None:
        if self.lists is not None:
            self.lists.renumber(successors)

    def index(self, sampler: Sampler) -> Index | None:
        if self.lists is None or (inner := _inner(sampler)) is None:
            return None
        return BucketIndex(self.lists.cells, inner.shortlists, inner.screen)

    def candidates(self, result: PassResult) -> float:
        if self.lists is None or (inner := _inner(result.task.sampler)) is None:
            return float(result.components.k)
        return self.lists.mean_length(inner.shortlists)


def _inner(sampler: Sampler) -> BucketSampler | None:
    """Return the sampler that used shortlists, or None if the step was exact."""
    if isinstance(sampler, SortedByBucket) and isinstance(sampler.inner, BucketSampler):
        return sampler.inner
    return None


class BoundsPlanner(BucketPlanner):
    """Buckets only tell `bounds` where to look first, so it misses nothing."""

    def sampler(self, request: Request) -> Sampler:
        components = request.components
        rows = request.training.sample.rows[:_BOUNDS_ROWS]
        if not components.worth_screening:
            return ExactSampler(components)
        if self.lists is None and request.is_worth_planning and not request.step.final:
            self.lists = _new_lists(request)
        if self.lists is None:
            return BoundsSampler(components, Screen.build(components, rows, PROJECTED_SHARE))
        screen = Screen.build(components, rows, PROJECTED_SHARE, self.lists.cells.places)
        first_looks = self.lists.favourites(components, rows.dtype)
        return SortedByBucket(BoundsSampler(components, screen, first_looks), self.lists.cells)

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        if self.lists is not None:
            self.lists.learn(None, result.usage, hard=False, share=step.part.share)
        return True

    @classmethod
    def estimate(cls, request: Request) -> CostEstimate | None:
        return None


def _bucket_count(request: Request) -> int:
    training, components = request.training, request.components
    per_root = _SHAPED_BUCKETS_PER_ROOT if components.scales_columns else _BUCKETS_PER_ROOT
    count = max(components.k // _CENTRES_PER_BUCKET, int(per_root * components.k**0.5))
    most = max(8, training.census.rows // _ROWS_PER_BUCKET)
    return min(count, _MOST_BUCKETS, most, len(training.sample))


def _new_lists(request: Request) -> Shortlister:
    """Train the buckets on the sample, and estimate their sizes."""
    training = request.training
    count = _bucket_count(request)
    rows = training.sample.rows
    # The calibration rows come last. Had they shaped the buckets, they would seem too easy.
    if len(rows) - request.audit_rows >= 8 * count:
        rows = rows[: -request.audit_rows]
    distribute = training.data.distribute
    cells = Cells.train(rows, count, False, training.generator("anchors"), distribute)
    keys = cells.homes(training.sample.rows[-_SAMPLED_PER_BUCKET * count :], distribute)
    sizes = 0.5 + np.bincount(keys, minlength=len(cells))
    return Shortlister(cells, sizes / sizes.sum())


def _listed(lists: Shortlister, request: Request) -> BucketSampler | None:
    """Plan this step's shortlists. Return None if an exact search is as cheap."""
    components = request.components
    rows = request.calibration.rows
    hard = request.step.mode == "nearest"
    if components.worth_screening and components.dimension >= _SCREEN_FROM_DIMENSION:
        if sampler := _screened(lists, request):
            return sampler
    elif not hard:
        # A mixture can change too much in one step for the last audit to speak for the next pass.
        exact = ExactSampler(components).assign(Query(rows, "soft"))
        lists.exact_usage = mass_by_pair(exact, lists.cells.homes(rows))
    elif request.step.final or not len(lists.exact_usage.keys):
        lists.exact_usage = mass_by_pair(request.exact_answers(), lists.cells.homes(rows))
    planned = lists.plan(
        components,
        rows.dtype,
        request.aim,
        widest=int(_EXACT_BEYOND * components.k),
        free=int(costs.ROW / 2 / request.pair_nanoseconds),
        hard=hard,
        final=request.step.final,
    )
    return None if planned is None else BucketSampler(components, planned)


def _screened(lists: Shortlister, request: Request) -> BucketSampler | None:
    """Plan for full covariances. Return None if neither short lists nor a screen will do."""
    components = request.components
    assert isinstance(components, Full)
    rows = request.calibration.rows
    keys = lists.cells.homes(rows)
    screen = Screen.build(components, rows, _SCREEN_SHARE)
    exact = BoundsSampler(components, screen).assign(Query(rows, "soft"))
    lists.exact_usage = mass_by_pair(exact, keys)

    if components.k > _SCREEN_ALWAYS_UP_TO:
        # Where short lists hold practically every row's component, a long sweep is wasted.
        aim = _UNSCREENED_MISSES * request.aim
        widest = int(_UNSCREENED_WIDTH * components.k)
        short = lists.plan(
            components, rows.dtype, aim, widest=widest, free=0, hard=False, final=True
        )
        if short:
            return BucketSampler(components, short)

    # While components still win rows in new buckets, lists alone would starve the tight ones.
    budget = request.control.allowance(request.step.leniency) / request.control.margin
    unforeseen = lists.unforeseen()
    sweeps = request.step.final or unforeseen > _SETTLED * budget
    if request.step.final:
        at_risk = budget / 2
    elif sweeps:
        at_risk = budget
    else:
        at_risk = budget - unforeseen
    # Without a stretch, rows score 75% more components in full, and a fit takes a quarter longer.
    # The calibration counts a row as lost if it could be, and about a third of those are.
    screen = replace(screen, centroids=lists.cells.places)
    screen = screen.calibrated(components, rows, keys, exact, at_risk)
    if _passing_share(screen, components, rows, exact) >= _SCREEN_PASSES:
        return None
    if sweeps:
        return BucketSampler(components, lists.favourites(components, rows.dtype), screen)
    return BucketSampler(components, lists.all_used(components, rows.dtype), screen, sweeps=False)


def _passing_share(screen: Screen, components: Full, rows: Array, exact: Assignment) -> float:
    """Return the share of pairs that the screen does not rule out, without buckets' directions."""
    assert exact.log_density is not None
    some = slice(0, _SCREEN_TRIAL_ROWS)
    everyone = np.arange(components.k)
    estimates = screen.estimates(components, with_ones(rows[some]), everyone, screen.maps[:, :0])
    return float(np.mean(estimates > exact.log_density[some]))
