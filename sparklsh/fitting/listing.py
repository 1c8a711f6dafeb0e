"""The `buckets` sampler for one pass: its lists, and for full covariances their screen."""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array, with_ones
from sparklsh.components import Components, Full
from sparklsh.fitting.planner import Planner
from sparklsh.fitting.scan import mass_by_pair
from sparklsh.samplers.base import Mode, Query
from sparklsh.samplers.bounds import BoundsSampler
from sparklsh.samplers.buckets import BucketSampler, Shortlists
from sparklsh.samplers.exact import ExactSampler
from sparklsh.samplers.screen import Screen

_FREE_NS = 150  # a row; a pass spends several times this on moving and summing it
_EXACT_BEYOND = 0.6  # of k: longer lists save less than they cost
_SCREEN_FROM_DIMENSION = 24
_SCREEN_ALWAYS_UP_TO = 512
_SCREEN_PASSES = 0.3  # of all pairs: a screen that passes more is not worth its cost
_SETTLED = 0.55  # of the allowed misses: a sweep that would find fewer is left out
_PROJECTED_SHARE = 1 / 16


def pair_nanoseconds(family: type[Components], dimension: int, mode: Mode) -> float:
    """The rough cost of one row meeting one component. Fixed, so that no choice reads a clock."""
    if mode == "nearest":
        return 0.014 * dimension + 0.3
    terms = (dimension, 2 * dimension, dimension * (dimension + 16))[family.spread_rank]
    return 0.014 * terms + 2.5


def bucket_sampler(
    planner: Planner, components: Components, mode: Mode, pilot: Array, allowed: float, final: bool
) -> BucketSampler | None:
    """None where exact is as cheap. `final` lists must also serve rows that the fit never saw."""
    hard = mode == "nearest"
    if isinstance(components, Full) and components.dimension >= _SCREEN_FROM_DIMENSION:
        if sampler := _for_full(planner, components, pilot, allowed, final):
            return sampler
    # A mixture can change too much in one step for the last audit to speak for the next pass.
    elif not hard or not len(planner.truth.keys):
        truth = ExactSampler(components).assign(Query(pilot, "nearest" if hard else "soft"))
        planner.truth = mass_by_pair(truth, planner.hash(pilot))
    widest = int(_EXACT_BEYOND * components.k)
    free = int(_FREE_NS / pair_nanoseconds(type(components), components.dimension, mode))
    lists = planner.plan(components, pilot.dtype, allowed, widest, free, hard=hard, final=final)
    return None if lists is None else BucketSampler(components, lists)


def _for_full(
    planner: Planner, components: Full, pilot: Array, allowed: float, final: bool
) -> BucketSampler | None:
    """None where neither place nor a screen tells the components apart."""
    screen, keys = Screen.build(components, pilot, _PROJECTED_SHARE), planner.hash(pilot)
    truth = BoundsSampler(components, screen).assign(Query(pilot, "soft"))
    planner.truth = mass_by_pair(truth, keys)
    if lists := _lists_by_place(planner, components, pilot.dtype, allowed):
        return BucketSampler(components, lists)
    allowed /= planner.caution
    # While components still win rows in new buckets, lists alone would starve the tight ones.
    unforeseen = planner.unforeseen()
    sweeps = final or unforeseen > _SETTLED * allowed
    # The calibration counts a row as lost if it could be, and about a third of those are.
    at_risk = allowed / 2 if final else allowed if sweeps else allowed - unforeseen
    screen = replace(screen, anchors=planner.hash.anchors)
    screen = screen.calibrated(components, pilot, keys, truth, at_risk)
    assert truth.log_density is not None
    everyone, no_leads = np.arange(components.k), screen.maps[:, :0]
    estimates = screen.estimates(components, with_ones(pilot[:256]), everyone, no_leads)
    if np.mean(estimates > truth.log_density[:256]) >= _SCREEN_PASSES:
        return None
    lists = (planner.favourites if sweeps else planner.all_used)(components, pilot.dtype)
    return BucketSampler(components, lists, screen, sweeps)


def _lists_by_place(
    planner: Planner, components: Components, dtype: np.dtype, allowed: float
) -> Shortlists | None:
    """Where place alone finds practically every row's component, a long sweep is wasted."""
    if components.k <= _SCREEN_ALWAYS_UP_TO:
        return None
    widest = components.k // 16
    return planner.plan(components, dtype, 0.1 * allowed, widest, 0, hard=False, final=True)
