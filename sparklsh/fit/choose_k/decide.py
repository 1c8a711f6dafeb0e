"""Infers k, and a first model with that many clusters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.fit.choose_k.candidates import find_levels
from sparklsh.fit.choose_k.levels import Level, Levels
from sparklsh.fit.choose_k.placeholders import (
    gathered_medians,
    heaped_medians,
    without_placeholders,
)
from sparklsh.fit.choose_k.scaling import ColumnScaling, choose_scaling
from sparklsh.fit.choose_k.score import labels_in
from sparklsh.fit.kmeans.seeding import lloyd
from sparklsh.fit.kmeans.start import around
from sparklsh.fit.mixture.renumbering import appended
from sparklsh.model.families import Components, ExplicitComponents, LowRank
from sparklsh.model.families.statistics import from_labels
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sample import draw_sample, sample_size
from sparklsh.model.training import Training
from sparklsh.search.nearest import nearest
from sparklsh.search.ward import merge_down

_FEW_DISTINCT = 64  # So few distinct rows, if often repeated, are a cluster each and not one blob.
_OFTEN = 10  # Rows are often repeated if they have so many copies, on average.
_GRAPH_NODES = 3000  # Finding the communities of so many small clusters takes a few seconds.
_MOST_GRAPH_NODES = 20_000  # A larger sample may have so many, which take about a minute.
_JITTERED_ROWS = 4096  # So many jittered copies fill the gaps between a column's values.
_MOST_SEGMENTS = 32  # Among more clusters, some small ones lie on a median by nature.
_LLOYD_STEPS = 8  # These settle the first means, and the loop does the rest.


@dataclass(frozen=True, eq=False)
class Inference:
    components: ExplicitComponents  # the first model, in the working space
    are_modes: bool  # whether they are Gaussian modes, which the loop may split and merge
    jitter_variances: Array  # (d,) of each column's jitter; every component must keep them
    is_frozen: bool  # whether EM must leave the components as they are
    keeps_k: bool  # whether the loop must neither open clusters nor drop any
    has_gaps: bool  # whether medians fill some gaps, whose rows would pass for far groups
    summary: dict[str, Any]  # `summary.inference`


@dataclass(frozen=True, eq=False)
class _Found:
    scaled: Training  # with the sample that was searched
    levels: Levels
    has_gaps: bool = False  # whether that had gaps which were filled with medians


def infer(training: Training, given: Components | None) -> Inference:
    """Choose k and the first model. A `given` model keeps its clusters, and may gain more."""
    settings = training.settings
    scaling = choose_scaling(training)
    found = _levels_in_enough_rows(training, scaling)
    levels = found.levels
    level = levels.at(settings.alpha)
    components = scaling.inverse_transform(_first_model(found.scaled, level), training.sample)

    is_best_modes = level is levels.best and level.are_gaussian_modes
    # The loop sees the rows as they are, so it would split clusters by a flag, or by their gaps.
    is_altered = scaling.jitter.any() or found.has_gaps
    are_modes = is_best_modes and not is_altered and settings.family is not LowRank
    is_frozen = False
    if given is not None:
        assert isinstance(given, ExplicitComponents)
        components = given if are_modes else _with_new_clusters(training, given, components)
    elif not are_modes:
        # With fewer rows than parameters, EM parts dense rows from sparse ones, and loses classes.
        is_frozen = training.census.distinct < _covariance_parameters(training, components)
    summary = levels.summary(settings.alpha, training.most_components)
    keeps_k = level is not levels.best and given is None  # a summary may have promised that k
    return Inference(
        components, are_modes, scaling.jitter**2, is_frozen, keeps_k, found.has_gaps, summary
    )


def _levels_in_enough_rows(training: Training, scaling: ColumnScaling) -> _Found:
    """Find the levels, drawing larger samples while there may be more clusters than one shows."""
    census = training.census
    is_few = census.distinct <= min(training.most_components, _FEW_DISTINCT)
    if is_few and census.rows >= _OFTEN * census.distinct and not scaling.jitter.any():
        scaled = replace(training, sample=scaling.transform(training.sample))
        one_for_each_row = around(scaled, scaled.sample.rows.astype(np.float64))
        return _Found(scaled, Levels(Level("modes", one_for_each_row)))

    found = _search(training, scaling, _with_copies(training, scaling), _GRAPH_NODES)
    while found.levels.needs_more_rows and found.levels.best.k < training.most_components:
        size = sample_size(4 * len(found.scaled.sample), 1, census.dimension)
        if min(size, census.distinct) < 1.5 * len(found.scaled.sample):
            break
        sample = draw_sample(training.data, size, training.settings.seed)
        found = _search(training, scaling, sample, _MOST_GRAPH_NODES)
    return found


def _search(training: Training, scaling: ColumnScaling, sample: Block, most_nodes: int) -> _Found:
    """Find a sample's levels. If filled gaps have made clusters, hide those, and search again."""
    cells = sample.rows.take(scaling.kept, axis=1)

    def without(is_filled: Array) -> _Found:
        rows = without_placeholders(scaling.transform(sample), is_filled)
        scaled = replace(training, sample=rows)
        return _Found(scaled, find_levels(scaled, most_nodes), bool(is_filled.any()))

    is_heaped = heaped_medians(cells)
    found = without(is_heaped)
    if found.levels.best.k > _MOST_SEGMENTS:
        return found
    labels = labels_in(found.levels.best.clusters, found.scaled.sample.rows)
    is_gathered = gathered_medians(cells, labels) & ~is_heaped
    return without(is_heaped | is_gathered) if is_gathered.any() else found


def _with_copies(training: Training, scaling: ColumnScaling) -> Block:
    """Repeat the rows of a small sample by their weights, so that each copy gets its own jitter.

    Otherwise a column of a few dozen whole numbers is too few rows to show any clusters.
    """
    sample = training.sample
    copies = min(training.census.rows, _JITTERED_ROWS) // len(sample)
    if copies <= 1 or not scaling.jitter.any():
        return sample
    counts = np.maximum(1, np.round(copies * sample.weights / sample.weights.mean()))
    repeated = np.repeat(np.arange(len(sample)), counts.astype(int))
    order = training.generator("copies").permutation(repeated)
    ids = training.generator("noise").integers(2**63, size=len(order), dtype=np.uint64)
    return Block(sample.rows[order], (sample.weights / counts)[order], ids)


def _first_model(scaled: Training, level: Level) -> ExplicitComponents:
    """Turn a level into at most maxK components of the family that the fit starts with."""
    rows, weights = scaled.sample.rows, scaled.sample.weights
    means = level.clusters.means
    if level.k > scaled.most_components:
        scaled.warn_capped()
        rng = scaled.generator("capped")
        means = merge_down(level.clusters.weights, means, scaled.most_components, rng)[0]
    elif level.route == "modes":
        return level.clusters
    means, labels = lloyd(rows, weights, means, _LLOYD_STEPS)
    return from_labels(scaled.start_family, rows, weights, labels, means, scaled.floor)


def _covariance_parameters(training: Training, components: ExplicitComponents) -> float:
    dimension = training.census.dimension
    if training.settings.family is LowRank:
        return components.k * training.settings.rank * dimension
    return components.k * components.covariance_parameters(dimension)


def _with_new_clusters(
    training: Training, given: ExplicitComponents, found: ExplicitComponents
) -> ExplicitComponents:
    """Append to the given model those of the found clusters that lie away from all of its own."""
    normalised = training.space.normalised(found)
    to_given = nearest(normalised.means, given.means)[1]
    to_neighbour = normalised.search.ranked(normalised.means, 2).scores[:, 1]
    # In squared distances, to_given / to_neighbour is 1/4 for half of an old cluster, and 1 for a
    # new one.
    new = np.flatnonzero(to_given > to_neighbour / 2)
    new = new[: max(0, training.most_components - given.k)]
    covariances = found.covariances[new]
    if found.shares_variance:
        covariances = np.resize(given.covariances, len(new))
    grown = appended(given, found.weights[new], found.means[new], covariances).components
    assert isinstance(grown, ExplicitComponents)
    return grown
