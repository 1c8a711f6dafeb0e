"""Picks one of the scored levels. The highest score wins, unless it may be luck or mere detail."""

from functools import partial
from itertools import filterfalse

import numpy as np

from sparklsh.fit.choose_k.levels import Level, leader
from sparklsh.fit.choose_k.modes import ROWS_PER_CLUSTER
from sparklsh.fit.choose_k.score import Scorer

_LEAST_ROWS = 60  # With fewer rows a score is mostly noise, and would cut one blob in two.
_SAME_K = 0.1  # A peak whose k is within this share of the middle of its ties is a sharp one.
_LUCK = 0.1  # Luck may move a score by this share of what its separation lacks.


def pick(scorer: Scorer, levels: list[Level], floor: float, rng: np.random.Generator) -> Level:
    """Return the first finalist whose clusters are more than chance, or else one cluster.

    If the modes are among the levels, they come first.
    """
    if len(scorer.sample) < _LEAST_ROWS:
        return next(level for level in levels if level.route == "modes")
    for level in _finalists(scorer, _without_tilings(scorer, levels, floor), rng):
        if level.k == 1 or scorer.beats_chance(level.clusters, rng):
            return level
    return next(level for level in levels if level.k == 1)


def _without_tilings(scorer: Scorer, levels: list[Level], floor: float) -> list[Level]:
    """Leave out each level that leads the modes only by cutting them up.

    The score rewards detail, and even rewards slices of a thin Gaussian. But if fewer Gaussians fit
    new rows better than a level's clusters do, that level shows nothing more. Those Gaussians are
    the modes, before or after they were joined.
    """
    modes, *communities = levels
    if modes.unjoined is None or modes.k == 1:  # many overlapping classes pass for one mode
        return levels
    fit = partial(scorer.held_out_fit, family=type(modes.clusters), floor=floor)
    fits = {rival.k: fit(rival) for rival in (modes.clusters, modes.unjoined)}

    def is_tiling(level: Level) -> bool:
        with_fewer = [own for k, own in fits.items() if k < level.k]
        is_ahead = level.score > modes.score
        return is_ahead and bool(with_fewer) and fit(level.clusters) < max(with_fewer)

    return [modes, *filterfalse(is_tiling, communities)]


def _finalists(scorer: Scorer, levels: list[Level], rng: np.random.Generator) -> list[Level]:
    """Return the best community level, the modes, both or neither, in order of preference."""

    def is_ample(level: Level) -> bool:
        # Any few rows that lie together would pass for a community.
        return level.k * ROWS_PER_CLUSTER < len(scorer.sample)

    if levels[0].route != "modes":  # they were not searched for
        return [_middle_of_ties(list(filter(is_ample, levels)))]
    modes, *communities = levels
    # The modes win a tie, since the loop can go on counting them.
    ahead = [one for one in communities if (1 - scorer.relative_error) * one.score > modes.score]
    if not ahead:
        return [modes]
    ample = list(filter(is_ample, ahead))
    chosen = _middle_of_ties(ample) if ample else modes
    if modes.k == 1:
        # Many overlapping classes pass for one mode, so that alone proves nothing. But a small
        # cloud beats chance narrowly.
        is_clear = chosen.k > 1 and scorer.beats_chance(chosen.clusters, rng, times=2)
        return [chosen] if is_clear else []
    # If a coarser level beats the modes too, they are only pieces, as of one skewed cloud.
    fallback = [modes] if all(level.k > modes.k for level in ahead) else []
    # An ample level stands in for a better one of tiny clusters, unless those are only chance.
    if not is_ample(top := leader(ahead)) and not scorer.beats_chance(top.clusters, rng):
        return fallback
    return [chosen, *fallback]


def _middle_of_ties(levels: list[Level]) -> Level:
    """Of the levels that score as well as the best, but for noise, return the one of median k.

    Where classes overlap, the scores are flat over a wide range of k, and their peak is luck. The
    noise comes from rows near boundaries, so clusters that lie well apart have a sharp peak.
    """
    top = leader(levels)
    noise = _LUCK * (1 - top.separation)
    tied = [level for level in levels if level.score >= (1 - noise) * top.score]
    middle = np.median([level.k for level in tied])
    if abs(top.k - middle) <= _SAME_K * middle:
        return top
    return min(tied, key=lambda level: (abs(level.k - middle), -level.score))
