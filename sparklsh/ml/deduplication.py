"""Near-duplicate search as a pyspark.ml transformer."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

from pyspark.ml import Transformer
from pyspark.ml.param import TypeConverters
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql.types import DoubleType, FloatType, StringType

from sparklsh import progress
from sparklsh.errors import InputError
from sparklsh.ml.params import Approximate, Seeded, Validating, column, declare, documented
from sparklsh.ml.persistence import Saveable
from sparklsh.model.rows.folds import Part
from sparklsh.pairs.chance import SAMPLED_ROWS, check_threshold
from sparklsh.pairs.exhaustive import gather
from sparklsh.spark.data import Source
from sparklsh.spark.features import find_field, quoted, require_absent
from sparklsh.spark.jobs.chains import count_orphans, with_chain_ends, without_chains
from sparklsh.spark.jobs.duplicates import MATCHES, Listed, Packed, Search
from sparklsh.spark.jobs.keys import Keyed, digest_in, id_in
from sparklsh.spark.session import broadcast_budget, check_versions, keep, small_batches

OUTPUT = "duplicateOf"
_MARK_BYTES = 64  # of a row of marks in Java, besides its ids


@dataclass(frozen=True)
class DeduplicationSummary:
    rows: int
    rows_skipped: int
    duplicates: int
    recall: float | None  # of the rows that have a duplicate, the share marked; None if unknown
    audited_duplicates: int
    orphans: int = 0  # marked rows that have no kept row within the threshold; only with chains
    orphans_estimated: bool = False  # whether that is from a sample


@dataclass(frozen=True, eq=False)
class Found:
    table: Keyed
    marks: Listed  # `MATCHES`, with the id in `duplicateOf`; cached
    has_chains: bool
    originals: Keyed  # whose rows the marks name


def _kept(reference: DataFrame) -> DataFrame:
    """Leaves out the rows that an earlier search has marked."""
    if OUTPUT.lower() not in map(str.lower, reference.columns):
        return reference
    field = find_field(reference, OUTPUT)
    is_kept = quoted(field.name).isNull()
    if isinstance(field.dataType, FloatType | DoubleType):  # pandas turns null into NaN
        is_kept |= sf.isnan(quoted(field.name))
    return reference.where(is_kept)


@documented
class LSHDeduplicator(Transformer, Seeded, Validating, Approximate, Saveable):
    """Marks each row whose cosine with a kept row is `minSimilarity` or more.

    `duplicateOf` is that row's id, or null in the rows to keep. The search runs at once, and
    sets `summary`.

    >>> rows = [(1, [1.0, 0.0], 5), (2, [0.9, 0.1], 9), (3, [0.0, 1.0], 7)]
    >>> df = spark.createDataFrame(rows, ["id", "features", "length"])
    >>> marked = LSHDeduplicator(priorityCol="length", groupCol="group").transform(df)
    >>> [(row.duplicateOf, row.group) for row in marked.orderBy("id").collect()]
    [(2, 2), (None, 2), (None, 3)]
    """

    featuresCol, getFeaturesCol, setFeaturesCol = column(
        "featuresCol", "Vectors, or arrays of numbers"
    )
    idCol, getIdCol, setIdCol = column("idCol", "an id for each row, of any ordered type")
    priorityCol, getPriorityCol, setPriorityCol = column(
        "priorityCol", "of two duplicates the higher value is kept; otherwise the smaller id"
    )
    similarityCol, getSimilarityCol, setSimilarityCol = column(
        "similarityCol", "the output cosine with duplicateOf; unset, none"
    )
    groupCol, getGroupCol, setGroupCol = column(
        "groupCol", "the output id of the kept row that a row's chain ends at; unset, none"
    )
    minSimilarity, getMinSimilarity, setMinSimilarity = declare(
        "minSimilarity",
        "the least cosine of two duplicates",
        TypeConverters.toFloat,
        "above 0 and at most 1",
        lambda value: 0 < value <= 1,
    )

    chains, getChains, setChains = declare(
        "chains",
        "whether duplicateOf may be a row that is itself marked; if not, it is always a kept row",
        TypeConverters.toBoolean,
    )
    checkThreshold, getCheckThreshold, setCheckThreshold = declare(
        "checkThreshold",
        "whether to refuse a minSimilarity that unrelated rows would reach by chance",
        TypeConverters.toBoolean,
    )

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(featuresCol="features", idCol="id", minSimilarity=0.9)
        self._setDefault(chains=False, checkThreshold=True)
        self._assign(**params)
        self.summary: DeduplicationSummary | None = None

    def setParams(self, **params: Any) -> Self:
        return self._assign(**params)

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        # One that was saved before there was a choice followed chains. Later ones say.
        return cls()._setDefault(chains=True)

    def match(self, dataset: DataFrame, reference: DataFrame) -> DataFrame:
        """As `transform`, but `duplicateOf` is the id of the nearest row in the reference.

        Neither table is compared with itself. If `priorityCol` is set, it is a column of the
        reference, and chooses among several duplicates there. Reference rows that have a
        `duplicateOf` of their own are left out.
        """
        return self._marked(self._find(dataset, reference))

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self._marked(self._find(dataset))

    def _keyed(self, frame: DataFrame, priority: str | None) -> Keyed:
        source = Source(frame, self.getFeaturesCol(), skip=self.getHandleInvalid() == "skip")
        return Keyed.of(source, self.getIdCol(), priority)

    def _find(self, dataset: DataFrame, reference: DataFrame | None = None) -> Found:
        if dataset.isStreaming or (reference is not None and reference.isStreaming):
            raise InputError("deduplication needs all rows at once, so it cannot take a stream")
        spark = dataset.sparkSession
        check_versions(spark)
        require_absent(
            dataset, [OUTPUT, *filter(None, (self.getSimilarityCol(), self.getGroupCol()))]
        )
        table = self._keyed(dataset, self.getPriorityCol() if reference is None else None)
        try:
            other = (
                None if reference is None else self._keyed(_kept(reference), self.getPriorityCol())
            )
        except InputError as error:
            raise InputError(f"in the reference, {error}") from None
        originals = other or table
        with progress.bar(self.getShowProgress()), small_batches(spark), ExitStack() as cleanup:
            if table.rows and originals.rows:
                pairs, summary = self._search(table, other, cleanup)
            else:
                pairs = spark.createDataFrame([], MATCHES)
                summary = DeduplicationSummary(table.rows, 0, 0, None, 0)
            named = originals.with_ids(pairs, "first", OUTPUT)
            keep(named, ExitStack())  # with its lineage, so that losing it costs only time
            marks = Listed.of(named)
        for each in filter(None, (table, other)):
            each.check_again()
        self.summary = replace(summary, duplicates=marks.count)
        return Found(table, marks, other is None and self.getChains(), originals)

    def _search(
        self, table: Keyed, other: Keyed | None, cleanup: ExitStack
    ) -> tuple[DataFrame, DeduplicationSummary]:
        search = Search(self.getMinSimilarity(), self.getTargetRecall(), self.getSeed(), cleanup)
        rows = search.packed(table.source)
        reference = search.packed(other.source) if other else None
        if self.getCheckThreshold():
            self._check_threshold(rows, reference or rows)
        plan = search.plan(rows, reference, nearest=bool(reference) and not self.getPriorityCol())
        if plan.audited:
            progress.log.info(
                "audited recall %.4f, on %d rows with a duplicate", plan.recall, plan.audited
            )
        progress.stage("matching")
        pairs, census = search.pairs(plan, rows, reference), rows.data.census
        all_pairs_met = plan.router is None and pairs.count
        recall = 1.0 if all_pairs_met else plan.recall
        summary = DeduplicationSummary(
            census.rows, census.skipped, pairs.count, recall, plan.audited
        )
        if reference or not pairs.count:
            return pairs.frame, summary
        progress.stage("following chains")
        if not self.getChains():
            return without_chains(search, plan.matcher, rows, pairs), summary
        orphans, is_estimate = count_orphans(search, rows, pairs)
        return pairs.frame, replace(summary, orphans=orphans, orphans_estimated=is_estimate)

    def _check_threshold(self, rows: Packed, originals: Packed) -> None:
        larger = max(rows.data, originals.data, key=lambda data: data.census.distinct)
        sample = gather(larger, Part(0, min(1, SAMPLED_ROWS / larger.census.distinct)))
        if sample is not None:
            check_threshold(sample.rows, originals.data.census.distinct, self.getMinSimilarity())

    def _marked(self, found: Found) -> DataFrame:
        table, marks, dataset = found.table, found.marks.frame, found.table.table.frame
        similarity, group = self.getSimilarityCol(), self.getGroupCol()
        if group and found.has_chains:
            marks = found.originals.with_ids(with_chain_ends(marks), "end", "group")
        elif group:
            marks = marks.withColumn("group", sf.col(OUTPUT))
        fields = [id_in("key").alias("id"), digest_in("key").alias("digest")]
        fields += map(sf.col, [OUTPUT, "similarity", *["group"] * bool(group)])
        mark, digest = f"{self.uid}_mark", f"{self.uid}_digest"
        marks = marks.select(sf.struct(*fields).alias(mark))
        # Then the table's own rows, vectors and all, stay where they are.
        size = found.marks.count * (_MARK_BYTES + 3 * found.marks.longest)
        marks = sf.broadcast(marks) if size < broadcast_budget(dataset.sparkSession) else marks
        joined = dataset.withColumn(digest, table.digest).join(
            marks, table.id_bytes == quoted(mark)["id"], "left"
        )

        def checked(name: str) -> Column:
            return table.guarded(quoted(mark)[name], quoted(mark)["digest"] == quoted(digest))

        outputs = [checked(OUTPUT).alias(OUTPUT)]
        if similarity:
            outputs.append(checked("similarity").alias(similarity))
        if group:
            own = table.id.dataType
            kind = own if found.originals.id.dataType == own else StringType()
            ends = checked("group").cast(kind), quoted(table.id.name).cast(kind)
            outputs.append(sf.coalesce(*ends).alias(group))
        return joined.select("*", *outputs).drop(mark, digest)
