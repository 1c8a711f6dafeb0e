"""Gathers candidate clusterings of the sample, scores them, and has one picked.

`decide.infer` has the last word on k: it may ask again with a larger sample, or start elsewhere.

A candidate is called a level, as in `summary.inference`, and comes by one of two routes. Where the
rows are Gaussian blobs, a likelihood counts their *modes*, even thousands. A real class is no
Gaussian, and each patch of it would pass for a mode; but its patches form a *community*, in a graph
whose *nodes* are small k-means clusters of the sample.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparklsh.arrays import squared_norms
from sparklsh.fit.choose_k.communities import ClusterGraph
from sparklsh.fit.choose_k.levels import Level, Levels, leader
from sparklsh.fit.choose_k.modes import FEW_COMPONENTS, ROWS_PER_CLUSTER, ModeSearch
from sparklsh.fit.choose_k.picking import pick
from sparklsh.fit.choose_k.score import Scorer
from sparklsh.fit.choose_k.valleys import joined_without_valleys
from sparklsh.model.families import ExplicitComponents
from sparklsh.model.rows.blocks import Block
from sparklsh.model.training import Training

_LEAST_NODES = 200  # With fewer, a small table's classes come out less exactly.
_LEAST_GROUPS = 60  # Fewer groups of near copies are too few rows to cluster in their turn.
_NODES_PER_COMMUNITY = 8  # With fewer, a larger sample may show more communities.
_CROWDED = 0.7  # Above this share of the most modes that a sample can show, it is too small.
_ROUGH_EXCESS = 3  # A rough count of modes may be so many times too high.
_COPIES = 1 / 4  # Near copies lie within this share of the squared distance to the next group.
# Groups that no score has chosen must be tighter, since k-means reaches 1/6 on any uniform plane.
_PLAIN_COPIES = 1 / 30


def find_levels(training: Training, most_nodes: int) -> Levels:
    """Cluster the sample at many values of k, and pick the best clustering."""
    sample, settings = training.sample, training.settings
    rng = training.generator("levels")
    # With several levels, alpha picks among them later, so it must not sway the modes as well.
    search = ModeSearch(training.with_settings(alpha=1.0) if settings.join_modes else training)
    most_modes = _most_modes(training)
    rough = search.rough_fit(most_modes).components
    if not settings.join_modes or len(sample) < 6:
        only = Level("modes", search.find_modes(rough.k, most_modes))
        return Levels(only, needs_more_rows=only.k >= _CROWDED * most_modes)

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
        modes = search.find_modes(rough.k, most_modes)
        if search.shows_shapes:
            levels = _with_shaped_modes(training, scorer, modes, levels)
        else:
            levels = _with_scores(scorer, "modes", [modes], levels)
    elif search.shows_shapes:
        # The many round clusters may be a few long ones. More than the communities are not that.
        long_ones = _with_shaped_modes(training, scorer, search.shaped_modes().components, levels)
        if long_ones[0].k < leader(levels).k:
            levels = long_ones

    # Pick one.
    best = pick(scorer, levels, training.floor, rng)
    most = _CROWDED * most_modes if best.route == "modes" else nodes / _NODES_PER_COMMUNITY
    found = _without_near_copies(training, leader(levels), _COPIES, most_nodes)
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
    return _rescored(scorer, [*levels, *rivals])


def _rescored(scorer: Scorer, levels: list[Level]) -> list[Level]:
    best = max(level.separation for level in levels)
    return [replace(one, score=scorer.score(one.clusters, one.separation, best)) for one in levels]


def _with_shaped_modes(
    training: Training, scorer: Scorer, modes: ExplicitComponents, rivals: list[Level]
) -> list[Level]:
    """Join the modes that are only pieces, and score them by neighbours that follow their shape."""
    if modes.k > FEW_COMPONENTS:
        return _with_scores(scorer, "modes", [modes], rivals)
    joined = joined_without_valleys(modes, training.sample, training.floor)
    by_shape = Scorer.of(training.sample, joined.typical_covariance())
    level = Level("modes", joined, by_shape.separation(joined), unjoined=modes)
    return _rescored(scorer, [level, *rivals])


def _may_modes_win(
    scorer: Scorer, levels: list[Level], rough: ExplicitComponents, tight: ExplicitComponents
) -> bool:
    """Say whether to search for modes, which is slow if there are many."""
    if rough.k <= max(FEW_COMPONENTS, _ROUGH_EXCESS * leader(levels).k):
        return True
    # Two previews show how the modes would score. The rough fit cuts many of them in two, and the
    # tight groups do not.
    as_rough, as_tight, *communities = _with_scores(scorer, "modes", [rough, tight], levels)
    return max(as_rough.score, as_tight.score) > leader(communities).score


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
