"""Chains of duplicates, in which a row is marked as a copy of a row that is itself marked.

A plan that joins itself multiplies in each round. So the keys that a round leaves go through the
driver: unlike a local checkpoint, that cuts the plan short and still survives a lost executor.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from sparklsh.model.rows.folds import WHOLE
from sparklsh.pairs import planning
from sparklsh.pairs.exhaustive import gather
from sparklsh.pairs.greedy import kept_first
from sparklsh.pairs.matching import Matcher
from sparklsh.spark.jobs.duplicates import Listed, Packed, Search, fetch_keys
from sparklsh.spark.storage import to_frame, to_table

_CHECKED_ROWS = 4096  # give the share of orphans to within a percent or two
_MARKS = pa.schema({"key": pa.binary(), "first": pa.binary(), "similarity": pa.float64()})
_MARKS_IN_SPARK = "key binary, first binary, similarity double"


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
    is left repeats only marked rows, and is settled as a table of its own.
    """
    covered, left = _round(search, rows, pairs)
    if covered is None:
        return pairs.frame
    changes = covered.select(*_MARKS.names)
    if len(left):
        marks = _marks_among(search, matcher, rows, left)
        # The rows that stay get nulls.
        verdicts = marks.take(pc.index_in(left, marks["key"])).set_column(0, "key", left)
        changes = changes.union(to_frame(changes.sparkSession, verdicts, _MARKS_IN_SPARK))
    changes = changes.select("key", sf.struct("first", "similarity").alias("change"))
    joined = pairs.frame.join(changes, "key", "left")
    mark = sf.coalesce("change", sf.struct("first", "similarity"))
    marked = joined.where(mark["first"].isNotNull())
    return marked.select(
        "key", *(mark[name].alias(name) for name in ("first", "similarity")), "best"
    )


def _round(search: Search, rows: Packed, pairs: Listed) -> tuple[DataFrame | None, pa.ChunkedArray]:
    """Looks for a kept duplicate of each row whose pair names a marked one.

    Returns the marks found, or None if there is no such row; and the keys of those that are left.
    """
    spark, chained = pairs.frame.sparkSession, _chained(pairs.frame).select("key")
    # Fetching few keys at once saves the jobs that would count and join them.
    if pairs.is_small:
        keys = fetch_keys(chained, small=True)
        waiting = Listed.of_keys(spark, keys) if len(keys) else None
    else:
        waiting = Listed.of(chained)
    if waiting is None or not waiting.count:
        return None, pa.chunked_array([], pa.binary())
    covered = _covered(search, search.among(rows, waiting), search.without(rows, pairs))
    if waiting.keys is not None:
        return covered.frame, _except(waiting.keys, covered.fetched())
    return covered.frame, fetch_keys(waiting.frame.join(covered.frame, "key", "anti"))


def _marks_among(search: Search, matcher: Matcher, rows: Packed, keys: pa.ChunkedArray) -> pa.Table:
    """Settles these rows, none of which repeats a row that is kept so far."""
    spark, marks, before = rows.source.frame.sparkSession, [], rows.data.census.rows
    # A search settles only the start of each chain, so long ones are walked in order.
    while planning.FEW_ROWS < len(keys) <= before / 2:
        with ExitStack() as cleanup:
            step, before = replace(search, cleanup=cleanup), len(keys)
            current = step.among(rows, Listed.of_keys(spark, keys))
            pairs = step.pairs(step.plan(current), current)
            covered, keys = _round(step, current, pairs)
            marks.append(_fetched(_chained(pairs.frame, "anti")))
            if covered is not None:
                marks.append(_fetched(covered))
    return pa.concat_tables([*marks, *_walked(search, matcher, rows, keys.sort())])


def _walked(
    search: Search, matcher: Matcher, rows: Packed, keys: pa.ChunkedArray
) -> Iterator[pa.Table]:
    """Settles the rows a batch at a time, in the order of these keys.

    The driver goes through a batch, and the cluster marks the later copies of what it keeps.
    """
    spark = rows.source.frame.sparkSession
    while len(keys):
        batch, keys = keys[: planning.FEW_ROWS], keys[planning.FEW_ROWS :]
        block = gather(search.among(rows, Listed.of_keys(spark, batch)).data, WHOLE, copies=True)
        assert block is not None
        found = kept_first(matcher, block)
        marks = pa.table([found.key, found.first, found.similarity], schema=_MARKS)
        yield marks
        if not len(keys):
            return
        with ExitStack() as cleanup:
            step = replace(search, cleanup=cleanup)
            kept = step.among(rows, Listed.of_keys(spark, _except(batch, marks["key"])))
            later = step.among(rows, Listed.of_keys(spark, keys), for_one_pass=True)
            marks = _fetched(_covered(step, later, kept).frame)
        yield marks
        keys = _except(keys, marks["key"])


def _fetched(marks: DataFrame) -> pa.Table:
    table = to_table(marks.select(*_MARKS.names))
    return table.cast(_MARKS) if table else _MARKS.empty_table()


def _except(keys: pa.ChunkedArray, others: pa.ChunkedArray) -> pa.ChunkedArray:
    return keys.filter(pc.invert(pc.is_in(keys, others)))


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
