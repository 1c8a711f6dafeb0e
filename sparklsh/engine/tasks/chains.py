"""Chains of duplicates, in which a row is marked as a copy of a row that is itself marked."""

from functools import reduce
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from sparklsh.dedup import planning
from sparklsh.dedup.exhaustive import gather
from sparklsh.dedup.greedy import kept_first
from sparklsh.dedup.matching import Matcher
from sparklsh.engine.store.storage import to_frame
from sparklsh.engine.tasks.duplicates import MATCHES, Listed, Packed, Search
from sparklsh.rows.lots import WHOLE

_CHECKED_ROWS = 4096  # give the share of orphans to within a percent or two
_KINDS = (pa.binary(), pa.binary(), pa.float64(), pa.float64())


class _Round(NamedTuple):
    """What a round of `without_chains` has settled, and what it leaves."""

    marks: DataFrame  # that name a kept row
    waiting: Listed  # rows that may or may not have a kept duplicate
    kept: Packed | None  # only needed if some are waiting


def _chained(pairs: DataFrame, how: str = "semi") -> DataFrame:
    """The pairs whose first duplicate is itself marked; or with "anti", the others."""
    marked = pairs.select(sf.col("key").alias("first"))
    return pairs.join(marked, "first", how).select(*pairs.columns)


def count_orphans(search: Search, rows: Packed, pairs: Listed) -> tuple[int, bool]:
    """How many marked rows have no kept duplicate, and whether that is an estimate."""
    chained = Listed.of(_chained(pairs.frame)) if pairs.count else pairs
    if not chained.count:
        return 0, False
    checked = chained
    if chained.count > _CHECKED_ROWS:
        some = chained.frame.orderBy(sf.xxhash64("key")).limit(_CHECKED_ROWS)
        checked = Listed(some, _CHECKED_ROWS, chained.longest)
    covered = _covered(search, search.among(rows, checked), search.without(rows, pairs))
    return round(chained.count * (1 - covered.count / checked.count)), checked is not chained


def _covered(search: Search, waiting: Packed, kept: Packed) -> Listed:
    return search.pairs(search.plan(waiting, kept), waiting, kept)


def without_chains(search: Search, matcher: Matcher, rows: Packed, pairs: Listed) -> DataFrame:
    """Marks as one would make them in order of the keys: for a duplicate among the rows kept.

    A row without an earlier duplicate is kept, and all that repeat a kept row are marked. What
    remains repeats only marked rows, and the next round starts on it afresh.
    """
    marks, before, step = [], rows.data.census.rows, _by_search(search, rows, pairs)
    while True:
        marks.append(step.marks)
        if step.kept is None:
            break
        covered = _covered(search, search.among(rows, step.waiting), step.kept)
        marks.append(covered.frame)
        # A plan that joins itself would double in each round.
        left = step.waiting.frame.select("key").join(covered.frame, "key", "anti").localCheckpoint()
        if not (remaining := Listed.of(left)).count:
            break
        # A search settles only the start of each chain, so long ones are walked on the driver.
        has_halved, before = 2 * remaining.count <= before, remaining.count
        if has_halved and remaining.count > planning.FEW_ROWS:
            current = search.among(rows, remaining)
            step = _by_search(search, current, search.pairs(search.plan(current), current))
        else:
            step = _on_driver(search, matcher, rows, remaining)
    return reduce(type(pairs.frame).union, marks)


def _by_search(search: Search, rows: Packed, pairs: Listed) -> _Round:
    waiting = Listed.of(_chained(pairs.frame))
    kept = search.without(rows, pairs) if waiting.count else None
    return _Round(_chained(pairs.frame, "anti"), waiting, kept)


def _on_driver(search: Search, matcher: Matcher, rows: Packed, remaining: Listed) -> _Round:
    """Settles as many of the remaining rows as the driver takes, the preferred ones first."""
    count = min(remaining.count, planning.FEW_ROWS)
    first = Listed(remaining.frame.orderBy("key").limit(count), count, remaining.longest)
    head = search.among(rows, first)
    block = gather(head.data, WHOLE, copies=True)
    assert block is not None
    found = kept_first(matcher, block)
    table = pa.table(list(map(pa.array, found, _KINDS)), list(found._fields))
    marks = to_frame(first.frame.sparkSession, table, MATCHES)
    rest = remaining.frame.join(first.frame, "key", "anti")
    waiting = Listed(rest, remaining.count - count, remaining.longest)
    kept = search.without(head, Listed(marks, len(table), first.longest)) if waiting.count else None
    return _Round(marks, waiting, kept)


def chain_ends(pairs: DataFrame) -> DataFrame:
    """`key`, and its `end`: the key of the kept row that its chain of duplicates ends at.

    Each round doubles how far along its chain every row points.
    """
    links = pairs.select("key", sf.col("first").alias("end"))
    while True:
        further = links.select(sf.col("key").alias("end"), sf.col("end").alias("further"))
        links = links.join(further, "end", "left").select(
            "key",
            sf.coalesce("further", "end").alias("end"),
            sf.col("further").isNotNull().alias("moved"),
        )
        # A plan that joins itself would double in each round.
        links = links.localCheckpoint()
        if links.where("moved").isEmpty():
            return links.drop("moved")
