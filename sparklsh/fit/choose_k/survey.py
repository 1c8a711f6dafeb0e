"""Finding the levels of a sample, and the best of them.

Where rows are Gaussian blobs, a likelihood counts them, even thousands. A real class is no
Gaussian, and each of its patches passes for a mode; but its fine clusters share borders.
"""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array, group_means, squared_norms
from sparklsh.fit.choose_k.borders import Borders
from sparklsh.fit.choose_k.communities import communities
from sparklsh.fit.choose_k.levels import Level, Levels
from sparklsh.fit.choose_k.modes import FEW_COMPONENTS, ModeSearch
from sparklsh.fit.choose_k.score import Judges
from sparklsh.model.families import Centres, Summable
from sparklsh.model.rows.blocks import Block
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch
from sparklsh.search.ward import merge_down

ROWS_PER_CENTRE = 10  # in a sample; with fewer, a mean is little more than a row
_LEAST_ROWS = 60  # with fewer, a score is mostly noise, and the modes stand
_LEAST_FINE = 200  # fine clusters, if there are three rows for each; fewer make a poor graph
_FINE_EACH = 8  # a community with fewer fine clusters is not well resolved
_THIN = 0.7  # of the most modes that a sample could show; with more, it is too small
_ROUGHLY = 3  # times too many: a rough count is a power of two, and errs upward
_AGAINST_ONE_MODE = 2  # times the usual lead over chance, which a skewed cloud may have
_COPIES = 1 / 4  # of the squared gap to the next group: so its rows lie within half of that gap
_PLAINLY_COPIES = 1 / 30  # the same for groups that no score has chosen; tiles of a plane have 1/6


def survey(training: Training, most_fine: int) -> tuple[Levels, bool]:
    """Of the problem's sample. Also whether a larger one might show more clusters."""
    sample, settings, rng = training.sample, training.settings, training.generator("levels")
    # Levels do not depend on alpha, which only picks one. A density estimate has no levels.
    prior = replace(settings, alpha=1.0) if settings.join_modes else settings
    search = ModeSearch(training, prior)
    most_modes = min(2 * training.most_components + 6, len(sample) // _rows_per_mode(sample))
    rough = search.scale(most_modes).components
    top = min(max(2 * rough.k, 8), max(2, most_modes + most_modes // 4), len(sample))
    if not settings.join_modes or len(sample) < 6:
        modes = search.descend(top)
        return Levels(Level("modes", modes, 0.0), []), modes.k >= _THIN * most_modes

    judges = Judges.of(sample)
    count = min(most_fine, max(len(sample) // ROWS_PER_CENTRE, min(len(sample) // 3, _LEAST_FINE)))
    borders = Borders.of(sample, count, rng, training.data.distribute)
    tight = _joined(borders, borders.distinct_groups())
    (groups,) = _scored(judges, [], [("communities", tight)])
    if of_originals := _of_originals(training, groups, most_fine, _PLAINLY_COPIES):
        return of_originals, False
    found = _groupings(training, borders, rng)
    levels = _scored(judges, [], [("communities", clusters) for clusters in found])
    contenders = [best := max(levels, key=lambda level: level.score)]
    # Coming down from many modes is slow, and vain where their rough count is already behind.
    # That count parts many a mode in two, which the tight groups do not.
    *others, rough_level, tight_level = _scored(
        judges, levels, [("modes", rough), ("communities", tight)]
    )
    is_ahead = max(rough_level.score, tight_level.score) > max(level.score for level in others)
    if rough.k <= max(FEW_COMPONENTS, _ROUGHLY * best.k) or is_ahead:
        *levels, modes_level = _scored(judges, levels, [("modes", search.descend(top))])
        contenders = [max(levels, key=lambda level: level.score)]
        # Modes win a tie, since the loop can go on counting them.
        better = [level for level in levels if (1 - judges.noise) * level.score > modes_level.score]
        if not better or len(sample) < _LEAST_ROWS:
            contenders = [modes_level]
        elif modes_level.k == 1:
            # Many overlapping classes in many dimensions pass for one mode.
            (best,) = contenders
            is_ample = best.k * ROWS_PER_CENTRE < len(sample)
            if not (is_ample and judges.beats_chance(best.clusters, rng, _AGAINST_ONE_MODE)):
                contenders = [modes_level]
        elif all(level.k > modes_level.k for level in better):
            contenders.append(modes_level)
        levels.insert(0, modes_level)
    if len(sample) < _LEAST_ROWS:
        best = contenders[0]
    else:
        one = next(level for level in levels if level.k == 1)
        real = (c for c in contenders if c.k == 1 or judges.beats_chance(c.clusters, rng))
        best = next(real, one)
    is_thin = best.k >= (_THIN * most_modes if best.route == "modes" else count / _FINE_EACH)
    others = [level for level in levels if level is not best]
    return _of_originals(training, best, most_fine, _COPIES) or Levels(best, others), is_thin


def _scored(judges: Judges, levels: list[Level], more: list[tuple[str, Summable]]) -> list[Level]:
    """These levels and more, all scored anew: the best separation among them sets the scale."""
    levels = levels + [Level(route, c, 0.0, judges.separation(c)) for route, c in more]
    best = max(level.separation for level in levels)
    return [replace(o, score=judges.score(o.clusters, o.separation, best)) for o in levels]


def _rows_per_mode(sample: Block) -> int:
    """A small table may be all of the data, so there smaller clusters must be seen."""
    return ROWS_PER_CENTRE if len(sample) > 4096 else 4


def _joined(borders: Borders, labels: Array) -> Centres:
    """The clusters that these labels make of the fine ones."""
    masses, means = group_means(borders.means, borders.masses, labels, labels.max() + 1)
    filled = masses > 0
    return Centres(masses[filled] / masses.sum(), means[filled], np.ones(filled.sum()))


def _groupings(training: Training, borders: Borders, rng: np.random.Generator) -> list[Centres]:
    """From one cluster to the fine ones. Where no border joins two parts, Ward's criterion does."""
    labellings = [
        *communities(borders.links, training.settings.seed),
        np.arange(len(borders.masses)),
    ]
    found = [_joined(borders, labels) for labels in labellings]
    while found[0].k > 1:
        means = merge_down(found[0].weights, found[0].means, int(found[0].k / 1.5), rng)[0]
        found.insert(0, _joined(borders, NearestSearch(means).find(borders.means)))
    return found


def _of_originals(
    training: Training, best: Level, most_fine: int, tightness: float
) -> Levels | None:
    """Many tight clusters that form clusters themselves are near copies of some rows."""
    sample, clusters = training.sample, best.clusters
    if best.k < _LEAST_ROWS:
        return None
    rows = sample.rows[: ROWS_PER_CENTRE * best.k]
    labels = clusters.search.find(rows)
    gaps = clusters.search.ranked(clusters.means, 2).scores[:, 1]
    if (
        np.median(squared_norms(rows - clusters.means[labels]) / np.maximum(gaps[labels], 1e-300))
        > tightness
    ):
        return None
    order = training.generator("originals").permutation(best.k)
    originals = Block.of(clusters.means[order])
    originals = replace(originals, rows=originals.rows.astype(sample.rows.dtype))
    # As round clusters: so few rows show no shapes.
    settings = replace(training.settings, family_name="centres")
    inner = survey(replace(training, sample=originals, settings=settings), most_fine)[0]
    if inner.best.k == 1:
        return None
    # The loop sees each copy, so it must not go on counting modes.
    levels = [replace(level, route="communities") for level in (inner.best, *inner.others)]
    return Levels(levels[0], [*levels[1:], best], copies=True)
