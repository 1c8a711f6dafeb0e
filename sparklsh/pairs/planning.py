"""Choosing how rows are to meet, and auditing the recall that this gives."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparklsh import progress
from sparklsh.arrays import Array
from sparklsh.assign.recall import Audit, RecallControl
from sparklsh.model.rows.blocks import Block, directions
from sparklsh.model.rows.data import Data, Reading
from sparklsh.model.rows.folds import Part
from sparklsh.model.rows.sample import draw_sample, sample_size
from sparklsh.model.rows.sums_by_key import Aggregates
from sparklsh.pairs.exhaustive import Held, gather
from sparklsh.pairs.matching import Matcher, key_order
from sparklsh.pairs.routing import EVERY_CELL, Router, cell_count, shard_count, worst_partners
from sparklsh.pairs.screen import SignScreen
from sparklsh.search.hashing.content import generator

FEW_ROWS = 32_768  # meeting so many by their signs costs a row no more than routing it would
_SAMPLED_PER_CELL = 32  # more do not make the cells better
_LEAST_PER_CELL = 4  # however much memory that takes; with fewer, cells are very uneven
_PROBES_PER_AUDIT_ROW = 3  # few rows have a duplicate, and only those say anything of recall
_MOST_PROBES = 50_000  # each costs every row of the table most of a nanosecond
_LEAST_PAIRS = 3  # times 1 / the aim; made-up pairs at the threshold make up any lack
_SCREEN_SHARE = 0.02  # of the allowed misses; the audit does not see these


@dataclass(frozen=True, eq=False)
class Plan:
    matcher: Matcher
    router: Router | None = None  # None where every row meets every other
    recall: float | None = None  # on audited rows that had no part in setting the reach
    audited: int = 0  # how many of those have a duplicate


def plan(
    data: Data,
    reference: Data | None,
    threshold: float,
    target_recall: float,
    seed: int,
    nearest: bool = False,
) -> Plan:
    originals, dimension = reference or data, data.census.dimension
    control, rng = RecallControl(target_recall), generator(seed, "cells")
    screen = SignScreen.draw(dimension, threshold, _SCREEN_SHARE * control.allowed, rng)
    matcher = Matcher(threshold, screen)
    naming = replace(matcher, nearest=nearest)
    if min(data.census.rows, originals.census.distinct) <= FEW_ROWS or control.wants_exact:
        return Plan(naming)
    progress.stage("sampling")
    cells = cell_count(originals.census.distinct, dimension)
    size = max(sample_size(_SAMPLED_PER_CELL * cells, 1, dimension), _LEAST_PER_CELL * cells)
    sample = directions(draw_sample(originals, size, seed).rows)
    shards = shard_count(data.census.rows + (reference.census.rows if reference else 0), dimension)
    router = Router.train(sample, cells, shards, rng, data.distribute)

    progress.stage("auditing")
    probes = min(_PROBES_PER_AUDIT_ROW * control.audit_rows(data.census.distinct), _MOST_PROBES)
    held = _probes(data, matcher, probes)
    needs = rng.permutation(_needs(data, reference, matcher, router, held))
    calibration_rows, audit = np.array_split(needs, 2)
    if (
        lacking := int(min(_MOST_PROBES, _LEAST_PAIRS / control.aim())) - len(calibration_rows)
    ) > 0:
        pool = sample if held is None else directions(held.rows)
        rows = pool[rng.integers(len(pool), size=lacking)]
        others = sample[rng.integers(len(sample), size=lacking)]
        calibration_rows = np.append(
            calibration_rows, router.needs(rows, worst_partners(rows, others, threshold))
        )
    while not control.wants_exact:
        reach = min(
            float(np.quantile(calibration_rows, 1 - control.aim(), method="higher")), EVERY_CELL
        )
        if np.mean(calibration_rows > reach) > control.allowed:
            break
        recall = float(np.mean(audit <= reach)) if len(audit) else 1.0
        if control.review(Audit(recall), overshoots=False):
            return Plan(
                naming, replace(router, reach=reach), recall if len(audit) else None, len(audit)
            )
        calibration_rows = np.append(calibration_rows, audit)
    progress.log.info("cells cannot hold the recall at this threshold, so all pairs are compared")
    return Plan(naming)


def _probes(data: Data, matcher: Matcher, count: int) -> Block | None:
    """About so many random rows, of which none repeats another: a crowd counts once."""
    wanted = count
    while True:
        drawn = gather(data, Part(0, min(1, wanted / data.census.distinct)))
        if drawn is None:
            return None
        # Of each crowd the last stays, since the first has no duplicate before it.
        hashed = matcher.hashed(drawn.rows[::-1].copy())
        has_later = matcher.hits(hashed, hashed, np.arange(len(drawn))).first[::-1] >= 0
        probes = drawn.take(np.flatnonzero(~has_later))
        most = min(_MOST_PROBES, data.census.distinct)
        if 2 * len(probes) >= count or wanted >= most:
            return probes
        wanted = min(most, wanted * count // len(probes))


def _needs(
    data: Data, reference: Data | None, matcher: Matcher, router: Router, probes: Block | None
) -> Array:
    """For the probes that have a duplicate, the reach at which they meet their closest."""
    if probes is None:
        return np.empty(0)
    held = Held.of(matcher, probes, are_originals=False, same_table=reference is None)
    found = (reference or data).aggregate(partial(_audit, held, router), Reading(64 * len(probes)))
    return found["partners"].needs if found else np.empty(0)


@dataclass(frozen=True, eq=False)
class _Partners:
    """By probe, its closest duplicate so far."""

    probes: Array
    cosines: Array
    keys: Array
    needs: Array

    @classmethod
    def merge(cls, parts: list["_Partners"]) -> "_Partners":
        columns = [np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])]
        probes, cosines, keys, _ = columns
        order = key_order(keys)
        order = order[np.lexsort((-cosines[order], probes[order]))]
        closest = order[np.unique(probes[order], return_index=True)[1]]
        return cls(*(column[closest] for column in columns))

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in vars(self).values())


def _audit(held: Held, router: Router, blocks: Iterable[Block]) -> Iterator[Aggregates]:
    for probes, _, others, keys, hits in held.meetings(blocks, thorough=True):
        if len(picks := np.flatnonzero(hits.closest >= 0)):
            places = hits.closest[picks]
            needs = router.needs(probes.units[picks], others.units[places])
            yield {"partners": _Partners(picks, hits.cosine[picks], keys[places], needs)}
