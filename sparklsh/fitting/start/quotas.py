"""A start for bounded sizes, in which each region has as many centres as its rows need."""

import heapq

import numpy as np

from sparklsh.arrays import Array, order_by, runs
from sparklsh.components import Components
from sparklsh.fitting.start.choose import around
from sparklsh.problem.problem import Problem
from sparklsh.search.nearest import NearestSearch
from sparklsh.search.neighbours import widest_coordinate
from sparklsh.search.ward import merge_down

_LEAST_FREED = 0.02  # of the regions in one round, so that the rounds are few at any k


def apportioned(problem: Problem, seeds: Components, ratio: float) -> Components:
    """Join the seeds' regions until k centres can serve them all, and cut the heavy ones evenly."""
    sample, k, means = problem.sample, seeds.k, seeds.means
    bound, rng = ratio * sample.weights.sum() / k, problem.generator("quotas")
    labels = seeds.search.spread_ranked(sample.rows, 1, problem.data.spread)[:, 0]
    while True:
        masses = np.bincount(labels, sample.weights, len(means))
        sizes = np.bincount(labels, minlength=len(means))
        quotas = np.minimum(np.ceil(masses / bound - 1e-9), sizes).astype(int)
        if (lacking := int(quotas.sum()) - k) <= 0:
            break
        fewer = max(1, len(means) - max(lacking // 2, 1, int(_LEAST_FREED * len(means))))
        joined = merge_down(masses + 1e-9 * bound, means, fewer, rng)[0]
        labels, means = NearestSearch(joined).find(means.astype(sample.rows.dtype))[labels], joined
    _share_out(-lacking, quotas, masses, sizes)
    order = order_by(labels)
    regions = ((order[run], quotas[region]) for region, run in runs(labels[order]))
    centres = [_cut(sample.rows[picks], sample.weights[picks], count) for picks, count in regions]
    return around(problem, np.concatenate(centres))


def _share_out(spare: int, quotas: Array, masses: Array, sizes: Array) -> None:
    """Each spare centre goes to the region whose centres are then the fullest."""
    roomy = np.flatnonzero(quotas < sizes)
    queue = list(zip((-masses[roomy] / quotas[roomy]).tolist(), roomy.tolist(), strict=True))
    heapq.heapify(queue)
    while spare and queue:
        region = heapq.heappop(queue)[1]
        quotas[region] += 1
        spare -= 1
        if quotas[region] < sizes[region]:
            heapq.heappush(queue, (-masses[region] / quotas[region], region))


def _cut(rows: Array, weights: Array, count: int) -> Array:
    """The means of `count` parts of about equal weight, cut across the widest directions."""
    if count == 1:
        return np.average(rows, axis=0, weights=weights)[None]
    order = np.argsort(widest_coordinate(rows), kind="stable")
    lower, upper = count // 2, count - count // 2
    middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() * lower / count)
    halves = np.split(order, [np.clip(middle, lower, len(rows) - upper)])
    parts = zip(halves, (lower, upper), strict=True)
    return np.concatenate([_cut(rows[half], weights[half], part) for half, part in parts])
