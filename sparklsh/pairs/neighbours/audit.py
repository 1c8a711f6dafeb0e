"""Choose the least effort that holds a recall, by searching a sample of the queries exactly."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import ndtri

from sparklsh import progress
from sparklsh.arrays import Array
from sparklsh.pairs.neighbours.lists import Lists, places_in_lists, ranks
from sparklsh.pairs.neighbours.router import Router
from sparklsh.pairs.neighbours.shard import Effort, Shard
from sparklsh.search.recall_model import SIGN_ERROR

_EXACT_UP_TO = 4096  # rows; choosing among their cells would cost as much as comparing them all
_AUDITED_MISSES = 50  # an audit has enough queries to see so many misses of one neighbour each
_LEAST_AUDITED, _MOST_AUDITED = 1000, 20_000  # each query meets every row of the reference
_AUDITED_PAIRS = 1 << 21  # long lists need fewer queries, and must fit on the driver
_SURE_ERRORS = 2  # the measured recall must be above the target by so many standard errors
# The target allows a neighbour some chance of being missed. Signs may take this share of it, for a
# row that only just belongs in a list.
_LAST_ROW_SHARE = 0.5  # only a first try: the audit halves the allowance until the recall holds
_SIGNS_SHARE = 0.1  # most rows have more room, so signs cause under this share of allowed misses
_TRIED_REACHES = 50  # each misses a fiftieth of the allowance less than the one before
_COUNTED_QUERIES = 256  # enough to count the cells that a reach takes in
_ATTEMPTS = 4  # each allows half the misses of the one before; then the search is exact


@dataclass(frozen=True)
class Request:
    """Says what each query's list must hold."""

    k: int
    target_recall: float
    max_distance: float = math.inf
    excludes_self: bool = False

    @property
    def count(self) -> int:
        """Return how many rows are searched for, since one may be the query's own."""
        return self.k + self.excludes_self

    @property
    def audited_queries(self) -> int:
        wanted = _AUDITED_MISSES / max(1 - self.target_recall, 1e-9)
        return round(
            np.clip(wanted, _LEAST_AUDITED, min(_MOST_AUDITED, _AUDITED_PAIRS // self.count))
        )


@dataclass(frozen=True, eq=False)
class Plan:
    effort: Effort
    recall: float | None = 1.0  # as measured; None if it could not be
    audited: int = 0  # the queries that it was measured on


def may_approximate(router: Router, request: Request) -> bool:
    return router.sizes.sum() > _EXACT_UP_TO and request.target_recall < 1


def unaudited_plan(shard: Shard, request: Request) -> Plan:
    """Plan for queries that cannot be sampled. Each widens its own search by what it finds."""
    if not may_approximate(shard.router, request):
        return Plan(Effort())
    effort = Effort(
        reach=0.0,
        cosine_margin=_cosine_margin(shard.router, 1 - request.target_recall),
        probed_cells=len(shard.router.cells),
        is_adaptive=True,
        recall_model=shard.recall_model(request.target_recall),
    )
    return Plan(effort, recall=None)


def audited_plan(
    router: Router,
    request: Request,
    rows: Array,
    own_ids: pa.Array | None,
    search: Callable[[Effort], Lists],
) -> Plan:
    """Plan from a sample of (n, d) queries. `search` lists their neighbours, named by their ids.

    The exact lists say what reach each neighbour needs. The reach that finds enough of them
    is then tried, since signs lose a few more.
    """
    exact = _without_self(search(Effort()), own_ids, request.k)
    if not len(exact.queries):
        return Plan(Effort())
    vectors = router.vectors(rows)
    required = router.required_reaches(vectors, exact.queries, exact.cells)
    is_near = exact.distances <= request.max_distance
    # If the sample has no pair that near, the farther ones are measured, which are harder to find.
    wanted = exact.take(np.flatnonzero(is_near)) if is_near.any() else exact
    allowed = 1 - request.target_recall
    for _ in range(_ATTEMPTS):
        reach = _least_reach(required, exact.queries, 1 - (1 - _SIGNS_SHARE) * allowed)
        probes = router.probes(vectors[:_COUNTED_QUERIES], reach, request.count)
        effort = Effort(reach, _cosine_margin(router, allowed), round(probes.counts.mean()))
        recall, error = _recall(wanted, search(effort), len(rows))
        progress.log.info("audited recall %.4f, on %d queries", recall, len(rows))
        if recall - _SURE_ERRORS * error >= request.target_recall:
            return Plan(effort, recall, len(rows))
        allowed /= 2
    warnings.warn(
        "cells cannot hold the recall, so all pairs are compared; lower targetRecall to save time",
        stacklevel=2,
    )
    return Plan(Effort())


def _least_reach(required: Array, queries: Array, recall: float) -> float:
    """Return the least of the reaches that pairs require at which this recall surely holds."""
    steps = np.linspace(recall, 1, _TRIED_REACHES)
    for reach in np.quantile(required, steps, method="higher"):
        share, error = _share(required <= reach, queries)
        if share - _SURE_ERRORS * error >= recall:
            break
    return float(reach)


def _cosine_margin(router: Router, allowed: float) -> float:
    chance = _LAST_ROW_SHARE * allowed
    return float(-ndtri(chance) * SIGN_ERROR / router.signs.bits**0.5)


def _without_self(lists: Lists, own_ids: pa.Array | None, k: int) -> Lists:
    if own_ids is not None:
        is_other = pc.not_equal(lists.keys, own_ids.take(lists.queries)).fill_null(True)
        lists = lists.take(np.flatnonzero(is_other.to_numpy(zero_copy_only=False)))
    return lists.take(np.flatnonzero(places_in_lists(lists.queries) < k))


def _recall(wanted: Lists, found: Lists, queries: int) -> tuple[float, float]:
    """Return the share of the wanted neighbours that were found, and its standard error."""
    both = ranks(pa.concat_arrays([wanted.keys, found.keys]))
    codes = both * queries + np.concatenate([wanted.queries, found.queries])
    is_found = np.isin(codes[: len(wanted.queries)], codes[len(wanted.queries) :])
    return _share(is_found, wanted.queries)


def _share(is_found: Array, queries: Array) -> tuple[float, float]:
    """Return the share of some pairs that were found, and its standard error."""
    share = float(is_found.mean())
    # A query's misses go together, so queries and not neighbours are the independent draws.
    residuals = np.bincount(queries, is_found - share)
    return share, float(np.linalg.norm(residuals) / len(is_found))
