"""The starts of EM at a given k: the user's model, or k-means's clusters with covariances."""

from dataclasses import replace
from functools import partial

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
from sparklsh.model.families import Components, ExplicitComponents
from sparklsh.model.families.statistics import from_labels
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows_read import CALIBRATION_ROWS
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch

_MOST_TRIAL_STEPS = 30  # after so many steps of EM it is clear which of two starts is better
_FEW_TRIAL_ROWS = 4096  # starts are compared on so many rows if one step on the sample is too dear


def given_start(training: Training, initial: Components | Array) -> ExplicitComponents:
    """Return the user's model if it is of the fit's family, or else components at its means."""
    means = given_means(training, initial)
    family = training.settings.family
    if (
        not isinstance(initial, ExplicitComponents)
        or type(initial) is not family
        or len(means) != initial.k
    ):
        return around(training, means)
    given = training.space.transform_components(initial)
    return initial.constrained(given.weights, given.means, given.covariances, training.floor)


def from_kmeans_run(
    training: Training, centres: Components, averages: Averages
) -> ExplicitComponents:
    """Make components at the centres of a run of k-means, each as wide as its cluster was.

    Among so many clusters the sample has too few rows of each, so all share one pooled shape.
    Covariances from the sample alone, or equal sizes, cost image patches 0.2 to 0.5 nats a row.
    """
    family, means = training.start_family, centres.means
    some = training.sample.take(slice(-CALIBRATION_ROWS, None))
    labels = centres.search.ranked_distributed(some.rows, 1, training.data.distribute)[:, 0]
    residuals = some.rows - means[labels]
    one_label, origin = np.zeros(len(some), np.intp), np.zeros((1, centres.dimension))
    pooled = from_labels(family, residuals, some.weights, one_label, origin, training.floor)
    # (k,) each cluster's mean cost, with the typical cost as a prior that is worth one row.
    row_weight = training.census.weight / training.census.distinct
    masses = np.where(averages.costs > 0, averages.masses, 0)
    mean_costs = (averages.costs + row_weight * centres.typical_cost) / (masses + row_weight)
    sizes = mean_costs / pooled.typical_cost
    covariances = per_item(sizes, pooled.covariances) * pooled.covariances
    return family.constrained(
        centres.weights, means.astype(np.float64), covariances, training.floor
    )


def from_sample(training: Training, k: int) -> ExplicitComponents:
    """Start from k-means on the sample, in standardised columns or in the data's own units.

    Where the columns' scales differ, both are tried, since either can lead EM to a worse optimum.
    """
    sample, budget = seeding_rows(training, k)
    scale = training.space.scale
    standardised = _from_kmeans(training, sample, k, np.ones(len(scale)), budget / 4)
    if scale.max() <= 2 * scale.min():
        return standardised
    in_own_units = _from_kmeans(training, sample, k, scale / scale.max(), budget / 4)

    # Run EM from both for as long as the budget allows. After one step the worse one often leads.
    one_pass = len(sample) * (k * standardised.pair_nanoseconds("soft") + costs.ROW) + costs.CALL
    steps = min(_MOST_TRIAL_STEPS, int(budget / 2 / one_pass))
    if not steps:
        sample = sample.take(slice(_FEW_TRIAL_ROWS))
    settings = replace(training.settings, sampler="auto", max_iter=max(1, steps))
    trial = training.on_sample(settings, sample)
    return max(standardised, in_own_units, key=partial(_log_likelihood_after_em, trial))


def _from_kmeans(
    training: Training, sample: Block, k: int, factors: Array, nanoseconds: float
) -> ExplicitComponents:
    """Run k-means on the columns times (d,) `factors`, and make a component of each cluster."""
    scaled = sample.rows * factors.astype(sample.rows.dtype)
    centres = best_centres(scaled, sample.weights, k, training.settings.seed, nanoseconds)
    nearest = NearestSearch(centres).ranked_distributed(scaled, 1, training.data.distribute)
    family, means = training.start_family, centres / factors
    return from_labels(family, sample.rows, sample.weights, nearest[:, 0], means, training.floor)


def _log_likelihood_after_em(training: Training, start: ExplicitComponents) -> float:
    schedule = MixtureSchedule(drawing=False, stops_early=True)
    assigner = Assigner.start(training)
    state = loop.MixtureState.first(training, start, assigner, policy=FixedK(), schedule=schedule)
    for _ in loop.steps(training, state):
        pass
    return state.history.passes[-1]["objective"]


def sampled_losses(training: Training, means: Array) -> Array | None:
    """Estimate (k,) the k-means cost of removing each mean, which prices a move to far rows.

    Return None if the sample has every row, since the seeds have then met any far ones.
    """
    sample = training.sample
    if len(sample) >= training.census.distinct or len(means) < 2:
        return None
    found = NearestSearch(means).ranked(sample.rows, 2)
    losses = sample.weights * (found.scores[:, 1] - found.scores[:, 0])
    return np.bincount(found.labels[:, 0], losses, len(means))
