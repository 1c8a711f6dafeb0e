"""Starts for a known k: the user's own, seeds from the driver's sample, or random rows."""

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
from sparklsh.model.families import Centres, Components, Summable
from sparklsh.model.families.statistics import from_labels
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows_read import CALIBRATION_ROWS, SEEDED_UP_TO
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch

Initial = Components | Array | None  # an earlier model, or centres, in the data's units

_LAST_RESORT = 1e-6  # of their chance to be seeds, for the calibration sample's rows
_HEAVY = 4  # times the median weight; other rows cannot stand in for such a one
_VARIANCE_PAIRS = 1 << 23  # of rows and centres: enough to tell a shared variance roughly
_PLACING_PASSES = 16  # each of twelve moves may double the centres of a crowded region


def around(training: Training, means: Array) -> Summable:
    """Components at these means, shaped by the sampled rows that are nearest to each."""
    sample = training.sample
    labels = NearestSearch(means).ranked_distributed(sample.rows, 1, training.data.distribute)[:, 0]
    given = sample.rows, sample.weights, labels, means, training.floor
    return from_labels(training.start_family, *given)


def as_centres(training: Training, means: Array) -> Centres:
    """Centres for k-means's loop, which needs no weights and only a rough variance."""
    k, dimension = means.shape
    rows = training.sample.rows[-max(256, _VARIANCE_PAIRS // k) :]
    gaps = NearestSearch(means).ranked(rows, 1).scores[:, 0]
    typical = np.median(gaps[gaps > 0]) if gaps.any() else 0
    return Centres(np.full(k, 1 / k), means, np.full(k, max(typical / dimension, training.floor)))


def given_means(training: Training, initial: Components | Array) -> Array:
    """The user's centres, checked, in the working coordinates."""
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
    """Whether the driver should choose the start. Otherwise the loop starts from random rows."""
    one_pass = len(training.sample) * k * costs.product(training.census.dimension)
    is_quick = k <= SEEDED_UP_TO or (training.is_all_sampled and one_pass < costs.JOB)
    return is_quick and not training.settings.random_start


def _is_calibration(sample: Block) -> Array:
    """(n,) which rows are kept from seeding: the last ones, unless they are too heavy to spare."""
    is_last = np.arange(len(sample)) >= len(sample) - CALIBRATION_ROWS
    return is_last & (sample.weights <= _HEAVY * np.median(sample.weights))


def random_rows(training: Training, k: int) -> Array:
    sample = training.sample
    speeds = sample.weights / training.generator("seeding").exponential(size=len(sample))
    # Rows that are seeds would flatter the calibration sample and the variance, which take the last ones.
    if not training.is_all_sampled:
        speeds[k:][_is_calibration(sample)[k:]] *= _LAST_RESORT
    return sample.rows.take(np.argsort(-speeds)[:k], axis=0)


def seeding_rows(training: Training, k: int) -> tuple[Block, float]:
    """The rows that seeds are chosen from, and the nanoseconds that may be spent on restarts."""
    sample = training.sample
    if training.is_all_sampled:
        return sample, costs.SMALL_TABLE_START
    if len(sample) > max(k + CALIBRATION_ROWS, 4 * CALIBRATION_ROWS):
        # Rows that shaped the seeds would flatter the calibration sample that plans the first pass.
        sample = sample.take(np.flatnonzero(~_is_calibration(sample)))
    return sample, costs.LARGE_TABLE_START


def own_means(training: Training, k: int) -> Array:
    if not is_worth_seeding(training, k):
        return random_rows(training, k)
    sample, budget = seeding_rows(training, k)
    return best_centres(sample.rows, sample.weights, k, training.settings.seed, budget)


def placed_by_size(training: Training, centres: Centres) -> Centres:
    """The centres after the loop has run on the sample, without prices, to even out the sizes."""
    options = {"max_iter": _PLACING_PASSES, "tol": 0.0, "mini_batches": None, "sampler": "exact"}
    small = training.on_sample(replace(training.settings, **options))  # type: ignore[arg-type]
    state = loop.KMeansState.at(small, centres, Assigner.start(small))
    for _ in loop.steps(small, state, KMeansSchedule.of(small, centres.k)):
        pass
    assert isinstance(state.components, Centres)
    return state.components


def capped(k: int, distinct: int) -> int:
    if k > distinct:
        warnings.warn(
            f"k={k:,} was asked for, but there are only {distinct:,} distinct rows; fitting "
            f"k={distinct:,}",
            stacklevel=2,
        )
    return min(k, distinct)
