"""Choosing the cells and the reach for a table, and auditing the recall that they give."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparklsh import progress
from sparklsh.arrays import Array
from sparklsh.dedup.matching import ExactSearch, directions
from sparklsh.dedup.routing import Router, cell_count, worst_partners
from sparklsh.dedup.screen import SignScreen
from sparklsh.hashing.content import generator, rehash, salt
from sparklsh.passes.recall import Audit, RecallControl
from sparklsh.rows.blocks import Block, batched, join_blocks
from sparklsh.rows.data import Data, Reading
from sparklsh.rows.sample import draw_sample, sample_size
from sparklsh.rows.tallies import Tallies, Tally
from sparklsh.search.cells import Cells
from sparklsh.search.neighbours import locality_order

_SAMPLED_PER_CELL = 32
_PROBES_PER_AUDIT_ROW = 3  # few rows have a duplicate, and only those say anything of recall
_MOST_PROBES, _MOST_PROBED_SHARE = 50_000, 0.1
_LEAST_PAIRS = 6  # times 1 / the aim; made-up pairs at the threshold make up any lack
_MARGIN = 1.5  # on the aim, since an audit of few pairs cannot catch a small shortfall
_SCREEN_SHARE = 0.02  # of the allowed misses; the audit does not see these
_BLOCK_BYTES = 8 << 20


@dataclass(frozen=True, eq=False)
class Plan:
    router: Router
    recall: float  # on audited rows that had no part in setting the reach
    audited: int  # how many of those have a duplicate
    screen: SignScreen | None = None


def plan(data: Data, threshold: float, target_recall: float, seed: int) -> Plan:
    census, control, rng = data.census, RecallControl(target_recall), generator(seed, "cells")
    progress.stage("sampling")
    count = cell_count(census)
    size = sample_size(max(4096, _SAMPLED_PER_CELL * count), count, census.dimension)
    sample = directions(draw_sample(data, size, seed))
    cells = Cells.train(sample, count, True, rng)
    # Neighbouring cells share a shard, so that a row travels to fewer.
    router = Router.over(
        replace(cells, anchors=cells.anchors[locality_order(cells.anchors)]), sample, census
    )
    if len(cells) == 1 or control.wants_exact:
        return Plan(router, 1.0, 0)
    progress.stage("auditing")
    needs = rng.permutation(_needs(data, router, threshold, control, seed))
    aim = control.aim(_MARGIN)
    firsts, seconds = rng.integers(
        len(sample), size=(2, int(min(_MOST_PROBES, _LEAST_PAIRS / aim)))
    )
    homes = router.cells.homes(worst_partners(sample[firsts], sample[seconds], threshold))
    made_up = router.gaps(sample[firsts])[np.arange(len(homes)), homes]
    pilot, audit = np.array_split(needs, 2)
    while True:
        known = np.concatenate([pilot, made_up[len(pilot) :]])
        reaching = router.reaching(known, control.aim(_MARGIN * control.margin))
        recall = float(np.mean(audit <= reaching.reach)) if len(audit) else 1.0
        if control.review(Audit(recall), overshoots=False):
            screen = SignScreen.draw(
                census.dimension, threshold, _SCREEN_SHARE * control.allowed, rng
            )
            return Plan(reaching, recall, len(audit), screen)
        if control.wants_exact:
            return Plan(router.reaching(np.append(known, audit), 1e-9), 1.0, 0)


def _needs(
    data: Data, router: Router, threshold: float, control: RecallControl, seed: int
) -> Array:
    """For the probes that have a duplicate, the reach that finds one; by exact search."""
    census = data.census
    wanted = _PROBES_PER_AUDIT_ROW * control.audit_rows(census.rows)
    count = min(wanted, _MOST_PROBES, max(wanted / 8, _MOST_PROBED_SHARE * census.rows))
    picker = partial(_pick, count / census.rows, salt(seed, "probes"))
    picked = data.aggregate(picker, Reading(8 * count * census.dimension)).get("probes")
    if picked is None:
        return np.empty(0)
    search = ExactSearch(picked.payload, picked.keys, router, threshold)
    pairs = data.aggregate(partial(_on_large_blocks, search), Reading(160 * count)).get("pairs")
    if pairs is None:
        return np.empty(0)
    owners, cells = np.divmod(pairs.keys, len(router.cells))
    probes, starts, places = np.unique(owners, return_index=True, return_inverse=True)
    needs = np.minimum.reduceat(router.gaps(picked.payload[probes])[places, cells], starts)
    # Many copies of one row would otherwise be most of the audit, and hide the hard pairs.
    return needs[np.unique(picked.payload[probes], axis=0, return_index=True)[1]]


def _pick(rate: float, salt_value: int, blocks: Iterable[Block]) -> Iterable[Tallies]:
    for block in blocks:
        assert block.keys is not None
        picks = np.flatnonzero(rehash(block.keys.view(np.uint64), salt_value) * 2.0**-64 < rate)
        if len(picks):
            rows = directions(block.take(picks))
            yield {"probes": Tally(block.keys[picks], np.ones((len(picks), 1)), rows)}


def _on_large_blocks(search: ExactSearch, blocks: Iterable[Block]) -> Iterable[Tallies]:
    return search(map(join_blocks, batched(blocks, _BLOCK_BYTES)))
