"""A search for near duplicates, from a table to its marks. `_search` shows the stages."""

from contextlib import ExitStack
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import StringType

from sparklsh import progress
from sparklsh.errors import InputError
from sparklsh.model.rows.data import Data
from sparklsh.model.rows.folds import HashRange
from sparklsh.pairs import chance
from sparklsh.pairs.exhaustive import collect_rows
from sparklsh.pairs.planning import SearchSettings, plan_search
from sparklsh.spark.features import quoted
from sparklsh.spark.jobs.chains import count_orphans, with_chain_ends, without_chains
from sparklsh.spark.jobs.keys import KeyedTable, id_in, vector_hash_in
from sparklsh.spark.jobs.pair_search import MATCHES, KeySet, PairSearch
from sparklsh.spark.session import broadcast_budget, keep, small_batches

OUTPUT = "duplicateOf"
_MARK = "sparklsh_mark"
_VECTOR_HASH = "sparklsh_vector_hash"
_MARK_BYTES = 64  # a mark takes so much of Java's heap, besides its ids


@dataclass(frozen=True)
class DeduplicationSummary:
    rows: int
    rows_skipped: int
    duplicates: int
    recall: float | None  # the share marked, of the rows that have a duplicate; None if unknown
    audited_duplicates: int
    orphans: int = 0  # marked rows that have no kept row within the threshold; only with chains
    orphans_estimated: bool = False  # whether that count is scaled up from a sample


@dataclass(frozen=True, eq=False)
class Duplicates:
    table: KeyedTable
    originals: KeyedTable  # the table whose rows the marks name: the reference, or else the same
    marks: KeySet  # cached, with the columns of `MATCHES` and the original's id in `duplicateOf`
    has_chains: bool
    summary: DeduplicationSummary


def find_duplicates(
    table: KeyedTable, reference: KeyedTable | None, settings: SearchSettings
) -> Duplicates:
    """Mark the rows that repeat a row of the reference, or else a preferred row of the table."""
    spark = table.source.frame.sparkSession
    originals = reference or table
    with small_batches(spark), ExitStack() as cleanup:
        if table.rows and originals.rows:
            pairs, summary = _search(table, reference, PairSearch(settings, cleanup))
        else:
            pairs = spark.createDataFrame([], MATCHES)
            summary = DeduplicationSummary(table.rows, 0, 0, None, 0)
        named = originals.with_ids(pairs, "original", OUTPUT)
        keep(named, ExitStack())  # it outlives the search, with its lineage in case it is lost
        marks = KeySet.of(named)
    table.require_same_ids()
    if reference:
        reference.require_same_ids()
    has_chains = settings.chains and reference is None
    return Duplicates(table, originals, marks, has_chains, replace(summary, duplicates=marks.count))


def _search(
    table: KeyedTable, reference: KeyedTable | None, search: PairSearch
) -> tuple[DataFrame, DeduplicationSummary]:
    """Pack the rows, plan the search, find a duplicate of each row, and then deal with chains."""
    settings = search.settings
    rows = search.pack(table.keyed_vectors())
    others = search.pack(reference.keyed_vectors()) if reference else None
    _check_vectors(rows.data, (others or rows).data, settings)

    nearest = reference is not None and reference.priority is None
    plan = plan_search(rows.data, others.data if others else None, settings, nearest)

    progress.stage("matching")
    pairs = KeySet.of(search.pairs(rows, others, plan))
    recall = 1.0 if plan.router is None and pairs.count else plan.recall
    census = rows.data.census
    summary = DeduplicationSummary(census.rows, census.skipped, pairs.count, recall, plan.audited)
    if reference or not pairs.count:
        return pairs.frame, summary

    progress.stage("following chains")
    if settings.chains:
        orphans, is_estimate = count_orphans(search, rows, pairs)
        return pairs.frame, replace(summary, orphans=orphans, orphans_estimated=is_estimate)
    return without_chains(search, plan.matcher, rows, pairs), summary


def _check_vectors(rows: Data, candidates: Data, settings: SearchSettings) -> None:
    """Raise if the two sides differ in length, or unrelated rows would reach the threshold."""
    if rows.census.dimension != candidates.census.dimension:
        raise InputError(
            f"the rows have length {rows.census.dimension}, but the reference's have length "
            f"{candidates.census.dimension}"
        )
    if settings.check_threshold:
        larger = max(rows, candidates, key=lambda data: data.census.distinct)
        sample = collect_rows(
            larger, HashRange(0, min(1, chance.SAMPLED_ROWS / larger.census.distinct))
        )
        if sample is not None:
            chance.check_threshold(sample.rows, candidates.census.distinct, settings.threshold)


def with_marks(
    found: Duplicates, similarity: str | None = None, group: str | None = None
) -> DataFrame:
    """Return the table with `duplicateOf`, and with the other two columns where they have names."""
    table = found.table
    rows = table.source.frame.withColumn(_VECTOR_HASH, table.vector_hash)
    mark = sf.col(_MARK)
    joined = rows.join(_joinable(found, bool(group)), table.encoded_id == mark["id"], "left")

    def checked(name: str) -> Column:
        return table.guarded(mark[name], mark["vector_hash"] == sf.col(_VECTOR_HASH))

    outputs = [checked(OUTPUT).alias(OUTPUT)]
    if similarity:
        outputs.append(checked("similarity").alias(similarity))
    if group:
        kind = table.id.dataType
        if found.originals.id.dataType != kind:
            kind = StringType()
        own_id = quoted(table.id.name).cast(kind)
        outputs.append(sf.coalesce(checked("group").cast(kind), own_id).alias(group))
    return joined.select("*", *outputs).drop(_MARK, _VECTOR_HASH)


def _joinable(found: Duplicates, with_group: bool) -> DataFrame:
    """Put each mark in one struct, so that its fields cannot clash with the table's columns."""
    marks = found.marks.frame
    fields = [id_in("key").alias("id"), vector_hash_in("key").alias("vector_hash")]
    fields += [sf.col(OUTPUT), sf.col("similarity")]
    if with_group and found.has_chains:
        marks = found.originals.with_ids(with_chain_ends(marks), "end", "group")
        fields.append(sf.col("group"))
    elif with_group:
        fields.append(sf.col(OUTPUT).alias("group"))
    marks = marks.select(sf.struct(*fields).alias(_MARK))
    # With the marks broadcast, the table's own rows, vectors and all, need no shuffle.
    size = found.marks.count * (_MARK_BYTES + 3 * found.marks.longest)
    return sf.broadcast(marks) if size < broadcast_budget(marks.sparkSession) else marks
