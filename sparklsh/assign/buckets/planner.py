"""Planning the samplers that take rows bucket by bucket: `buckets` and `bounds`."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array, with_ones
from sparklsh.assign.buckets.bounds import PROJECTED_SHARE, BoundsSampler
from sparklsh.assign.buckets.sampler import BucketIndex, BucketSampler, Sorting, mass_by_pair
from sparklsh.assign.buckets.screen import Screen
from sparklsh.assign.buckets.shortlists import Shortlister
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.planner import Offer, Planner, Request, Step
from sparklsh.assign.queries import Assignment, Index, Query, Sampler
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.model.families import Full
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.search.cells import Cells

_CENTRES_PER_BUCKET = 16  # then hashing a row costs about as much as its list
_BUCKETS_PER_ROOT = (4, 12)  # times sqrt(k) at least: for round components, and for shaped ones
_MOST_BUCKETS = 8192  # the driver ranks the components for each
_ROWS_PER_BUCKET = 400  # with fewer, its products are too small to run fast
_SAMPLED_PER_BUCKET = 16  # give its size to within a quarter
_EXACT_BEYOND = 0.6  # of k: longer lists save less than they cost
_SCREEN_FROM_DIMENSION = 24  # below it, a density is about as quick as its bound
_SCREEN_ALWAYS_UP_TO = 512  # components; among more, place alone may be enough
_PLACE_MISSES, _PLACE_WIDTH = 0.1, 1 / 16  # of the aim and of k, for it to count as enough
_SCREEN_PASSES = 0.3  # of all pairs: a screen that passes more is not worth its cost
_SCREEN_COST = 1 / 6  # of scoring all components
_SCREEN_SHARE = 1 / 16  # of the dimensions
_SETTLED = 0.55  # of the budget: a sweep that would find fewer misses is left out
_BOUNDS_ROWS = 4000  # show the widest directions


@dataclass(eq=False)
class BucketPlanner(Planner):
    lists: Shortlister | None = None

    def sampler(self, request: Request) -> Sampler:
        if request.control.wants_exact:
            return super().sampler(request)
        self.lists = self.lists or _new_lists(request)
        if sampler := _listed(self.lists, request):
            if request.step.final:
                index = BucketIndex(self.lists.cells, sampler.shortlists, sampler.screen)
                return index.sampler(request.components, request.training.space.dtype)
            return Sorting(sampler, self.lists.cells)
        self.lists.exact_usage = SumsByKey.empty()  # an exact step has no audit to renew it
        return super().sampler(request)

    @classmethod
    def offer(cls, request: Request) -> Offer | None:
        components = request.components
        hashing = _bucket_count(request) * costs.product(components.dimension)
        hashing += costs.SORTED_VALUE * components.dimension
        if request.exact_nanoseconds < 2 * hashing or request.is_spacious:
            return None
        if (sampler := _listed(lists := _new_lists(request), request)) is None:
            return None
        met = lists.mean_length(sampler.shortlists)
        met += _SCREEN_COST * components.k if sampler.screen else 0
        return Offer(
            hashing + met * request.pair_nanoseconds, cls(lists), Sorting(sampler, lists.cells)
        )

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        sampler, audit, hard = _inner(result.task.sampler), result.audit, step.mode == "nearest"
        if self.lists is None or sampler is None:
            return True
        if sampler.screen:
            audit = replace(audit, regret=0)  # longer lists would not change a screen's misses
        elif hard and not control.audits:
            # From the next pass on, a missed row keeps its last centre.
            audit = replace(audit, regret=audit.regret / 2)
        self.lists.learn(result.lessons, result.usage, hard, step.part.share)
        # A plan for hard labels ignores that most rows keep their centre, if they have one yet.
        return control.review(audit, overshoots=hard and (step.iteration > 1 or step.ends_pass))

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
    inner = sampler.inner if isinstance(sampler, Sorting) else None
    return inner if isinstance(inner, BucketSampler) else None


class BoundsPlanner(BucketPlanner):
    """Buckets only tell `bounds` where to look first, so it misses nothing."""

    def sampler(self, request: Request) -> Sampler:
        components, rows = request.components, request.training.sample.rows[:_BOUNDS_ROWS]
        if not components.worth_screening:
            return ExactSampler(components)
        if self.lists is None and request.is_worth_planning and not request.step.final:
            self.lists = _new_lists(request)
        if self.lists is None:
            return BoundsSampler(components, Screen.build(components, rows, PROJECTED_SHARE))
        screen = Screen.build(components, rows, PROJECTED_SHARE, self.lists.cells.places)
        first_looks = self.lists.favourites(components, rows.dtype)
        return Sorting(BoundsSampler(components, screen, first_looks), self.lists.cells)

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        if self.lists is not None:
            self.lists.learn(None, result.usage, hard=False, share=step.part.share)
        return True

    @classmethod
    def offer(cls, request: Request) -> Offer | None:
        return None


def _bucket_count(request: Request) -> int:
    training, k = request.training, request.components.k
    per_root = _BUCKETS_PER_ROOT[request.components.scales_columns]
    count = max(k // _CENTRES_PER_BUCKET, int(per_root * k**0.5))
    most = max(8, training.census.rows // _ROWS_PER_BUCKET)
    return min(count, _MOST_BUCKETS, most, len(training.sample))


def _new_lists(request: Request) -> Shortlister:
    sample, census, count = request.training.sample, request.training.census, _bucket_count(request)
    # Rows that shaped the anchors would flatter the calibration sample, which takes the sample's last ones.
    spare = request.control.audit_rows(census.distinct)
    shaping_rows = sample.rows[:-spare] if len(sample) - spare >= 8 * count else sample.rows
    distribute = request.training.data.distribute
    cells = Cells.train(
        shaping_rows, count, False, request.training.generator("anchors"), distribute
    )
    keys = cells.homes(sample.rows[-_SAMPLED_PER_BUCKET * count :], distribute)
    sizes = 0.5 + np.bincount(keys, minlength=len(cells))
    return Shortlister(cells, sizes / sizes.sum())


def _listed(lists: Shortlister, request: Request) -> BucketSampler | None:
    """None where exact is as cheap."""
    components, calibration_rows, hard = (
        request.components,
        request.calibration_rows,
        request.step.mode == "nearest",
    )
    if components.worth_screening and components.dimension >= _SCREEN_FROM_DIMENSION:
        if sampler := _screened(lists, request):
            return sampler
    elif not hard:
        # A mixture can change too much in one step for the last audit to speak for the next pass.
        exact = ExactSampler(components).assign(Query(calibration_rows, "soft"))
        lists.exact_usage = mass_by_pair(exact, lists.cells.homes(calibration_rows))
    elif request.step.final or not len(lists.exact_usage.keys):
        exact = Assignment(request.nearest.labels[:, 0])
        lists.exact_usage = mass_by_pair(exact, lists.cells.homes(calibration_rows))
    planned = lists.plan(
        components,
        calibration_rows.dtype,
        request.control.aim(),
        widest=int(_EXACT_BEYOND * components.k),
        free=int(costs.ROW / 2 / request.pair_nanoseconds),
        hard=hard,
        final=request.step.final,
    )
    return None if planned is None else BucketSampler(components, planned)


def _screened(lists: Shortlister, request: Request) -> BucketSampler | None:
    """None where neither place nor a screen tells the components apart."""
    components, calibration_rows, final = (
        request.components,
        request.calibration_rows,
        request.step.final,
    )
    assert isinstance(components, Full)
    screen, keys = (
        Screen.build(components, calibration_rows, _SCREEN_SHARE),
        lists.cells.homes(calibration_rows),
    )
    exact = BoundsSampler(components, screen).assign(Query(calibration_rows, "soft"))
    lists.exact_usage = mass_by_pair(exact, keys)
    if components.k > _SCREEN_ALWAYS_UP_TO:
        # Where place alone finds practically every row's component, a long sweep is wasted.
        aim, widest = (
            _PLACE_MISSES * request.control.aim(),
            int(_PLACE_WIDTH * components.k),
        )
        options = {"widest": widest, "free": 0, "hard": False, "final": True}
        if planned := lists.plan(components, calibration_rows.dtype, aim, **options):  # type: ignore[arg-type]
            return BucketSampler(components, planned)
    # While components still win rows in new buckets, lists alone would starve the tight ones.
    budget, unforeseen = request.control.budget, lists.unforeseen()
    sweeps = final or unforeseen > _SETTLED * budget
    # The calibration counts a row as lost if it could be, and about a third of those are.
    at_risk = budget / 2 if final else budget - (0 if sweeps else unforeseen)
    screen = replace(screen, anchors=lists.cells.places)
    screen = screen.calibrated(components, calibration_rows, keys, exact, at_risk)
    assert exact.log_density is not None
    everyone, no_pointers = np.arange(components.k), screen.maps[:, :0]
    estimates = screen.estimates(
        components, with_ones(calibration_rows[:256]), everyone, no_pointers
    )
    if np.mean(estimates > exact.log_density[:256]) >= _SCREEN_PASSES:
        return None
    planned = (lists.favourites if sweeps else lists.all_used)(components, calibration_rows.dtype)
    return BucketSampler(components, planned, screen, sweeps)
