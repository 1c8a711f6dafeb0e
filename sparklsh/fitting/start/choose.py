"""Starts for a known k: the user's own, or the best seeds that the driver can afford."""

import warnings
from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components, Summable
from sparklsh.components.statistics import from_labels
from sparklsh.errors import InputError
from sparklsh.fitting.start.modes import ModeSearch
from sparklsh.fitting.start.seeding import best_centres
from sparklsh.problem.problem import Problem
from sparklsh.problem.settings import Settings
from sparklsh.rows.blocks import Block
from sparklsh.rows.sample import sample_size
from sparklsh.search.nearest import NearestSearch

Initial = Components | Array | None  # an earlier model, or centres, in the data's units

ROWS_PER_CENTRE = 10  # in a sample; with fewer, a mean is little more than a row
_MIN_SAMPLE = 32_768  # rows, which cost the driver about as much as one job does
_SEARCH_SAMPLE = 49_152  # where k is unknown; it shows thousands of clusters
_PILOT_ROWS = 4000  # as many as a pilot takes at the default recall
_LAST_RESORT = 1e-6  # of their chance to be seeds, for the pilot's rows
_MANY_SEEDS = 16_384  # beyond, choosing them would keep the executors waiting
_VARIANCE_PAIRS = 1 << 23  # of rows and centres: enough to tell a shared variance roughly
# Driver time for restarts. A table that the sample holds whole can afford much more of it.
_SMALL_TABLE_NS, _LARGE_TABLE_NS = 3e9, 1.5e8


def first_sample_size(settings: Settings, dimension: int, initial: Initial) -> int:
    """Part of the format: a format 1 checkpoint gets its coordinates from a sample of this size."""
    if settings.k is None:
        return sample_size(_SEARCH_SAMPLE, 1, dimension)
    if initial is not None:
        return sample_size(_MIN_SAMPLE, 1, dimension)
    # Three times the rows while that is cheap, so that small clusters are seen too.
    wanted = ROWS_PER_CENTRE * settings.k
    wanted = max(_MIN_SAMPLE, wanted, min(3 * wanted, 2 * _MIN_SAMPLE))
    return sample_size(wanted, settings.k, dimension)


def around(problem: Problem, means: Array, sample: Block | None = None) -> Summable:
    """Components at these means, shaped by the sampled rows that are nearest to each."""
    sample = problem.sample if sample is None else sample
    family = problem.start_family
    search, k = NearestSearch(means), len(means)
    if family.shares_variance and len(sample) * k > _VARIANCE_PAIRS and problem.settings.k:
        # Lloyd's steps use no weights, and the variance only to judge what is far.
        rows = sample.rows[-max(256, _VARIANCE_PAIRS // k) :]
        variance = max(search.ranked(rows, 1).scores.mean() / means.shape[1], problem.floor)
        return family(np.full(k, 1 / k), means, np.full(k, variance))
    labels = search.spread_ranked(sample.rows, 1, problem.data.spread)[:, 0]
    return from_labels(family, sample.rows, sample.weights, labels, means, problem.floor)


def given_start(problem: Problem, initial: Components | Array) -> Components:
    settings, coordinates, sample = problem.settings, problem.coordinates, problem.sample
    means = initial.means if isinstance(initial, Components) else initial
    if means.shape[1] != problem.census.dimension:
        raise InputError(
            f"the initial centres have {means.shape[1]} columns, but the data has "
            f"{problem.census.dimension}"
        )
    if settings.k not in (None, len(means)):
        raise InputError(f"k is {settings.k}, but there are {len(means)} initial centres")
    if settings.k is None and len(means) > settings.max_k:
        raise InputError(f"there are {len(means)} initial centres, but maxK is {settings.max_k}")
    if settings.cosine and not means.any(axis=1).all():
        raise InputError("an initial centre is a zero vector, which has no cosine distance")
    if len(means) > problem.census.distinct:
        return around(problem, sample.rows[: _capped(len(means), len(sample))].astype(np.float64))
    if isinstance(initial, Summable) and type(initial) is settings.family:
        entered = coordinates.enter_components(initial)
        return initial.constrained(entered.weights, entered.means, entered.spreads, problem.floor)
    return around(problem, coordinates.enter(means, np.dtype(np.float64)))


def seeded(problem: Problem) -> Components:
    settings, sample = problem.settings, problem.sample
    assert settings.k is not None
    k, whole = _capped(settings.k, len(sample)), len(sample) >= 0.9 * problem.census.distinct
    # With under two rows a centre there is hardly a choice to make, and exchanges do more.
    if settings.random_start or (k > _MANY_SEEDS and len(sample) < 2 * k and not whole):
        speeds = sample.weights / problem.generator("seeding").exponential(size=len(sample))
        # Rows that are seeds would flatter the pilot and the variance, which take the last ones.
        speeds[max(k, len(sample) - _PILOT_ROWS) :] *= 1 if whole else _LAST_RESORT
        return around(problem, sample.rows[np.argsort(-speeds)[:k]].astype(np.float64))
    if len(sample) > max(1.25 * k + _PILOT_ROWS, 4 * _PILOT_ROWS) and not whole:
        # Rows that shaped the seeds would flatter the pilot that plans the first pass.
        pilot = np.arange(len(sample)) >= len(sample) - _PILOT_ROWS
        heavy = sample.weights > 4 * sample.weights.mean()
        kept = np.flatnonzero(~pilot | heavy) if heavy[pilot].any() else slice(-_PILOT_ROWS)
        sample = sample.take(kept)
    budget = _SMALL_TABLE_NS if whole else _LARGE_TABLE_NS
    if problem.start_family.shares_variance:
        return around(problem, best_centres(sample.rows, sample.weights, k, settings.seed, budget))
    return _best_mixture(problem, sample, k, budget)


def _capped(k: int, distinct: int) -> int:
    if k > distinct:
        warnings.warn(
            f"k={k:,} was asked for, but there are only {distinct:,} distinct rows; fitting "
            f"k={distinct:,}",
            stacklevel=2,
        )
    return min(k, distinct)


def _best_mixture(problem: Problem, sample: Block, k: int, budget_ns: float) -> Components:
    """k-means cells in standardised columns, and in the data's own where those differ."""
    settings, scale, starts = problem.settings, problem.coordinates.scale, []
    uneven = [scale / scale.max()] if scale.max() > 2 * scale.min() else []
    for metric in [np.ones(len(scale)), *uneven]:
        scaled = sample.rows * metric.astype(sample.rows.dtype)
        centres = best_centres(scaled, sample.weights, k, settings.seed, budget_ns / 4)
        labels = NearestSearch(centres).spread_ranked(scaled, 1, problem.data.spread)[:, 0]
        given = sample.rows, sample.weights, labels, centres / metric, problem.floor
        starts.append(from_labels(problem.start_family, *given))
    if len(starts) == 1:
        return starts[0]
    pass_ns = len(sample) * (k * starts[0].pair_nanoseconds("soft") + 300)
    steps = min(30, int(budget_ns / (2 * pass_ns + 1e6)))
    judges = sample if steps else sample.take(slice(4096))
    judge = ModeSearch(judges, replace(settings, sampler="auto"), problem.coordinates)
    return max(starts, key=lambda start: judge.relax(start, max(1, steps)).score)


def warn_capped(most: int) -> None:
    warnings.warn(
        f"the data calls for more than {most:,} clusters; raise maxK to allow them", stacklevel=2
    )
