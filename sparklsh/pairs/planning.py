"""Choosing between all pairs and cells, and measuring how many cells a row must join."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sparklsh import progress
from sparklsh.arrays import Array
from sparklsh.assign.recall import Audit, RecallControl
from sparklsh.model.rows.blocks import Block, directions
from sparklsh.model.rows.data import Data, ReadPlan
from sparklsh.model.rows.folds import HashRange
from sparklsh.model.rows.sample import draw_sample, sample_size
from sparklsh.model.rows.sums_by_key import Aggregates
from sparklsh.pairs import routing
from sparklsh.pairs.exhaustive import BroadcastRows, collect_rows
from sparklsh.pairs.matching import Matcher, SignScreen, key_order
from sparklsh.pairs.routing import Router
from sparklsh.search.hashing.content import generator

_SAMPLED_PER_CELL = 32  # more training rows do not make the cells better
_LEAST_SAMPLED_PER_CELL = 4  # however much memory that takes; with fewer, cells are very uneven
_AUDIT_FACTOR = 3  # times the rows that a fit audits, since only those with a duplicate count
_LEAST_MISSES = 3  # calibration needs enough pairs to expect so many misses among them
_SCREEN_SHARE = 0.02  # the sign screen may cause this share of the allowed misses, unaudited


@dataclass(frozen=True)
class SearchSettings:
    """What a search looks for, and the sizes at which it changes its method."""

    threshold: float = 0.9
    target_recall: float = 0.99
    seed: int = 0
    chains: bool = False  # whether a mark may name a row that is itself marked
    check_threshold: bool = True
    # So many rows are broadcast at once. Comparing a row with them costs no more than routing it.
    all_pairs_rows: int = 32_768
    rows_per_cell: int = routing.ROWS_PER_CELL
    least_shard_bytes: int = routing.LEAST_SHARD_BYTES
    most_audited_rows: int = 50_000  # each costs every row of the table most of a nanosecond
    orphan_sample_rows: int = 4096  # these give the share of orphans to within a percent or two


@dataclass(frozen=True, eq=False)
class SearchPlan:
    matcher: Matcher
    router: Router | None = None  # None where all pairs are compared
    recall: float | None = None  # measured on pairs that had no part in setting the reach
    audited: int = 0  # the number of those pairs


def plan_search(
    data: Data, reference: Data | None, settings: SearchSettings, nearest: bool = False
) -> SearchPlan:
    """Plan a search for each row's duplicates in the reference, or else among the earlier rows."""
    control = RecallControl(settings.target_recall)
    rng = generator(settings.seed, "cells")
    missed = _SCREEN_SHARE * control.allowed
    screen = SignScreen.draw(data.census.dimension, settings.threshold, missed, rng)
    matcher = Matcher(settings.threshold, screen, nearest)
    smaller_side = min(data.census.rows, (reference or data).census.distinct)
    if smaller_side <= settings.all_pairs_rows or control.wants_exact:
        return SearchPlan(matcher)

    progress.stage("sampling")
    router, sample = _train_router(data, reference, settings, rng)

    progress.stage("auditing")
    count = _AUDIT_FACTOR * control.audit_rows(data.census.distinct)
    audited = _audited_rows(data, replace(matcher, nearest=False), count, settings)
    reaches = _reaches_of_true_pairs(data, reference, matcher, router, audited)
    calibration, held_out = np.array_split(rng.permutation(reaches), 2)

    # Where true pairs are few, made-up pairs at the threshold stand in for them. Without those,
    # a table with 60 duplicates gets a recall of about 0.95 where 0.99 is asked for.
    lacking = int(min(settings.most_audited_rows, _LEAST_MISSES / control.aim())) - len(calibration)
    if lacking > 0:
        pool = sample if audited is None else directions(audited.rows)
        rows = pool[rng.integers(len(pool), size=lacking)]
        others = sample[rng.integers(len(sample), size=lacking)]
        partners = routing.partners_at_cosine(rows, others, settings.threshold)
        calibration = np.append(calibration, router.least_reach(rows, partners))
    return _calibrated(matcher, router, calibration, held_out, control)


def _train_router(
    data: Data, reference: Data | None, settings: SearchSettings, rng: np.random.Generator
) -> tuple[Router, Array]:
    """Return a router, and the (n, d) unit rows that it was trained on."""
    candidates = reference or data
    dimension = data.census.dimension
    cells = routing.cell_count(candidates.census.distinct, dimension, settings.rows_per_cell)
    size = sample_size(_SAMPLED_PER_CELL * cells, 1, dimension)
    size = max(size, _LEAST_SAMPLED_PER_CELL * cells)
    sample = directions(draw_sample(candidates, size, settings.seed).rows)
    rows = data.census.rows + (reference.census.rows if reference else 0)
    shards = routing.shard_count(rows, dimension, settings.least_shard_bytes)
    return Router.train(sample, cells, shards, rng, data.distribute), sample


def _calibrated(
    matcher: Matcher, router: Router, calibration: Array, held_out: Array, control: RecallControl
) -> SearchPlan:
    """Set the reach from the reaches that some pairs need, and check it on the held-out pairs."""
    while not control.wants_exact:
        quantile = np.quantile(calibration, 1 - control.aim(), method="higher")
        reach = min(float(quantile), routing.EVERY_CELL)
        if np.mean(calibration > reach) > control.allowed:
            break
        if not len(held_out):
            return SearchPlan(matcher, replace(router, reach=reach))
        recall = float(np.mean(held_out <= reach))
        if control.review(Audit(recall), overshoots=False):  # a failure lowers `control.aim()`
            progress.log.info(
                "audited recall %.4f, on %d rows with a duplicate", recall, len(held_out)
            )
            return SearchPlan(matcher, replace(router, reach=reach), recall, len(held_out))
        calibration = np.append(calibration, held_out)
    progress.log.info("cells cannot hold the recall at this threshold, so all pairs are compared")
    return SearchPlan(matcher)


def _audited_rows(
    data: Data, matcher: Matcher, count: int, settings: SearchSettings
) -> Block | None:
    """Draw about `count` random rows, of which none repeats another.

    Otherwise many near copies of one row would fill the audit, and hide the misses elsewhere.
    """
    count = wanted = min(count, settings.most_audited_rows)
    most = min(settings.most_audited_rows, data.census.distinct)
    while drawn := collect_rows(data, HashRange(0, min(1, wanted / data.census.distinct))):
        # The last of several near copies stays, since the first has no duplicate before it.
        backwards = matcher.hashed(drawn.rows[::-1].copy())
        has_later = matcher.hits(backwards, backwards, np.arange(len(drawn))).named[::-1] >= 0
        audited = drawn.take(np.flatnonzero(~has_later))
        if 2 * len(audited) >= count or wanted >= most:
            return audited
        wanted = min(most, wanted * count // len(audited))
    return None


def _reaches_of_true_pairs(
    data: Data, reference: Data | None, matcher: Matcher, router: Router, audited: Block | None
) -> Array:
    """Find each audited row's closest duplicate exhaustively, and return the reach it needs."""
    if audited is None:
        return np.empty(0)
    queries = BroadcastRows.of(matcher, audited, are_candidates=False, same_table=reference is None)
    task = partial(_closest_pairs, queries, router)
    found = (reference or data).aggregate(task, ReadPlan(64 * len(audited)))
    return found["pairs"].reaches if found else np.empty(0)


class _ClosestPairs(NamedTuple):
    """The closest duplicate found so far for each audited row that has one."""

    rows: Array  # (m,) indices of audited rows
    cosines: Array
    keys: Array  # the duplicates' keys, which break ties
    reaches: Array  # the least reach at which the two share a cell

    @classmethod
    def merge(cls, parts: list["_ClosestPairs"]) -> "_ClosestPairs":
        pairs = cls(*map(np.concatenate, zip(*parts, strict=True)))
        order = key_order(pairs.keys)
        order = order[np.lexsort((-pairs.cosines[order], pairs.rows[order]))]
        closest = order[np.unique(pairs.rows[order], return_index=True)[1]]
        return cls(*(column[closest] for column in pairs))

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self)


def _closest_pairs(
    audited: BroadcastRows, router: Router, blocks: Iterable[Block]
) -> Iterator[Aggregates]:
    for queries, _, candidates, keys, hits in audited.comparisons(blocks, scan_all=True):
        picks = np.flatnonzero(hits.closest >= 0)
        if len(picks):
            closest = hits.closest[picks]
            reaches = router.least_reach(queries.units[picks], candidates.units[closest])
            yield {"pairs": _ClosestPairs(picks, hits.cosine[picks], keys[closest], reaches)}
