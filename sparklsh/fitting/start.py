"""The components that a fit starts from."""

import warnings
from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.components import Centres, Components
from sparklsh.components.statistics import from_labels
from sparklsh.errors import InputError
from sparklsh.fitting.blocks import Block
from sparklsh.fitting.data import Data
from sparklsh.fitting.frame import Frame
from sparklsh.fitting.listing import pair_nanoseconds
from sparklsh.fitting.sample import draw_sample, sample_size
from sparklsh.fitting.scanner import PILOT_ROWS
from sparklsh.fitting.search import Search
from sparklsh.fitting.seeding import lloyd, merge_down, seed_centres
from sparklsh.fitting.settings import Settings
from sparklsh.hashing.content import generator
from sparklsh.hashing.nearest import NearestSearch

Initial = Components | Array | None  # an earlier model, or centres, in the data's units

_ROWS_PER_CENTRE = 10
_MIN_SAMPLE = 32_768
_SEARCH_SAMPLE = 49_152
# Driver time for restarts. A table that the sample holds whole can afford much more of it.
_SMALL_TABLE_NS, _LARGE_TABLE_NS = 3e9, 1.5e8
_FEW_DISTINCT = 64


def first_sample_size(settings: Settings, dimension: int, initial: Initial) -> int:
    if settings.k is None:
        return sample_size(_SEARCH_SAMPLE, 1, dimension)
    if initial is not None:
        return sample_size(_MIN_SAMPLE, 1, dimension)
    # Three times the rows while that is cheap, so that small clusters are seen too.
    wanted = _ROWS_PER_CENTRE * settings.k
    return sample_size(
        max(_MIN_SAMPLE, wanted, min(3 * wanted, 2 * _MIN_SAMPLE)), settings.k, dimension
    )


def choose_start(
    data: Data, sample: Block, frame: Frame, settings: Settings, initial: Initial
) -> Components:
    if initial is not None:
        return _given(sample, frame, settings, initial, data.census.distinct)
    if settings.max_radius is not None:
        mean = np.average(sample.rows, axis=0, weights=sample.weights)
        return _around(mean[None], sample, frame, settings.family)
    if settings.k is None:
        return _inferred(data, sample, frame, settings)
    k = _capped(settings.k, len(sample))
    budget = _SMALL_TABLE_NS if len(sample) >= 0.9 * data.census.distinct else _LARGE_TABLE_NS
    if len(sample) > 4 * max(k, PILOT_ROWS) and budget == _LARGE_TABLE_NS:
        # Rows that shaped the seeds would flatter the pilot that sizes the first shortlists.
        pilot = np.arange(len(sample)) >= len(sample) - PILOT_ROWS
        sample = sample.take(np.flatnonzero(~pilot | (sample.weights > 4 * sample.weights.mean())))
    if settings.is_kmeans:
        return _around(
            _best_centres(sample, k, settings.seed, budget),
            sample.take(slice(4096)),
            frame,
            Centres,
        )
    return _best_mixture(sample, k, frame, settings, budget)


def _capped(k: int, distinct: int) -> int:
    if k > distinct:
        warnings.warn(
            f"k={k:,} was asked for, but there are only {distinct:,} distinct rows; fitting "
            f"k={distinct:,}",
            stacklevel=2,
        )
    return min(k, distinct)


def _around(means: Array, sample: Block, frame: Frame, family: type[Components]) -> Components:
    labels = NearestSearch(means).find(sample.rows)
    if family is Centres and len(sample) < 4 * len(means):
        # Too few rows for weights, or for the spread about cell means that are not kept.
        variance = max(
            squared_norms(sample.rows - means[labels]).mean() / means.shape[1], frame.floor
        )
        return Centres(np.full(len(means), 1 / len(means)), means, np.full(len(means), variance))
    return from_labels(family, sample.rows, sample.weights, labels, means, frame.floor)


def _given(
    sample: Block, frame: Frame, settings: Settings, initial: Components | Array, distinct: int
) -> Components:
    means = initial.means if isinstance(initial, Components) else initial
    if means.shape[1] != len(frame.origin):
        raise InputError(
            f"the initial centres have {means.shape[1]} columns, but the data has "
            f"{len(frame.origin)}"
        )
    if settings.k not in (None, len(means)):
        raise InputError(f"k is {settings.k}, but there are {len(means)} initial centres")
    if settings.k is None and len(means) > settings.max_k:
        raise InputError(f"there are {len(means)} initial centres, but maxK is {settings.max_k}")
    if settings.cosine and not means.any(axis=1).all():
        raise InputError("an initial centre is a zero vector, which has no cosine distance")
    if len(means) > distinct:
        return _around(
            sample.rows[: _capped(len(means), len(sample))].astype(np.float64),
            sample,
            frame,
            settings.family,
        )
    if isinstance(initial, Components) and type(initial) is settings.family:
        entered = frame.enter_components(initial)
        return entered.constrained(entered.weights, entered.means, entered.spreads, frame.floor)
    if settings.is_kmeans and settings.k is not None and not settings.sampled:
        sample = sample.take(slice(1024))  # Lloyd's steps use neither weights nor variance
    return _around(frame.enter(means, np.dtype(np.float64)), sample, frame, settings.family)


def _best_centres(sample: Block, k: int, seed: int, budget_ns: float) -> Array:
    rows, weights, dimension = sample.rows, sample.weights, sample.rows.shape[1]
    step_ns = len(rows) * (k * pair_nanoseconds(Centres, dimension, "nearest") + 2 * dimension + 50)
    affordable = int(budget_ns / (step_ns + 2e5))
    if affordable < 4:
        return seed_centres(rows, weights, k, generator(seed, "seeding"))
    starts = min(24, max(1, affordable // 40))
    results = []
    for start in range(starts):
        seeds = seed_centres(
            rows, weights, k, generator(seed, "seeding", start), (0.25, 1.0, 0.0)[start % 3]
        )
        centres, labels = lloyd(rows, weights, seeds, min(100, affordable // starts))
        results.append((weights @ squared_norms(rows - centres[labels]), start, centres))
    return min(results)[2]


def _best_mixture(
    sample: Block, k: int, frame: Frame, settings: Settings, budget_ns: float
) -> Components:
    """k-means cells in standardised columns, and in the data's own where those differ."""
    metrics = [np.ones(len(frame.scale))]
    if frame.scale.max() > 2 * frame.scale.min():
        metrics.append(frame.scale / frame.scale.max())
    pass_ns = len(sample) * (k * pair_nanoseconds(settings.family, len(frame.scale), "soft") + 300)
    steps = min(30, int(budget_ns / (2 * pass_ns + 1e6)))
    starts = []
    for metric in metrics:
        scaled = replace(sample, rows=sample.rows * metric.astype(sample.rows.dtype))
        centres = _best_centres(scaled, k, settings.seed, budget_ns / 4)
        labels = NearestSearch(centres).find(scaled.rows)
        starts.append(
            from_labels(
                settings.family, sample.rows, sample.weights, labels, centres / metric, frame.floor
            )
        )
    if len(starts) == 1:
        return starts[0]
    judge = Search(sample if steps else sample.take(slice(4096)), settings, frame.floor)
    return max(starts, key=lambda start: judge.relax(start, max(1, steps)).score)


def _inferred(data: Data, sample: Block, frame: Frame, settings: Settings) -> Components:
    census = data.census
    most = settings.most_components(census.dimension)
    if census.distinct <= min(most, _FEW_DISTINCT) and census.rows >= 10 * census.distinct:
        # A few values, each repeated many times: every one of them is a cluster.
        return _around(sample.rows.astype(np.float64), sample, frame, settings.family)
    while True:
        search = Search(sample, settings, frame.floor)
        top = min(2 * most + 6, len(sample) // (_ROWS_PER_CENTRE if len(sample) > 4096 else 4))
        many = min(max(2 * search.scale(top), 8), 2 * most + 6, max(2, top + top // 4), len(sample))
        found = search.descend(many)
        larger = sample_size(4 * len(sample), 1, census.dimension)
        # If most of the largest start survives, the sample is too small to show every cluster.
        enough = found.k < 0.7 * top or found.k >= most
        if enough or min(larger, census.distinct) < 1.5 * len(sample):
            break
        sample = draw_sample(data, larger, settings.seed)
    if found.k <= most:
        return found
    warn_capped(most)
    return _around(
        merge_down(found.weights, found.means, most, search.rng), sample, frame, settings.family
    )


def warn_capped(most: int) -> None:
    warnings.warn(
        f"the data calls for more than {most:,} clusters; raise maxK to allow them", stacklevel=2
    )
