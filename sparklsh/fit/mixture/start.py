"""The mixture's start for a known k, which is k-means's clusters with shapes."""

from dataclasses import replace

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array, per_item
from sparklsh.assign.assigner import Assigner
from sparklsh.fit.kmeans.averages import Averages
from sparklsh.fit.kmeans.seeding import best_centres
from sparklsh.fit.kmeans.start import around, given_means, seeding_rows
from sparklsh.fit.mixture import loop
from sparklsh.fit.mixture.fixed_k import FixedK
from sparklsh.fit.mixture.schedule import MixtureSchedule
from sparklsh.model.families import Components, Summable
from sparklsh.model.families.statistics import from_labels
from sparklsh.model.rows_read import CALIBRATION_ROWS
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch

_MOST_JUDGING_STEPS = 30  # of EM, after which the better start is clear
_JUDGES = 4096  # rows, where no step on the whole sample can be afforded


def given_start(training: Training, initial: Components | Array) -> Summable:
    """The user's model if it is of the fit's family, or else components around its means."""
    means = given_means(training, initial)
    if (
        isinstance(initial, Summable)
        and type(initial) is training.settings.family
        and len(means) == initial.k
    ):
        transformed = training.space.transform_components(initial)
        return initial.constrained(
            transformed.weights, transformed.means, transformed.covariances, training.floor
        )
    return around(training, means)


def sized(training: Training, centres: Components, averages: Averages) -> Summable:
    """At k-means's centres, each as wide as its loop found its rows, and all of one shape.

    Among so many clusters, the sample has too few rows of each to show a shape or even a size.
    """
    family, means, dimension = training.start_family, centres.means, centres.dimension
    some = training.sample.take(slice(-CALIBRATION_ROWS, None))
    labels = centres.search.ranked_distributed(some.rows, 1, training.data.distribute)[:, 0]
    pooled = some.rows - means[labels], some.weights, np.zeros(len(some), np.intp)
    shape = from_labels(family, *pooled, np.zeros((1, dimension)), training.floor)
    # The typical size counts as one row.
    row = training.census.weight / training.census.distinct
    masses = averages.masses * (averages.costs > 0)
    sizes = (averages.costs + row * centres.typical_cost) / (masses + row) / shape.typical_cost
    covariances = per_item(sizes, shape.covariances) * shape.covariances
    return family.constrained(
        centres.weights, means.astype(np.float64), covariances, training.floor
    )


def seeded(training: Training, k: int) -> Summable:
    """From k-means on the sample: in standardised columns, and in the data's own."""
    (sample, budget), scale, starts = seeding_rows(training, k), training.space.scale, []
    uneven = [scale / scale.max()] if scale.max() > 2 * scale.min() else []
    for metric in [np.ones(len(scale)), *uneven]:
        scaled = sample.rows * metric.astype(sample.rows.dtype)
        centres = best_centres(scaled, sample.weights, k, training.settings.seed, budget / 4)
        labels = NearestSearch(centres).ranked_distributed(scaled, 1, training.data.distribute)[
            :, 0
        ]
        given = sample.rows, sample.weights, labels, centres / metric, training.floor
        starts.append(from_labels(training.start_family, *given))
    if len(starts) == 1:
        return starts[0]
    one_pass = len(sample) * (k * starts[0].pair_nanoseconds("soft") + costs.ROW) + costs.CALL
    steps = min(_MOST_JUDGING_STEPS, int(budget / 2 / one_pass))
    settings = replace(training.settings, sampler="auto", max_iter=max(1, steps))
    judge = training.on_sample(settings, sample if steps else sample.take(slice(_JUDGES)))
    return max(starts, key=lambda start: _log_likelihood_after_em(judge, start))


def _log_likelihood_after_em(training: Training, start: Summable) -> float:
    schedule = MixtureSchedule(drawing=False, stops_early=True)
    assigner = Assigner.start(training)
    state = loop.MixtureState.first(training, start, assigner, policy=FixedK(), schedule=schedule)
    for _ in loop.steps(training, state):
        pass
    return state.history.passes[-1]["objective"]


def sampled_losses(training: Training, means: Array) -> Array | None:
    """What k-means would lose without each mean; None if the sample has shown every row."""
    sample = training.sample
    if len(sample) >= training.census.distinct or len(means) < 2:
        return None
    found = NearestSearch(means).ranked(sample.rows, 2)
    losses = sample.weights * (found.scores[:, 1] - found.scores[:, 0])
    return np.bincount(found.labels[:, 0], losses, len(means))
