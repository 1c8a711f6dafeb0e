"""Choosing k, and a start for the loop."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.fit.choose_k.levels import Level, Levels
from sparklsh.fit.choose_k.modes import ModeSearch
from sparklsh.fit.choose_k.survey import ROWS_PER_CENTRE, survey
from sparklsh.fit.choose_k.view import View
from sparklsh.fit.kmeans.seeding import lloyd
from sparklsh.fit.kmeans.start import around
from sparklsh.fit.mixture.renumbering import appended
from sparklsh.model.families import Components, LowRank, Summable
from sparklsh.model.families.statistics import from_labels
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sample import draw_sample, sample_size
from sparklsh.model.training import Training
from sparklsh.search.nearest import nearest
from sparklsh.search.ward import merge_down

_FEW_DISTINCT = 64  # rows, which are too few to have clusters of their own
_REPEATED = 10  # times each, on average; then each of them is plainly a cluster
_FINE = 3000  # clusters at first, whose graph takes a few seconds
_MOST_FINE = 20_000  # and on a larger sample, about a minute
_BLURRED_ROWS = 4096  # that copies are blurred into, to fill the gaps between their values
_UNEVEN = 2  # times; two views whose columns differ by less show the same clusters
_COMPARED_ROWS = 8192  # show hundreds of round clusters, in about a second
_SETTLING_STEPS = 8  # of Lloyd's; the loop does the rest


@dataclass(frozen=True, eq=False)
class Inference:
    components: Summable
    by_modes: bool  # whether Gaussian splits and merges may go on from it
    blur: Array  # (d,) variance that every component keeps, for the rounding of each column
    final: bool  # whether the loop could only make it worse
    summary: dict[str, Any]


def infer(training: Training, given: Components | None) -> Inference:
    census, settings, view = training.census, training.settings, _best_view(training)
    viewed, levels = _surveyed(training, view)
    level = levels.at(settings.alpha)
    found = view.inverse_transform(_start(viewed, level), training.sample)
    # Splits and merges see the rows unblurred, and would part each flag's values.
    by_modes = level is levels.best and level.route == "modes" and not view.blur.any()
    by_modes &= settings.family is not LowRank
    # With fewer rows than parameters, EM would part dense rows from sparse ones, and not classes.
    each = found.covariance_parameters(census.dimension)
    each = settings.rank * census.dimension if settings.family is LowRank else each
    final = census.distinct < found.k * each and not by_modes and given is None
    if given is not None:
        assert isinstance(given, Summable)
        found = given if by_modes else _with_newcomers(training, given, found)
    return Inference(found, by_modes, view.blur**2, final, levels.summary(settings.alpha))


def _best_view(training: Training) -> View:
    """Standardised columns, or the data's own units if round clusters are likelier in those."""
    view, scale = View.choose(training), training.space.scale
    own = replace(view, factors=scale / scale.max() * (view.factors > 0))
    ratios = own.factors[view.shown] / view.factors[view.shown]
    if not training.start_family.scales_columns or ratios.max() < _UNEVEN * ratios.min():
        return view

    def likelihood(candidate: View) -> float:
        some = candidate(training.sample.take(slice(_COMPARED_ROWS)))
        search = ModeSearch(replace(training, sample=some), training.settings)
        stretch = len(some) * np.log(candidate.factors[view.shown]).sum()
        return search.scale(len(some) // ROWS_PER_CENTRE).score + stretch

    return max(view, own, key=likelihood)


def _surveyed(training: Training, view: View) -> tuple[Training, Levels]:
    """The problem with a sample in the view that is large enough to show all clusters."""
    census, viewed = training.census, replace(training, sample=_viewed(training, view))
    few = census.distinct <= min(training.most_components, _FEW_DISTINCT)
    if few and census.rows >= _REPEATED * census.distinct and not view.blur.any():
        each = around(viewed, viewed.sample.rows.astype(np.float64))
        return viewed, Levels(Level("modes", each, 0.0), [])
    levels, is_thin = survey(viewed, _FINE)
    while is_thin and levels.best.k < training.most_components:
        size = sample_size(4 * len(viewed.sample), 1, census.dimension)
        if min(size, census.distinct) < 1.5 * len(viewed.sample):
            break
        viewed = replace(
            viewed, sample=view(draw_sample(training.data, size, training.settings.seed))
        )
        levels, is_thin = survey(viewed, _MOST_FINE)
    return viewed, levels


def _viewed(training: Training, view: View) -> Block:
    """Where blurred rows repeat, each copy gets its own noise."""
    sample = training.sample
    copies = min(training.census.rows, _BLURRED_ROWS) // len(sample) if view.blur.any() else 1
    if copies > 1:
        counts = np.maximum(1, np.round(copies * sample.weights / sample.weights.mean()))
        repeated = np.repeat(np.arange(len(sample)), counts.astype(int))
        order = training.generator("copies").permutation(repeated)
        ids = training.generator("noise").integers(2**63, size=len(order), dtype=np.uint64)
        sample = Block(sample.rows[order], (sample.weights / counts)[order], ids)
    return view(sample)


def _start(viewed: Training, level: Level) -> Summable:
    clusters, sample, most = level.clusters, viewed.sample, viewed.most_components
    means = clusters.means
    if level.k > most:
        viewed.warn_capped()
        means = merge_down(clusters.weights, means, most, viewed.generator("capped"))[0]
    elif level.route == "modes":
        return clusters
    means, labels = lloyd(sample.rows, sample.weights, means, _SETTLING_STEPS)
    return from_labels(
        viewed.start_family, sample.rows, sample.weights, labels, means, viewed.floor
    )


def _with_newcomers(training: Training, given: Summable, found: Summable) -> Summable:
    """The user's start, and after it the clusters found that are neither its own nor parts."""
    normalised = training.space.normalised(found)
    gaps = nearest(normalised.means, given.means)[1]
    # A half of a cluster lies at a quarter of the squared gap to the other half; a new one, at all.
    new = np.flatnonzero(gaps > normalised.search.ranked(normalised.means, 2).scores[:, 1] / 2)
    new = new[: max(0, training.most_components - given.k)]
    covariances = (
        np.resize(given.covariances, len(new)) if found.shares_variance else found.covariances[new]
    )
    grown = appended(given, found.weights[new], found.means[new], covariances).components
    assert isinstance(grown, Summable)
    return grown
