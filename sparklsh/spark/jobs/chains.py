"""Chains of duplicates, in which a row is marked as a copy of a row that is itself marked.

A query plan that joins itself multiplies in each round. So the keys that a round leaves go through
the driver: unlike a local checkpoint, that cuts the plan short and still survives a lost executor.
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
from sparklsh.pairs.exhaustive import collect_rows, mark_in_order
from sparklsh.pairs.matching import Matcher
from sparklsh.spark.jobs.pair_search import CachedRows, KeySet, PairSearch, collect_keys
from sparklsh.spark.storage import to_frame, to_table

_MARKS = pa.schema({"key": pa.binary(), "original": pa.binary(), "similarity": pa.float64()})
_MARKS_IN_SPARK = "key binary, original binary, similarity double"


def without_chains(
    search: PairSearch, matcher: Matcher, rows: CachedRows, pairs: KeySet
) -> DataFrame:
    """Return the marks of one who goes through the rows by key, and marks only copies of kept rows.

    A row that has no pair is kept, and every row that repeats one of those is marked. The rows
    that are left repeat only marked rows, and are settled as a table of their own.
    """
    rematched, left = _match_with_kept(search, rows, pairs)
    if rematched is None:
        return pairs.frame
    changes = rematched.select(*_MARKS.names)
    if len(left):
        marks = _settle(search, matcher, rows, left)
        # Those of them that are kept get a null original.
        verdicts = marks.take(pc.index_in(left, marks["key"])).set_column(0, "key", left)
        changes = changes.union(to_frame(changes.sparkSession, verdicts, _MARKS_IN_SPARK))
    # Spark knows the size of a union, unlike a join's, so it can broadcast few marks to their ids.
    changes = changes.withColumn("is_change", sf.lit(True))
    firsts = pairs.frame.withColumn("is_change", sf.lit(False))
    both = firsts.unionByName(changes, allowMissingColumns=True)
    latest = [sf.max_by(name, "is_change").alias(name) for name in ("original", "similarity")]
    marked = both.groupBy("key").agg(*latest, sf.max("best").alias("best"))
    return marked.where("original is not null")


def _chained(pairs: DataFrame, how: str = "semi") -> DataFrame:
    """Select the pairs whose original is itself marked; or with "anti", the other pairs."""
    marked = pairs.select(sf.col("key").alias("original"))
    return pairs.join(marked, "original", how).select(*pairs.columns)


def _match_with_kept(
    search: PairSearch, rows: CachedRows, pairs: KeySet
) -> tuple[DataFrame | None, pa.ChunkedArray]:
    """Look for a kept duplicate of each row whose original is itself marked.

    Returns the new marks, or None if there is no such row; and the keys of those that found none.
    """
    frame = _chained(pairs.frame).select("key")
    if pairs.fits_driver:  # collecting the keys now saves the jobs that would count and join them
        keys = collect_keys(frame, in_one_job=True)
        chained = KeySet.from_driver(frame.sparkSession, keys) if len(keys) else None
    else:
        chained = KeySet.of(frame)
    if chained is None or not chained.count:
        return None, pa.chunked_array([], pa.binary())
    rematched = search.pairs(search.only(rows, chained), search.without(rows, pairs))
    if chained.on_driver is not None:
        return rematched, _except(chained.on_driver, collect_keys(rematched, in_one_job=True))
    return rematched, collect_keys(frame.join(rematched, "key", "anti"))


def _settle(
    search: PairSearch, matcher: Matcher, rows: CachedRows, keys: pa.ChunkedArray
) -> pa.Table:
    """Return the marks among the rows with these keys, none of which repeats a row kept so far."""
    spark = rows.source.frame.sparkSession
    marks = []
    before = rows.data.census.rows
    # A round settles only the start of each chain, so rounds go on only while they halve the rows.
    while search.settings.all_pairs_rows < len(keys) <= before / 2:
        before = len(keys)
        with ExitStack() as cleanup:
            this_round = replace(search, cleanup=cleanup)
            unsettled = this_round.only(rows, KeySet.from_driver(spark, keys))
            pairs = KeySet.of(this_round.pairs(unsettled))
            rematched, keys = _match_with_kept(this_round, unsettled, pairs)
            marks.append(_collect_marks(_chained(pairs.frame, "anti")))
            if rematched is not None:
                marks.append(_collect_marks(rematched))
    return pa.concat_tables([*marks, *_settle_in_order(search, matcher, rows, keys.sort())])


def _settle_in_order(
    search: PairSearch, matcher: Matcher, rows: CachedRows, keys: pa.ChunkedArray
) -> Iterator[pa.Table]:
    """Yield the marks among the rows with these sorted keys, a batch at a time.

    The driver goes through a batch, and the cluster marks the later copies of the rows it keeps.
    """
    spark = rows.source.frame.sparkSession
    size = search.settings.all_pairs_rows
    while len(keys):
        batch, keys = keys[:size], keys[size:]
        batch_rows = search.only(rows, KeySet.from_driver(spark, batch))
        block = collect_rows(batch_rows.data, WHOLE, copies=True)
        assert block is not None
        found = mark_in_order(matcher, block)
        marks = pa.table([found.key, found.original, found.similarity], schema=_MARKS)
        yield marks
        if not len(keys):
            return
        with ExitStack() as cleanup:
            this_round = replace(search, cleanup=cleanup)
            kept = this_round.only(rows, KeySet.from_driver(spark, _except(batch, marks["key"])))
            later = this_round.only(rows, KeySet.from_driver(spark, keys), read_once=True)
            marks = _collect_marks(this_round.pairs(later, kept))
        yield marks
        keys = _except(keys, marks["key"])


def _collect_marks(marks: DataFrame) -> pa.Table:
    return to_table(marks.select(*_MARKS.names)).cast(_MARKS)


def _except(keys: pa.ChunkedArray, others: pa.ChunkedArray) -> pa.ChunkedArray:
    return keys.filter(pc.invert(pc.is_in(keys, others)))


def count_orphans(search: PairSearch, rows: CachedRows, pairs: KeySet) -> tuple[int, bool]:
    """Count the marked rows that repeat no kept row, and say whether that is an estimate."""
    chained = sample = KeySet.of(_chained(pairs.frame))
    if not chained.count:
        return 0, False
    size = search.settings.orphan_sample_rows
    if chained.count > size:
        sample = KeySet(
            chained.frame.orderBy(sf.xxhash64("key")).limit(size), size, chained.longest
        )
    rematched = search.pairs(search.only(rows, sample), search.without(rows, pairs))
    return round(chained.count * (1 - rematched.count() / sample.count)), chained.count > size


def with_chain_ends(marks: DataFrame) -> DataFrame:
    """Add the column `end`, with the key of the kept row at which each mark's chain ends."""
    named = marks.select(sf.col("original").alias("key"))
    # Most marks name a kept row. Only the rows inside a chain, marked and named, are collected.
    inner = to_table(marks.select("key", "original").join(named, "key", "semi"))
    if not inner:
        return marks.withColumn("end", sf.col("original"))
    following = pc.index_in(inner["original"], inner["key"]).fill_null(-1).to_numpy()
    last = np.where(following < 0, np.arange(len(inner)), following)
    while (last[last] != last).any():  # pointer jumping: each round doubles how far rows point
        last = last[last]
    ends = pa.table({"original": inner["key"], "end": inner["original"].take(last)})
    frame = to_frame(marks.sparkSession, ends, "original binary, end binary")
    return marks.join(frame, "original", "left").withColumn("end", sf.coalesce("end", "original"))
