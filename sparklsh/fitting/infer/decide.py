"""Choosing k, and a start for the loop, in whichever of two ways suits the data.

Where the rows look Gaussian from close by, clusters are modes, and a likelihood can count them.
Real classes are not Gaussian, and each of their patches passes for a mode. There, clusters are
groups of fine clusters that share borders.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import entr

from sparklsh.arrays import Array, group_means
from sparklsh.components import Components
from sparklsh.components.statistics import from_labels
from sparklsh.fitting.infer.borders import Borders, count_borders
from sparklsh.fitting.infer.communities import Level, Walk, communities
from sparklsh.fitting.infer.shape import gaussian_twin, has_valley, intrinsic_dimension, neighbours
from sparklsh.fitting.infer.view import View
from sparklsh.fitting.moves.edits import appended
from sparklsh.fitting.start.choose import ROWS_PER_CENTRE, around, warn_capped
from sparklsh.fitting.start.modes import ModeSearch
from sparklsh.fitting.start.seeding import lloyd, merge_down, recentred, seed_centres
from sparklsh.problem.problem import Problem
from sparklsh.rows.blocks import Block
from sparklsh.rows.sample import draw_sample, sample_size
from sparklsh.search.nearest import NearestSearch, nearest

_FEW_DISTINCT, _REPEATED = 64, 10
_LEAST_ROWS = 60  # fewer make no graph
_GAUSSIAN = 0.75  # of its Gaussian twin's intrinsic dimension, for the sample to pass as one
_THIN = 0.7  # of the most modes that a sample could show; with more, it is too small
_FINE, _LEAST_FINE, _MOST_FINE = 3000, 200, 20_000
_CHECKED_NEIGHBOURS = 4
_APART, _PLAINLY_APART = 0.05, 0.005  # the share of them that may lie in another mode
_LONE_ROWS = 2.5  # a lighter mode is an outlier
_EVEN = 0.25  # the modes' effective number over their count, unless most are outliers
_FINE_EACH = 8  # a community with fewer fine clusters is not well resolved
_FLAT = 2.5  # in fewer intrinsic dimensions any cut is short, so a border must be a valley too
_VALLEY_ROWS = 200
_ABOUT = 1.5  # times the communities: so many modes count as agreeing with them
_CLEARLY = 0.01  # nats a step
_NEW = 1.0  # times a cluster's own squared radius, from every centre of a given start
_SETTLING_STEPS = 8


@dataclass(frozen=True, eq=False)
class Inference:
    components: Components
    by_modes: bool  # whether Gaussian splits and merges may go on from it
    blur: Array  # (d,) variance that every component keeps, for the rounding of each column
    final: bool = False  # whether the loop could only make it worse


def infer(problem: Problem, given: Components | None) -> Inference:
    census, view = problem.census, View.choose(problem)
    few = census.distinct <= min(problem.most_components, _FEW_DISTINCT)
    if few and census.rows >= _REPEATED * census.distinct and not view.blur.any():
        # A few values, each repeated many times: every one of them is a cluster.
        start = given or around(problem, problem.sample.rows.astype(np.float64))
        return Inference(start, True, view.blur)
    components, by_modes = _choose(problem, view)
    # With fewer rows than parameters, EM would trade the communities for a core and its halo.
    scarce = census.distinct < components.k * components.spread_parameters(census.dimension)
    final = (
        scarce and not by_modes and given is None and len(problem.sample) >= 0.9 * census.distinct
    )
    # Splits and merges see the rows unblurred, and would part each flag's values.
    by_modes &= not view.blur.any()
    if given is not None:
        components = given if by_modes else _with_newcomers(problem, given, components)
    return Inference(components, by_modes, view.blur**2, final)


def _with_newcomers(problem: Problem, given: Components, found: Components) -> Components:
    """The user's start, and after it the clusters found that lie well away from all of its own."""
    gaps = nearest(problem.coordinates.normalised(found).means, given.means)[1]
    new = np.flatnonzero(gaps > _NEW * found.variances().sum(axis=1))
    new = new[: max(0, problem.most_components - given.k)]
    spreads = np.resize(given.spreads, len(new)) if found.shares_variance else found.spreads[new]
    return appended(given, found.weights[new], found.means[new], spreads).components


def _choose(problem: Problem, view: View) -> tuple[Components, bool]:
    """The start, and whether it counts modes."""
    settings, rng = problem.settings, problem.generator("borders")
    viewed = replace(problem, sample=_viewed(problem, view, problem.sample))
    search, rows = ModeSearch(viewed.sample, settings, problem.coordinates), viewed.sample.rows
    rough = search.scale(_most_modes(viewed, viewed.sample))
    if len(problem.sample) < _LEAST_ROWS or not settings.join_modes:
        return _modes(viewed, view, search, rough.k), True
    dimension = intrinsic_dimension(rows)
    twin = intrinsic_dimension(gaussian_twin(rows, rough.search.find(rows), rng))
    modes = _modes(viewed, view, search, rough.k) if dimension > _GAUSSIAN * twin else None
    parted = 1.0 if modes is None else _parted_neighbours(modes, view, rows, dimension)
    unresolved = modes is not None and _FINE_EACH * modes.k >= _fine_count(len(rows), _FINE)
    if modes is not None and unresolved and parted < _APART:
        return modes, True
    borders, level = _communities(viewed, view, rng, surely_some=modes is None)
    # In few dimensions any cut is short. There, and against fewer modes, a border must be a valley.
    if dimension < _FLAT or (modes is not None and modes.k < level.k):
        level = _joined_across_ridges(borders, level, viewed.sample, 1, 0)
    elif modes is not None:
        # Both ways have found several clusters, and few rows cannot show that there is no valley.
        level = _joined_across_ridges(borders, level, viewed.sample, 2, _VALLEY_ROWS)
    # The graph cannot see a cluster of a few rows, however plainly it stands apart.
    if modes is not None and (
        (parted < _PLAINLY_APART and _finds_more(modes, level, problem.census.rows))
        or not _overruled(modes, view, borders, level, settings.alpha)
    ):
        return modes, True
    return _from_communities(viewed, view, borders, level), False


def _parted_neighbours(modes: Components, view: View, rows: Array, dimension: float) -> float:
    """The share of rows' closest neighbours that lie in another mode; 1 if most are specks."""
    if np.exp(entr(modes.weights).sum()) < _EVEN * modes.k:
        return 1.0
    pairs = rows[neighbours(rows, _CHECKED_NEIGHBOURS).labels]
    labels = NearestSearch(modes.means * view.factors).find(pairs.reshape(-1, rows.shape[1]))
    labels = labels.reshape(len(pairs), -1)
    # Along a line, even arbitrary cuts part few neighbours.
    return float(np.mean(labels[:, 1:] != labels[:, :1])) / min(1, dimension / 2) ** 3


def _finds_more(modes: Components, level: Level, rows: int) -> bool:
    """Whether there are more modes than communities, and not mostly a heavy tail's lone rows."""
    return bool(modes.k - level.k > 2 * np.count_nonzero(modes.weights * rows < _LONE_ROWS))


def _viewed(problem: Problem, view: View, sample: Block) -> Block:
    """Where blurred rows repeat, each copy gets its own noise."""
    copies = min(problem.census.rows, 4096) // len(sample) if view.blur.any() else 1
    if copies > 1:
        counts = np.maximum(1, np.round(copies * sample.weights / sample.weights.mean())).astype(
            int
        )
        order = problem.generator("copies").permutation(np.repeat(np.arange(len(sample)), counts))
        ids = problem.generator("noise").integers(2**63, size=len(order), dtype=np.uint64)
        sample = Block(sample.rows[order], (sample.weights / counts)[order], ids)
    return view(sample)


def _most_modes(problem: Problem, sample: Block) -> int:
    rows_each = ROWS_PER_CENTRE if len(sample) > 4096 else 4
    return min(2 * problem.most_components + 6, len(sample) // rows_each)


def _modes(viewed: Problem, view: View, search: ModeSearch, rough: int) -> Components:
    """Come down from twice the rough count, on a sample that is large enough to show them all."""
    settings, most = viewed.settings, viewed.most_components
    while True:
        sample, top = search.sample, _most_modes(viewed, search.sample)
        found = search.descend(
            min(max(2 * rough, 8), 2 * most + 6, max(2, top + top // 4), len(sample))
        )
        if (
            found.k < _THIN * top
            or found.k >= most
            or not (larger := _larger(viewed, view, sample))
        ):
            break
        search = ModeSearch(larger, settings, viewed.coordinates)
        rough = search.scale(_most_modes(viewed, larger)).k
    if found.k > most:
        warn_capped(most)
        found = around(viewed, merge_down(found.weights, found.means, most, search.rng), sample)
    return view.leave(found)


def _larger(problem: Problem, view: View, sample: Block) -> Block | None:
    size = sample_size(4 * len(sample), 1, problem.census.dimension)
    if min(size, problem.census.distinct) < 1.5 * len(sample):
        return None
    return view(draw_sample(problem.data, size, problem.settings.seed))


def _fine_count(rows: int, most: int) -> int:
    return min(most, max(rows // ROWS_PER_CENTRE, min(rows // 3, _LEAST_FINE)))


def _communities(
    viewed: Problem, view: View, rng: np.random.Generator, surely_some: bool
) -> tuple[Borders, Level]:
    settings, sample, count = viewed.settings, viewed.sample, _fine_count(len(viewed.sample), _FINE)
    walk = Walk(settings.alpha, viewed.census.dimension)
    while True:
        centres = seed_centres(sample.rows, sample.weights, count, rng)
        if count <= _FINE:  # with more, a step of Lloyd's would cost as much as the pass
            labels = NearestSearch(centres).find(sample.rows)
            centres = recentred(sample.rows, sample.weights, centres, labels)
        borders = count_borders(viewed, view, centres)
        level = communities(borders.links, settings.seed, walk, surely_some)
        if _FINE_EACH * level.k < count:
            break
        sample = _larger(viewed, view, sample) or sample
        if (more := _fine_count(len(sample), _MOST_FINE)) < 1.5 * count:
            break
        count = more
    return borders, level


def _joined_across_ridges(
    borders: Borders, level: Level, sample: Block, fewest: int, least_rows: int
) -> Level:
    """Join neighbouring communities with no valley between them, the longest border first."""
    fine, labels = NearestSearch(borders.means).find(sample.rows), level.labels.copy()
    parted, links = set[tuple[int, int]](), borders.links.tocoo()
    while True:
        owners, first, second = labels[fine], labels[links.row], labels[links.col]
        pairs, places = np.unique((first * level.k + second)[first < second], return_inverse=True)
        lengths = np.bincount(places, links.data[first < second])
        joined: set[int] = set()
        for a, b in (divmod(int(pair), level.k) for pair in pairs[np.argsort(-lengths)]):
            if (a, b) in parted or a in joined or b in joined:
                continue
            groups = sample.rows[owners == a], sample.rows[owners == b]
            spared = len(np.unique(labels)) <= fewest or sum(map(len, groups)) < least_rows
            if spared or (all(map(len, groups)) and has_valley(*groups)):
                parted.add((a, b))
            else:
                labels[labels == b] = a
                joined |= {a, b}
        if not joined:
            return Level.of(borders.links, labels)
        parted = {pair for pair in parted if joined.isdisjoint(pair)}


def _overruled(modes: Components, view: View, borders: Borders, level: Level, alpha: float) -> bool:
    """Whether the modes cut up what borders hold together, as in a heavy tail, or miss a gap."""
    if level.k <= modes.k <= _ABOUT * level.k:
        return False
    labels = modes.log_joint(borders.means / view.factors).argmax(axis=0)
    steps, theirs = Walk(alpha, modes.dimension).steps(level.k), Level.of(borders.links, labels)
    return level.saving(steps) > theirs.saving(steps) + _CLEARLY


def _from_communities(viewed: Problem, view: View, borders: Borders, level: Level) -> Components:
    masses, means = group_means(borders.means, borders.masses, level.labels, level.k)
    masses, means, sample = masses[masses > 0], means[masses > 0], viewed.sample
    if len(means) > viewed.most_components:
        warn_capped(viewed.most_components)
        means = merge_down(masses, means, viewed.most_components, viewed.generator("capped"))
    means, labels = lloyd(sample.rows, sample.weights, means, _SETTLING_STEPS)
    family = viewed.settings.family
    start = from_labels(family, sample.rows, sample.weights, labels, means, viewed.floor)
    return view.leave(start)
