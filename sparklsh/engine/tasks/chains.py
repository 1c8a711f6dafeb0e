"""Chains of duplicates, in which a row is marked as a copy of a row that is itself marked.

A plan that joins itself multiplies in each round. So the keys that a round leaves go through the
driver: unlike a local checkpoint, that cuts the plan short and still survives a lost executor.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from sparklsh.dedup import planning
from sparklsh.dedup.exhaustive import gather
from sparklsh.dedup.greedy import kept_first
from sparklsh.dedup.matching import Matcher
from sparklsh.engine.store.storage import to_frame, to_table
from sparklsh.engine.tasks.duplicates import Listed, Packed, Search
from sparklsh.rows.lots import WHOLE

_CHECKED_ROWS = 4096  # give the share of orphans to within a percent or two
_MARKS = pa.schema({"key": pa.binary(), "first": pa.binary(), "similarity": pa.float64()})


def _chained(pairs: DataFrame, how: str = "semi") -> DataFrame:
    """The pairs whose first duplicate is itself marked; or with "anti", the others."""
    marked = pairs.select(sf.col("key").alias("first"))
    return pairs.join(marked, "first", how).select(*pairs.columns)


def count_orphans(search: Search, rows: Packed, pairs: Listed) -> tuple[int, bool]:
    """How many marked rows have no kept duplicate, and whether that is an estimate."""
    chained = Listed.of(_chained(pairs.frame))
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
    """Marks rows as one would in order of their keys: only for a duplicate among the rows kept.

    A row without an earlier duplicate is kept, and all that repeat a kept row are marked. What
    remains repeats only marked rows, and the next round starts on it afresh.
    """
    marks, current, found = [], rows, pairs
    while (waiting := Listed.of(_chained(found.frame))).count:
        covered = _covered(search, search.among(rows, waiting), search.without(current, found))
        marks += [_chained(found.frame, "anti"), covered.frame]
        if covered.count == waiting.count:
            break
        left = waiting.frame.select("key").join(covered.frame, "key", "anti")
        left = Listed(left, waiting.count - covered.count, waiting.longest).on_driver()
        # A search settles only the start of each chain, so long ones are walked in order.
        if left.count <= planning.FEW_ROWS or 2 * left.count > current.data.census.rows:
            marks.append(_walked(search, matcher, rows, left))
            break
        current = search.among(rows, left)
        found = search.pairs(search.plan(current), current)
    else:
        if found is pairs:
            return pairs.frame
        marks.append(found.frame)
    settled = reduce(type(pairs.frame).union, (each.select(*_MARKS.names) for each in marks))
    # Only the first search has compared a row with all others.
    return settled.join(pairs.frame.select("key", "best"), "key")


def _walked(search: Search, matcher: Matcher, rows: Packed, left: Listed) -> DataFrame:
    """Settles the rows a batch at a time, the preferred ones first.

    The driver goes through a batch, and the cluster marks the later copies of what it keeps.
    """
    spark, keys, marks = left.frame.sparkSession, left.fetched().sort(), []
    while len(keys):
        batch, keys = keys[: planning.FEW_ROWS], keys[planning.FEW_ROWS :]
        block = gather(search.among(rows, Listed.of_keys(spark, batch)).data, WHOLE, copies=True)
        assert block is not None
        found = kept_first(matcher, block)
        marks.append(pa.table([found.key, found.first, found.similarity], schema=_MARKS))
        if not len(keys):
            break
        with ExitStack() as cleanup:
            step = replace(search, cleanup=cleanup)
            kept = step.among(rows, Listed.of_keys(spark, _unmarked(batch, marks[-1])))
            later = step.among(rows, Listed.of_keys(spark, keys), for_one_pass=True)
            covered = to_table(_covered(step, later, kept).frame.select(*_MARKS.names))
        if covered:
            marks.append(covered.cast(_MARKS))
            keys = _unmarked(keys, marks[-1])
    return to_frame(spark, pa.concat_tables(marks), "key binary, first binary, similarity double")


def _unmarked(keys: pa.ChunkedArray, marks: pa.Table) -> pa.ChunkedArray:
    return keys.filter(pc.invert(pc.is_in(keys, marks["key"])))


def with_chain_ends(marks: DataFrame) -> DataFrame:
    """Adds `end`: the key of the kept row that each mark's chain of duplicates ends at."""
    named = marks.select(sf.col("first").alias("key"))
    # Most marks name a kept row. Only the rows inside a chain, marked and named, are fetched.
    inner = to_table(marks.select("key", "first").join(named, "key", "semi"))
    if not inner:
        return marks.withColumn("end", sf.col("first"))
    own = np.arange(len(inner))
    following = pc.index_in(inner["first"], inner["key"]).fill_null(-1).to_numpy()
    last = np.where(following < 0, own, following)
    while (last[last] != last).any():  # each round doubles how far along every row points
        last = last[last]
    ends = pa.table({"first": inner["key"], "end": inner["first"].take(last)})
    joined = marks.join(
        to_frame(marks.sparkSession, ends, "first binary, end binary"), "first", "left"
    )
    return joined.withColumn("end", sf.coalesce("end", "first"))
