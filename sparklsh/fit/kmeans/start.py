"""Choose the first centres for a known k: the user's own, k-means++ seeds, or random rows."""

import warnings
from dataclasses import replace

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array
from sparklsh.assign.assigner import Assigner
from sparklsh.errors import InputError
from sparklsh.fit.kmeans import loop
from sparklsh.fit.kmeans.schedule import KMeansSchedule
from sparklsh.fit.kmeans.seeding import best_centres
from sparklsh.model.families import Centres, Components, ExplicitComponents
from sparklsh.model.families.statistics import from_labels
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows_read import CALIBRATION_ROWS, SEEDED_UP_TO
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch

Initial = Components | Array | None  # an earlier model, or centres, in the data's units

_LAST_RESORT = 1e-6  # A calibration row's chance of being a seed is multiplied by this.
_HEAVY = 4  # Other rows cannot stand in for one that has this many times the median weight.
_VARIANCE_PAIRS = 1 << 23  # This many distances from rows to centres give a rough variance.
_PLACING_PASSES = 16  # Twelve of these split clusters, and each may double a region's centres.


def around(training: Training, means: Array) -> ExplicitComponents:
    """Return components at these (k, d) means, each shaped by its nearest sampled rows."""
    sample = training.sample
    labels = NearestSearch(means).ranked_distributed(sample.rows, 1, training.data.distribute)[:, 0]
    family = training.start_family
    return from_labels(family, sample.rows, sample.weights, labels, means, training.floor)


def as_centres(training: Training, means: Array) -> Centres:
    """Return a model at these (k, d) means, with equal weights and a rough variance."""
    k, dimension = means.shape
    rows = training.sample.rows[-max(256, _VARIANCE_PAIRS // k) :]
    gaps = NearestSearch(means).ranked(rows, 1).scores[:, 0]
    typical = np.median(gaps[gaps > 0]) if gaps.any() else 0
    return Centres(np.full(k, 1 / k), means, np.full(k, max(typical / dimension, training.floor)))


def given_means(training: Training, initial: Components | Array) -> Array:
    """Check the user's centres, and return them as (k, d) means in the working space."""
    settings, sample = training.settings, training.sample
    means = initial.means if isinstance(initial, Components) else initial
    if means.shape[1] != training.census.dimension:
        raise InputError(
            f"the initial centres have {means.shape[1]} columns, but the data has "
            f"{training.census.dimension}"
        )
    if settings.k not in (None, len(means)):
        raise InputError(f"k is {settings.k}, but there are {len(means)} initial centres")
    if settings.k is None and len(means) > settings.max_k:
        raise InputError(f"there are {len(means)} initial centres, but maxK is {settings.max_k}")
    if settings.cosine and not means.any(axis=1).all():
        raise InputError("an initial centre is a zero vector, which has no cosine distance")
    if len(means) > training.census.distinct:
        return sample.rows[: capped(len(means), len(sample))].astype(np.float64)
    return training.space.transform(means, np.dtype(np.float64))


def is_worth_seeding(training: Training, k: int) -> bool:
    """Say whether the driver should run k-means++. Otherwise the loop starts from random rows."""
    one_pass = len(training.sample) * k * costs.product(training.census.dimension)
    is_quick = k <= SEEDED_UP_TO or (training.is_all_sampled and one_pass < costs.JOB)
    return is_quick and not training.settings.random_start


def _is_calibration(sample: Block) -> Array:
    """Return (n,) which rows should not be seeds: the last ones, unless they are heavy.

    The sampler is tuned on those rows. If they were centres, its search would seem too easy.
    """
    is_last = np.arange(len(sample)) >= len(sample) - CALIBRATION_ROWS
    return is_last & (sample.weights <= _HEAVY * np.median(sample.weights))


def seeding_rows(training: Training, k: int) -> tuple[Block, float]:
    """Return the rows that seeds are chosen from, and the nanoseconds that restarts may take."""
    sample = training.sample
    if training.is_all_sampled:
        return sample, costs.SMALL_TABLE_START
    if len(sample) > max(k + CALIBRATION_ROWS, 4 * CALIBRATION_ROWS):
        sample = sample.take(np.flatnonzero(~_is_calibration(sample)))
    return sample, costs.LARGE_TABLE_START


def own_means(training: Training, k: int) -> Array:
    """Return (k, d) first centres: from k-means++ where that is quick, or else random rows."""
    if is_worth_seeding(training, k):
        sample, budget = seeding_rows(training, k)
        return best_centres(sample.rows, sample.weights, k, training.settings.seed, budget)
    sample = training.sample
    # The largest values of weight / Exp(1) are a weighted sample without replacement.
    keys = sample.weights / training.generator("seeding").exponential(size=len(sample))
    if not training.is_all_sampled:
        keys[k:][_is_calibration(sample)[k:]] *= _LAST_RESORT
    return sample.rows.take(np.argsort(-keys)[:k], axis=0)


def placed_by_size(training: Training, centres: Centres) -> Centres:
    """Even out the clusters' sizes, by running the loop on the sample, without prices."""
    settings = replace(
        training.settings, max_iter=_PLACING_PASSES, tol=0.0, mini_batches=None, sampler="exact"
    )
    small = training.on_sample(settings)
    state = loop.KMeansState.at(small, centres, Assigner.start(small))
    for _ in loop.steps(small, state, KMeansSchedule.of(small, centres.k)):
        pass
    assert isinstance(state.components, Centres)
    return state.components


def capped(k: int, distinct: int) -> int:
    """Return k, or with a warning the number of distinct rows if that is smaller."""
    if k > distinct:
        warnings.warn(
            f"k={k:,} was asked for, but there are only {distinct:,} distinct rows; fitting "
            f"k={distinct:,}",
            stacklevel=2,
        )
    return min(k, distinct)
