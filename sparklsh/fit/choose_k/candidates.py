"""Gathers candidate clusterings of the sample, scores them, and picks one.

`decide.infer` has the last word on k: it may ask again with a larger sample, or start elsewhere.

A candidate is called a level, as in `summary.inference`, and comes by one of two routes. Where the
rows are Gaussian blobs, a likelihood counts their *modes*, even thousands. A real class is no
Gaussian, and each patch of it would pass for a mode; but its patches form a *community*, in a graph
whose *nodes* are small k-means clusters of the sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparklsh.arrays import squared_norms
from sparklsh.fit.choose_k.communities import ClusterGraph
from sparklsh.fit.choose_k.modes import FEW_COMPONENTS, ROWS_PER_CLUSTER, ModeSearch
from sparklsh.fit.choose_k.score import Scorer
from sparklsh.model.families import ExplicitComponents
from sparklsh.model.rows.blocks import Block
from sparklsh.model.training import Training

_LEAST_ROWS = 60  # With fewer rows a score is mostly noise, and would cut one blob in two.
_LEAST_NODES = 200  # With fewer, a small table's classes come out less exactly.
_LEAST_GROUPS = 60  # Fewer groups of near copies are too few rows to cluster in their turn.
_NODES_PER_COMMUNITY = 8  # With fewer, a larger sample may show more communities.
_CROWDED = 0.7  # Above this share of the most modes that a sample can show, it is too small.
_ROUGH_EXCESS = 3  # A rough count of modes may be so many times too high.
_COPIES = 1 / 4  # Near copies lie within this share of the squared distance to the next group.
# Groups that no score has chosen must be tighter, since k-means reaches 1/6 on any uniform plane.
_PLAIN_COPIES = 1 / 30

_ALPHA_PULL = 0.5  # A level with twice the k that alpha asks for must score a quarter more.
_MERIT_OF_ONE = 0.5  # One cluster has no score, so it counts as this share of the best.
_SUGGESTED_ALPHAS = [float(f"{step}e{power}") for power in range(-8, 9) for step in (1, 2, 5)]
_LISTED_APART = 1.4  # Levels whose k differ by a smaller factor tell the user nothing new.
_MOST_LISTED = 8  # So many levels fit on a line.


@dataclass(frozen=True, eq=False)
class Level:
    route: str  # "modes" or "communities"
    clusters: ExplicitComponents
    separation: float = 0.0
    score: float = 0.0

    @property
    def k(self) -> int:
        return self.clusters.k


@dataclass(frozen=True, eq=False)
class Levels:
    best: Level
    others: list[Level] = field(default_factory=list)
    needs_more_rows: bool = False  # whether a larger sample might show more clusters
    near_copies: bool = False  # whether each group of near copies was counted as one row

    def at(self, alpha: float) -> Level:
        """Return a level that scores well, and has about √alpha times the best level's k."""
        levels = [self.best, *self.others]
        merits = np.maximum([1.0, *map(self._merit, self.others)], 1e-3)
        ratios = np.array([level.k for level in levels]) / (self.best.k * alpha**0.5)
        return levels[int(np.argmax(np.log(merits) - _ALPHA_PULL * np.log(ratios) ** 2))]

    def summary(self, alpha: float) -> dict[str, Any]:
        """Describe the chosen level and a few others, each with an alpha that would choose it."""
        chosen = self.at(alpha)
        alphas = {chosen: alpha}
        for other in sorted(_SUGGESTED_ALPHAS, key=lambda value: abs(np.log(value))):
            alphas.setdefault(self.at(other), other)
        listed = [chosen]
        for level in sorted(alphas, key=lambda level: (level is not self.best, -level.score)):
            ratios = (max(level.k / other.k, other.k / level.k) for other in listed)
            if min(ratios) > _LISTED_APART and len(listed) < _MOST_LISTED:
                listed.append(level)
        levels = [
            {"k": each.k, "score": round(each.score, 3), "alpha": alphas[each], "route": each.route}
            for each in sorted(listed, key=lambda level: level.k)
        ]
        return {"route": chosen.route, "near_copies": self.near_copies, "levels": levels}

    def _merit(self, level: Level) -> float:
        if not self.best.score:  # one cluster won, so all scores are chance
            return 1.0
        if level.k == 1:
            return _MERIT_OF_ONE
        return min(1, level.score / self.best.score)


def find_levels(training: Training, most_nodes: int) -> Levels:
    """Cluster the sample at many values of k, and pick the best clustering."""
    sample, settings = training.sample, training.settings
    rng = training.generator("levels")
    # With several levels, alpha picks among them later, so it must not sway the modes as well.
    search = ModeSearch(training.with_settings(alpha=1.0) if settings.join_modes else training)
    most_modes = _most_modes(training)
    rough = search.rough_fit(most_modes).components
    if not settings.join_modes or len(sample) < 6:
        modes = search.find_modes(rough.k, most_modes)
        return Levels(Level("modes", modes), needs_more_rows=modes.k >= _CROWDED * most_modes)

    # Propose the candidates, and score them.
    scorer = Scorer.of(sample)
    fewest_nodes = min(len(sample) // 3, _LEAST_NODES)
    nodes = min(max(len(sample) // ROWS_PER_CLUSTER, fewest_nodes), most_nodes)
    graph = ClusterGraph.of(training, nodes, rng)
    tight = graph.tight_groups()
    (groups,) = _with_scores(scorer, "communities", [tight])
    if of_originals := _without_near_copies(training, groups, _PLAIN_COPIES, most_nodes):
        return of_originals  # a short cut, which saves a search for hundreds of modes
    levels = _with_scores(scorer, "communities", graph.communities(settings.seed, rng))
    if _may_modes_win(scorer, levels, rough, tight):
        levels = _with_scores(scorer, "modes", [search.find_modes(rough.k, most_modes)], levels)

    # Pick one.
    best = _pick(scorer, levels, rng)
    most = _CROWDED * most_modes if best.route == "modes" else nodes / _NODES_PER_COMMUNITY
    found = _without_near_copies(training, best, _COPIES, most_nodes)
    found = found or Levels(best, [level for level in levels if level is not best])
    return replace(found, needs_more_rows=best.k >= most)


def _most_modes(training: Training) -> int:
    # A small table may be all of the data, and its clusters of five rows would be merged.
    rows_each = ROWS_PER_CLUSTER if len(training.sample) > 4096 else 4
    return min(2 * training.most_components + 6, len(training.sample) // rows_each)


def _with_scores(
    scorer: Scorer, route: str, new: Sequence[ExplicitComponents], rivals: Sequence[Level] = ()
) -> list[Level]:
    """Return levels for the new clusterings, and then the rivals, all scored on one scale."""
    levels = [Level(route, clusters, scorer.separation(clusters)) for clusters in new]
    levels += rivals
    best = max(level.separation for level in levels)
    return [replace(one, score=scorer.score(one.clusters, one.separation, best)) for one in levels]


def _leader(levels: list[Level]) -> Level:
    return max(levels, key=lambda level: level.score)


def _may_modes_win(
    scorer: Scorer, levels: list[Level], rough: ExplicitComponents, tight: ExplicitComponents
) -> bool:
    """Say whether to search for modes, which is slow if there are many."""
    if rough.k <= max(FEW_COMPONENTS, _ROUGH_EXCESS * _leader(levels).k):
        return True
    # Two previews show how the modes would score. The rough fit cuts many of them in two, and the
    # tight groups do not.
    as_rough, as_tight, *communities = _with_scores(scorer, "modes", [rough, tight], levels)
    return max(as_rough.score, as_tight.score) > _leader(communities).score


def _pick(scorer: Scorer, levels: list[Level], rng: np.random.Generator) -> Level:
    """Return the first finalist whose clusters are more than chance, or else one cluster."""
    if len(scorer.sample) < _LEAST_ROWS:
        return next(level for level in levels if level.route == "modes")
    for level in _finalists(scorer, levels, rng):
        if level.k == 1 or scorer.beats_chance(level.clusters, rng):
            return level
    return next(level for level in levels if level.k == 1)


def _finalists(scorer: Scorer, levels: list[Level], rng: np.random.Generator) -> list[Level]:
    """Return the best community level, the modes, or both, in order of preference."""
    if levels[0].route != "modes":  # they were not searched for
        return [_leader(levels)]
    modes, *communities = levels
    # The modes win a tie, since the loop can go on counting them.
    ahead = [one for one in communities if (1 - scorer.relative_error) * one.score > modes.score]
    if not ahead:
        return [modes]
    leader = _leader(ahead)
    if modes.k == 1:
        # Many overlapping classes pass for one mode, so that alone proves nothing. But a small
        # cloud beats chance narrowly, or when it is cut into clusters of a few rows each.
        is_ample = leader.k * ROWS_PER_CLUSTER < len(scorer.sample)
        if is_ample and scorer.beats_chance(leader.clusters, rng, times=2):
            return [leader]
        return [modes]
    # If a coarser level beats the modes too, they are only pieces, as of one skewed cloud.
    if all(level.k > modes.k for level in ahead):
        return [leader, modes]
    return [leader]


def _without_near_copies(
    training: Training, groups: Level, tightness: float, most_nodes: int
) -> Levels | None:
    """Find levels among the groups' means, if each group is near copies of one row.

    The groups are taken for that if they are many and tight, and form clusters themselves.
    """
    if groups.k < _LEAST_GROUPS:
        return None
    rows = training.sample.rows[: ROWS_PER_CLUSTER * groups.k]
    means, search = groups.clusters.means, groups.clusters.search
    labels = search.find(rows)
    to_next_group = np.maximum(search.ranked(means, 2).scores[labels, 1], 1e-300)
    if np.median(squared_norms(rows - means[labels]) / to_next_group) > tightness:
        return None
    originals = Block.of(means[training.generator("originals").permutation(groups.k)])
    originals = replace(originals, rows=originals.rows.astype(rows.dtype))
    # So few rows show no shapes, so the clusters are taken to be round.
    training = replace(training, sample=originals).with_settings(family_name="centres")
    inner = find_levels(training, most_nodes)
    if inner.best.k == 1:
        return None
    # The loop sees every copy, so it must not go on counting modes.
    best, *others = (replace(one, route="communities") for one in (inner.best, *inner.others))
    return Levels(best, [*others, groups], near_copies=True)
