"""Inferring k on the driver, to give the distributed loop a start that is nearly right."""

import numpy as np

from sparklsh.components import Components
from sparklsh.fitting.rows.problem import Problem
from sparklsh.fitting.rows.sample import draw_sample, sample_size
from sparklsh.fitting.start.choose import ROWS_PER_CENTRE, around, warn_capped
from sparklsh.fitting.start.modes import ModeSearch
from sparklsh.fitting.start.seeding import merge_down

_FEW_DISTINCT = 64


def inferred(problem: Problem) -> Components:
    census, settings, sample = problem.census, problem.settings, problem.sample
    most = problem.most_components
    if census.distinct <= min(most, _FEW_DISTINCT) and census.rows >= 10 * census.distinct:
        # A few values, each repeated many times: every one of them is a cluster.
        return around(problem, sample.rows.astype(np.float64))
    while True:
        search = ModeSearch(sample, settings, problem.coordinates)
        top = min(2 * most + 6, len(sample) // (ROWS_PER_CENTRE if len(sample) > 4096 else 4))
        many = min(max(2 * search.scale(top), 8), 2 * most + 6, max(2, top + top // 4), len(sample))
        found = search.descend(many)
        larger = sample_size(4 * len(sample), 1, census.dimension)
        # If most of the largest start survives, the sample is too small to show every cluster.
        enough = found.k < 0.7 * top or found.k >= most
        if enough or min(larger, census.distinct) < 1.5 * len(sample):
            break
        sample = draw_sample(problem.data, larger, settings.seed)
    if found.k <= most:
        return found
    warn_capped(most)
    return around(problem, merge_down(found.weights, found.means, most, search.rng), sample)
