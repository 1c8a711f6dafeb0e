"""Planning the `signs` sampler: the least reach and slack that hold the recall on a pilot."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.fitting.assign.passes import PassResult
from sparklsh.fitting.assign.planner import Offer, Planner, Request
from sparklsh.fitting.assign.recall import RecallControl
from sparklsh.samplers.base import Index, Sampler
from sparklsh.samplers.signs import Signs, SignSampler
from sparklsh.search.nearest import Nearest
from sparklsh.search.signs import SignSearch, tuned_kernel

# Of the misses aimed for. The rest is kept back, since the least slack that passes is a lucky one.
_CELLS_SHARE, _SIGNS_SHARE = 0.65, 0.2
_SLACKS = np.array([0.6, 0.9, 1.1, 1.3, 1.5, 1.75, 2.0, 2.5, 3.2])  # standard errors of a cosine
_FIRST_SLACK = 3
_SEEDS_SMOOTHED = 2  # mini-batches, after which the centres are much easier to search than seeds


@dataclass(eq=False)
class SignPlanner(Planner):
    signs: Signs | None = None
    planned: int = -1  # the iteration whose pilot set the reach and slack

    def sampler(self, request: Request) -> Sampler:
        if request.control.wants_exact:
            return super().sampler(request)
        stale = self.signs is None or request.final or self.planned != request.iteration
        stale |= (request.iteration, request.batch) == (1, _SEEDS_SMOOTHED)
        if stale:
            self._calibrate(request)
        assert self.signs is not None
        # Within a pass the centres move, but the effort that they need hardly changes.
        if request.final or not stale:
            self.signs = self.signs.over(request.components.means.astype(request.pilot.dtype))
        return SignSampler.of(request.components, self.signs, request.pilot.dtype)

    @classmethod
    def offer(cls, request: Request) -> Offer | None:
        if not request.components.shares_variance:
            return None
        # In few dimensions a posterior spreads over more centres than a search returns.
        if request.mode != "nearest" and not request.is_spacious:
            return None
        planner = cls()
        nanoseconds = planner._calibrate(request)
        assert planner.signs is not None
        sampler = SignSampler.of(request.components, planner.signs, request.pilot.dtype)
        return Offer(nanoseconds, planner, sampler)

    def review(self, result: PassResult, control: RecallControl) -> bool:
        stands = super().review(result, control)
        self.planned = self.planned if stands else -1
        return stands

    def index(self, sampler: Sampler) -> Index | None:
        return self.signs if isinstance(sampler, SignSampler) else None

    def _calibrate(self, request: Request) -> float:
        """Returns the nanoseconds that a row will take."""
        pilot, tried, truth = request.pilot, request.tried, request.nearest
        centres = tried.means.astype(pilot.dtype, copy=False)
        if self.signs is None:
            rng = request.problem.generator("signs")
            signs = Signs.train(centres, request.is_spacious, rng)
        else:
            signs = self.signs.over(centres)
        aim = request.aim
        listed = signs.listings[truth.labels[:, 0]]
        needs = np.take_along_axis(signs.cells.reaches(pilot), listed, axis=1).min(axis=1)
        reach = np.quantile(needs, 1 - _CELLS_SHARE * aim, method="higher")
        # A little more, so that rounding cannot lose the pilot's last row.
        signs = replace(signs, reach=float(min(reach, 1e6)) * 1.001 + 1e-6, slack=None)
        sizes = np.bincount(signs.listings.ravel(), minlength=len(signs.cells))
        probed = float(np.mean((signs.cells.reaches(pilot[:512]) <= signs.reach) @ sizes))
        tuned = pilot.dtype == np.float32 and tuned_kernel() is not None
        options = [(signs.nanoseconds(probed, 0, tuned), signs)]
        if tuned and signs.cells.by_direction:
            allowed = (_CELLS_SHARE + _SIGNS_SHARE) * aim
            options += _screened(signs, centres, tried.prices, pilot, truth, allowed)
        nanoseconds, self.signs = min(options, key=lambda option: option[0])
        self.planned = request.iteration
        return nanoseconds


def _screened(
    signs: Signs, centres: Array, prices: Array | None, pilot: Array, truth: Nearest, aim: float
) -> list[tuple[float, Signs]]:
    """The cost and index of the least slack that misses at most `aim`, if any does."""
    search = SignSearch(replace(signs, slack=0.0), centres, prices)
    error, held, place = np.pi / 2 / signs.bits**0.5, [], _FIRST_SLACK
    tried = set()
    while 0 <= place < len(_SLACKS) and place not in tried:
        tried.add(place)
        search.index = index = replace(signs, slack=float(_SLACKS[place] * error))
        found = search.find(pilot)
        right = found.labels[:, 0] == truth.labels[:, 0]
        if np.mean(~right & (found.scores > truth.scores * (1 + 1e-5))[:, 0]) <= aim:
            cost = index.nanoseconds(found.probed / len(pilot), found.scored / len(pilot), True)
            held, place = [(cost, index)], place - 1
        else:
            place += 1
    return held
